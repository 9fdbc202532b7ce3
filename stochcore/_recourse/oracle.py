"""The expected second stage as a function, for embedding."""

import math
import threading
from collections.abc import Mapping

from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import NotApplicableError
from stochcore._problem.problem import Problem, require_problem
from stochcore._recourse.engine import Engine
from stochcore._recourse.sweep import CUTS_NEED, Sweep
from stochcore._threads import thread_count
from stochcore._types import Floats


class Recourse:
    """The expected second stage of a finite two-stage problem, in the problem's own sense.

    It keeps its bases, so calls at nearby points are quick. `x` need not meet the first stage's constraints, and
    neither the first stage's cost nor a fixed constant in the objective is included. `threads` defaults to every core.
    Scenarios are dealt to `lanes`, by default a number that depends on the problem alone.
    """

    def __init__(self, problem: Problem, *, threads: int | None = None, lanes: int | None = None) -> None:
        self._problem = require_problem(problem)
        program = problem._program
        if obstacle := CUTS_NEED.obstacle(program):
            raise NotApplicableError(f"Recourse does not apply: {obstacle}")
        engine = Engine(program.stage(1), program.process, thread_count(threads))
        self._sweep = Sweep(engine, program.process, lanes=None if lanes is None else _checks.whole("lanes", lanes))
        self._lock = threading.Lock()

    def __call__(self, x: ArrayLike) -> tuple[float, Floats | None]:
        """The value at `x` and a subgradient (a supergradient when maximizing); None where the value is infinite."""
        with self._lock:
            found = self._sweep.cuts(self._problem._vector(x))
        cost, sign = found.expected_cost, self._problem._sign
        return sign * cost + 0.0, sign * found.slopes[0] + 0.0 if math.isfinite(cost) else None

    def costs(self, x: ArrayLike) -> Floats:
        """Each scenario's second-stage value: infinite, on the bad side, where `x` is infeasible for it."""
        with self._lock:
            return self._problem._sign * self._sweep.costs(self._problem._vector(x)) + 0.0

    def feasibility_cut(self, x: ArrayLike) -> tuple[Floats, float] | None:
        """`(a, b)` such that `a @ x > b`, while `a @ z <= b` for every z that meets all scenarios. None if `x` does."""
        vector = self._problem._vector(x)
        with self._lock:
            cuts = self._sweep.cuts(vector).feasibility
        return None if cuts is None else (cuts.slopes[0], float(cuts.slopes[0] @ vector - cuts.margins[0]))

    @property
    def counters(self) -> Mapping[str, int]:
        """How many programs each path has solved so far, as in `Result.counters`."""
        return self._sweep.engine.counters
