"""The two trees that the barycentric method leaves, and the decisions that they do not rule out."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from stochcore._errors import InputError
from stochcore._prepare import checked_decision
from stochcore._prepare.scale import unscaled
from stochcore._problem.extensive import extensive_form
from stochcore._problem.magnitudes import cost_unit
from stochcore._problem.names import Values, values_by_name
from stochcore._problem.problem import Decision, Problem, decision_vector, require_problem
from stochcore._solvers import Accuracy, solver_for
from stochcore.bounds._saddle import CONCAVE
from stochcore.methods import Barycentric
from stochcore.methods._barycentric.refinement import Bracketing
from stochcore.methods._run import Run
from stochcore.methods._solve import solve

_MEMBERSHIP_TOL = 1e-9  # the gap of the solve in `contains`; a larger one is quicker, and lets in more decisions


@dataclass(frozen=True, kw_only=True)
class _RecordingBarycentric(Barycentric):
    """A `Barycentric` that leaves its run and its trees in `kept`."""

    kept: list[tuple[Run, Bracketing]] = field(default_factory=list)
    _tightens = False

    def _solve(self, run: Run) -> None:
        self.kept.append((run, Bracketing(run, self)))
        self.kept[0][1].solve()


class BarycentricTrees:
    """Solves a problem by `barycentric`, and keeps its last trees. Other arguments are those of `solve`.

    `lower` and `upper` are problems, with their correction terms, whose optima are bounds on those sides. Every optimal
    first decision is in the bounding set of Frauendorfer, Kuhn and Schürle (2011, formula 5.16): the optimistic tree
    gives it a value no worse than `result.objective`.
    """

    def __init__(self, problem: Problem, method: Barycentric | None = None, **options: Any) -> None:
        if not isinstance(method, Barycentric | None):
            raise InputError(f"method must be a stochcore.methods.Barycentric, not {method!r}")
        keeping = _RecordingBarycentric(**vars(method or Barycentric()))
        self._problem, self.result = require_problem(problem), solve(problem, keeping, **options)
        (run, bracketing), order = keeping.kept[0], -1 if problem.sense == "min" else 1
        self._programs, self._limit = bracketing.programs, run.upper + run.round_off(run.upper, run.x)
        self.lower, self.upper = (
            Problem(unscaled(program), problem.name, problem.sense) for program in self._programs[::order]
        )

    def contains(self, x: Decision) -> bool:
        """Whether a first decision is in the bounding set."""
        self._require_decision()
        vector, program = decision_vector(self._problem, x), self._programs[CONCAVE]
        try:
            checked_decision(self._problem, vector)
        except InputError:
            return False
        fixed = replace(program, prepared_units=None).with_decision(program.units.from_decision(vector))
        return solve(Problem(fixed), tol=_MEMBERSHIP_TOL).lower <= self._limit

    def ranges(self) -> tuple[Values, Values]:
        """The least and the most that each first-stage variable is in the bounding set."""
        self._require_decision()
        program = self._programs[CONCAVE]
        lp, count = extensive_form(program), program.first_stage.columns
        unit, ends = cost_unit(lp.cost), np.empty((2, count))
        solver = solver_for(lp.without_costs(), Accuracy.LARGE)
        if self._limit < np.inf:
            solver.add_rows(
                sparse.csr_array(lp.cost[None] / unit), np.array([-np.inf]), np.array([self._limit - lp.offset]) / unit
            )
        for side, sign in enumerate((1.0, -1.0)):
            for column in range(count):
                solver.set_costs(np.arange(count), sign * (np.arange(count) == column))
                ends[side, column] = sign * (solver.solve().bound - lp.offset) + 0.0
        ends = program.units.decision(ends)
        return values_by_name(program.first_stage_groups, ends[0]), values_by_name(program.first_stage_groups, ends[1])

    def _require_decision(self) -> None:
        if self.result.status in ("infeasible", "unbounded"):
            raise InputError(f"there is no bounding set; the status is {self.result.status!r}")

    def __repr__(self) -> str:
        return f"<BarycentricTrees of {self._problem!r}>"
