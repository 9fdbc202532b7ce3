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
    share = estimate.standard_error / np.sqrt(weights @ cov @ weights / 20_000)
    assert (0.4 if name in ("poisson", "binomial") else 0.95) <= share <= 1.05  # rare outcomes are stratified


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


def mean_through_a_model(law, size=1):
    return sc.solve(tracking(law, np.ones(size)), "extensive").objective


@pytest.mark.parametrize("loc", [0.1, 0.7, 0.9, -0.3, 1 / 3, 1e6 + 0.1, 2])
@pytest.mark.parametrize(
    ("family", "shapes", "outcomes"),
    [
        (stats.bernoulli, (0.3,), 2),
        (stats.binom, (10, 0.5), 11),
        (stats.randint, (-3, 10), 13),
        (stats.hypergeom, (20, 7, 12), 8),
        (stats.betabinom, (5, 2.0, 0.5), 6),
        (stats.poisson_binom, ([0.1, 0.6],), 3),
        (stats.rv_discrete(values=([0.1, 0.7, 3], [0.2, 0.3, 0.5])), (), 3),
    ],
)
def test_a_shifted_discrete_law_keeps_all_its_mass(family, shapes, outcomes, loc):
    for law in (family(*shapes, loc=loc), family(*shapes, loc)):
        assert tracking(law, np.ones(1)).scenarios == outcomes
        assert mean_through_a_model(law) == pytest.approx(family(*shapes).mean() + loc, abs=1e-8)


@pytest.mark.parametrize(
    "law",
    [
        stats.binom([4, 7], [0.5, 0.2], loc=[0.1, 0.9]),
        stats.binom(n=3, p=0.2, loc=pd.Series([0.1, 0.7])),
        stats.randint(0, np.array([3, 10]), loc=0.7),
        stats.rv_discrete(values=([0, 0.3], [0.25, 0.75]))(loc=[0.1, 0.9]),
    ],
)
def test_so_does_one_with_arrays_of_parameters(law):
    assert mean_through_a_model(law, 2) == pytest.approx(np.sum(law.mean()))


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="this SciPy has no newer discrete laws")
def test_so_does_a_newer_distribution_object():
    assert mean_through_a_model(stats.Binomial(n=[3, 10], p=0.25), 2) == pytest.approx(3.25)


def test_tiny_probabilities_are_kept():
    (table,) = sc.Independent(stats.binom(40, 1e-3, loc=0.1))._components.tables
    assert (len(table.values), table.probabilities[-1]) == (41, pytest.approx(1e-120, rel=1e-9, abs=0))


def test_mass_that_a_users_law_lacks_is_reported():
    class Halving(stats.rv_discrete):
        def _pmf(self, k):
            return 0.5 ** (k + 1)

    with pytest.warns(sc.StochcoreWarning, match=r"'outcome' sum to 0\.99951.* rescaled"):
        tracking(Halving(a=0, b=10)(), np.ones(1))
    with pytest.raises(sc.InputError, match=r"'outcome' sum to 0\.875 "):
        tracking(Halving(a=0, b=2)(), np.ones(1))


MEAN = pd.Series([1.0, 2, 3], list("abc"))
LABELED_COV = pd.DataFrame([[4, 1, 0.5], [1, 2, 0], [0.5, 0, 1]], MEAN.index, MEAN.index) / 10


def assert_same_draws(law, other):
    np.testing.assert_allclose(law.sample(20), other.sample(20), rtol=1e-12)


@pytest.mark.parametrize("family", [sc.MultivariateNormal, sc.MultivariateLognormal])
def test_a_covariance_is_aligned_by_label(family):
    plain = family(MEAN.to_numpy(), LABELED_COV.to_numpy())
    for rows, columns in (("cab", "cab"), ("abc", "bca"), ("cba", "bac")):
        assert_same_draws(family(MEAN, LABELED_COV.loc[list(rows), list(columns)]), plain)
    assert_same_draws(family(MEAN.to_numpy(), LABELED_COV[list("cab")]), plain)
    assert_same_draws(family(MEAN, LABELED_COV.set_axis(list("zyx")).set_axis(list("zyx"), axis=1)), plain)


def test_a_factor_model_is_aligned_by_label():
    loadings = pd.DataFrame(LOADINGS, MEAN.index, ["f", "g"])
    factors = sc.Discrete(pd.DataFrame({"f": [0, 1], "g": [5, 9]}))
    noise = pd.DataFrame([[1, 2, 3], [0, 7, 4]], columns=MEAN.index)
    assert_same_draws(
        sc.FactorModel(MEAN, loadings.loc[list("cab"), ["g", "f"]], factors, noise=sc.Discrete(noise[list("bca")])),
        sc.FactorModel(MEAN.to_numpy(), LOADINGS, factors, noise=sc.Discrete(noise.to_numpy())),
    )


def test_probabilities_are_aligned_by_label():
    chances = pd.Series([0.7, 0.1, 0.2], list("cab"))
    assert mean_through_a_model(sc.Discrete(MEAN, chances)) == pytest.approx(2.6)
    assert mean_through_a_model(sc.Discrete(MEAN.to_frame(), chances)) == pytest.approx(2.6)
    for values in (MEAN.to_numpy(), MEAN.set_axis(list("xyz")), MEAN.set_axis(list("aab"))):
        assert mean_through_a_model(sc.Discrete(values, chances)) == pytest.approx(1.5)


def test_a_markov_chain_is_aligned_by_label():
    matrix = pd.DataFrame([[0.5, 0.5, 0], [0, 0.9, 0.1], [1, 0, 0]], MEAN.index, MEAN.index)
    initial = pd.Series([0.7, 0.1, 0.2], list("cab"))
    first, later = sc.MarkovChain(MEAN, matrix.loc[list("bca"), list("cba")], initial=initial).transitions
    np.testing.assert_allclose(first.toarray(), [[0.1, 0.2, 0.7]])
    np.testing.assert_allclose(later.toarray(), matrix)
