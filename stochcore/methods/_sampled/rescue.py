"""Bounds for a run whose time limit strikes before its first samples are solved."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stochcore._recourse.recourse_solver import RecourseSolver
from stochcore._recourse.sampled import Costs, Sample
from stochcore._threads import OutOfTime, next_affordable
from stochcore._types import Floats
from stochcore.methods._lshaped.start import nearest_feasible
from stochcore.methods._sampled.evaluator import DecisionEstimate, Evaluator

_RESERVE = 0.25  # the share of the time held back until both bounds are finite; more narrows them, and cuts the search
_UPPER_SHARE = 0.6  # if both bounds are missing, the upper one gets this share of that time
_FIRST_COUNT, _FIRST_BATCHES = 16, 4  # the least scenarios and batches of a sample, so few that they should end in time


def with_time_in_reserve(evaluator: Evaluator, search: Callable[[], None]) -> None:
    """Search; and if that has no bounds near the time limit, spend the rest on bounds for the latest decision."""
    run, limit = evaluator.run, evaluator.run.deadline
    if limit < math.inf and math.isinf(run.upper - run.lower):
        run.deadline, evaluator.limit = limit - _RESERVE * max(limit - time.monotonic(), 0), limit
    try:
        search()
    except OutOfTime:
        run.deadline = limit
        if math.isinf(run.upper - run.lower) and time.monotonic() < limit:
            _rescue(evaluator)
        raise
    finally:
        run.deadline = limit


def _rescue(evaluator: Evaluator) -> None:
    """Find whichever bounds are missing.

    The work that was called off may still hold its recourse solvers, so these samples get their own.
    """
    run, program = evaluator.run, evaluator.run.program
    x = run.x if run.x is not None else evaluator.latest_solution()
    if x is None and (x := evaluator.mean_start[0]) is not None and program.first_stage.integer.any():
        x = nearest_feasible(run, x)
    if x is not None and run.upper == math.inf:
        evaluator.propose(x)
        recourse = RecourseSolver(program.stage(1), program.process, run.threads)
        sample, costs = _largest_in_time(evaluator, recourse, x, share=_UPPER_SHARE if run.lower == -math.inf else 1.0)
        if not costs.unbounded:
            mean, infeasibility = program.first_stage.value(x) + costs.mean, costs.infeasibility(run.confidence)
            estimate = DecisionEstimate(x, mean, costs, infeasibility, sample.unseen)
            evaluator.report(estimate, -math.inf, evaluator.budget.spend(True) / 2)
    if run.lower == -math.inf:
        run.bound(evaluator.floor)
    if run.lower == -math.inf:  # the wait-and-see value is a lower bound too
        whole = program.clairvoyant()
        recourse = RecourseSolver(replace(whole, lp=whole.lp.relaxed()), program.process, run.threads)
        costs = _largest_in_time(evaluator, recourse, np.empty(0), share=1.0)[1]
        if math.isfinite(costs.mean):
            run.bound(program.core.offset + costs.mean - costs.margin(evaluator.budget.spend(True) / 2, -1))


def _largest_in_time(evaluator: Evaluator, recourse: RecourseSolver, x: Floats, share: float) -> tuple[Sample, Costs]:
    """The last of ever larger samples that fits in a share of the time that is left. The first may take all of it."""
    run, count = evaluator.run, max(_FIRST_COUNT, _FIRST_BATCHES * evaluator.strata.least_count)
    end = time.monotonic() + share * (run.deadline - time.monotonic())
    run.counters.append(lambda: recourse.counters)

    def solved(count: int, deadline: float) -> tuple[Sample, Costs]:
        sample = evaluator.sample(count, "iid", recourse)
        sample.surcharge = sample.surcharge if recourse.stage is run.program.stage(1) else None
        return sample, sample.costs(x, deadline, run.tick)

    began, found = time.monotonic(), solved(count, run.deadline)
    with contextlib.suppress(OutOfTime):
        while count := next_affordable(count, began, end, evaluator.least_samples):
            began, found = time.monotonic(), solved(count, end)
    return found
