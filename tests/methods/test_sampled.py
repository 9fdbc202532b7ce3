"""The methods that sample: their intervals, their limits and their own options."""

import math

import numpy as np
import pytest
from scipy import stats

import stochcore as sc
from stochcore._problem.product_distribution import ProductDistribution, Table
from stochcore.methods._sampled import evaluator
from stochcore.methods._sampled_benders.importance import AdditiveDensity

from support import shop
from support.cases import random_case
from support.data import CATALOG, catalog_names, load

NAMES = ["saa", "sd", "sampled-benders"]
EACH = pytest.mark.parametrize("method", NAMES)
BEST = shop.uniform_cost(128 / 3)


@EACH
def test_intervals_cover_a_newsvendor(uniform, method):
    results = [sc.solve(uniform, method, seed=seed, tol=0.03, confidence=0.9) for seed in range(10)]
    assert sum(r.lower <= BEST and shop.uniform_cost(r.x[0]) <= r.upper for r in results) >= 9
    for result in results:
        assert (result.status, result.confidence, result.scope) == ("optimal", 0.9, "problem")
        assert result.lower <= result.objective <= result.upper
        assert 0 < result.gap <= 0.03
        assert 0 < result.infeasibility < 0.002


@pytest.mark.parametrize("method", ["saa", "sd"])
def test_the_mean_outcome_gives_a_bound_only_where_it_is_one(method):
    def solved(law, price=None):
        model = sc.Model()
        first, second = model.stage(), model.stage()
        made, bought = first.var("made"), second.var("bought")
        second.subject_to(made + bought >= 1000 + second.random("need", law))
        first.objective, second.objective = made, (3 if price is None else second.random("price", price)) * bought
        return sc.solve(model.build(), method)

    for law in (sc.Discrete([0, 1, 2]), stats.uniform(0, 2), stats.norm(1, 0.5), stats.gamma(4, scale=0.25)):
        exact = solved(law)
        assert (exact.status, exact.lower) == ("optimal", pytest.approx(1001))
        assert exact.counters.get("replications", 0) <= 1
    assert solved(stats.trapezoid(0.2, 0.8)).counters["replications"] >= 12
    assert solved(sc.Discrete([0, 1, 2]), sc.Discrete([2, 4])).counters["replications"] >= 12
    assert solved(sc.Sampler(lambda generator, count: generator.random(count))).counters["replications"] >= 12


def _one_disaster(chance, sense="min"):
    """The optimum is 201 in size, of which a disaster carries 100."""
    model, sign = sc.Model(sense=sense), 1 if sense == "min" else -1
    first, second = model.stage(), model.stage()
    made, bought = first.var("made", ub=1), second.var("bought")
    need = second.random("need", sc.Discrete([100, 102, 101 + 100 / chance], [(1 - chance) / 2] * 2 + [chance]))
    second.subject_to(made + bought >= need)
    first.objective, second.objective = sign * made, sign * bought
    return model.build()


@EACH
@pytest.mark.parametrize("sense", ["min", "max"])
def test_an_upper_limit_that_the_mean_outcome_refutes_is_not_returned(monkeypatch, method, sense):
    monkeypatch.setattr(evaluator, "PLENTY_OF_SAMPLES", 6400)
    seen = sc.solve(_one_disaster(1e-9, sense), method)
    assert (seen.status, abs(seen.objective)) == ("optimal", pytest.approx(201, abs=0.1))
    result = sc.solve(_one_disaster(1e-13, sense), method)
    assert result.status == "stalled"
    assert "too rare to be drawn" in result.message
    assert (result.lower, result.upper) == pytest.approx((201, math.inf) if sense == "min" else (-math.inf, -201))
    assert 0 <= result.x[0] <= 1


def test_a_refuted_limit_is_taken_again_from_a_larger_sample(monkeypatch):
    monkeypatch.setattr(evaluator, "PLENTY_OF_SAMPLES", 6400)
    results = [sc.solve(_one_disaster(3e-5), "saa", iterations=1, seed=seed) for seed in range(4)]
    assert all(result.lower <= 201 + 1e-6 and 201 <= result.upper < math.inf for result in results)


@EACH
def test_intervals_cover_rare_costly_outcomes(method):
    problem, optimum = load("sd/pgp2"), CATALOG["sd/pgp2"]["optimum"]
    results = [sc.solve(problem, method, seed=seed, tol=0.02) for seed in range(8)]
    assert sum(r.lower <= optimum and sc.evaluate(problem, r.x).mean <= r.upper for r in results) >= 7


@pytest.mark.parametrize(
    "method",
    [
        sc.methods.SAA(samples=50, replications=5, sampler="iid"),
        sc.methods.SAA(sampler="sobol"),
        sc.methods.SD(resample=0.7, resample_after=20),
        sc.methods.SD(replications=1, least_iterations=400),
        sc.methods.SampledBenders(sampling="importance"),
        sc.methods.SampledBenders(bound="conservative", sigma="master"),
        sc.methods.SampledBenders(samples=30, cuts=5, sigma="average"),
    ],
    ids=repr,
)
def test_options(uniform, method):
    result = sc.solve(uniform, method, confidence=0.999)
    assert result.status == "optimal"
    assert result.lower <= BEST <= shop.uniform_cost(result.x[0]) <= result.upper


