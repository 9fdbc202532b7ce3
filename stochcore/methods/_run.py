"""One run of a method: its settings, its best decision and bounds, and when it ends."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from stochcore._cluster import Cluster
from stochcore._errors import SolverError
from stochcore._files.arrays import Saved
from stochcore._problem.linear import Kind
from stochcore._problem.problem import Problem
from stochcore._problem.program import Program, Stage
from stochcore._problem.result import Status
from stochcore._problem.scaling import cost_unit, typical
from stochcore._recourse.engine import Engine
from stochcore._threads import check_deadline
from stochcore._types import Floats
from stochcore.methods._checkpoint import Checkpoint, State


class Finished(Exception):
    """Unwinds a method once its run has a status."""


@dataclass(kw_only=True)
class Run:
    """All values are costs to minimize. Whatever cuts a method short, what it has put here still holds."""

    program: Program
    problem: Problem | None = None  # for its names
    tol: float
    atol: float | None  # None for round-off at the problem's own scale
    threads: int
    cluster: Cluster | None = None
    checkpoint: Checkpoint | None = None
    deadline: float = math.inf
    iteration_limit: float = math.inf
    start: Floats | None = None
    seed: int = 0
    confidence: float = 0.95
    capped: bool = False  # whether a sampled method has to stop at its own cap on effort
    observe: Callable[[], bool] = lambda: False  # after each iteration; true stops the run
    tick: Callable[[], None] | None = None  # now and then during long steps

    status: Status | None = None
    message: str = ""
    x: Floats | None = None
    lower: float = -math.inf
    upper: float = math.inf
    estimate: float | None = None  # of the value of x, where `upper` is not that value itself
    infeasibility: float = 0.0
    scope: Literal["problem", "sample", "truncation"] = "problem"
    certain: bool = True  # whether the bounds hold with no chance of error
    policy: Any = None  # the one to start from, and in the end the one that was found
    iterations: int = 0
    counters: list[Callable[[], dict[str, int]]] = field(default_factory=list)

    def __post_init__(self) -> None:
        core, terms, extent = self.program.core, self.program.terms, self.program.process.extent()
        self.cost_unit = cost_unit(np.concatenate([core.cost, terms.of_kind(Kind.COST).at(extent)]))
        sides = terms.of_kind(Kind.ROW_LOWER, Kind.ROW_UPPER).at(extent)
        self._least_cost = self.cost_unit * min(typical(np.concatenate([core.row_lower, core.row_upper, sides])), 1)

    def nested(self, program: Program, *, tol: float, atol: float | None = None, start: Floats | None = None) -> Run:
        """A run on another program, as a step of this one."""
        shared: dict[str, Any] = {"threads": self.threads, "deadline": self.deadline, "tick": self.tick}
        return Run(program=program, problem=Problem(program), tol=tol, atol=atol, start=start, **shared)

    def engine(self, stage: Stage, **options: Any) -> Engine:
        """For the program's outcomes, on the run's cluster if it has one."""
        return Engine(stage, self.program.process, self.threads, cluster=self.cluster, **options)

    def remember(self, part: str, state: Callable[[], State]) -> Saved | None:
        """Have a part of the method's state go into the checkpoint. Returns what that holds of it from before."""
        return None if self.checkpoint is None else self.checkpoint.include(part, state)

    def allowed_width(self, value: float, x: Floats | None) -> float:
        """How far below the value of decision x a lower bound may be."""
        if not math.isfinite(value):
            return 0.0
        return max(self.tol * abs(value), self.round_off(value, x) if self.atol is None else self.atol)

    def round_off(self, value: float, x: Floats | None) -> float:
        first = self.program.first_stage
        parts = abs(value) + abs(first.offset) + (0.0 if x is None else float(np.abs(first.cost) @ np.abs(x)))
        return 1e-11 * parts + 1e-8 * self._least_cost

    @property
    def converged(self) -> bool:
        if math.isinf(self.upper - self.lower):
            return False
        return self.upper - self.lower <= max(self.allowed_width(self.upper, self.x), self.tol * abs(self.lower))

    def offer(self, x: Floats, value: float) -> None:
        """Keep a feasible decision if it is the best so far."""
        if value < self.upper:
            self.x, self.upper = x, float(value)
            self.bound(-math.inf)

    def bound(self, lower: float) -> None:
        """Keep a lower bound if it is the best so far."""
        lower = max(float(lower), self.lower)
        if lower > self.upper + 1e-7 * abs(self.upper) + 1e3 * self.round_off(self.upper, self.x):
            raise SolverError(
                f"a lower bound of {lower:.12g} contradicts a decision that costs {self.upper:.12g}: "
                "the problem is too badly scaled for its bounds to be trusted"
            )
        self.lower = min(lower, self.upper)

    def counts(self) -> dict[str, int]:
        totals: Counter[str] = Counter()
        for source in self.counters:
            totals.update(source())
        return dict(totals)

    @property
    def on_last_iteration(self) -> bool:
        return self.iterations + 1 >= self.iteration_limit

    def end_iteration(self) -> None:
        """Report the iteration, and end the run if it has converged or met a limit."""
        self.iterations += 1
        if self.converged:
            self.status = "optimal"
        if self.observe() and self.status is None:
            self.status = "interrupted"
        if self.iterations >= self.iteration_limit and self.status is None:
            self.status = "iteration_limit"
        if self.status is not None:
            raise Finished
        check_deadline(self.deadline)

    def declare(self, status: Status, message: str) -> None:
        """Record that the problem is infeasible or unbounded."""
        self.status, self.message, self.x, self.estimate, self.infeasibility = status, message, None, None, 0.0
        self.lower = self.upper = math.inf if status == "infeasible" else -math.inf
