"""Where the search starts."""

from dataclasses import replace

import numpy as np

from stochcore._problem.linear import BOUNDS, INFINITE, Kind
from stochcore._solvers.highs import Solver
from stochcore._types import Floats
from stochcore.methods._run import Run


def mean_value_start(run: Run) -> tuple[Floats | None, float]:
    """A decision that meets the relaxed first stage, or None if nothing does, and a lower bound on the optimum.

    The decision is the best for the mean outcome, if there is a best. Its value is a bound, by Jensen's inequality,
    where the recourse cost is convex in the outcome.
    """
    program, unit = run.program, run.cost_unit
    first, terms = program.first_stage.relaxed(), program.terms
    lp = program.along(program.process.mean()).relaxed()
    solution = Solver(replace(lp, cost=lp.cost / unit, offset=lp.offset / unit)).solve(run.deadline, run.tick)
    bound = -np.inf
    if solution.status == "optimal":
        convex = not len(program.stage(1).terms.of_kind(Kind.COST, Kind.MATRIX))
        finite = (np.abs(terms.of_kind(*BOUNDS).at(program.process.extent())) < INFINITE).all()
        if convex and finite and program.process.normalized:
            bound = solution.bound * unit
    else:
        solution = Solver(replace(first, cost=np.zeros(first.columns))).solve(run.deadline)
    return first.snapped(solution.x[: first.columns]) if solution.status == "optimal" else None, bound
