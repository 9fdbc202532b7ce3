"""Solving many samples of one problem exactly. The L-shaped method starts each warm from the last."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from stochcore._cluster import Job, Resident, WorkerPool
from stochcore._problem.program import Program
from stochcore._problem.result import Status
from stochcore._problem.stage_dependence import StagewiseIndependent
from stochcore._recourse.recourse_solver import RecourseSolver
from stochcore._recourse.sweep import Sweep
from stochcore._threads import check_deadline
from stochcore._types import Floats
from stochcore.methods._exact import exact_method
from stochcore.methods._lshaped.search import solve_by_cuts
from stochcore.methods._method import solve_with
from stochcore.methods._run import Finished, Run

T = TypeVar("T")

_LANES = 4  # more lanes let more threads work, and fewer give each lane more warm starts


@dataclass(frozen=True)
class SolvedSample:
    """One solved sample. `at_start` is its cost at the decision that the search started from."""

    status: Status | None
    message: str
    x: Floats | None
    lower: float
    at_start: float

    @property
    def gap(self) -> float:
        return self.at_start - self.lower


class WarmSampleSolver:
    """Solves samples one after another with one recourse solver, which carries bases and their duals over."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.recourse = RecourseSolver(run.program.stage(1), run.program.process, 1)
        self.masters: Counter[str] = Counter()
        self.latest: Run | None = None

    def solve(self, sample: StagewiseIndependent, start: Floats | None, tol: float, atol: float | None) -> SolvedSample:
        """Solve the problem with this sample in place of its distribution."""
        program = self._run.program
        # Repeated outcomes are worth finding if each is expensive, or if most are repeats.
        if program.integer_recourse or program.risk or 2 * program.scenarios <= sample.nodes[-1]:
            outcomes, probabilities = sample.outcomes(0, int(sample.nodes[-1]))
            distinct, kind = np.unique(outcomes, axis=0, return_inverse=True)
            sample = StagewiseIndependent.listing(distinct, np.bincount(kind, probabilities).astype(float))
        program = replace(program, process=sample)
        self.latest = run = Run(program=program, tol=tol, atol=atol, threads=self.recourse.pool.threads, start=start)
        costs: list[float] = []
        run.deadline = self._run.deadline

        def observe() -> bool:
            check_deadline()
            costs.append(run.upper)
            return False

        run.observe = observe
        if program.integer_recourse or program.risk:
            costs.append(math.inf if start is None else Sweep(self.recourse, sample).objective(program, start))
            with contextlib.suppress(Finished):
                solve_with(exact_method(program), run)
            self.masters.update(run.counts())
        else:
            solve_by_cuts(run, self.recourse)
            self.masters.update(masters=run.counts()["masters"])
        self.masters.update(replications=1)
        return SolvedSample(run.status, run.message, run.x, run.lower, costs[0] if costs else math.inf)

    def costs(self, sample: StagewiseIndependent, x: Floats) -> Floats:
        """Each scenario's total cost."""
        check_deadline()
        return self._run.program.first_stage.value(x) + Sweep(self.recourse, sample).costs(x)


class Replicator(Resident):
    """Deals jobs to lanes that run side by side, each with its own `WarmSampleSolver`.

    The number of lanes does not depend on the threads, and so neither do the results.
    """

    def __init__(self, run: Run, lanes: int | None = None) -> None:
        self._run, self._lanes = run, lanes or _LANES
        self._solvers: dict[int, WarmSampleSolver] = {}
        self._pool = WorkerPool(run.threads, run.cluster)
        run.counters.append(self._counts)

    def recipe(self) -> Callable[[], "Replicator"]:
        return partial(_replicator_for, self._run.program)

    def map(self, job: Callable[[WarmSampleSolver, Any], T], inputs: Sequence[Any]) -> list[T]:
        """The job's result for each input, in order. On a cluster, the job has to be picklable."""
        run, lanes = self._run, min(self._lanes, len(inputs))
        shares = [(inputs[number::lanes],) for number in range(lanes)]
        done = self._pool.map(_OnSampleSolvers(self, job), shares, run.deadline, run.tick)
        return [done[k % lanes][k // lanes] for k in range(len(inputs))]

    def latest_solution(self) -> Floats | None:
        runs = (solver.latest for _, solver in sorted(self._solvers.items()))
        return next((run.x for run in runs if run is not None and run.x is not None), None)

    def _counts(self) -> dict[str, int]:
        totals = self._pool.elsewhere.copy()
        for solver in list(self._solvers.values()):
            totals.update(solver.recourse.counters)
            totals.update(solver.masters)
        return dict(totals)


@dataclass
class _OnSampleSolvers(Job[list[Any]]):
    """One call of `Replicator.map`. The lanes of a process divide its threads among them."""

    replicator: Replicator
    work: Callable[[WarmSampleSolver, Any], Any]
    threads_a_lane: int = 1

    def begin(self, lanes: list[int], threads: int) -> None:
        self.threads_a_lane = -(-threads // max(len(lanes), 1))

    def run(self, lane: int, *inputs: Any) -> list[Any]:
        solvers = self.replicator._solvers
        if lane not in solvers:
            solvers[lane] = WarmSampleSolver(self.replicator._run)
        solvers[lane].recourse.pool.threads = self.threads_a_lane
        return [self.work(solvers[lane], given) for given in inputs[0]]

    def counts(self) -> dict[str, int]:
        return self.replicator._counts()


def _replicator_for(program: Program) -> Replicator:
    return Replicator(Run(program=program, tol=0.0, atol=None, threads=1))
