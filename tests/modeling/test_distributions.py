import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import stochcore as sc

COV = np.array([[4.0, 1.8, 0], [1.8, 1, 0], [0, 0, 0]])
LOADINGS = np.array([[1.0, 0], [2, 1], [0, 3]])
LOG_MEAN = np.exp([0.02, 1.005, 2])


def triangular(rng, count):
    return rng.random((count, 2)).cumsum(axis=1)


LAWS = {
    "table": (sc.Discrete([[0, 1], [2, 5]], [0.75, 0.25]), [0.5, 2], [[0.75, 1.5], [1.5, 3]]),
    "data": (sc.Discrete(pd.DataFrame({"a": [1, 2, 3]})), [2], [[2 / 3]]),
    "arrays": (stats.norm([1, 2], scale=[3, 1]), [1, 2], np.diag([9, 1])),
    "weibull": (stats.weibull_min(1, scale=2), [2], [[4]]),
    "poisson": (stats.poisson(3), [3], [[3]]),
    "binomial": (stats.binom([4, 2], 0.5, loc=1), [3, 2], np.diag([1, 0.5])),
    "own table": (stats.rv_discrete(values=([0, 0.5], [0.5, 0.5]))(loc=1), [1.25], [[0.0625]]),
    "histogram": (stats.rv_histogram(([1, 1], [0, 3, 6])), [3], [[3]]),
    "newer": (stats.Normal(mu=1, sigma=2), [1], [[4]]),
    "dirichlet": (stats.dirichlet([1, 1]), [0.5, 0.5], np.array([[1, -1], [-1, 1]]) / 12),
    "scipy normal": (stats.multivariate_normal([1, 2], COV[:2, :2]), [1, 2], COV[:2, :2]),
    "product": (sc.Independent(stats.uniform(0, 6), sc.Discrete([1, 3])), [3, 2], np.diag([3, 1])),
    "singular normal": (sc.MultivariateNormal([1, 2, 3], COV), [1, 2, 3], COV),
    "lognormal": (
        sc.MultivariateLognormal([0, 1, 2], COV / 100),
        LOG_MEAN,
        np.outer(LOG_MEAN, LOG_MEAN) * np.expm1(COV / 100),
    ),
    "factors": (
        sc.FactorModel(1, sparse.csr_array(LOADINGS), sc.Discrete([0, 2]), noise=stats.norm(0, [1, 2, 3])),
        [2, 4, 4],
        LOADINGS @ LOADINGS.T + np.diag([1, 4, 9]),
    ),
    "sampler": (sc.Sampler(triangular), [0.5, 1], np.array([[1, 1], [1, 2]]) / 12),
}


def tracking(law, weights, shape=None):
    """A problem whose cost is `weights @ outcome`, through the bounds of its variables."""
    model = sc.Model()
    model.stage().var("x", ub=0)
    stage = model.stage()
    outcome = stage.random("outcome", law, shape).ravel()
    stage.objective = weights @ stage.var("y", len(weights), lb=outcome, ub=outcome)
    return pickle.loads(pickle.dumps(model.build()))


@pytest.mark.parametrize("name", LAWS)
def test_moments_alone_and_through_a_model(name):
    law, mean, cov = LAWS[name]
    drawn = sc.Independent(law).sample(40_000, seed=1, sampler="lhs")
    np.testing.assert_allclose(drawn.mean(axis=0), mean, atol=0.03)
    np.testing.assert_allclose(np.cov(drawn.T), np.squeeze(cov), atol=0.04 * np.max(cov))
    weights = np.arange(1.0, len(mean) + 1)
    estimate = sc.evaluate(tracking(law, weights), [0], samples=20_000, confidence=0.999)
    assert estimate.lower <= weights @ mean <= estimate.upper
    assert estimate.standard_error == pytest.approx(np.sqrt(weights @ cov @ weights / 20_000), rel=0.05)


@pytest.mark.parametrize("name", ["arrays", "table", "sampler", "factors"])
def test_copies_are_independent(name):
    law, mean, cov = LAWS[name]
    weights = np.ones(3 * len(mean))
    estimate = sc.evaluate(tracking(law, weights, (3, len(mean))), [0], samples=20_000, confidence=0.999)
    assert estimate.lower <= 3 * np.sum(mean) <= estimate.upper
    assert estimate.standard_error == pytest.approx(np.sqrt(3 * np.sum(cov) / 20_000), rel=0.05)


def test_finite_laws_stay_finite_and_exact():
    problem = tracking(sc.FactorModel(0, LOADINGS, stats.binom(3, 0.5)), np.ones(3))
    assert (problem.scenarios, sc.solve(problem).objective) == (16, pytest.approx(10.5))


def uniform_demand(rng, count):
    return rng.uniform(0, 120, count)


@pytest.mark.parametrize("method", ["saa", "sd", "sampled-benders"])
@pytest.mark.all_cores
def test_a_sampler_is_solved_alike_on_any_threads(method):
    problem = sc.examples.newsvendor(demand=sc.Sampler(uniform_demand))
    one, two = (sc.solve(problem, method, tol=0.1, threads=threads) for threads in (1, 2))
    assert one.lower <= 80 <= one.upper
    assert (one.lower, one.upper) == (two.lower, two.upper)


def test_a_sampler_that_goes_wrong_later_is_caught():
    law = sc.Sampler(lambda rng, count: np.where(rng.random(count) < 1e-4, np.nan, 1.0))
    with pytest.raises(sc.InputError, match="sampling function returned holds NaN"):
        sc.evaluate(sc.examples.newsvendor(demand=law), [1], samples=200_000)


def test_a_law_without_a_mean():
    with pytest.warns(sc.StochcoreWarning, match="'demand' has no finite variance"):
        problem = sc.examples.newsvendor(demand=stats.pareto(1))
    result = sc.solve(problem)
    assert result.lower <= 3 * np.log(3) <= result.upper
    with pytest.raises(sc.NotApplicableError, match="'demand' has no mean"):
        sc.assess.expected_value(problem)
