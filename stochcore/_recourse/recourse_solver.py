"""The engine and its lanes."""

from __future__ import annotations

import math
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from stochcore._cluster import Cluster, Context, Resident, gained
from stochcore._problem.program import StageProgram
from stochcore._problem.stage_dependence import Process
from stochcore._recourse.compiled import LARGEST, NONE, CompiledForm
from stochcore._recourse.fallback import Fallback
from stochcore._threads import check_deadline, run_tasks
from stochcore._types import Floats, Ints
from stochcore.kernels._accumulate import CutAccumulator
from stochcore.kernels._resolver import OPTIMAL, UNDECIDED, CompiledLane

T = TypeVar("T")
Memory = tuple[NDArray[Any], ...]
"""The last bases of some outcomes, so that each can start from its own when it comes back."""

_MOST_LANES = 64
_POOL_BASES = 256
_POOL_BYTES = 2**21


class Answers(NamedTuple):
    """A chunk's answers. An infeasible outcome has its margin of infeasibility for a value, and a ray for duals.

    Outcome s has the duals `duals[choice[s]]`, on the engine's `reported_rows`. With integers they mean nothing.
    """

    statuses: Ints
    values: Floats
    choice: Ints
    duals: Floats
    solutions: Floats  # in the engine's `shown` columns


class _Call(NamedTuple):
    x: Floats
    work: Callable[..., Any]
    kept: int  # how many lanes, or 0
    pilot: Floats | None


class _Outline(NamedTuple):
    """All that an engine needs of a process."""

    center: Floats
    sizes: Floats

    def mean(self) -> Floats:
        return self.center

    def extent(self) -> Floats:
        return self.sizes


