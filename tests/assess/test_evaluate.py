import math
import tracemalloc

import numpy as np
import pytest

import stochcore as sc

from support import shop
from support.cases import RANDOM_PARTS, random_case

ACRES = [170, 80, 250]


@pytest.mark.parametrize("options", [{}, {"maximize": True}, {"integers": (1,)}])
def test_every_scenario_by_default(problem_of, options):
    case = random_case(4, random=(*RANDOM_PARTS, "constant"), **options)
    estimate = sc.evaluate(problem_of(case), case.point)
    assert estimate.mean == pytest.approx(case.optimum(case.point))
    assert estimate.lower == estimate.objective == estimate.upper == estimate.mean
    assert (estimate.samples, estimate.confidence, estimate.infeasibility) == (6, 1.0, 0.0)


@pytest.mark.parametrize("sampler", ["iid", "lhs", "sobol", "antithetic"])
def test_intervals_cover_at_their_confidence(uniform, sampler):
    truth = shop.uniform_cost(30)
    estimates = [sc.evaluate(uniform, [30], samples=250, sampler=sampler, confidence=0.8, seed=k) for k in range(80)]
    assert 54 <= sum(e.lower <= truth <= e.upper for e in estimates) <= 74  # 64, give or take three deviations
    assert {e.samples for e in estimates} == {250}


def test_standard_error_matches_the_closed_form(uniform):
    estimate = sc.evaluate(uniform, [64], samples=200_000)
    assert estimate.standard_error == pytest.approx(3 * 64 / math.sqrt(12 * 200_000), rel=0.01)
    assert estimate.upper - estimate.mean == pytest.approx(1.96 * estimate.standard_error, rel=1e-3)
    assert estimate.infeasibility == pytest.approx(1 - 0.05 ** (1 / 200_000))


def test_one_draw_says_nothing(uniform):
    estimate = sc.evaluate(uniform, [30], samples=1)
    assert (estimate.lower, estimate.upper) == (-math.inf, math.inf)


@pytest.mark.all_cores
def test_same_seed_same_estimate_on_any_threads(problem_of):
    case = random_case(0, random=RANDOM_PARTS, branches=40)
    one, two = (sc.evaluate(problem_of(case), case.point, samples=20_000, seed=5, threads=k) for k in (1, 2))
    assert one == two
    assert one.mean != sc.evaluate(problem_of(case), case.point, samples=20_000, seed=6).mean


def test_evaluation_shares_no_draws_with_sampling(uniform):
    assert sc.evaluate(uniform, [64], samples=1, seed=1).mean != sc.evaluate(uniform.sample(1, seed=1), [64]).mean


def test_an_infeasible_decision_reports_its_share(folder_of):
    problem = sc.read(folder_of(shop.MUST_SELL, shop.TIME, shop.STOCH))
    exact, sampled = sc.evaluate(problem, [25]), sc.evaluate(problem, [25], samples=4000)
    assert exact.mean == sampled.mean == sampled.upper == math.inf
    assert exact.infeasible_share == exact.infeasibility == 0.25
    assert sampled.infeasible_share == pytest.approx(0.25, abs=0.03)
    assert sampled.infeasible_share < sampled.infeasibility < 0.3


def test_memory_does_not_grow_with_the_sample():
    farmer, peaks = sc.examples.farmer(), []
    sc.evaluate(farmer, ACRES, samples=10)
    for samples in (10**6, 10**7):
        tracemalloc.start()
        sc.evaluate(farmer, ACRES, samples=samples, threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([1, 2], "length 2, but the first stage has 3"),
        ([300, 300, 0], "first-stage row land"),
        ([-1, 0, 0], "bounds of column acres.wheat."),
        ([0, np.inf, 0], "acres.corn. to inf"),
        (None, "length 1|numbers"),
        ("abc", "numbers"),
    ],
)
def test_bad_decisions(x, message):
    with pytest.raises(sc.InputError, match=message):
        sc.evaluate(sc.examples.farmer(), x)


def test_a_fractional_integer_is_refused(folder_of):
    problem = sc.read(folder_of(shop.CORE.replace("BOUNDS", "BOUNDS\n UI BND ORDER 50"), shop.TIME, shop.STOCH))
    with pytest.raises(sc.InputError, match="integer column ORDER"):
        sc.evaluate(problem, [1.5])


@pytest.mark.parametrize("sampler", ["lhs", "sobol"])
def test_batches_that_all_agree_by_chance_still_give_an_interval_that_holds(sampler):
    """A batch of 128 has 64 high demands, and one more with a chance of 0.0128."""
    problem = sc.examples.newsvendor(demand=sc.Discrete([10, 90], [0.4999, 0.5001]))
    truth = sc.evaluate(problem, [90]).mean
    found = [sc.evaluate(problem, [90], samples=4096, sampler=sampler, seed=seed) for seed in range(12)]
    assert any(each.standard_error < 1e-12 for each in found)
    assert all(each.lower <= truth <= each.upper for each in found)
