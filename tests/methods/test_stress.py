"""A slice of the run in `support/stress.py`."""

import dataclasses

import pytest

import stochcore as sc

from support import stress
from support.cases import random_case


@pytest.mark.parametrize("first", range(0, 48, 12))
def test_hard_random_problems_get_no_wrong_bound(first):
    runs = [(seed, *run) for seed in range(first, first + 12) for run in stress.trial(seed, plenty=seed == first)]
    assert len(runs) > 24
    assert [run for run in runs if run[-1]] == []


@pytest.mark.parametrize(("method", "integers"), [("sss", ()), ("integer-lshaped", (1,))])
def test_the_first_stage_counts_once_when_probabilities_do_not_sum_to_one(tmp_path, method, integers):
    model = sc.Model()
    first, second = model.stage(), model.stage()
    opened = first.var("opened", ub=1, integer=True)
    first.objective = 100 * opened
    served = second.var("served", integer=bool(integers))
    second.subject_to(served <= 9 * opened, served >= second.random("need", sc.Discrete([1, 3])))
    second.objective = served
    sc.write(model.build(), tmp_path / "p")
    (tmp_path / "p.sto").write_text((tmp_path / "p.sto").read_text().replace("0.5", "0.495"))
    result = sc.solve(sc.read(tmp_path, probabilities="as-written"), method)
    assert (result.lower, result.upper) == pytest.approx((101.98, 101.98))


def test_sd_meets_a_cut_that_is_missed_by_very_little():
    """The decision is near 1e6, and a scenario is infeasible by 1e-7."""
    ((_, status, _, fault),) = stress.trial(19200, plenty=True, only=["sd"])
    assert (status != "time_limit", fault) == (True, None)


def test_a_decision_on_the_edge_of_feasibility_costs_few_calls_of_highs():
    """The miss is too small for the kernel to prove infeasible, and too large for it to accept."""
    model = sc.Model()
    x, stage = model.stage().var("x"), model.stage()
    y = stage.var("y")
    stage.subject_to(x <= 1, y >= stage.random("need", sc.Discrete([1, 3])))
    stage.objective = y
    estimate = sc.evaluate(model.build(), [1 + 6e-8], samples=6400, sampler="lhs")
    assert estimate.mean == pytest.approx(2)
    assert 0 < estimate.counters["highs"] <= 64
    assert sum(estimate.counters[path] for path in ("bunched", "resolved", "highs")) == 6400


def test_the_driver_sees_wrong_answers():
    case = random_case(0)
    optimum, result = case.optimum(), sc.solve(stress.problem_of(case))
    assert stress.fault(case, optimum, lambda x: optimum, result) is None
    assert "decision's value" in stress.fault(case, optimum, lambda x: optimum + 1, result)
    for change in ({"lower": optimum + 0.01}, {"upper": optimum - 0.01}, {"status": "infeasible"}):
        assert stress.fault(case, optimum, lambda x: optimum, dataclasses.replace(result, **change))
