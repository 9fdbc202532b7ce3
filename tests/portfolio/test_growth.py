import numpy as np
import pytest
from scipy import stats

import stochcore as sc
from stochcore.portfolio import BayesianKelly, BrownianMarket, growth_with_floor, kelly, update_drift

MARKET = BrownianMarket([0.13], [[0.04]], riskless=0.05)  # a squared Sharpe ratio of 0.16


def test_the_kelly_bet():
    bet = {"returns": [[1], [-1]], "probabilities": [0.6, 0.4], "riskless": 0}
    found = kelly(**bet)
    assert (*found.weights, found.growth) == pytest.approx((0.2, 0.6 * np.log(1.2) + 0.4 * np.log(0.8)))
    assert kelly(**bet, fraction=0.5).weights == pytest.approx([0.1])
    assert kelly([[0.02], [-0.01]], riskless=0, leverage=100).weights == pytest.approx([25])
    assert kelly([[0.02], [0.01]], riskless=0, leverage=np.inf).status == "unbounded"


@pytest.mark.parametrize("periods", [6, 300])
def test_no_asset_gains_on_the_kelly_portfolio(market, periods):
    returns = 3 * market(periods, 10).clip(-0.3)
    weights = kelly(returns).weights
    ratios = ((1 + returns) / (1 + returns @ weights)[:, None]).mean(axis=0)
    assert ratios.max() == pytest.approx(1, abs=1e-8)
    assert ratios[weights > 1e-6] == pytest.approx(1, abs=1e-8)


def test_the_five_fractions():
    assert (*MARKET.kelly, MARKET.squared_sharpe, MARKET.power_fraction(aversion=4)) == pytest.approx((2, 0.16, 0.25))
    assert MARKET.var_fraction(floor=0.95) == pytest.approx(0.197178, abs=1e-6)
    assert MARKET.cvar_fraction(floor=0.9) == pytest.approx(0.228183, abs=1e-6)
    assert MARKET.goals_fraction(lower=0.8, upper=1.5) == pytest.approx(0.288961, abs=1e-6)
    fraction = MARKET.drawdown_fraction(loss=0.1)
    assert stats.norm(0.05 + 0.16 * fraction, 0.4 * fraction).cdf(-0.1) == pytest.approx(0.05)
    assert MARKET.var_fraction(floor=0.1) == 1
    with pytest.raises(sc.InputError, match="not even all cash"):
        MARKET.var_fraction(floor=1.2)


def test_the_update_is_gaussian_conditioning():
    mean, doubt, noise = np.array([0.1, 0.0]), np.array([[2.0, 1], [1, 3]]), np.array([[1.0, 0.2], [0.2, 4]])
    gain = 3 * doubt @ np.linalg.inv(9 * doubt + 3 * noise)
    found = update_drift(mean, doubt, covariance=noise, change=[1, -2], time=3)
    assert found[0] == pytest.approx(mean + gain @ ([1, -2] - 3 * mean))
    assert found[1] == pytest.approx(np.linalg.inv(np.linalg.inv(doubt) + 3 * np.linalg.inv(noise)))


def test_a_rule_that_learns_recovers_from_a_wrong_belief():
    truth = sc.Sampler(lambda rng, n: np.expm1(rng.normal(0.01, 0.05, (n, 1))))
    wrong, right = BrownianMarket([-0.005], [[0.0025]]), BrownianMarket.from_returns(truth.sample(200_000))
    assert right.kelly == pytest.approx([4.5], rel=0.03)

    def growth(market, doubt, **options):
        rule = BayesianKelly(market, [[doubt]], fraction=options.pop("fraction", 0.5), **options)
        return sc.control.simulate(rule, truth, periods=100, samples=options.get("samples", 300)).growth

    stubborn, best = growth(wrong, 1e-4, every=None), growth(right, 0)
    for learner in (growth(wrong, 1e-4, every=10), growth(wrong, 1e-4, every=None, limits=(0.9, 1.1))):
        assert (learner - stubborn).lower > 0 < (best - learner).lower
    assert growth(right, 0, every=50, fraction=lambda market: market.power_fraction(aversion=2)).mean == best.mean


@pytest.mark.parametrize(("floor", "growth"), [(0.95, 1.0771), (0.97, 1.0722), (0.99, 1.0643)])
def test_the_tree_with_a_floor(floor, growth):
    returns = np.array([[0.95, 1.015], [1.065, 1.1], [1.085, 0.965], [1.25, 1.07]]) - 1
    assert np.exp(growth_with_floor(returns, periods=3, floor=floor).growth) == pytest.approx(growth, abs=6e-5)
