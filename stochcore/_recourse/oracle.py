"""The expected second stage as a function, for embedding."""

import math
import threading
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from stochcore import _checks
from stochcore._errors import NotApplicableError
from stochcore._prepare import prepare
from stochcore._problem.problem import Decision, Problem, decision_vector, program_of, require_problem, sign_of
from stochcore._recourse.recourse_solver import RecourseSolver
from stochcore._recourse.sweep import CUTS_NEED, FeasibilityCuts, Pass, Sweep
from stochcore._threads import thread_count
from stochcore._types import Floats


class Recourse:
    """The expected second stage of a finite two-stage problem, in the problem's own sense.

    It keeps its bases, so calls at nearby points are quick. `x` need not meet the first stage's constraints, and
    neither the first stage's cost nor a fixed constant in the objective is included. `threads` defaults to every core.
    Scenarios are dealt to `lanes`, by default a number that depends on the problem alone. `groups` is the number of
    optimality cuts at a point, each for a run of consecutive scenarios; there is at most one for each scenario.
    """

    def __init__(
        self, problem: Problem, *, groups: int = 1, threads: int | None = None, lanes: int | None = None
    ) -> None:
        self._problem = require_problem(problem)
        program = program_of(problem)
        if obstacle := CUTS_NEED.obstacle(program):
            raise NotApplicableError(f"Recourse does not apply: {obstacle}")
        prepared = prepare(program, tighten=False)
        recourse, self._units = (
            RecourseSolver(prepared.stage(1), program.process, thread_count(threads)),
            prepared.units,
        )
        lanes = None if lanes is None else _checks.whole("lanes", lanes)
        self._sweep = Sweep(recourse, program.process, groups=_checks.whole("groups", groups), lanes=lanes)
        self._lock = threading.Lock()
        self._last: tuple[Floats, Pass] | None = None

    def __call__(self, x: Decision) -> tuple[float, Floats | None]:
        """The value at `x` and a subgradient (a supergradient when maximizing); None where the value is infinite."""
        found, sign = self._pass(x)[1], sign_of(self._problem)
        cost = found.expected_cost
        return sign * cost + 0.0, sign * found.slopes.sum(axis=0) + 0.0 if math.isfinite(cost) else None

    def costs(self, x: Decision) -> Floats:
        """Each scenario's second-stage value: infinite, on the bad side, where `x` is infeasible for it."""
        with self._lock:
            costs = self._sweep.costs(self._units.from_decision(decision_vector(self._problem, x)))
        return sign_of(self._problem) * self._units.cost * costs + 0.0

    def optimality_cuts(self, x: Decision) -> tuple[Floats, Floats] | None:
        """`(intercepts, slopes)`, with a row for each group; None where the value is infinite.

        Group g's share of the value at any z is at least `intercepts[g] + slopes[g] @ z` (at most, when maximizing),
        and equals it at `x`. The shares add up to the value.
        """
        (vector, found), sign = self._pass(x), sign_of(self._problem)
        if not math.isfinite(found.expected_cost):
            return None
        return sign * (found.values - found.slopes @ vector) + 0.0, sign * found.slopes + 0.0

    def feasibility_cut(self, x: Decision) -> tuple[Floats, float] | None:
        """`(a, b)` such that `a @ x > b`, while `a @ z <= b` for every z that meets all scenarios. None if `x` does."""
        vector, found = self._pass(x)
        cuts = found.feasibility
        return None if cuts is None else (cuts.slopes[0].copy(), float(cuts.slopes[0] @ vector - cuts.margins[0]))

    def _pass(self, x: Decision) -> tuple[Floats, Pass]:
        """The value and the cuts at one point share a pass over the scenarios."""
        vector = decision_vector(self._problem, x)
        with self._lock:
            if self._last is None or not np.array_equal(vector, self._last[0]):
                self._last = vector, self._restored(self._sweep.cuts(self._units.from_decision(vector)))
            return self._last

    def _restored(self, found: Pass) -> Pass:
        cost, column, cuts = self._units.cost, self._units.column[: found.slopes.shape[1]], found.feasibility
        cuts = cuts and FeasibilityCuts.best([cuts._replace(slopes=cuts.slopes / column)], noise=0.0)
        return replace(found, values=cost * found.values, slopes=cost * found.slopes / column, feasibility=cuts)

    @property
    def groups(self) -> int:
        """How many optimality cuts there are at a point."""
        return self._sweep.groups

    @property
    def counters(self) -> Mapping[str, int]:
        """How many programs each path has solved so far, as in `Result.counters`."""
        return self._sweep.recourse.counters
