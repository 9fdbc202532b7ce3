import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import stochcore as sc
from stochcore.portfolio import Trading, as_returns, cvar, equilibrium_prices, frontier, mad, mean_variance, tangency

from support.data import DATA, require_data


def whole_lp(returns, chances, target, tail=None, bounds=(0, None)):
    """The columns are the weights, a threshold, and a shortfall for each period."""
    (periods, assets), means = returns.shape, chances @ returns
    rows = sparse.hstack([-returns + (0 if tail else means), np.full((periods, 1), -1.0), -sparse.eye_array(periods)])
    rest = np.zeros(periods + 1)
    return optimize.linprog(
        np.concatenate([0 * means, [1], chances / (tail or 0.5)]),
        sparse.vstack([rows, sparse.csr_array(np.append(-means, rest)[None])]),
        np.append(np.zeros(periods), -target),
        [np.append(np.ones(assets), rest)],
        [1],
        [bounds] * assets + [(None, None) if tail else (0, 0)] + [(0, None)] * periods,
    ).fun


@pytest.mark.parametrize("periods", [7, 150, 3500])
@pytest.mark.parametrize("bounds", [(0, None), (-0.2, 0.5), (None, None)])
def test_mad_and_cvar_match_the_whole_program(market, periods, bounds):
    returns, chances = market(periods, 5, periods).round(3), np.random.default_rng(1).dirichlet(np.full(periods, 2))
    options = {"target": np.sort(chances @ returns)[2], "probabilities": chances, "lb": bounds[0], "ub": bounds[1]}
    for found, tail in ((mad(returns, **options), None), (cvar(returns, tail=0.1, **options), 0.1)):
        optimum = whole_lp(returns, chances, options["target"], tail, bounds)
        if optimum is None:
            assert (found.status, found.weights) == ("unbounded", None)
        else:
            assert (found.risk, found.weights.sum()) == pytest.approx((optimum, 1), rel=1e-7)
            assert found.mean >= options["target"] - 1e-10


def test_variance_has_its_closed_form_and_may_be_singular(market):
    returns = market(60, 4)
    covariance, rows = np.cov(returns.T, bias=True), np.array([np.ones(4), returns.mean(axis=0)])
    shape = np.linalg.solve(covariance, rows.T)
    weights, found = shape @ np.linalg.solve(rows @ shape, [1, 0.03]), mean_variance(returns, target=0.03, lb=None)
    assert (*found.weights, found.risk) == pytest.approx((*weights, weights @ covariance @ weights))
    assert mean_variance(np.tile(returns, 2)).risk == pytest.approx(mean_variance(returns).risk, rel=1e-7)


@pytest.mark.parametrize("model", ["mad", "variance", "cvar"])
def test_a_frontier_is_convex_and_ends_at_the_best_asset(market, model):
    points = frontier(returns := market(200, 6), model=model, points=8)
    assert points[-1].weights.argmax() == returns.mean(axis=0).argmax()
    assert min(np.diff([p.risk for p in points]).min(), np.diff([p.risk for p in points], 2).min()) > 0


def test_labels_and_limits_by_label(market):
    table = pd.DataFrame(market(50, 3), columns=["a", "b", "c"])
    found = mad(table, ub=pd.Series({"c": 0.2, "a": 0.1, "b": 1}), A_ub=[[1, 0, 1]], b_ub=[0.25])
    assert list(found.weights.index) == ["a", "b", "c"]
    assert found.weights["a"] <= 0.1
    assert found.weights["b"] >= 0.75 - 1e-9


@pytest.mark.parametrize("periods", [40, 3000])
@pytest.mark.parametrize("model", ["mad", "variance"])
def test_the_capital_asset_pricing_relation(market, model, periods):
    returns = market(periods, 8)
    found, excess = tangency(returns, riskless=0.002, model=model), returns.mean(axis=0) - 0.002
    priced, held = found.betas * (found.mean - 0.002), found.weights > 1e-9
    assert 1 < held.sum() < 8
    assert excess[held] == pytest.approx(priced[held], rel=1e-6)
    assert (excess[~held] < priced[~held]).all()
    power = 1 if model == "mad" else 0.5
    ratios = [(p.mean - 0.002) / p.risk**power for p in frontier(returns, model=model, points=15)]
    assert max(ratios) <= (found.mean - 0.002) / found.risk**power < 1.01 * max(ratios)


