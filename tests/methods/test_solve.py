"""Limits, callbacks, interruption, the choice of method and the diagnosis of infeasibility."""

import dataclasses
import math
import os
import pickle
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import stochcore as sc

from support import shop
from support.cases import random_case

BOTH = pytest.mark.parametrize("method", ["extensive", "lshaped"])


@pytest.fixture
def case():
    return random_case(3, rows=(4, 15), columns=(10, 25), branches=60, density=0.25, noise=3.0)


@BOTH
def test_farmer(method):
    result = sc.solve(sc.examples.farmer(), method, seed=4)
    assert (result.status, result.method, result.scope, result.seed) == ("optimal", method, "problem", 4)
    assert (result.confidence, result.infeasibility, result.policy) == (1.0, 0.0, None)
    assert result.objective == pytest.approx(-108390)
    assert result.first_stage["acres"] == pytest.approx([170, 80, 250])
    assert len(result.history) == result.iterations
    assert pickle.loads(pickle.dumps(result)).first_stage["acres"].tolist() == result.x.tolist()


@pytest.mark.parametrize(
    ("lower", "upper", "gap"), [(0, 0, 0), (9, 10, 0.1), (-10, -9, 0.1), (-1, 1, 2), (-math.inf, 3, math.inf)]
)
def test_gap(lower, upper, gap):
    assert sc.Iteration(iteration=1, lower=lower, upper=upper, seconds=0).gap == pytest.approx(gap)


def test_iteration_limit_leaves_valid_bounds(problem_of, case):
    result = sc.solve(problem_of(case), "lshaped", iterations=3)
    assert (result.status, result.iterations) == ("iteration_limit", 3)
    assert -math.inf < result.lower <= case.optimum() <= result.upper
    assert result.objective == pytest.approx(case.optimum(result.x))


@BOTH
def test_no_time_gives_no_decision(problem_of, case, method):
    result = sc.solve(problem_of(case), method, time_limit=0)
    assert (result.status, result.x, result.first_stage) == ("time_limit", None, None)
    assert (result.lower, result.upper) == (-math.inf, math.inf)


def test_looser_tolerances_stop_sooner(problem_of, case):
    problem = problem_of(case)
    exact = sc.solve(problem, "lshaped")
    for loose in (
        sc.solve(problem, "lshaped", tol=0.1),
        sc.solve(problem, "lshaped", tol=0, atol=0.1 * abs(exact.upper)),
    ):
        assert loose.status == "optimal"
        assert loose.iterations < exact.iterations
        assert loose.gap <= 0.12


def test_a_tolerance_of_zero_still_ends(problem_of, case):
    result = sc.solve(problem_of(case), "lshaped", tol=0, atol=0)
    assert result.status in ("optimal", "stalled")
    assert result.gap < 1e-9


def test_callback_sees_each_iteration_and_can_stop(problem_of, case):
    seen = []
    result = sc.solve(problem_of(case), "lshaped", callback=lambda step: seen.append(step) or step.iteration == 2)
    assert result.status == "interrupted"
    assert tuple(seen) == result.history
    assert np.array_equal(seen[-1].x, result.x)


def test_an_error_in_a_callback_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        sc.solve(sc.examples.farmer(), callback=lambda step: 1 / 0)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_keeps_the_best_decision(problem_of, case):
    def press(step):
        if step.iteration == 2:
            os.kill(os.getpid(), signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = sc.solve(problem_of(case), "lshaped", callback=press)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert result.status == "interrupted"
    assert result.lower <= case.optimum() <= result.upper == pytest.approx(case.optimum(result.x))


def test_start_is_tried_first(problem_of, case):
    problem = problem_of(case)
    best = sc.solve(problem, "extensive")
    assert sc.solve(problem, "lshaped", start=best, iterations=1).objective == pytest.approx(best.objective)


@pytest.mark.all_cores
def test_threads_do_not_change_the_result(problem_of, case):
    one, two = (sc.solve(problem_of(case), sc.methods.LShaped(lanes=5), threads=threads) for threads in (1, 2))
    assert np.array_equal(one.x, two.x)
    assert [(s.lower, s.upper) for s in one.history] == [(s.lower, s.upper) for s in two.history]
    assert one.counters == two.counters


@pytest.mark.all_cores
def test_several_solves_at_once(problem_of, case):
    problem, results = problem_of(case), []
    workers = [threading.Thread(target=lambda: results.append(sc.solve(problem, "lshaped").upper)) for _ in range(4)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert results == [sc.solve(problem, "lshaped").upper] * 4


def test_counters_account_for_every_scenario(problem_of, case):
    result = sc.solve(problem_of(case), "lshaped")
    assert result.counters["bunched"] + result.counters["resolved"] == 60 * result.iterations
    assert result.counters["highs"] == 0


def test_groups_and_idle_cuts(problem_of, case):
    single = sc.solve(problem_of(case), sc.methods.LShaped(groups=1, idle=2))
    every = sc.solve(problem_of(case), sc.methods.LShaped(groups=1000))
    assert single.counters["optimality_cuts"] <= single.iterations
    assert single.counters["dropped_cuts"] > 0
    assert every.iterations < single.iterations
    assert every.objective == pytest.approx(single.objective, rel=2e-6)


def test_the_optimum_may_lie_far_from_an_unbounded_start(folder_of):
    core = shop.CORE.replace("100.0 ", "1e30  ").replace("90.0", "1e30").replace("COST      -3.0", "COST      -3e4")
    demands = shop.stoch("INDEP DISCRETE\n RHS DEMAND 1e-3 0.9999\n RHS DEMAND 1e7 0.0001")
    result = sc.solve(sc.read(folder_of(core, shop.TIME, demands)), "lshaped", start=[0.0])
    assert result.status == "optimal"
    assert result.x == pytest.approx([1e7])


def test_tiny_probabilities_count_in_the_extensive_form(folder_of):
    weights = 0.5 ** np.arange(1, 31)
    lines = "".join(f"\n RHS DEMAND {k + 1} {weight}" for k, weight in enumerate(weights / weights.sum()))
    core = shop.CORE.replace("COST      1.0", "COST      1e-13").replace("COST      -3.0", "COST      -1e-7")
    result = sc.solve(sc.read(folder_of(core, shop.TIME, shop.stoch("INDEP DISCRETE" + lines))), "extensive")
    assert result.x == pytest.approx([20])  # the last unit that sells with a chance above 1e-6


@BOTH
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("100.0", "30.0 "), r"scenario 3 (DEMAND = 40) cannot be met"),
        (("100.0", "-1.0 "), "the first stage's own constraints"),
        ((" L  STOCK", " E  STOCK"), "each scenario can be met by itself"),
    ],
)
def test_infeasibility_is_explained(folder_of, method, change, message):
    result = sc.solve(sc.read(folder_of(shop.MUST_SELL.replace(*change), shop.TIME, shop.STOCH)), method)
    assert result.status == "infeasible"
    assert message in result.message


