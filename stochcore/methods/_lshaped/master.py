"""The master problem: the first stage, and a model of each group's cost made of cuts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from stochcore._problem.linear import SMALLEST_ENTRY, LinearProgram
from stochcore._solvers import Solution, Solver, solver_for
from stochcore._threads import check_deadline
from stochcore._types import Bools, Floats, Ints
from stochcore.methods._lshaped.dense import DenseMaster

_STEEP = 2.0**10  # how many times more than it needs to an integer's step lowers a cut, for the slope to be cut back

# A cut says that its group's column, or 0 for group -1, is at least `constant - smoothing * sag + slopes @ x`.
# HiGHS has it times `scale`. `idle` counts the iterations since it was binding, and is -inf if it must stay.
_CUT = np.dtype(
    {
        "names": ["group", "born", "constant", "sag", "scale", "idle", "binding"],
        "formats": [int, int, float, float, float, float, bool],
    },
    align=True,
)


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

    The compiled descent solves it where that suits. HiGHS does the rest, and gets the cuts only when it needs them.
    """

    def __init__(
        self, first_stage: LinearProgram, groups: int, unit: float, deadline: float, floor: float = -math.inf
    ) -> None:
        """`floor` is a lower bound on each group's cost."""
        self._floor = floor
        self._first, self._groups, self._unit, self._deadline = first_stage, groups, unit, deadline
        self._columns = np.arange(first_stage.columns)
        self._modelled = np.zeros(groups, dtype=bool)
        self._cuts, self._slopes = np.zeros(0, _CUT), np.zeros((0, first_stage.columns))
        self._loaded = np.zeros(0, dtype=bool)  # for each cut that HiGHS has, whether it is still among the cuts
        self._smoothing, self._integer = 0.0, False
        self._center: Floats | None = None
        self._dense = DenseMaster(first_stage, groups, unit) if DenseMaster.suits(first_stage, groups) else None
        self.record: Floats | None = None  # if set, a row for each cut: its group or -1, its intercept and its slope
        self.counters = {"masters": 0, "optimality_cuts": 0, "feasibility_cuts": 0, "dropped_cuts": 0}

    @cached_property
    def _solver(self) -> Solver:
        first, groups, zeros = self._first, self._groups, np.zeros(self._groups)
        return solver_for(
            replace(
                first,
                cost=np.concatenate([first.cost / self._unit, zeros + 1 / groups]),
                matrix=sparse.hstack([first.matrix, sparse.csr_array((first.rows, groups))], format="csr"),
                column_lower=np.concatenate([first.column_lower, zeros]),
                column_upper=np.concatenate([first.column_upper, zeros]),
                integer=np.append(first.integer & self._integer, zeros > 0),
                offset=first.offset / self._unit,
            )
        )

    @property
    def groups(self) -> int:
        return self._groups

    @property
    def modelled(self) -> Bools:
        """Which groups have a cut."""
        return self._modelled

    @property
    def steepness(self) -> Floats:
        """For each column, its largest slope in any cut."""
        return np.abs(self._slopes).max(axis=0, initial=0)

    def add_optimality_cuts(
        self, groups: Ints, x: Floats, values: Floats, slopes: Floats, label: int, sags: Floats | None = None
    ) -> None:
        """Each group's cost at x' is at least `values + slopes @ (x' - x)`. `label` says which iteration made them.

        `smooth` lowers them by its argument times `sags`.
        """
        self._record(groups, x, values, slopes)
        values, slopes = self._strengthened(x, values, slopes, self._floor)
        self._modelled[groups], factor = True, self._groups / self._unit
        self._add(x, values * factor, slopes * factor, groups, label, 0.0 if sags is None else sags * factor)
        self.counters["optimality_cuts"] += len(groups)

    def add_feasibility_cuts(self, x: Floats, margins: Floats, slopes: Floats) -> None:
        """`margins + slopes @ (x' - x)` may not be positive."""
        self._record(np.full(len(margins), -1), x, margins, slopes)
        margins, strong = self._strengthened(x, margins, slopes, 0.0)
        if strong is not slopes:
            sizes = np.abs(strong).max(axis=1).clip(min=1e-300)
            margins, slopes = margins / sizes, strong / sizes[:, None]
        self._add(x, margins, slopes, np.full(len(margins), -1), -1, 0.0)
        self.counters["feasibility_cuts"] += len(margins)

    def _strengthened(self, x: Floats, values: Floats, slopes: Floats, floor: float) -> tuple[Floats, Floats]:
        """A big-M gives a cut a slope so steep that a solver's tolerance on an integer meets it.

        One step of that integer takes the cut below the floor wherever the other columns are, and a far gentler slope
        does the same. The cuts that are returned still hold wherever the integers are whole.
        """
        first = self._first
        if floor == -math.inf or not first.integer.any():
            return values, slopes
        highest = np.where(slopes > 0, first.column_upper, first.column_lower)  # where each term is at its largest
        moves = np.where(slopes == 0, 0.0, highest - x)
        excess = (values + (slopes * moves).sum(axis=1) - floor)[:, None]
        steep = first.integer & (highest == highest.round()) & (excess > 0) & (np.abs(slopes) > _STEEP * excess)
        if not steep.any():
            return values, slopes
        gentle = np.where(steep, np.copysign(np.where(steep, excess, 0) * (1 + 1e-6), slopes), slopes)
        return values + ((slopes - gentle) * np.where(steep, moves, 0)).sum(axis=1), gentle

    def _record(self, groups: Ints, x: Floats, values: Floats, slopes: Floats) -> None:
        if self.record is not None:
            self.record = np.vstack([self.record, np.column_stack([groups, values - slopes @ x, slopes])])

    def restore(self, record: Floats, x: Floats) -> None:
        """Add recorded cuts, as if they had been made at x."""
        groups, values, slopes = record[:, 0].astype(int), record[:, 1] + record[:, 2:] @ x, record[:, 2:]
        self.add_optimality_cuts(groups[groups >= 0], x, values[groups >= 0], slopes[groups >= 0], 0)
        sizes = np.abs(slopes[groups < 0]).max(axis=1, initial=0)  # they were recorded in other units
        sizes[sizes == 0] = 1
        self.add_feasibility_cuts(x, values[groups < 0] / sizes, slopes[groups < 0] / sizes[:, None])

    def _add(self, x: Floats, values: Floats, slopes: Floats, groups: Ints, label: int, sags: Floats | float) -> None:
        # A row whose numbers are huge cannot be met to an absolute tolerance, so it is scaled down.
        new, absolute = np.zeros(len(values), _CUT), np.abs(slopes)
        largest = absolute.max(axis=1, initial=0)
        sizes = np.maximum(np.abs(values) + absolute @ np.abs(x), largest)
        new["scale"] = scale = np.exp2(-np.ceil(np.log2(np.maximum(sizes / 2**16, 1))).clip(max=30 * (groups >= 0)))
        # What HiGHS would drop is round-off. Dropping it first keeps the cut exact at x.
        slopes = np.where(absolute <= np.maximum(1e-15 * largest, 2 * SMALLEST_ENTRY / scale)[:, None], 0, slopes)
        new["group"], new["born"], new["constant"], new["sag"] = groups, label, values - slopes @ x, sags
        new["idle"], new["binding"] = np.where(groups < 0, -np.inf, 0), True
        self._cuts, self._slopes = np.concatenate([self._cuts, new], dtype=_CUT), np.vstack([self._slopes, slopes])

    def smooth(self, amount: float) -> None:
        self._smoothing = amount

    def age_cuts(self) -> None:
        """Count an iteration for each cut that has not been binding since the last call."""
        cuts = self._cuts
        cuts["idle"], cuts["binding"] = np.where(cuts["binding"], cuts["idle"].clip(max=0), cuts["idle"] + 1), False

    def drop_cuts(self, idle: int, before: int) -> None:
        """Drop the long idle optimality cuts among those with a label less than `before`."""
        cuts = self._cuts
        if not (kept := (cuts["idle"] < idle) | cuts["binding"] | (cuts["born"] >= before)).all():
            self._loaded[self._loaded.copy()] = kept[: self._loaded.sum()]
            self._cuts, self._slopes = cuts[kept], self._slopes[kept]
            self.record = None if self.record is None else self.record[kept]
            self.counters["dropped_cuts"] += int((~kept).sum())

    @property
    def _constants(self) -> Floats:
        return self._cuts["constant"] - self._smoothing * self._cuts["sag"]

    def _by_highs(self, lower: Floats, upper: Floats) -> Solution:
        solver, first, known = self._solver, self._first, int(self._loaded.sum())
        if known < len(self._loaded):
            solver.delete_rows(first.rows + np.flatnonzero(~self._loaded))
        scale, self._loaded = self._cuts["scale"], np.ones(len(self._cuts), dtype=bool)
        sides = scale * self._constants
        if known < len(sides):
            groups, slopes, factors = self._cuts["group"][known:], self._slopes[known:], scale[known:]
            (rows, columns), own = np.nonzero(slopes), np.flatnonzero(groups >= 0)
            entries = np.append(-slopes[rows, columns] * factors[rows], factors[own])
            places = np.append(rows, own), np.append(columns, first.columns + groups[own])
            matrix = sparse.csr_array((entries, places), shape=(len(groups), first.columns + self._groups))
            solver.add_rows(matrix, sides[known:], np.full(len(groups), np.inf))
            freed = first.columns + np.unique(groups[own])
            solver.set_column_bounds(freed, np.full(len(freed), -np.inf), np.full(len(freed), np.inf))
        if self._cuts["sag"].any():
            solver.set_row_bounds(first.rows + np.arange(len(sides)), sides, np.full(len(sides), np.inf))
        solver.set_column_bounds(self._columns, lower, upper)
        solution = solver.solve(self._deadline)
        has_duals = solution.status == "optimal" and not self._integer
        return replace(solution, row_duals=solution.row_duals[first.rows :] * scale) if has_duals else solution

    def require_integers(self) -> None:
        """A solver of another kind takes over, and gets all the cuts anew."""
        self._integer, self._dense, self._loaded = True, None, np.zeros(0, dtype=bool)
        vars(self).pop("_solver", None)

    def set_gap(self, relative: float, absolute: float) -> None:
        self._solver.set_gap(relative, absolute / self._unit)

    def seek_feasibility_only(self) -> None:
        count, self._dense = len(self._columns) + self._groups, None
        self._solver.set_costs(np.arange(count), np.zeros(count))

    def solve(self, center: Floats | None = None, radius: float = math.inf) -> Proposal | str:
        """The optimum within `radius` of `center` in each coordinate, or else "infeasible" or "unbounded"."""
        lower, upper, solution = self._first.column_lower, self._first.column_upper, None
        if center is not None:
            lower, upper, self._center = np.maximum(lower, center - radius), np.minimum(upper, center + radius), center
        if self._dense and self._center is not None and self._modelled.all():
            check_deadline(self._deadline)
            solution = self._dense.solve(self._cuts["group"], self._slopes, self._constants, lower, upper, self._center)
        return self._proposal(solution or self._by_highs(lower, upper), lower, upper, whole=True)

    def solve_between(self, lower: Floats, upper: Floats) -> Proposal | str:
        """The same within bounds. The proposal's bound is for that part of the problem."""
        return self._proposal(self._by_highs(lower, upper), lower, upper, whole=False)

    def _proposal(self, solution: Solution, lower: Floats, upper: Floats, whole: bool) -> Proposal | str:
        first, n = self._first, self._first.columns
        self.counters["masters"] += 1
        if solution.status != "optimal":
            return solution.status
        valid, multipliers = bool(self._modelled.all()), np.empty(0)
        if not self._integer:
            self._cuts["binding"] |= solution.row_duals != 0
            multipliers = solution.row_duals[self._cuts["group"] >= 0]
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
