"""The master problem: the first stage, and a model of each group's cost made of cuts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stochcore._problem.linear import LinearProgram
from stochcore._solvers.highs import SMALLEST_ENTRY, Solver
from stochcore._types import Bools, Floats, Ints


@dataclass(frozen=True)
class Proposal:
    """The master's optimum. `bound` holds for the whole problem, and is minus infinity if the box had a say."""

    x: Floats
    value: float
    bound: float
    group_values: Floats
    multipliers: Floats  # of the optimality cuts, in order; empty with integers


class Master:
    """Group g's cost is `unit / groups` times a column that costs `1 / groups`, so a cut's slope is of the size of
    one scenario's, whatever the probabilities. That column is held at zero until the group has a cut.
    """

    def __init__(self, first_stage: LinearProgram, groups: int, unit: float, deadline: float) -> None:
        self._first, self._groups, self._unit, self._deadline = first_stage, groups, unit, deadline
        self._columns = np.arange(first_stage.columns)
        self._modelled = np.zeros(groups, dtype=bool)
        self._slack_for = np.zeros(0)  # how many iterations each cut has been idle; -inf for one that must stay
        self._born = np.zeros(0, dtype=np.int64)
        self._scales = np.zeros(0)
        self._sides = np.zeros((2, 0))  # each cut's lower side, and how fast smoothing lowers it
        self._binding = np.zeros(0, dtype=bool)
        self._integer = False
        self.record: Floats | None = None  # if set, a row for each cut: its group or -1, its intercept and its slope
        self.counters = {"masters": 0, "optimality_cuts": 0, "feasibility_cuts": 0, "dropped_cuts": 0}
        zeros = np.zeros(groups)
        self._solver = Solver(
            replace(
                first_stage,
                cost=np.concatenate([first_stage.cost / unit, zeros + 1 / groups]),
                matrix=sparse.hstack([first_stage.matrix, sparse.csr_array((first_stage.rows, groups))], format="csr"),
                column_lower=np.concatenate([first_stage.column_lower, zeros]),
                column_upper=np.concatenate([first_stage.column_upper, zeros]),
                integer=np.zeros(first_stage.columns + groups, dtype=bool),
                offset=first_stage.offset / unit,
            )
        )

    @property
    def groups(self) -> int:
        return self._groups

    @property
    def modelled(self) -> Bools:
        """Which groups have a cut."""
        return self._modelled

    def add_optimality_cuts(
        self, groups: Ints, x: Floats, values: Floats, slopes: Floats, label: int, sags: Floats | None = None
    ) -> None:
        """Each group's cost at x' is at least `values + slopes @ (x' - x)`. `label` says which iteration made them.

        `smooth` lowers them by its argument times `sags`.
        """
        new = np.unique(groups[~self._modelled[groups]])
        self._record(groups, x, values, slopes)
        self._solver.set_column_bounds(len(x) + new, np.full(len(new), -np.inf), np.full(len(new), np.inf))
        self._modelled[new] = True
        factor = self._groups / self._unit
        self._add(x, values * factor, slopes * factor, groups, label)
        if sags is not None:
            self._sides[1, -len(sags) :] = sags * factor * self._scales[-len(sags) :]
        self.counters["optimality_cuts"] += len(groups)

    def add_feasibility_cuts(self, x: Floats, margins: Floats, slopes: Floats) -> None:
        """`margins + slopes @ (x' - x)` may not be positive."""
        self._record(np.full(len(margins), -1), x, margins, slopes)
        self._add(x, margins, slopes, None, -1)
        self.counters["feasibility_cuts"] += len(margins)

    def _record(self, groups: Ints, x: Floats, values: Floats, slopes: Floats) -> None:
        if self.record is not None:
            self.record = np.vstack([self.record, np.column_stack([groups, values - slopes @ x, slopes])])

    def restore(self, record: Floats, x: Floats) -> None:
        """Add recorded cuts, as if they had been made at x."""
        groups, values, slopes = record[:, 0].astype(int), record[:, 1] + record[:, 2:] @ x, record[:, 2:]
        self.add_optimality_cuts(groups[groups >= 0], x, values[groups >= 0], slopes[groups >= 0], 0)
        self.add_feasibility_cuts(x, values[groups < 0], slopes[groups < 0])

    def _add(self, x: Floats, values: Floats, slopes: Floats, groups: Ints | None, label: int) -> None:
        # A row whose numbers are huge cannot be met to an absolute tolerance, so it is scaled down.
        count, largest = len(values), np.abs(slopes).max(axis=1, initial=0)
        sizes = np.maximum(np.abs(values) + np.abs(slopes) @ np.abs(x), largest)
        scale = np.exp2(-np.ceil(np.log2(np.maximum(sizes / 2**16, 1))).clip(max=30 if groups is not None else 0))
        slopes = slopes * scale[:, None]
        # What HiGHS would drop is round-off. Dropping it first keeps the cut exact at x.
        slopes[np.abs(slopes) <= np.maximum(1e-15 * largest * scale, 2 * SMALLEST_ENTRY)[:, None]] = 0
        rows, columns = np.nonzero(slopes)
        entries = -slopes[rows, columns]
        if groups is not None:
            rows, columns = np.append(rows, np.arange(count)), np.append(columns, len(x) + groups)
            entries = np.append(entries, scale)
        matrix = sparse.csr_array((entries, (rows, columns)), shape=(count, len(x) + self._groups))
        self._solver.add_rows(matrix, values * scale - slopes @ x, np.full(count, np.inf))
        self._slack_for = np.append(self._slack_for, np.full(count, -np.inf if groups is None else 0))
        self._scales = np.append(self._scales, scale)
        self._sides = np.hstack([self._sides, [values * scale - slopes @ x, 0 * scale]])
        self._born = np.append(self._born, np.full(count, label))
        self._binding = np.append(self._binding, np.ones(count, dtype=bool))

    def smooth(self, amount: float) -> None:
        rows = self._first.rows + np.arange(len(self._scales))
        self._solver.set_row_bounds(rows, self._sides[0] - amount * self._sides[1], np.full(len(rows), np.inf))

    def age_cuts(self) -> None:
        """Count an iteration for each cut that has not been binding since the last call."""
        self._slack_for = np.where(self._binding, np.minimum(self._slack_for, 0), self._slack_for + 1)
        self._binding[:] = False

    def drop_cuts(self, idle: int, before: int) -> None:
        """Drop the long idle optimality cuts among those with a label less than `before`."""
        dropped = (self._slack_for >= idle) & ~self._binding & (self._born < before)
        if dropped.any():
            self._solver.delete_rows(self._first.rows + np.flatnonzero(dropped))
            self._slack_for, self._born = self._slack_for[~dropped], self._born[~dropped]
            self._binding, self._scales = self._binding[~dropped], self._scales[~dropped]
            self._sides, self.record = self._sides[:, ~dropped], None if self.record is None else self.record[~dropped]
            self.counters["dropped_cuts"] += int(dropped.sum())

    def require_integers(self) -> None:
        self._integer = True
        self._solver.set_integer(np.flatnonzero(self._first.integer))

    def set_gap(self, relative: float, absolute: float) -> None:
        self._solver.set_gap(relative, absolute / self._unit)

    def seek_feasibility_only(self) -> None:
        count = len(self._columns) + self._groups
        self._solver.set_costs(np.arange(count), np.zeros(count))

    def solve(self, center: Floats | None = None, radius: float = math.inf) -> Proposal | str:
        """The optimum within `radius` of `center` in each coordinate, or else "infeasible" or "unbounded"."""
        lower, upper = self._first.column_lower, self._first.column_upper
        if center is None:
            return self.solve_between(lower, upper)
        return self.solve_between(np.maximum(lower, center - radius), np.minimum(upper, center + radius), whole=True)

    def solve_between(self, lower: Floats, upper: Floats, whole: bool = False) -> Proposal | str:
        """The same within bounds. The proposal's bound is for the `whole` problem, or else for that part of it."""
        first, n = self._first, self._first.columns
        self._solver.set_column_bounds(self._columns, lower, upper)
        solution = self._solver.solve(self._deadline)
        self.counters["masters"] += 1
        if solution.status != "optimal":
            return solution.status
        valid, multipliers = bool(self._modelled.all()), np.empty(0)
        if not self._integer:
            self._binding |= solution.row_duals[first.rows :] != 0
            multipliers = (solution.row_duals[first.rows :] * self._scales)[self._born >= 0]
            reduced = solution.column_duals[:n]
            boxed_in = np.where(reduced > 0, lower > first.column_lower, upper < first.column_upper)
            valid &= not (whole and (boxed_in & (reduced != 0)).any())
        return Proposal(
            (first if self._integer else first.relaxed()).snapped(solution.x[:n]),
            solution.objective * self._unit,
            solution.bound * self._unit if valid else -math.inf,
            np.where(self._modelled, solution.x[n:] * (self._unit / self._groups), -np.inf),
            multipliers,
        )
