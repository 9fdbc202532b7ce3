"""The iterations of progressive hedging."""

from __future__ import annotations

import math

import numpy as np

from stochcore._types import Floats
from stochcore.methods._run import Run
from stochcore.methods._scenario.coordination import Coordination
from stochcore.methods._scenario.subproblems import Found

_MOST_CUT_NUMBERS = 5000  # in one round of cuts, for the master to be worth its time
_ADJUST_EVERY = 10
_PATIENCE = 300, 30  # iterations without progress: continuous, and with integers


def hedge(run: Run, penalty: float | None, bundle: int) -> None:
    shared = Coordination(run, bundle, groups=200)
    parts, integer = shared.parts, bool(run.program.core.integer.any())
    if penalty is not None:
        shared.penalties = np.full(len(shared.center), penalty)
    by_cuts = parts.mass.size <= _MOST_CUT_NUMBERS or run.lower == -math.inf
    found, prices, due = shared.last, np.zeros(parts.mass.shape), 0.0
    earlier = prices, shared.center
    if by_cuts:
        shared.add_cuts(found)
    best_gap, since = math.inf, 0
    while since < _PATIENCE[integer]:
        if not run.converged:
            penalties, before = shared.penalties, shared.center
            if np.isfinite(found.costs).all():
                prices = prices + penalties[parts.variable] * (found.x - before[parts.variable])
                prices -= parts.average(prices)[parts.variable]
            found = (_whole_step if integer else Coordination.proximal)(shared, prices, before, penalties)
            shared.center = parts.average(found.x)
            look = run.iterations >= due or run.on_last_iteration
            due = 1.15 * run.iterations + 1 if look else due
            _bound(shared, prices, found, by_cuts, look)
            _decide(shared, prices, found, look)
            if penalty is None and integer:
                shared.penalties = 1.05 * penalties
            elif penalty is None and run.iterations % _ADJUST_EVERY == _ADJUST_EVERY - 1:
                _adjust(shared, prices, *earlier)
                earlier = prices, shared.center
        run.end_iteration()
        gap = run.upper - run.lower
        best_gap, since = (gap, 0) if gap < 0.98 * best_gap else (best_gap, since + 1)


def _whole_step(shared: Coordination, prices: Floats, center: Floats, penalties: Floats) -> Found:
    """The square is linear in a binary. For other columns, chords around the center serve."""
    parts, core = shared.parts, shared.run.program.core
    binary = (core.integer & (core.column_lower == 0) & (core.column_upper == 1))[parts.columns][parts.variable]
    target, weights = center[parts.variable], penalties[parts.variable]
    linear = prices + binary * weights * (0.5 - target)
    if binary.all():
        return parts.solve(linear)
    steps = (shared.sizes / 8)[parts.variable] * ~binary
    found = parts.solve_near(np.arange(len(prices)), linear, target, steps, weights)
    return found._replace(x=np.where(np.isinf(found.costs)[:, None], target, found.x))


def _bound(shared: Coordination, prices: Floats, found: Found, by_cuts: bool, look: bool) -> None:
    """The prices average to zero, so the subproblems without their proximal terms give a bound (Gade et al. 2016)."""
    integer = shared.run.program.core.integer.any()
    if by_cuts and not integer:
        shared.add_cuts(found)
    if look or integer:
        free = shared.parts.solve(prices)
        shared.run.bound(min(shared.parts.bound(free), shared.run.upper) if free.costs.max() < math.inf else -math.inf)
        if by_cuts:
            shared.add_cuts(free)
            shared.bound_by_cuts()
            shared.master.age_cuts()
            shared.master.drop_cuts(3, shared.run.iterations - 10)


def _decide(shared: Coordination, prices: Floats, found: Found, look: bool) -> None:
    parts, program = shared.parts, shared.run.program
    average = parts.weights @ found.first
    if not program.core.integer.any():
        if look or program.stages == 2:
            shared.decisions.consider(average, repair=look)
    elif program.stages == 2:
        nearest = (((found.x - shared.center) / shared.sizes) ** 2).sum(axis=1).argmin()
        shared.decisions.consider(average, repair=look)
        shared.decisions.consider(found.first[nearest])
    else:
        _dive(shared, prices, found)


def _dive(shared: Coordination, prices: Floats, found: Found) -> None:
    """Stage by stage, each node takes the decision of its scenario that is nearest the average, and all solve again."""
    parts, program, rows = shared.parts, shared.run.program, np.arange(len(prices))
    stages = (program.column_starts.searchsorted(parts.columns, "right") - 1)[parts.variable]
    center, weights = shared.center[parts.variable], shared.penalties[parts.variable]
    steps = (shared.sizes / 8)[parts.variable]
    for t in range(program.stages - 1):
        width = int(program.column_starts[t + 1] - program.column_starts[t])
        if width and np.isfinite(found.costs).all():
            x, variables, mean = (each[stages == t].reshape(-1, width) for each in (found.x, parts.variable, center))
            order = np.argsort((((x - mean) / shared.sizes[variables]) ** 2).sum(axis=1), kind="stable")
            _, firsts, node = np.unique(variables[order, 0], return_index=True, return_inverse=True)
            x[order] = x[order[firsts[node]]]
            center[stages == t], steps[stages == t] = x.ravel(), np.nan
            found = parts.solve_near(rows, prices, center, steps, weights)
    if np.isfinite(found.costs).all():
        value = float(parts.weights @ found.costs) + program.core.offset
        shared.decisions.offer(program.first_stage.snapped(found.first[0]), value)


def _adjust(shared: Coordination, prices: Floats, old_prices: Floats, old_center: Floats) -> None:
    """Columns get penalties in proportion to their prices, at a level at which prices and averages move alike."""
    parts, old = shared.parts, shared.penalties
    wanted = (shared.by_column(prices) / shared.sizes).clip(old / 10, old * 10) / old
    penalties = old * (wanted / np.exp(np.log(wanted).mean())) ** (10 / (20 + shared.run.iterations))
    weights = penalties[parts.variable]
    moves = (prices - old_prices) / weights, (shared.center - old_center)[parts.variable]
    of_prices, of_averages = (float(parts.weights @ shared.norms(move, weights)) for move in moves)
    shared.penalties = penalties * math.sqrt(min(max((of_prices + 1e-300) / (of_averages + 1e-300), 0.1), 10))