def test_equilibrium_prices_clear_the_market(market):
    found, shares, cash = tangency(market(100, 3), riskless=0.001), np.array([[3.0, 1, 2], [1, 5, 2]]), [10, 4]
    targets = 0.001 + np.array([0.3, 0.8]) * (found.mean - 0.001)
    prices = equilibrium_prices(found, shares=shares, cash=cash, targets=targets)
    assert (cash + shares @ prices) @ [0.3, 0.8] * found.weights == pytest.approx(prices * shares.sum(axis=0))
    with pytest.raises(sc.InputError, match="no equilibrium"):
        equilibrium_prices(found, shares=shares, cash=cash, targets=1.1 * found.mean)


@pytest.mark.parametrize(
    "terms",
    [
        {"holdings": 2},
        {"brackets": [0, 0.25], "rates": [0.004, 0.001]},
        {"brackets": [0, 0.15, 0.5], "fees": [2e-4, 3e-4, 1e-4], "current": [0.5, 0.5, 0, 0]},
    ],
)
def test_trading_matches_enumeration(market, terms):
    returns, trading = market(30, 4, 3), Trading(lot=0.1, **terms)
    grid = np.array([w for w in itertools.product(range(11), repeat=4) if sum(w) == 10]) / 10
    grid = grid[(grid > 0).sum(axis=1) <= terms.get("holdings", 4)]
    means = grid @ returns.mean(axis=0) - trading.cost(grid - terms.get("current", 0)).sum(axis=1)
    risks = np.abs((returns - returns.mean(axis=0)) @ grid.T).mean(axis=0)
    target, limit = np.quantile(means, 0.7) + 1e-7, np.quantile(risks, 0.3) + 1e-7
    assert mad(returns, target=target, trading=trading).risk == pytest.approx(risks[means >= target].min())
    assert mad(returns, max_risk=limit, trading=trading).mean == pytest.approx(means[risks <= limit].max())
    tails = -np.sort(returns @ grid.T, axis=0)[:3].mean(axis=0)
    assert cvar(returns, tail=0.1, trading=trading).risk == pytest.approx(tails.min())
    with pytest.raises(sc.InputError, match=f"the least risk is {risks.min():.6g}"):
        mad(returns, max_risk=0, trading=trading)


def test_a_schedule_of_costs():
    trading = Trading(brackets=[0, 0.2], rates=[0.01, 0.005], fees=[0.001, 0.002])
    assert trading.cost([0, -0.1, 0.2, 0.6]) == pytest.approx([0, 0.002, 0.003, 0.007])


def test_bad_tables(market):
    table = pd.DataFrame(market(40, 3), columns=["a", "b", "c"], index=range(1990, 2030))
    with pytest.raises(sc.InputError, match=f"range from {table.mean().min():.6g} to {table.mean().max():.6g}"):
        mad(table, target=1)
    with pytest.raises(sc.InputError, match="no weights that add up to 1"):
        mad(table, ub=0.2)
    with pytest.raises(TypeError, match="did you mean 'drop_missing'"):
        mad(table, dropmissing=True)
    for kind, other in (("percent", 100 * table), ("gross", 1 + table), ("prices", 50 * (1 + table).cumprod())):
        with pytest.warns(sc.StochcoreWarning, match=f"look like {kind}"):
            mad(other)
        np.testing.assert_allclose(as_returns(other, kind), table[int(kind == "prices") :], atol=1e-14)
    table.loc[1995, "b"] = np.nan
    with pytest.raises(sc.InputError, match=r"missing value \(NaN\) at \[5, 1\] \(1995, b\)"):
        mad(table)
    assert mad(table, drop_missing=True).risk == pytest.approx(mad(table.dropna()).risk, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("10_Industry_Portfolios", "percent"),
        ("49_Industry_Portfolios", "percent"),
        ("stock_prices", "prices"),
        ("vanderbei8", "gross"),
    ],
)
def test_the_public_tables_solve(name, kind):
    require_data()
    table = sc.read_table(next((DATA / "returns" / name).iterdir()))
    with pytest.warns(sc.StochcoreWarning, match=f"look like {kind}"):
        mean_variance(table, drop_missing=True)
    returns = as_returns(table, kind, drop_missing=True)
    target, even = returns.mean().median(), np.full(len(returns), 1 / len(returns))
    assert mad(returns, target=target).risk == pytest.approx(whole_lp(returns.to_numpy(), even, target))
    best = sc.portfolio.dominance(returns, returns.mean(axis=1))
    assert sc.portfolio.dominates(returns @ best.weights, returns.mean(axis=1))
    assert sc.portfolio.kelly(returns).growth >= np.log1p(returns @ best.weights).mean()