class RecourseSolver(Resident):
    """Solves `stage` for outcomes of `process`, at one decision after another."""

    def __init__(
        self,
        stage: StageProgram,
        process: Process | _Outline,
        threads: int,
        *,
        reported: Ints | None = None,
        shown: Ints = NONE,
        cluster: Cluster | None = None,
    ) -> None:
        self.stage, self.threads, self.shown, self._cluster = stage, threads, shown, cluster
        self.center, self._extent, self._primed = process.mean(), process.extent(), False
        linking = np.union1d(np.flatnonzero(np.diff(stage.technology.indptr)), stage.technology_terms.row)
        self.reported_rows = linking if reported is None else reported
        self.x = np.zeros(stage.technology.shape[1])
        self._cancelled = False
        self.form = None
        if stage.lp.rows <= LARGEST:
            self.form = CompiledForm(stage, self.center, self._extent, self.reported_rows, shown)
        self._lender: CompiledLane | None = None
        self._lanes: dict[int, Lane] = {}
        self._retired: Counter[str] = Counter()
        self._lock = threading.Lock()

    def recipe(self) -> Callable[[], RecourseSolver]:
        outline = _Outline(self.center, self._extent)
        return partial(RecourseSolver, self.stage, outline, 1, reported=self.reported_rows, shown=self.shown)

    @property
    def chunk_size(self) -> int:
        """How many outcomes to handle at a time, for the arrays to stay in the cache."""
        return max(min(2**17 // (len(self.center) + len(self.reported_rows) + 1), 2**14), 64)

    @cached_property
    def accumulator(self) -> CutAccumulator:
        """Turns the duals that lanes report into cuts."""
        terms, rows = self.stage.technology_terms, self.reported_rows
        places = np.searchsorted(rows, terms.row)
        return CutAccumulator(self.stage.technology[rows], places, terms.column, terms.component, terms.weight)

    def single_cuts(self, solved: Answers, chosen: Ints, outcomes: Floats) -> tuple[Floats, Floats]:
        """The value and slope of each chosen outcome's own cut. That of an infeasible one is a feasibility cut."""
        sums, each = self.accumulator.zeros(len(chosen)), np.arange(len(chosen), dtype=np.int32)
        parts = (np.ones(len(chosen)), solved.values[chosen], outcomes[chosen])
        self.accumulator.add(sums, solved.duals, solved.choice[chosen], each, *parts)
        return self.accumulator.cuts(sums)

    def default_lanes(self, outcomes: int) -> int:
        """More lanes allow more threads, but each has to find its own bases."""
        size = self.stage.size * (1000 if not self.form else 50 if self.stage.lp.integer.any() else 1)
        return min(2 * math.isqrt(outcomes * size // 250_000) or 1, outcomes, _MOST_LANES)

    @property
    def counters(self) -> dict[str, int]:
        totals = Counter({"bunched": 0, "resolved": 0, "highs": 0, "pivots": 0})
        for counts in (self._retired, *(lane.counts() for lane in list(self._lanes.values()))):
            totals.update(counts)
        return dict(totals)

    def map(
        self,
        x: Floats,
        work: Callable[..., T],
        lanes: int,
        *,
        inputs: Sequence[tuple[Any, ...]] | None = None,
        keep: bool = True,
        pilot: Floats | None = None,
        deadline: float = math.inf,
        tick: Callable[[], None] | None = None,
    ) -> list[T]:
        """Call `work` with each lane's number, the lane and its `inputs`, at the decision `x`.

        Lanes that are not kept are freed. New lanes all start with the same bases: those of the typical outcome, and of
        the latest `pilot` outcomes. On a cluster, `work` has to be picklable.
        """
        call, inputs = _Call(x, work, lanes if keep else 0, pilot), inputs or [()] * lanes
        if self._cluster is None:
            return self._run(call, list(enumerate(inputs)), deadline, tick)
        primes, self._primed = pilot is not None or not self._primed, True
        results, counts = self._cluster.map(partial(self._serve, call), inputs, deadline, tick, everywhere=primes)
        self._retired.update(counts)
        return results

    def _serve(self, call: _Call, context: Context, items: list[tuple[int, Any]]) -> tuple[list[Any], dict[str, int]]:
        before, self.threads = self.counters, context.threads
        return self._run(call, items, math.inf, context.tick), gained(self.counters, before)

    def _run(self, call: _Call, items: list[tuple[int, Any]], deadline: float, tick: Any) -> list[Any]:
        x, work, kept, pilot = call

        def task(k: int) -> Any:
            with self._lock:
                if self.form and self._lender is None:
                    self._lender = CompiledLane(self.form.kernel, _POOL_BASES, 4 * _POOL_BYTES)
                    self._lender.study(self.center[None] if pilot is None else np.vstack([self.center, pilot]))
            if not items:
                return None
            number, given = items[k]
            result = work(number, self._lane(number, kept or 1), *given)
            if not kept:
                with self._lock:
                    self._retire(number)
            return result

        if self._cancelled:  # work that was left behind may still hold the old lanes
            for number in list(self._lanes):
                self._retire(number)
        if pilot is not None:
            self._lender = None
        self.x, self._cancelled = x, False
        if self.form:
            self.form.kernel.move_to(np.ascontiguousarray(x, float))
        shared: dict[str, Any] = {"threads": self.threads, "deadline": deadline, "tick": tick}
        return run_tasks(task, len(items) or 1, cancel=self._cancel, **shared)[: len(items)]

    def solve_here(self, x: Floats, outcomes: Floats) -> Answers:
        """Solve a few outcomes, with duals, on the calling thread."""
        return self._lane_at(x).solve(outcomes, duals=True)

    def try_one(self, x: Floats, outcome: Floats, duals: Floats) -> float | None:
        """A quick `solve_here`: the value, with `duals` filled in, or None unless the kernel finds an optimum."""
        compiled = self._lane_at(x).compiled
        return None if compiled is None else compiled.solve_one(outcome, duals)

    def _lane_at(self, x: Floats) -> Lane:
        self.x = x
        if self.form:
            self.form.kernel.move_to(np.ascontiguousarray(x, float))
        if -1 not in self._lanes:  # a small pool, since every move means scoring all of it again
            self._lanes[-1] = Lane(self, CompiledLane(self.form.kernel, 16, _POOL_BYTES) if self.form else None)
        return self._lanes[-1]

    def new_memory(self, count: int) -> Memory:
        """Room for the bases of `count` outcomes. Pages that are never written take up no memory."""
        lp = self.stage.lp
        states, weights = np.zeros((count, lp.rows + lp.columns), np.int8), np.zeros((count, lp.rows), np.float32)
        return np.zeros(count, np.int8), states, weights

    @property
    def memory_per_outcome(self) -> int:
        return 1 + 5 * self.stage.lp.rows + self.stage.lp.columns

    def _lane(self, number: int, sharing: int) -> Lane:
        if number not in self._lanes:
            budget = min(_POOL_BYTES, 32 * _POOL_BYTES // sharing)
            compiled = CompiledLane(self.form.kernel, _POOL_BASES, budget, self._lender) if self.form else None
            self._lanes[number] = Lane(self, compiled)
        return self._lanes[number]

    def _retire(self, number: int) -> None:
        if (lane := self._lanes.pop(number, None)) is not None:
            self._retired.update(lane.counts())

    def _cancel(self) -> None:
        self._cancelled = True
        if self.form:
            self.form.kernel.stop()


class Lane:
    """Owns a pool of bases and a HiGHS model. Its answers depend only on what it has been asked, in order."""

    def __init__(self, recourse: RecourseSolver, compiled: CompiledLane | None) -> None:
        self._recourse = weakref.proxy(recourse)  # no cycle, so that the pool is freed with the engine
        self.compiled = compiled
        self._fallback: Fallback | None = None
        self._by_highs = self._repeats = 0

    def counts(self) -> dict[str, int]:
        own = self.compiled.counts if self.compiled else {}
        return {**own, "bunched": own.get("bunched", 0) + self._repeats, "highs": self._by_highs}

    def solve(self, outcomes: Floats, *, duals: bool = False, memory: Memory | None = None) -> Answers:
        count, rows = len(outcomes), self._recourse.reported_rows
        statuses, values = np.full(count, UNDECIDED, np.int8), np.empty(count)
        choice, table = np.empty(count * duals, np.int32), np.empty((count * duals, len(rows)))
        solutions, used = np.zeros((count, len(self._recourse.shown))), 0
        if self.compiled:
            used = self.compiled.solve(outcomes, statuses, values, choice, table if duals else None, memory, solutions)
        firsts: dict[bytes, int] = {}  # HiGHS is dear, and a sample of a small law is mostly repeats
        for s in (statuses == UNDECIDED).nonzero()[0]:
            if (first := firsts.setdefault(outcomes[s].tobytes(), s)) != s:
                for answers in (statuses, values, solutions, choice) if duals else (statuses, values, solutions):
                    answers[s] = answers[first]
                self._repeats += 1
                continue
            check_deadline()
            self._fallback = self._fallback or Fallback(self._recourse.stage, self._recourse.center)
            statuses[s], values[s], found = self._fallback.solve(self._recourse.x, outcomes[s])
            self._by_highs += 1
            solutions[s] = self._fallback.x[self._recourse.shown]
            if duals:
                choice[s], table[used] = used, found[rows]
                used += 1
            if self.compiled and memory and statuses[s] == OPTIMAL and not self._recourse.stage.lp.integer.any():
                memory[0][s], memory[1][s], memory[2][s] = 1, self._fallback.states(), 1
        return Answers(statuses, values, choice, table[:used], solutions)
