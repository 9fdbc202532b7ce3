"""The integers of a first stage: one tree over the master's LP while that stays small, and otherwise master MIPs.

With integer recourse, a binary decision that the relaxation's cuts cannot rule out is valued exactly, and then cut off.
The master's bound is for the decisions that are left (Laporte and Louveaux 1993; Angulo, Ahmed and Dey 2016).
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable

import numpy as np

from stochcore._problem.linear import LinearProgram
from stochcore._problem.result import relative_gap
from stochcore._threads import check_deadline
from stochcore._types import Floats
from stochcore.methods._diagnosis import declare_infeasible
from stochcore.methods._lshaped.master import Master, Proposal
from stochcore.methods._run import Run

_MOST_INTEGERS = 40
_FREE_NODES, _NODES_PER_TRIAL = 1000, 30  # past these, HiGHS's cuts and presolve are likely to pay
_IDLE = 20  # nodes


def exclude(master: Master, first: LinearProgram, x: Floats) -> None:
    """At least one binary has to change."""
    master.add_feasibility_cuts(x, np.ones(1), (first.integer * (2 * x - 1))[None])


class IntegerSearch:
    """`cut_at` gives the master the cuts that it lacks at a decision, and says whether there were any."""

    def __init__(
        self,
        run: Run,
        master: Master,
        cut_at: Callable[[Floats, Proposal | None], bool],
        exact: Callable[[Floats], float] | None,
    ) -> None:
        self._run, self._master, self._cut_at, self._exact = run, master, cut_at, exact
        self._first, counts = run.program.first_stage, {"master_nodes": 0}
        self._counts = counts
        run.counters.append(lambda: counts)

    def solve(self) -> None:
        if self._first.integer.sum() > _MOST_INTEGERS or not self._branch():
            self._solve_mips()

    def _bound(self, lower: float) -> None:
        """Take in a bound on the decisions that have not been cut off."""
        run = self._run
        if lower == math.inf == run.upper:
            declare_infeasible(run)
        else:
            run.bound(min(lower, run.upper))

    def _settle(self, x: Floats) -> bool:
        """Value a decision at which the cuts are as good as they get. Returns whether it has been cut off."""
        if self._exact is not None:
            self._run.offer(x, self._exact(x))
            exclude(self._master, self._first, x)
        return self._exact is not None

    def _branch(self) -> bool:
        """Best first, after a dive to the first decision. Returns whether the tree was finished."""
        run, master, first, serial = self._run, self._master, self._first, itertools.count()
        box = np.where(
            first.integer,
            [np.ceil(first.column_lower - 1e-9), np.floor(first.column_upper + 1e-9)],
            [first.column_lower, first.column_upper],
        )
        heap, closed, began = [(run.lower, next(serial), box)], math.inf, run.iterations
        while heap:
            self._bound(min(heap[0][0], closed))
            if run.converged:
                break
            if self._counts["master_nodes"] > _FREE_NODES + _NODES_PER_TRIAL * (run.iterations - began):
                return False
            check_deadline(run.deadline)
            self._counts["master_nodes"] += 1
            if run.x is None:
                heap.sort(key=lambda node: -node[1])
            _, _, box = heap.pop(0) if run.x is None else heapq.heappop(heap)
            if run.x is None:
                heapq.heapify(heap)
            master.age_cuts()
            if self._counts["master_nodes"] % _IDLE == 0:
                master.drop_cuts(_IDLE, run.iterations)
            found = self._solve_node(box, heap[0][0] if heap and run.x is not None else math.inf)
            if found is None:
                return False
            bound, parts = found
            closed = closed if parts else min(closed, bound)
            for part in parts:
                heapq.heappush(heap, (bound, next(serial), part))
        else:
            self._bound(closed)
        if run.status is None:
            run.end_iteration()
        return True

    def _solve_node(self, box: Floats, rival: float) -> tuple[float, list[Floats]] | None:
        """A bound within a box, and the parts of it that are still open; None if the master has no bound there."""
        run, integer = self._run, self._first.integer
        while True:
            proposal = self._master.solve_between(*box)
            if not isinstance(proposal, Proposal):
                return (math.inf, []) if proposal == "infeasible" else None
            bound, x = proposal.bound, proposal.x.clip(*box)
            if bound >= run.upper - 0.99 * run.allowed_width(run.upper, run.x):
                return bound, []
            distances = np.abs(x - x.round()) * integer
            if distances.max(initial=0) > 1e-9:
                j, down, up = distances.argmax(), box.copy(), box.copy()
                down[1, j], up[0, j] = math.floor(x[j]), math.ceil(x[j])
                return bound, [down, up]
            if bound > rival:
                return bound, [box]
            whole = self._first.snapped(x)
            changed = self._cut_at(whole, proposal) or self._settle(whole)
            run.end_iteration()
            if not changed:
                return bound, self._split_at(box, whole, distances, bound)

    def _split_at(self, box: Floats, x: Floats, distances: Floats, bound: float) -> list[Floats]:
        """The cuts at x are all there, so a bound that is still below x's value rests on the master's tolerances.

        A steep cut can be met by a tiny fraction of an integer, and not once that integer is fixed.
        """
        run, steepness = self._run, self._master.steepness * self._first.integer * (box[0] < box[1])
        if bound >= run.upper - 0.99 * run.allowed_width(run.upper, run.x) or not steepness.any():
            return []
        j = int((steepness * (distances if (steepness * distances).any() else 1)).argmax())
        down, up = box.copy(), box.copy()
        down[1, j] = min(x[j], box[1, j] - 1)
        up[0, j] = down[1, j] + 1
        return [down, up]

    def _solve_mips(self) -> None:
        run, master, learned = self._run, self._master, True
        master.require_integers()
        while True:
            # While the bounds are far apart, a rough solution of the master serves as well as an exact one.
            rough = min(relative_gap(run.lower, run.upper), 1.0) / 10 if learned else 0.0
            master.set_gap(max(rough, run.tol / 2), run.allowed_width(0.0, None) / 2)
            proposal = master.solve()
            if not isinstance(proposal, Proposal):
                if proposal == "infeasible" and (self._exact or run.x is None):
                    self._bound(math.inf)
                return
            self._bound(proposal.bound)
            if not run.converged:  # a rough solution overstates the model, so every cut is added
                learned = self._cut_at(proposal.x, None) or self._settle(proposal.x)
            run.end_iteration()
            if not learned and rough <= run.tol / 2:
                return
