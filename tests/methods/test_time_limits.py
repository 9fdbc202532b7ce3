"""What a run has to show when its time is up. The limit is made to strike at a chosen step, whatever the clock says."""

import itertools
import math

import pytest
from scipy import stats

import stochcore as sc
from stochcore import _threads
from stochcore._problem import nodes
from stochcore._threads import OutOfTime
from stochcore.methods._multistage.training import Trainer
from stochcore.methods._sampled.evaluator import Evaluator


def strike(monkeypatch, owner, name, after=0):
    calls, original = itertools.count(), getattr(owner, name)

    def struck(*arguments):
        if next(calls) >= after:
            raise OutOfTime
        return original(*arguments)

    monkeypatch.setattr(owner, name, struck)


def seller(price, integer=False):
    """Buy at 1, and sell at a mean price of 3 up to a uniform demand: -200 / 3, or -66.665 in whole units."""
    model = sc.Model()
    first, second = model.stage(), model.stage()
    first.objective = bought = first.var("bought", integer=integer)
    sold = second.var("sold", ub=second.random("demand", stats.uniform(0, 100)))
    second.subject_to(sold <= bought)
    second.objective = -second.random("price", price) * sold if price else -3 * sold
    return model.build()


@pytest.mark.parametrize("price", [None, stats.expon(scale=3)])
@pytest.mark.parametrize(
    ("method", "integer"), [("saa", False), ("saa", True), ("sd", False), ("sampled-benders", False)]
)
def test_a_run_that_has_solved_no_sample_still_has_bounds(monkeypatch, method, integer, price):
    strike(monkeypatch, Evaluator, "value" if method == "sd" else "replicate")
    problem = seller(price, integer)
    result = sc.solve(problem, method, time_limit=1000, confidence=0.999)
    bought = result.x[0]
    assert result.status == "time_limit"
    assert -110 < result.lower <= -200 / 3 <= bought - 3 * (bought - bought**2 / 200) <= result.upper < -55
    assert not integer or bought == round(bought)


@pytest.mark.parametrize("method", [sc.methods.SDDP(exact=False), sc.methods.SDDP(samples=4), sc.methods.SDDP()])
def test_sddp_values_the_policy_that_it_has(monkeypatch, method):
    problem = sc.examples.hydro_thermal(stages=5, outcomes=6)
    optimum = sc.solve(problem).objective
    strike(monkeypatch, Trainer, "forward_and_backward", after=1)
    result = sc.solve(problem, method, time_limit=1000, confidence=0.999)
    assert (result.status, result.policy is not None) == ("time_limit", True)
    assert -math.inf < result.lower <= optimum <= result.upper < math.inf


def test_building_the_stages_is_called_off_with_the_run(monkeypatch):
    model, before = sc.Model(sense="max"), 5
    prices = sc.Autoregressive(0.8, stats.norm(0, 2), initial=10, intercept=2)
    for t in range(5):
        stage = model.stage()
        price = stage.random("price", prices) if t else 10
        stock, sold = stage.var("stock", ub=5), stage.var("sold", lb=-1, ub=1)
        stage.subject_to(stock == before - sold)
        stage.objective, before = price * sold, stock
    levels, original = [], nodes.StageNodes

    def level(*arguments):
        levels.append(original(*arguments))
        _threads.current_batch().failed = len(levels) == 2  # as the waiting thread does at the deadline
        return levels[-1]

    monkeypatch.setattr(nodes, "StageNodes", level)
    result = sc.solve(model.build(), time_limit=1000)
    assert (result.status, len(levels), result.upper < math.inf) == ("time_limit", 2, True)