def test_a_scenario_that_only_integers_make_infeasible_is_named(folder_of):
    demands = shop.stoch("SCENARIOS\n SC WHOLE ROOT 0.5 SECOND\n SC HALF ROOT 0.5 SECOND\n RHS DEMAND 2.5")
    result = sc.solve(sc.read(folder_of(shop.MUST_SELL.replace(" UP ", " UI "), shop.TIME, demands)))
    assert "scenario HALF" in result.message


def test_integer_recourse_is_refused_by_name(folder_of):
    problem = sc.read(folder_of(shop.CORE.replace(" UP ", " UI "), shop.TIME, shop.STOCH))
    with pytest.raises(sc.NotApplicableError, match=r"column SELL is an integer\. Methods that do apply: extensive"):
        sc.solve(problem, "lshaped")


def test_a_continuous_law_is_refused_by_an_exact_method_with_advice(folder_of):
    problem = sc.read(
        folder_of(shop.CORE.replace(" UP ", " UI "), shop.TIME, shop.stoch("INDEP NORMAL\n RHS DEMAND 20 4"))
    )
    with pytest.raises(sc.NotApplicableError, match=r"continuous distribution; take a sample"):
        sc.solve(problem, "extensive")
    assert sc.solve(problem, iterations=1).method == "saa"


def test_a_huge_extensive_form_is_refused_before_it_is_built(folder_of):
    entries = ("RHS DEMAND", "RHS STOCK", "SELL COST", "ORDER STOCK")
    lines = "".join(f"\n {entry} {k} 0.001" for entry in entries for k in range(1000))
    problem = sc.read(folder_of(shop.CORE, shop.TIME, shop.stoch("INDEP DISCRETE" + lines)))
    with pytest.raises(sc.NotApplicableError, match=r"1\.0e\+12 scenarios is too large.*GB of memory"):
        sc.solve(problem, "extensive")


def test_auto_decomposes_many_scenarios():
    farmer = sc.examples.farmer()
    assert sc.solve(farmer).method == "extensive"
    assert sc.solve(farmer.sample(20_000)).method == "lshaped"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lshape"}, "did you mean 'lshaped'"),
        ({"method": sc.methods.LShaped}, "an instance"),
        ({"tol": -1}, "tol"),
        ({"atol": math.nan}, "atol"),
        ({"threads": 0}, "threads"),
        ({"iterations": 1.5}, "iterations"),
        ({"confidence": 95}, "confidence"),
        ({"seed": -1}, "seed"),
        ({"time_limit": "soon"}, "time_limit"),
        ({"callback": 3}, "callback"),
        ({"start": [1, 2]}, "length 2"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.solve(sc.examples.farmer(), **options)


def test_options_are_checked_and_frozen():
    with pytest.raises(sc.InputError, match="groups"):
        sc.methods.LShaped(groups=0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        sc.methods.LShaped().groups = 3
    with pytest.raises(sc.InputError, match="expected a Problem"):
        sc.solve("farmer")


@pytest.mark.all_cores
def test_a_good_guest():
    """Importing is silent and starts no thread, and a host's own HiGHS thread count works before and after."""
    program = """
import sys, threading, highspy
import stochcore as sc
assert threading.active_count() == 1 and not {"scipy.stats", "tqdm"} & set(sys.modules)
sc.solve(sc.examples.farmer(), "lshaped")
for _ in range(2):
    host = highspy.Highs()
    host.silent()
    host.setOptionValue("threads", 3)
    host.addVariable(1, 2, obj=1)
    assert host.run() == highspy.HighsStatus.kOk
    assert sc.solve(sc.examples.farmer(), "lshaped").status == "optimal"
"""
    done = subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
