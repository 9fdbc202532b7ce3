import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

import stochcore as sc
from stochcore.portfolio import cvar, dominance, dominates, expected_utility, kelly, lorenz, rank_dependent, shortfall


def whole_lp(returns, chances, benchmark, weights, price):
    """The columns are the weights, the shift, and a shortfall for each level and period."""
    (periods, assets), levels = returns.shape, len(benchmark)
    own = np.tile(np.column_stack([returns, np.ones(periods)]), (levels, 1))
    rows = sparse.block_array([[-own, -sparse.eye_array(len(own))], [None, sparse.kron(np.eye(levels), chances)]])
    found = optimize.linprog(
        np.concatenate([-chances @ returns, [price or 0], np.zeros(len(own))]),
        rows,
        np.append(-benchmark.repeat(periods), (benchmark[:, None] - benchmark).clip(0) @ weights),
        [np.append(np.ones(assets), np.zeros(len(own) + 1))],
        [1],
        [(0, None)] * assets + [(None, None) if price else (0, 0)] + [(0, None)] * len(own),
    )
    return None if found.fun is None else -found.fun


@given(st.integers(0, 999), st.sampled_from(["inverse", "direct"]), st.sampled_from([None, 0.5, 3]), st.booleans())
def test_cutting_planes_match_the_whole_program(market, seed, form, price, separate):
    rng, returns = np.random.default_rng(seed), market(14, 5, seed).round(2)
    chances = rng.dirichlet(np.ones(14)) if seed % 2 else np.full(14, 1 / 14)
    benchmark, weights = (returns @ rng.dirichlet(np.ones(5))).round(2), chances
    options = {"probabilities": chances}
    if separate:
        benchmark, weights = benchmark[:6] - 0.01, rng.dirichlet(np.ones(6))
        options["benchmark_probabilities"] = weights
    found = dominance(returns, benchmark, form=form, floating=price, **options)
    optimum = whole_lp(returns, chances, benchmark, weights, price)
    if optimum is None:
        assert (found.status, found.weights) == ("infeasible", None)
    else:
        assert found.mean - (price or 0) * found.shift == pytest.approx(optimum, abs=1e-8)
        outcomes = returns @ found.weights + found.shift
        assert dominates(outcomes, benchmark, probabilities=chances, benchmark_probabilities=weights)


@pytest.mark.parametrize("form", ["inverse", "direct"])
def test_the_implied_utility_and_distortion_make_the_portfolio_optimal(market, form):
    returns = market(60, 8)
    benchmark = returns.mean(axis=1).round(3)
    found = dominance(returns, benchmark, form=form)
    outcomes, rises = returns @ found.weights, np.diff(found.distortion(np.linspace(0, 1, 61)))
    assert found.mean < returns.mean(axis=0).max() - 1e-4
    free = returns @ expected_utility(returns, found.utility).weights
    assert found.utility(free).mean() == pytest.approx(found.utility(outcomes).mean(), abs=1e-8)
    assert (found.utility(outcomes) - outcomes).mean() == pytest.approx((found.utility(benchmark) - benchmark).mean())
    free = returns @ rank_dependent(returns, found.distortion).weights
    assert np.sort(free) @ rises == pytest.approx(np.sort(outcomes) @ rises, abs=1e-8)
    assert np.sort(outcomes) @ (rises - 1 / 60) == pytest.approx(np.sort(benchmark) @ (rises - 1 / 60))


def test_utilities_agree_with_the_models_that_they_contain(market):
    returns = market(80, 5)
    assert rank_dependent(returns, lambda p: np.minimum(p, 0.1)).weights == pytest.approx(
        cvar(returns, tail=0.1).weights, abs=1e-5
    )
    outcomes = 4 * returns @ expected_utility(4 * returns.clip(-0.2), np.log1p).weights
    assert np.log1p(outcomes).mean() == pytest.approx(kelly(4 * returns.clip(-0.2)).growth, abs=3e-6)
    with pytest.raises(sc.InputError, match="concave"):
        rank_dependent(returns, np.square)
    with pytest.raises(sc.InputError, match="concave"):
        expected_utility(returns, np.exp)
    with pytest.raises(sc.InputError, match="looks like weights"):
        dominance(returns, np.full(5, 0.2))


@given(st.lists(st.integers(0, 8), min_size=1, max_size=4), st.lists(st.integers(0, 8), min_size=1, max_size=4))
def test_dominance_of_each_order_against_a_fine_grid(first, second):
    targets = np.append(np.linspace(0, 9, 289), np.geomspace(9, 3000, 40))
    for order in (1, 2, 3, 4):
        own, other = (shortfall(each, targets, order=order) for each in (first, second))
        assert dominates(first, second, order=order, tol=0) == (own <= other * (1 + 1e-13) + 1e-12).all()


def test_shortfall_and_lorenz_curves_are_conjugate():
    outcomes, chances, shares = [3, -1, 3, 7], [0.1, 0.2, 0.3, 0.4], np.linspace(0, 1, 11)
    lines = np.outer(shares, outcomes) - shortfall(outcomes, outcomes, probabilities=chances)
    assert lorenz(outcomes, shares, probabilities=chances) == pytest.approx(lines.max(axis=1))
    assert shortfall(outcomes, 3, order=1, probabilities=chances) == pytest.approx(0.6)
