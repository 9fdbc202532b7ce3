"""One replication with its stopping test. It shares nothing with the others, so it can run on any process."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from stochcore._cluster import Context, Resident, gained
from stochcore._problem.program import Program
from stochcore._problem.units import Units
from stochcore._recourse.recourse_solver import RecourseSolver
from stochcore._threads import single_blas_thread
from stochcore._types import Floats
from stochcore.methods._run import Run
from stochcore.methods._sd.duals import DualStore
from stochcore.methods._sd.iterations import Feasibility, Replica

_TEST_EVERY = 50
PATIENCE = 2  # a replication stops at this many times its least iterations, whatever its test says


class Settings(NamedTuple):
    tol: float
    atol: float | None
    resample: tuple[float, int]
    cache_bytes: int


class Summary(NamedTuple):
    """`cuts` hold their value at the incumbent and their slope. `outcomes` are given where feasibility is in doubt."""

    iterations: int
    weight: float
    incumbent: Floats
    cuts: Floats
    rows: Floats
    outcomes: Floats

    def converted(self, units: Units, *, to_user: bool) -> Summary:
        """To the user's units, in which a checkpoint holds it, or back."""
        power, count = 1.0 if to_user else -1.0, len(self.incumbent)
        column, cost, step = (unit**power for unit in (units.column[:count], units.cost, units.typical_column(count)))
        cuts, rows = self.cuts * cost / np.append(1, column), self.rows / np.append(1, column)
        cuts[:, 0] = (units.objective if to_user else units.from_objective)(self.cuts[:, 0])  # type: ignore[arg-type]
        return self._replace(
            weight=float(self.weight * cost / step**2), incumbent=self.incumbent * column, cuts=cuts, rows=rows
        )


def feasibility_of(run: Run) -> Feasibility:
    stage = run.program.stage(1)
    return Feasibility(run, RecourseSolver(stage, run.program.process, 1, reported=np.arange(stage.lp.rows)))


class Replication(Resident):
    def __init__(self, program: Program, settings: Settings, start: Floats, generator: np.random.Generator) -> None:
        self._program, self._settings, self._start, self._generator = program, settings, start, generator
        self.threads = 1

    def recipe(self) -> Callable[[], Replication]:
        return partial(Replication, self._program, self._settings, self._start, self._generator)

    @cached_property
    def _parts(self) -> tuple[Run, Feasibility, Replica]:
        run = Run(program=self._program, tol=self._settings.tol, atol=self._settings.atol, threads=1)
        recourse = (feasibility := feasibility_of(run)).recourse
        store = DualStore(recourse.stage, recourse.center, self._settings.cache_bytes, self.threads)
        return run, feasibility, Replica(run, feasibility, store, self._start, self._generator)

    def steps(self, least: int, deadline: float = math.inf) -> Iterator[tuple[Floats, bool]]:
        """After each iteration, the incumbent and whether that was the last."""
        (run, feasibility, replica), (chance, after), done = self._parts, self._settings.resample, False
        feasibility.deadline = deadline
        while not done:
            replica.step(chance if replica.iterations >= after else 1.0)
            done = replica.iterations >= PATIENCE * least
            if not done and replica.iterations >= least and (replica.iterations - least) % _TEST_EVERY == 0:
                value = replica.model(replica.incumbent)
                done = replica.passes_bootstrap(run.allowed_width(value, replica.incumbent) / 2)
            yield replica.incumbent, done

    def summary(self, doubtful: bool) -> Summary:
        _, feasibility, replica = self._parts
        outcomes = replica.store.outcomes[: None if doubtful or len(feasibility.rows) else 0]
        cuts = np.column_stack(replica.model.about(replica.incumbent)[:2])
        return Summary(replica.iterations, replica.weight, replica.incumbent, cuts, feasibility.rows, outcomes)

    def counts(self) -> dict[str, int]:
        if "_parts" not in vars(self):
            return {}
        _, feasibility, replica = self._parts
        own = {"duals": replica.store.duals, "feasibility_cuts": len(feasibility.rows)}
        return feasibility.recourse.counters | feasibility.master.counters | own


def run_ahead(
    least: int, doubtful: bool, seconds: float, context: Context, items: list[tuple[int, Any]]
) -> tuple[list[Any], dict[str, int]]:
    """A task that gives each replication's steps, in up to so many seconds, its summary and its counts."""
    found, end = [], time.monotonic() + seconds
    with single_blas_thread():
        for _, replication in items:
            before, replication.threads, steps = replication.counts(), context.threads, []
            for step in replication.steps(least):
                steps.append(step)
                context.tick()
                if time.monotonic() > end:
                    break
            found.append((steps, replication.summary(doubtful), gained(replication.counts(), before)))
    return found, {}
