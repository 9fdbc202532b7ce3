"""The iterations of simplicial sequential solution. Formula numbers are those of Edirisinghe (2011)."""

from __future__ import annotations

import contextlib
import heapq
import itertools
import math
from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stochcore._problem.program import Program
from stochcore._problem.stage_dependence import StagewiseIndependent
from stochcore._recourse.recourse_solver import RecourseSolver
from stochcore._recourse.sweep import Sweep
from stochcore._types import Floats
from stochcore.bounds._cell import Cell, Corners
from stochcore.bounds._round_off import units_for
from stochcore.bounds._saddle import Roles, SecondStage
from stochcore.methods._diagnosis import declare_infeasible
from stochcore.methods._lshaped.search import pilot_decision, solve_by_cuts
from stochcore.methods._run import Finished, Run

if TYPE_CHECKING:
    from stochcore.methods._sss import SSS

_MOST_EDGES = 64  # of a cell, whose nonlinearity is measured; each takes an LP, and may give a better split
_LEAST_BEND = 1e-3  # of a cell's gap; if no edge bends more, the measurement says little, and the widest edge is split
_MOST_BLIND_CELLS = 256  # before an unbounded lower problem is given up for the true one, which is slower but certain
_INSIDE = 1e-9  # the scaled distance from a simplex within which a point counts as in it, in spite of round-off

# Work is counted in LPs times their size. A pass over all scenarios is made if it takes no more work than the splits
# before it, so larger figures here give more passes, which close the upper bound sooner.
_SPLIT_WORK, _LPS_PER_SPLIT = 2 * 10**6, 50
_LAST_PASS = 10**8  # the most work for a final pass, which makes the objective exact

# These set how exactly the lower problem is solved. Finer solves take longer, and give better decisions to split at.
_TOL_DIVISOR = 10  # of the run's tolerance
_GAP_DIVISOR = 20  # of the gap that the cells leave, while that is wider
_FIRST_TOL = 1e-3  # while no gap is known
_MOST_GROUPS = 32  # cuts an iteration of that solve; more save iterations, and make its master larger

# These end the splits at one decision. Going on saves lower problems, but may refine for a decision that will not last.
_GAP_REDUCTION = 3  # the factor by which the gap is to fall
_TOL_SHARE = 0.8  # of the run's tolerance, which leaves the rest to the lower problem's own gap
_LEAST_SPLITS = 8  # that are allowed; with more cells than this, as many splits as there are cells
_CELLS_PER_CHECK = 64  # for every so many cells, one more split goes by between sums of the gap, which are slow
_MOST_IDLE = 2  # iterations in a row with no split, of which the last is solved exactly, before the run ends


class Partition:
    """Cells of a two-stage program's scenarios. Those of probability zero are in none, but have to be met."""

    def __init__(self, program: Program) -> None:
        self.points, self.probabilities = program.process.outcomes(0, int(program.scenarios))
        self.cells = {Cell.around(self.points, self.probabilities): None}  # in order
        (root,) = self.cells
        self.units = units_for(root.corners.vertices, root.corners.mean)
        self.impossible = self.points[self.probabilities == 0]

    def corners(self) -> Corners:
        """The corners of all cells, followed by the scenarios of probability zero."""
        rest = Corners(self.impossible, np.zeros(len(self.impossible)), self.impossible)
        return Corners(*map(np.concatenate, zip(*(cell.corners for cell in self.cells), rest, strict=True)))

    def locate(self, point: Floats) -> int | None:
        """The first cell whose simplex holds a point."""
        from scipy.optimize import nnls  # slow to import, so only on demand

        for number, cell in enumerate(self.cells):
            offsets = np.vstack([((cell.corners.vertices - point) / self.units).T, np.ones(len(cell.corners.weights))])
            if nnls(offsets, np.eye(len(offsets))[-1])[1] < _INSIDE:
                return number
        return None


class CellBounds(NamedTuple):
    """A cell's part in the bounds at one decision. The largest gap comes first, and then the likeliest cell."""

    priority: tuple[float, float, int]
    cell: Cell
    lower: float
    upper: float


