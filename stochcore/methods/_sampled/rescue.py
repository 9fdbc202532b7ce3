"""Bounds for a run whose time limit strikes before its first samples are solved."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stochcore._recourse.engine import Engine
from stochcore._recourse.sampled import Costs, Sample
from stochcore._threads import OutOfTime, next_affordable
from stochcore._types import Floats
from stochcore.methods._lshaped.start import nearest_feasible
from stochcore.methods._sampled.judge import Judge, Valuation

_RESERVE = 0.25  # the share of the time that is held back until both bounds are finite
_FIRST_COUNT, _FIRST_BATCHES = 16, 4  # the least of a sample


def with_time_in_reserve(judge: Judge, search: Callable[[], None]) -> None:
    """Search; and if that has no bounds near the time limit, spend the rest on bounds for the latest decision."""
    run, limit = judge.run, judge.run.deadline
    if limit < math.inf and math.isinf(run.upper - run.lower):
        run.deadline, judge.limit = limit - _RESERVE * max(limit - time.monotonic(), 0), limit
    try:
        search()
    except OutOfTime:
        run.deadline = limit
        if math.isinf(run.upper - run.lower) and time.monotonic() < limit:
            _rescue(judge)
        raise
    finally:
        run.deadline = limit


def _rescue(judge: Judge) -> None:
    """The work that was called off may still hold its engines, so these samples get their own."""
    run, program = judge.run, judge.run.program
    x = run.x if run.x is not None else judge.latest_solution()
    if x is None and (x := judge.mean_start[0]) is not None and program.first_stage.integer.any():
        x = nearest_feasible(run, x)
    if x is not None and run.upper == math.inf:
        judge.propose(x)
        engine = Engine(program.stage(1), program.process, run.threads)
        sample, costs = _largest_in_time(judge, engine, x, share=0.6 if run.lower == -math.inf else 1.0)
        if not costs.unbounded:
            mean, infeasibility = program.first_stage.value(x) + costs.mean, costs.infeasibility(run.confidence)
            judge.report(
                Valuation(x, mean, costs, infeasibility, sample.unseen), -math.inf, judge.budget.spend(True) / 2
            )
    if run.lower == -math.inf:
        run.bound(judge.floor)
    if run.lower == -math.inf:  # waiting to see the outcome can only help
        whole = program.clairvoyant()
        engine = Engine(replace(whole, lp=whole.lp.relaxed()), program.process, run.threads)
        costs = _largest_in_time(judge, engine, np.empty(0), share=1.0)[1]
        if math.isfinite(costs.mean):
            run.bound(program.core.offset + costs.mean - costs.margin(judge.budget.spend(True) / 2, -1))


def _largest_in_time(judge: Judge, engine: Engine, x: Floats, share: float) -> tuple[Sample, Costs]:
    """The last of ever larger samples that fits in a share of the time that is left. The first may take all of it."""
    run, count = judge.run, max(_FIRST_COUNT, _FIRST_BATCHES * judge.strata.least_count)
    end = time.monotonic() + share * (run.deadline - time.monotonic())
    run.counters.append(lambda: engine.counters)

    def solved(count: int, deadline: float) -> tuple[Sample, Costs]:
        sample = judge.sample(count, "iid", engine)
        sample.surcharge = sample.surcharge if engine.stage is run.program.stage(1) else None
        return sample, sample.costs(x, deadline, run.tick)

    began, found = time.monotonic(), solved(count, run.deadline)
    with contextlib.suppress(OutOfTime):
        while count := next_affordable(count, began, end, judge.least_samples):
            began, found = time.monotonic(), solved(count, end)
    return found
