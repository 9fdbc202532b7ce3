"""Bounds for a run whose time limit strikes before its first samples are solved."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from stochcore._recourse.engine import Engine
from stochcore._recourse.sampled import Costs, Sample
from stochcore._threads import OutOfTime, next_affordable
from stochcore._types import Floats
from stochcore.methods._lshaped.start import nearest_feasible
from stochcore.methods._sampled.judge import Judge, Valuation

_RESERVE = 0.25  # the share of the time that is held back until both bounds are finite
_FIRST_COUNT = 16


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
        for sample, costs in _growing(judge, engine, x, share=0.6 if run.lower == -math.inf else 1.0):
            if costs.unbounded:
                break
            mean, risk = program.first_stage.value(x) + costs.mean, judge.budget.spend(False) / 2
            judge.report(Valuation(x, mean, costs, costs.infeasibility(run.confidence), sample.unseen), -math.inf, risk)
    if run.lower == -math.inf:
        run.bound(judge.floor)
    if run.lower == -math.inf:  # waiting to see the outcome can only help
        whole = program.clairvoyant()
        engine = Engine(replace(whole, lp=whole.lp.relaxed()), program.process, run.threads)
        for _, costs in _growing(judge, engine, np.empty(0), share=1.0):
            if not math.isfinite(costs.mean):
                break
            run.bound(program.core.offset + costs.mean - costs.margin(judge.budget.spend(False) / 2, -1))


def _growing(judge: Judge, engine: Engine, x: Floats, share: float) -> Iterator[tuple[Sample, Costs]]:
    """Ever larger samples, for as long as they fit in a share of the time that is left."""
    run, count = judge.run, _FIRST_COUNT
    end = time.monotonic() + share * (run.deadline - time.monotonic())
    run.counters.append(lambda: engine.counters)
    while count:
        began, sample, costs = time.monotonic(), judge.sample(count, "iid", engine), None
        if not len(x):
            sample.surcharge = None
        with contextlib.suppress(OutOfTime):
            costs = sample.costs(x, run.deadline if count == _FIRST_COUNT else end, run.tick)
        if costs is None:
            return
        yield sample, costs
        count = next_affordable(count, began, end, judge.least_samples)