class Refinement:
    """Alternates between solving the lower bounding problem and splitting cells at its decision."""

    def __init__(self, run: Run, partition: Partition, options: SSS) -> None:
        self._run, self._partition, self._options, self._splits = run, partition, options, options.splits
        self._pass_work = run.program.scenarios * run.program.stage(1).size
        self._sweep: Sweep | None = None
        self._evaluated: Floats | None = None
        self.roles, corners = Roles(run.program), partition.corners()
        typical = np.vstack([corners.centers, corners.vertices])
        self.stage = stage = SecondStage(self.roles, self.roles.join(typical, typical), run.threads, run.deadline)
        self._serial, self._counts = itertools.count(), Counter({"masters": 0, "splits": 0, "passes": 0})
        counts = self._counts
        run.counters += [lambda: stage.recourse.counters, lambda: {**counts, "cells": len(partition.cells)}]
        run.counters.append(lambda: self._sweep.recourse.counters if self._sweep else {})

    def solve(self) -> None:
        run = self._run
        with contextlib.suppress(Finished):
            self._iterate()
        if run.x is not None and run.status != "interrupted" and run.lower < run.upper:
            self._pass(run.x, _LAST_PASS)

    def _pass(self, x: Floats, most_work: float) -> None:
        """Evaluate a decision on every scenario, if that is allowed and takes no more than `most_work`."""
        run = self._run
        if self._options.passes and x is not self._evaluated and self._pass_work <= most_work:
            self._sweep = self._sweep or Sweep(
                RecourseSolver(run.program.stage(1), run.program.process, run.threads),
                run.program.process,
                repeated=False,
            )
            self._counts["passes"] += 1
            if math.isfinite(value := self._sweep.objective(run.program, x, run.deadline, run.tick)):
                run.offer(x, value)
            self._evaluated = x

    def _iterate(self) -> None:
        run, x, gap, idle = self._run, self._run.start, math.inf, 0
        if x is None and (x := pilot_decision(run)) is not None:
            gap = self._refine_at(x)
        while idle < _MOST_IDLE:
            # While the cells leave a wide gap, a rough solution serves as well as an exact one.
            floor = run.allowed_width(run.upper, run.x) / _TOL_DIVISOR
            rough = max(gap / _GAP_DIVISOR, floor) if gap < math.inf else None
            tol = run.tol / _TOL_DIVISOR if rough else max(run.tol, _FIRST_TOL)
            lower = self.solve_lower(self._partition.corners(), x, tol, rough)
            if lower.status == "infeasible":
                declare_infeasible(run)
                return
            if lower.x is None:
                self._refine_blindly()
                run.end_iteration()
                continue
            x, before = lower.x, self._counts["splits"]
            run.bound(lower.lower)
            gap = self._refine_at(x)
            if not run.converged:
                split_work = _SPLIT_WORK + _LPS_PER_SPLIT * run.program.stage(1).size
                self._pass(x, (self._counts["splits"] - before) * split_work)
            run.end_iteration()
            idle = 0 if self._counts["splits"] > before else idle + 1
            gap = 0.0 if idle else gap

    def solve_lower(self, corners: Corners, start: Floats | None, tol: float, atol: float | None) -> Run:
        """The lower bounding problem, from the last decision and with the bases of all solves so far."""
        run = self._run
        process = StagewiseIndependent.listing(self.roles.join(corners.centers, corners.vertices), corners.weights)
        inner = run.nested(self.roles.program(process), tol=tol, atol=atol, start=start)
        solve_by_cuts(inner, self.stage.recourse, groups=min(len(corners.weights), _MOST_GROUPS))
        self._counts["masters"] += inner.counts()["masters"]
        return inner

    def _bounds_at(self, x: Floats, cells: list[Cell]) -> list[CellBounds]:
        """Each cell's part in the lower and the upper bound on the second-stage cost of x (6.48)."""
        vertices, weights, centers = map(np.concatenate, zip(*(cell.corners for cell in cells), strict=True))
        both = self.roles.join(np.vstack([centers, vertices]), np.vstack([vertices, centers]))
        costs = self.stage.costs(x, both).reshape(2, -1)
        starts = np.cumsum([0, *(len(cell.corners.weights) for cell in cells[:-1])])
        with np.errstate(invalid="ignore"):
            sums = np.add.reduceat(costs * weights, starts, axis=1)
        lowers, uppers = np.nan_to_num(sums, copy=False, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        found = []
        for cell, lower, upper in zip(cells, lowers.tolist(), uppers.tolist(), strict=True):
            gap = 0.0 if cell.exact or lower == upper else upper - lower
            found.append(CellBounds((-gap, -float(cell.corners.weights.sum()), next(self._serial)), cell, lower, upper))
        return found

    def _refine_at(self, x: Floats) -> float:
        """Split the cell with the largest weighted gap (6.67), again and again. Returns the gap that is left at x."""
        run, heap = self._run, self._bounds_at(x, list(self._partition.cells))
        heapq.heapify(heap)
        first, goal = run.program.first_stage.value(x), None
        for left in reversed(range((self._splits or max(len(heap), _LEAST_SPLITS)) + 1)):
            if left % (len(heap) // _CELLS_PER_CHECK + 1) == 0 or goal is None:
                upper, gap = first + sum(each.upper for each in heap), -sum(each.priority[0] for each in heap)
                if math.isfinite(upper):
                    run.offer(x, upper)
                goal = gap / _GAP_REDUCTION if goal is None or goal == math.inf else goal
                reduced = 0.0 if self._splits or goal == math.inf else goal
                enough = max(_TOL_SHARE * run.allowed_width(upper, x), reduced)
                if run.converged or gap <= enough or any(each.lower == math.inf for each in heap):
                    break
            if not left or not heap[0].priority[0] < 0:
                break
            worst = heapq.heappop(heap)
            for each in self._bounds_at(x, self._split(worst.cell, self._edge(x, worst))):
                heapq.heappush(heap, each)
        return gap

    def _split(self, cell: Cell, edge: tuple[int, int]) -> list[Cell]:
        cells = self._partition.cells
        try:
            parts = cell.split(*edge, threads=self._run.threads)
        except BaseException:  # its coordinates may be half changed, and the partition may be used again
            del cells[cell]
            cells[cell.afresh()] = None
            raise
        del cells[cell]
        cells.update(dict.fromkeys(parts))
        self._counts["splits"] += 1
        return parts

    def _edge(self, x: Floats, bounded: CellBounds) -> tuple[int, int]:
        """The edge whose chord is furthest from the cost at the point where it would be split; or else the widest."""
        corners = bounded.cell.corners
        i, j, spreads = corners.spreads(self._partition.units)
        order = np.argsort(-spreads, kind="stable")[:_MOST_EDGES]
        i, j, (vertices, weights, _) = i[order], j[order], corners
        total = weights[i] + weights[j]
        points = np.vstack(
            [vertices, (weights[i, None] * vertices[i] + weights[j, None] * vertices[j]) / total[:, None]]
        )
        mean, bends = np.broadcast_to(corners.mean, points.shape), np.zeros(len(i))
        for role, parts in enumerate(((points, mean), (mean, points))):
            if len(self.roles.used[role]) and len(i) > 1:
                costs = self.stage.costs(x, self.roles.join(*parts))
                broken = np.isinf(costs[i]) | np.isinf(costs[j]) | np.isinf(costs[len(vertices) :])
                if broken.any():
                    return int(i[broken.argmax()]), int(j[broken.argmax()])
                bends += np.abs(weights[i] * costs[i] + weights[j] * costs[j] - total * costs[len(vertices) :])
        best = bends.argmax() if bends.max() > -_LEAST_BEND * bounded.priority[0] else 0
        return int(i[best]), int(j[best])

    def _refine_blindly(self) -> None:
        """Split every cell's widest edge, because the lower problem is unbounded and so gives no decision.

        The true problem need not be unbounded. If splits do not help, it is solved as it stands.
        """
        run, cells = self._run, [cell for cell in self._partition.cells if not cell.exact]
        if not cells or len(self._partition.cells) > _MOST_BLIND_CELLS:
            solve_by_cuts(run)
            raise Finished
        for cell in cells:
            i, j, spreads = cell.corners.spreads(self._partition.units)
            self._split(cell, (int(i[spreads.argmax()]), int(j[spreads.argmax()])))