@EACH
@pytest.mark.all_cores
def test_the_seed_alone_decides_the_result(problem_of, method):
    problem = problem_of(random_case(1, branches=40, random=("rhs", "technology")))
    one, two, other = (sc.solve(problem, method, seed=s, threads=t, atol=0.3) for s, t in ((1, 1), (1, 2), (2, 2)))
    assert (one.lower, one.upper, one.x.tolist(), one.counters) == (two.lower, two.upper, two.x.tolist(), two.counters)
    assert one.upper != other.upper


@pytest.mark.parametrize(("method", "iterations"), [("saa", 2), ("sd", 35), ("sampled-benders", 12)])
def test_an_iteration_limit_still_gives_an_interval(uniform, method, iterations):
    result = sc.solve(uniform, method, iterations=iterations, tol=1e-9, confidence=0.999)
    assert (result.status, result.iterations) == ("iteration_limit", iterations)
    assert -math.inf < result.lower <= BEST <= shop.uniform_cost(result.x[0]) <= result.upper < math.inf


@pytest.mark.parametrize("method", ["sd", "sampled-benders"])
def test_a_decision_that_was_never_valued_has_no_bounds(uniform, method):
    result = sc.solve(uniform, method, callback=lambda step: step.iteration == 5)
    assert (result.status, result.lower, result.upper, result.infeasibility) == ("interrupted", -math.inf, math.inf, 1)
    assert result.x is not None
    assert "not been evaluated" in result.message


@EACH
def test_a_default_run_ends_at_its_cap(folder_of, monkeypatch, method):
    monkeypatch.setattr(evaluator, "MOST_WORK", 10**8)
    core = shop.CORE.replace("BOUNDS", f" RHS COST {BEST}\nBOUNDS")  # no relative gap is small around zero
    result = sc.solve(sc.read(folder_of(core, shop.TIME, shop.UNIFORM)), method, confidence=0.999)
    assert result.status == "iteration_limit"
    assert "cap on effort" in result.message
    assert -1 < result.lower <= 0 <= result.upper < 1


@EACH
@pytest.mark.parametrize("chance", [0.0001, 0])
def test_a_rare_outcome_that_binds_is_found_and_met(folder_of, method, chance):
    demands = shop.stoch(f"INDEP DISCRETE\n RHS DEMAND 10 {1 - chance}\n RHS DEMAND 80 {chance}")
    result = sc.solve(sc.read(folder_of(shop.MUST_SELL, shop.TIME, demands)), method)
    assert result.status == "optimal"
    assert result.x == pytest.approx([80], abs=0.5)


@EACH
def test_failed_fresh_scenarios_leave_the_upper_bound_infinite(folder_of, method):
    problem = sc.read(folder_of(shop.MUST_SELL, shop.TIME, shop.UNIFORM))
    result = sc.solve(problem, method, iterations=1 if method == "saa" else 3)
    assert result.upper == result.objective == math.inf
    assert "fresh scenarios (" in result.message
    assert 1 - result.x[0] / 64 <= 1.5 * result.infeasibility < 1


def test_auto_samples_what_it_cannot_list(uniform, folder_of):
    assert sc.solve(uniform).method == "saa"
    with pytest.raises(sc.NotApplicableError, match="Methods that do apply: saa, sd, sampled-benders"):
        sc.solve(uniform, "lshaped")
    integer = sc.read(folder_of(shop.CORE.replace("BOUNDS", "BOUNDS\n UI BND ORDER 99"), shop.TIME, shop.UNIFORM))
    with pytest.raises(sc.NotApplicableError, match=r"ORDER is one\. Methods that do apply: saa, sddp"):
        sc.solve(integer, "sd")
    assert sc.solve(integer).x[0] in (42, 43)


def test_importance_sampling_is_unbiased_and_exact_for_additive_costs():
    rng = np.random.default_rng(0)
    law = ProductDistribution(tuple(Table(rng.random((size, 1)), rng.dirichlet(np.ones(size))) for size in (3, 5, 4)))
    outcomes, probabilities = law.outcomes(0, 60)
    for cost, slack in ((lambda v: np.exp(3 * v).sum(axis=1) - 9, 1e-12), (lambda v: np.exp(v.sum(axis=1)), 0.02)):
        density = AdditiveDensity(law, cost)
        drawn, weights = density.draw(100_000, rng)
        estimates = density.baseline + weights * (cost(drawn) - density.baseline)
        assert estimates.mean() == pytest.approx(probabilities @ cost(outcomes), abs=slack)
        assert estimates.std() < 0.5 * math.sqrt(np.cov(cost(outcomes), aweights=probabilities, ddof=0))
        assert weights.max() <= 11 + 1e-9


def too_large_to_list(name, row):
    large = "e" in row["scenarios"] or row["scenarios"] == "continuous"
    return large and row["stages"] == 2 and not row["integer"] and "normal" not in name


@pytest.mark.parametrize("name", catalog_names(too_large_to_list))
def test_auto_gives_an_interval_on_public_problems(name):
    result = sc.solve(load(name), iterations=1)
    low, high = CATALOG[name].get("interval", (-math.inf, math.inf))
    assert result.method == "saa"
    assert -math.inf < result.lower <= high
    assert low <= result.upper
    assert result.upper < math.inf or "cannot meet" in result.message
