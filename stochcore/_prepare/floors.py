"""Lower bounds on the cost that need no solver: each column at the cheapest end of its implied bounds."""

from __future__ import annotations

import math

import numpy as np

from stochcore._prepare.intervals import Intervals, largest_products
from stochcore._prepare.tighten import implied_bounds
from stochcore._problem.linear import Kind
from stochcore._problem.program import Program
from stochcore._types import Floats
from stochcore.risk import CVaR


def stage_floors(program: Program) -> Floats:
    """For each stage, a lower bound on its cost under every outcome and feasible policy; it may be minus infinity.

    Random constants count in the last stage, and the fixed one does not count.
    """
    data = Intervals.of_program(program)
    least = -largest_products(-data.cost, implied_bounds(data, dual=False))
    stages = np.arange(program.stages).repeat(np.diff(program.column_starts))
    floors, offsets = np.bincount(stages, least, program.stages).astype(float), program.terms.of_kind(Kind.OFFSET)
    amounts = -largest_products(-np.array([offsets.weight] * 2), program.process.ranges[:, offsets.component])
    floors[-1] += amounts.clip(max=0).sum()  # a stage may have counted a positive one already
    return floors


def objective_floor(program: Program) -> float:
    """A lower bound on the optimum. Every risk measure is at least the least cost."""
    if not program.process.normalized:
        return -math.inf
    least = float(stage_floors(program).sum()) + program.core.offset
    return least * (1 + program.objective.aversion) if isinstance(program.objective, CVaR) else least
