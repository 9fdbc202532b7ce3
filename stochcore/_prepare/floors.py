"""Lower bounds on the cost that need no solver: each column at the cheapest end of its implied bounds."""

from __future__ import annotations

import math

import numpy as np

from stochcore._prepare.intervals import HIGH, LOW, Intervals, largest_products
from stochcore._prepare.tighten import implied_bounds
from stochcore._problem.linear import Kind
from stochcore._problem.program import Program
from stochcore._types import Floats
from stochcore.risk import CVaR

_QUICK = 5000  # entries; propagating bounds through more would give a better floor, but overrun a time limit


def stage_floors(program: Program, propagate: bool = True) -> Floats:
    """For each stage, a lower bound on its cost under every outcome and feasible policy; it may be minus infinity.

    Random constants count in the last stage, and the fixed one does not count.
    """
    data = Intervals.of_program(program)
    stated = np.array([data.column_lower[LOW], data.column_upper[HIGH]])
    least = -largest_products(-data.cost, implied_bounds(data, dual=False) if propagate else stated)
    stages = np.arange(program.stages).repeat(np.diff(program.column_starts))
    floors, offsets = np.bincount(stages, least, program.stages).astype(float), program.terms.of_kind(Kind.OFFSET)
    amounts = -largest_products(-np.array([offsets.weight] * 2), program.process.ranges[:, offsets.component])
    floors[-1] += amounts.clip(max=0).sum()  # a stage may have counted a positive one already
    return floors


def objective_floor(program: Program) -> float:
    """A lower bound on the optimum that is quick enough for a run that is out of time.

    It holds under any risk measure, since none is below the least cost.
    """
    if not program.process.normalized:
        return -math.inf
    least = float(stage_floors(program, program.core.matrix.nnz <= _QUICK).sum()) + program.core.offset
    return least * (1 + program.objective.aversion) if isinstance(program.objective, CVaR) else least
