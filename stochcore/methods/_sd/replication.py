"""One replication with its stopping test. It shares nothing with the others, so it can run on any process."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from stochcore._cluster import Job, Resident, gained
from stochcore._problem.program import Program
from stochcore._problem.units import Units
from stochcore._threads import check_deadline, single_blas_thread
from stochcore._types import Floats
from stochcore.methods._run import Run
from stochcore.methods._sd.algorithm import SDAlgorithm
from stochcore.methods._sd.duals import DualStore
from stochcore.methods._sd.feasibility import FeasibleSet, feasible_set_of

_TEST_EVERY = 50  # iterations between bootstrap tests; fewer stop it sooner, and each takes many masters
PATIENCE = 2  # a replication stops at this many times its least iterations, whatever its test says


class ReplicationSettings(NamedTuple):
    """The run's tolerances, and the options of `SD`. `cache_bytes` is one replication's share."""

    tol: float
    atol: float | None
    resample: float
    resample_after: int
    cache_bytes: int


class ReplicationSummary(NamedTuple):
    """What a replication gives to the compromise. The names of the fields are keys in checkpoints."""

    iterations: int
    weight: float  # of the proximal term
    incumbent: Floats
    cuts: Floats  # each one's value at the incumbent, and its slope
    rows: Floats  # the feasibility cuts
    outcomes: Floats  # those that it drew, but only if feasibility is in doubt

    def converted(self, units: Units, *, to_user: bool) -> ReplicationSummary:
        """The same in the user's units, in which a checkpoint holds it, or else back in the program's."""
        power, count = 1.0 if to_user else -1.0, len(self.incumbent)
        column, cost, step = (unit**power for unit in (units.column[:count], units.cost, units.typical_column(count)))
        cuts, rows = self.cuts * cost / np.append(1, column), self.rows / np.append(1, column)
        cuts[:, 0] = (units.objective if to_user else units.from_objective)(self.cuts[:, 0])  # type: ignore[arg-type]
        return self._replace(
            weight=float(self.weight * cost / step**2), incumbent=self.incumbent * column, cuts=cuts, rows=rows
        )


class Replication(Resident):
    """One run of the algorithm, from its own random stream until its stopping test passes."""

    def __init__(
        self, program: Program, settings: ReplicationSettings, start: Floats, generator: np.random.Generator
    ) -> None:
        self._program, self._settings, self._start, self._generator = program, settings, start, generator
        self.threads = 1

    def recipe(self) -> Callable[[], Replication]:
        return partial(Replication, self._program, self._settings, self._start, self._generator)

    @cached_property
    def _parts(self) -> tuple[Run, FeasibleSet, SDAlgorithm]:
        """They are made at first use, so only the process that runs the replication holds them."""
        run = Run(program=self._program, tol=self._settings.tol, atol=self._settings.atol, threads=1)
        feasible_set = feasible_set_of(run)
        recourse = feasible_set.recourse
        store = DualStore(recourse.stage, recourse.center, self._settings.cache_bytes, self.threads)
        return run, feasible_set, SDAlgorithm(run, feasible_set, store, self._start, self._generator)

    def steps(self, least: int, deadline: float = math.inf) -> Iterator[tuple[Floats, bool]]:
        """After each iteration, the incumbent and whether that was the last."""
        run, feasible_set, algorithm = self._parts
        settings, done = self._settings, False
        feasible_set.deadline = deadline
        while not done:
            algorithm.step(settings.resample if algorithm.iterations >= settings.resample_after else 1.0)
            done = algorithm.iterations >= PATIENCE * least
            if not done and algorithm.iterations >= least and (algorithm.iterations - least) % _TEST_EVERY == 0:
                value = algorithm.model(algorithm.incumbent)
                done = algorithm.passes_bootstrap(run.allowed_width(value, algorithm.incumbent) / 2)
            yield algorithm.incumbent, done

    def summary(self, doubtful: bool) -> ReplicationSummary:
        """`doubtful` says that some decision has failed an outcome elsewhere in the run."""
        _, feasible_set, algorithm = self._parts
        outcomes = algorithm.store.outcomes[: None if doubtful or len(feasible_set.rows) else 0]
        cuts = np.column_stack(algorithm.model.about(algorithm.incumbent)[:2])
        return ReplicationSummary(
            algorithm.iterations, algorithm.weight, algorithm.incumbent, cuts, feasible_set.rows, outcomes
        )

    def counts(self) -> dict[str, int]:
        if "_parts" not in vars(self):
            return {}
        _, feasible_set, algorithm = self._parts
        own = {"duals": algorithm.store.duals, "feasibility_cuts": len(feasible_set.rows)}
        return feasible_set.recourse.counters | feasible_set.master.counters | own


@dataclass
class RunAhead(Job[tuple[list[Any], ReplicationSummary, dict[str, int]]]):
    """Runs each lane's replication, for up to `seconds` in all, and returns its steps, its summary and its counts."""

    least: int
    doubtful: bool
    seconds: float

    in_turn = True

    def begin(self, lanes: list[int], threads: int) -> None:
        self._threads, self._end = threads, time.monotonic() + self.seconds

    def run(self, lane: int, *inputs: Any) -> tuple[list[Any], ReplicationSummary, dict[str, int]]:
        replication: Replication = inputs[0]
        before, replication.threads, steps = replication.counts(), self._threads, []
        with single_blas_thread():
            for step in replication.steps(self.least):
                steps.append(step)
                check_deadline()
                if time.monotonic() > self._end:
                    break
            return steps, replication.summary(self.doubtful), gained(replication.counts(), before)
