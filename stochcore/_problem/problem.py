"""The problem that users hold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError, NotApplicableError
from stochcore._problem.program import Program, format_count
from stochcore._problem.sampling import SAMPLERS
from stochcore._types import Floats

_SLACK = 1e-6  # by how much, relative to a row's size, a given decision may miss it


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A linear or mixed-integer program under uncertainty, with any number of stages. Immutable and picklable.

    Get one from `read` or `examples`. `sense` is "min" or "max".
    """

    _program: Program
    name: str = ""
    sense: Literal["min", "max"] = "min"

    @property
    def stages(self) -> int:
        """The number of stages."""
        return self._program.stages

    @property
    def scenarios(self) -> int | float:
        """The number of scenarios: an int of any size, or `math.inf` with a continuous law."""
        return self._program.scenarios

    @property
    def first_stage_names(self) -> tuple[str, ...]:
        """The names of the first stage's columns, in the order of a decision `x`."""
        return self._program.column_names[self._program.columns_of(0)]

    def sample(self, samples: int, *, seed: int = 0, sampler: str = "iid") -> Problem:
        """Return the problem on a sample of this one's outcomes.

        Each random stage gets `samples` equally likely outcomes; from a scenario tree, `samples` paths are drawn.
        `sampler` is "iid", "lhs" (Latin hypercube), "sobol" (scrambled) or "antithetic".
        """
        samples, seed = _checks.whole("samples", samples), _checks.whole("seed", seed, 0)
        sampler = _checks.one_of("sampler", sampler, SAMPLERS)
        self._require_normalized()
        try:
            process = self._program.process.sample(samples, sampler, seed)
        except MemoryError:
            raise InputError(f"a sample of {format_count(samples)} outcomes does not fit in memory") from None
        return replace(self, _program=replace(self._program, process=process))

    def __repr__(self) -> str:
        core = self._program.core
        return (
            f"<Problem {self.name!r}: {self.sense}, {self.stages} stages, {format_count(self.scenarios)} scenarios, "
            f"core of {core.rows} rows and {core.columns} columns>"
        )

    @property
    def _sign(self) -> float:
        """What turns the program's costs into the problem's own sense, and back."""
        return 1.0 if self.sense == "min" else -1.0

    def _bounds(self, lower: float, upper: float) -> tuple[float, float]:
        """Bounds on the program's cost, in the problem's own sense."""
        return (float(lower), float(upper)) if self.sense == "min" else (0.0 - float(upper), 0.0 - float(lower))

    def _require_normalized(self) -> None:
        if not self._program.process.normalized:
            raise NotApplicableError(
                "this problem cannot be sampled: its probabilities were taken as written and do not sum to 1; "
                "read it with probabilities='normalize'"
            )

    def _vector(self, x: ArrayLike) -> Floats:
        """`x` as one finite number for each first-stage column."""
        names = self.first_stage_names
        try:
            vector = np.array(x, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            raise InputError(f"a decision must be an array of {len(names)} numbers") from None
        if vector.shape != (len(names),):
            got = f"length {len(vector)}" if vector.ndim == 1 else f"shape {vector.shape}"
            raise InputError(f"the decision has {got}, but the first stage has {len(names)} columns")
        for column in np.flatnonzero(~np.isfinite(vector)):
            raise InputError(f"the decision sets column {names[column]} to {vector[column]}")
        return vector

    def _decision(self, x: ArrayLike) -> Floats:
        """`x` as a vector that meets the first stage's bounds, rows and integrality."""
        vector, lp, names = self._vector(x), self._program.first_stage, self.first_stage_names
        sizes = abs(lp.matrix) @ np.abs(vector)
        for what, labels, values, lower, upper, size in (
            ("the bounds of column", names, vector, lp.column_lower, lp.column_upper, np.abs(vector)),
            ("first-stage row", self._program.row_names, lp.matrix @ vector, lp.row_lower, lp.row_upper, sizes),
        ):
            for i in np.flatnonzero(np.maximum(lower - values, values - upper) > _SLACK * (1 + size)):
                raise InputError(
                    f"the decision breaks {what} {labels[i]}: {values[i]:.10g} is outside [{lower[i]:g}, {upper[i]:g}]"
                )
        for column in np.flatnonzero(lp.integer & (np.abs(vector - np.round(vector)) > _SLACK)):
            raise InputError(f"the decision sets integer column {names[column]} to {vector[column]:.10g}")
        return vector


def require_problem(problem: object) -> Problem:
    """Return `problem` if it is one."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}; stochcore.read(path) reads one from files")
    return problem
