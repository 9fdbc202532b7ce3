"""From what the scenarios propose to a feasible decision and its value."""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse

from stochcore._problem.linear import Kind, LinearProgram
from stochcore._problem.program import Program
from stochcore._problem.recession import recession_program
from stochcore._recourse.sweep import Sweep
from stochcore._types import Floats
from stochcore.methods._conclusions import RECESSION_TOL, end_as_infeasible, has_descent_direction
from stochcore.methods._extensive import Extensive
from stochcore.methods._lshaped.search import solve_by_cuts
from stochcore.methods._lshaped.start import nearest_feasible
from stochcore.methods._method import solve_with
from stochcore.methods._multistage import Nested
from stochcore.methods._run import Finished, Run

_ROUND_OFF = 1e-9  # of a row's terms; a proposal that misses a row by more is moved, which takes a solve
_REPAIR_TOL = 0.1  # a repaired decision that is roughly the nearest serves as well, and is found sooner
_EVALUATION_TIGHTER = 20  # many stages are evaluated to the run's gap over this, so that little of it is used up


class Candidates:
    """Turns proposals into feasible decisions, evaluates each of those once, and offers them to the run.

    The caller sets `may_be_unbounded` if it has no lower bound. The first feasible decision then starts a test.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._program, program = run, run.program, run.program
        self._values: dict[bytes, float] = {}
        self.may_be_unbounded = False
        counts = self._counts = Counter({"exact_values": 0, "repairs": 0})
        run.counters.append(lambda: counts)
        self._sweep = None
        if program.stages == 2:
            self._sweep = sweep = Sweep(run.recourse(program.stage(1)), program.process)
            run.counters.append(lambda: sweep.recourse.counters)

    def consider(self, proposal: Floats, *, repair: bool = False) -> float:
        """Offer the run the nearest decision that meets the first stage, and return its value.

        With `repair`, a decision that fails some scenario gives way to the nearest one that meets them all.
        """
        first = self._program.first_stage
        proposal = proposal[: first.columns]
        rounded = first.snapped(proposal)
        x = nearest_feasible(self._run, proposal) if _violates(first, rounded) else rounded
        value = math.inf if x is None else self._value(x)
        if value == math.inf and repair and not self._program.integer_recourse:
            self._counts["repairs"] += 1
            nearest = self._solved(_distance_program(self._program, proposal), _REPAIR_TOL)
            if nearest.status == "infeasible":
                end_as_infeasible(self._run)
            value = math.inf if nearest.x is None else self._value(first.snapped(nearest.x[: first.columns]))
        return value

    def offer(self, x: Floats, value: float) -> None:
        """Offer a decision whose value is known. If it is feasible, a direction of descent proves unboundedness."""
        run = self._run
        if value < math.inf and self.may_be_unbounded:
            self.may_be_unbounded = False
            recession = self._solved(recession_program(replace(self._program, risk=())), RECESSION_TOL)
            if (has_descent_direction(recession) or recession.status == "unbounded") and not self._program.risk:
                value = -math.inf
        if value == -math.inf:
            run.declare("unbounded", "")
            raise Finished
        run.offer(x, value)

    def _value(self, x: Floats) -> float:
        run, program, key = self._run, self._program, x.tobytes()
        if key not in self._values:
            self._counts["exact_values"] += 1
            if self._sweep is not None:
                self._values[key] = self._sweep.objective(program, x, run.deadline, run.tick)
            else:
                self._values[key] = self._solved(program.with_decision(x), run.tol / _EVALUATION_TIGHTER).upper
            self.offer(x, self._values[key])
        return self._values[key]

    def _solved(self, program: Program, tol: float) -> Run:
        """A finished run on an auxiliary program, by the exact method that suits it."""
        inner = self._run.nested(program, tol=tol)
        with contextlib.suppress(Finished):
            if program.stages == 2:
                solve_by_cuts(inner)
            else:
                solve_with(Extensive() if program.core.integer.any() else Nested(), inner)
        return inner


def _violates(first: LinearProgram, x: Floats) -> bool:
    if (x < first.column_lower).any() or (x > first.column_upper).any():
        return True
    activity, slack = first.matrix @ x, _ROUND_OFF * (abs(first.matrix) @ np.abs(x))
    return bool((np.maximum(first.row_lower - activity, activity - first.row_upper) > slack).any())


def _distance_program(program: Program, x: Floats) -> Program:
    """The program with the same constraints whose cost is the first-stage decision's total distance from x.

    The first stage gains a column for each change up and each change down, and a row for each column that sets them.
    """
    core, n, m = program.core, len(x), program.first_stage.rows
    columns = np.insert(np.arange(core.columns), [n] * (2 * n), core.columns + np.arange(2 * n))
    rows = np.insert(np.arange(core.rows), [m] * n, core.rows + np.arange(n))
    identity, zeros = sparse.eye_array(n), np.zeros(2 * n)
    blocks = [[core.matrix, None, None], [sparse.eye_array(n, core.columns), identity, -identity]]
    lp = LinearProgram(
        np.append(np.zeros(core.columns), zeros + 1)[columns],
        sparse.block_array(blocks, format="csr")[rows][:, columns],
        np.append(core.column_lower, zeros)[columns],
        np.append(core.column_upper, zeros + np.inf)[columns],
        np.append(core.row_lower, x)[rows],
        np.append(core.row_upper, x)[rows],
        np.append(core.integer, zeros > 0)[columns],
    )
    terms = program.terms[~np.isin(program.terms.kind, (Kind.COST, Kind.OFFSET))]
    later = np.arange(program.stages + 1) > 0
    return replace(
        program,
        core=lp,
        terms=replace(terms, row=terms.row + n * (terms.row >= m), column=terms.column + 2 * n * (terms.column >= n)),
        column_starts=program.column_starts + 2 * n * later,
        row_starts=program.row_starts + n * later,
        column_names=tuple(np.array([*program.column_names, *["a change"] * (2 * n)], dtype=object)[columns]),
        row_names=tuple(np.array([*program.row_names, *["a change"] * n], dtype=object)[rows]),
        risk=(),
        prepared_units=None,
    )
