"""One outcome at a time by warm HiGHS: for what the re-solver cannot certify, and for integer stages."""

import math
from dataclasses import replace

import numpy as np

from stochcore._errors import SolverError
from stochcore._problem.linear import Kind
from stochcore._problem.magnitudes import cost_unit
from stochcore._problem.program import StageProgram
from stochcore._solvers import Doubt, solver_for
from stochcore._types import Floats, Ints
from stochcore.kernels._resolver import AT_UPPER, BASIC, INFEASIBLE, OPTIMAL, UNBOUNDED, UNPLACED

_ROUND_OFF = 1e-7  # a total violation that does not count as infeasibility
_OPEN_GAP = 1e-6  # an integer program's value serves as both bounds, so it may have no wider gap


class Fallback:
    def __init__(self, stage: StageProgram, center: Floats) -> None:
        self._stage, self.x = stage, np.zeros(stage.lp.columns)  # the last optimal solution
        lp = stage.lp.realized(stage.terms, center)
        self._unit = cost_unit(lp.cost)
        self._solver = solver_for(replace(lp, cost=lp.cost / self._unit, offset=0.0))
        entries = stage.terms.of_kind(Kind.MATRIX)
        self._entry_rows, self._entry_columns = np.unique([entries.row, entries.column], axis=1)

    def solve(self, x: Floats, outcome: Floats) -> tuple[int, float, Floats]:
        """The verdict, the value and the rows' duals; if infeasible, the least total violation and its duals."""
        lp, solver = self._stage.at(x, outcome), self._solver
        rows, columns = np.arange(lp.rows), np.arange(lp.columns)
        no_duals = np.zeros(lp.rows)
        crossing = np.concatenate([lp.column_lower - lp.column_upper, lp.row_lower - lp.row_upper]).max(initial=0)
        if crossing > _ROUND_OFF:
            return INFEASIBLE, 1.0, no_duals
        solver.set_costs(columns, lp.cost / self._unit)
        solver.set_column_bounds(columns, np.minimum(lp.column_lower, lp.column_upper), lp.column_upper)
        solver.set_row_bounds(rows, np.minimum(lp.row_lower, lp.row_upper), lp.row_upper)
        if len(self._entry_rows):
            values = lp.matrix[self._entry_rows, self._entry_columns]
            solver.set_entries(self._entry_rows, self._entry_columns, values)
        solution = solver.solve()
        if solution.status == "infeasible":
            if lp.integer.any():
                return INFEASIBLE, 1.0, no_duals
            elastic = solver_for(lp.elastic()).solve()
            if elastic.status != "optimal":
                raise SolverError("HiGHS could not measure by how much a scenario is infeasible")
            if elastic.objective > _ROUND_OFF:
                return INFEASIBLE, elastic.objective, elastic.row_duals
            short, over = elastic.x[lp.columns :].reshape(2, -1) + 1e-8
            solver.set_row_bounds(rows, lp.row_lower - short, lp.row_upper + over)
            solution = solver.solve()
            if solution.status == "infeasible":
                raise SolverError("a scenario is on the edge of feasibility, and HiGHS cannot tell on which side")
        if solution.status == "unbounded":
            return UNBOUNDED, -math.inf, no_duals
        size = np.abs(lp.cost / self._unit) @ np.abs(solution.x) + 1
        if lp.integer.any() and solution.objective - solution.bound > _OPEN_GAP * size:
            raise Doubt("the integers of a scenario could not be solved for exactly")
        self.x = solution.x
        duals = no_duals if lp.integer.any() else solution.row_duals * self._unit
        return OPTIMAL, solution.objective * self._unit + lp.offset, duals

    def states(self) -> Ints:
        """The last optimal basis, for the re-solver."""
        basic, at_upper = self._solver.basis()
        return np.where(basic, BASIC, np.where(at_upper, AT_UPPER, UNPLACED)).astype(np.int8)
