"""Lanes that walk the same layers and share their cuts."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from stochcore._cluster import Cluster, Context, Resident, gained
from stochcore._recourse.policy_graph import PolicyGraph, PolicyStage
from stochcore._threads import run_tasks
from stochcore._types import Floats, Ints
from stochcore.kernels._passes import CompiledGraph, CompiledWalker
from stochcore.risk._measures import reweighted

T = TypeVar("T")
Cuts = tuple[Ints, Floats]
"""A stage's cuts: the model that each belongs to, and its intercept and slope."""
Failure = tuple[int, int, Floats]

_MOST_LANES = 16
_LANE_WORK = 50_000  # programs times their size, below which another lane is not worth waking


class Decided(NamedTuple):
    """`values` include the future and `costs` do not. Both are infinite where there is no decision."""

    statuses: Ints
    values: Floats
    costs: Floats
    states: Floats
    x: Floats
    duals: Floats


def _solve(graph: Sequence[PolicyStage], stage: int, *arguments: object) -> tuple[int, float, Floats, Floats]:
    return graph[stage].solve_by_highs(*arguments)  # type: ignore[arg-type]


def _reweight(graph: Sequence[PolicyStage], stage: int, costs: Floats, probabilities: Floats) -> Floats:
    measure = graph[stage].measure
    assert measure is not None
    return reweighted(measure, costs, probabilities)


class _Report(NamedTuple):
    """What a lane on another process has to tell."""

    result: Any
    uncommitted: list[Any]
    failure: Failure | None


class GraphSolver(Resident):
    """How work is dealt to lanes depends on the work alone. A team that has been cut off cannot be used again.

    On a cluster, every process keeps the cuts, and makes the same changes to them in the same order.
    """

    def __init__(
        self,
        graph: PolicyGraph | Sequence[PolicyStage],
        cuts: Sequence[Cuts] = (),
        anchors: Sequence[Floats | None] = (),
        cluster: Cluster | None = None,
    ) -> None:
        self._recipe, self._cluster = partial(GraphSolver, graph, cuts, anchors), cluster
        self.stages = graph.stages if isinstance(graph, PolicyGraph) else graph
        self.compiled = CompiledGraph(
            [policy_stage.kernel for policy_stage in self.stages], anchors or [None] * len(self.stages)
        )
        for stage, part in enumerate(cuts):
            self.compiled.add(stage, *part)
        self.threads, self.deadline = 1, math.inf
        self.tick: Callable[[], None] | None = None
        self.log: list[Any] = []
        self._walkers: dict[int, CompiledWalker] = {}
        self._reports: dict[int, _Report] = {}
        self._elsewhere: Counter[str] = Counter()

    def recipe(self) -> Callable[[], GraphSolver]:
        return self._recipe

    def replay(self, change: tuple[list[Any], bool | None]) -> None:
        """Cuts to add, and unless they are the team's own, how they are committed."""
        additions, select = change
        for walker in self._walkers.values() if select is not None else ():
            walker.discard()
        for stage, models, cuts, points in additions:
            self.compiled.add(stage, models, cuts, points, select=bool(select))

    def add(self, stage: int, models: Ints, cuts: Floats) -> None:
        """Cuts that are kept for good."""
        self._change(([(stage, models, cuts, None)], None))

    def _change(self, change: tuple[list[Any], bool | None]) -> None:
        self.replay(change)
        if self._cluster is not None:
            self.log.append(change)

    def counts(self) -> Counter[str]:
        totals = self._elsewhere.copy()
        for walker in self._walkers.values():
            totals.update(walker.counts)
        return totals

    def failures(self) -> list[Failure]:
        lanes: Any = self._reports or self._walkers
        return [lanes[k].failure for k in sorted(lanes) if lanes[k].failure]

    def cuts(self) -> list[Cuts]:
        """All that were ever made, in order of their models."""
        found = []
        for stage in range(len(self.stages)):
            kept, dropped = self.compiled.contents(stage), self.compiled.contents(stage, "dropped")
            models, cuts = np.append(kept[0], dropped[0]), np.vstack([kept[1], dropped[1]])
            order = np.argsort(models, kind="stable")
            found.append((models[order], cuts[order]))
        return found

    def each(self, work: Callable[..., T], inputs: Sequence[tuple[Any, ...]] = ((),)) -> list[T]:
        """Call `work` with a lane's walker and its inputs, for each of those. On a cluster, it has to be picklable."""
        if self._cluster is None:
            return self._run(work, list(enumerate(inputs)))
        reports, counts = self._cluster.map(partial(self._serve, work), inputs, self.deadline, self.tick)
        self._reports.update(enumerate(reports))
        self._elsewhere.update(counts)
        return [report.result for report in reports]

    def _serve(self, work: Any, context: Context, items: list[tuple[int, Any]]) -> tuple[list[_Report], dict[str, int]]:
        before, (self.threads, self.tick) = self.counts(), context
        results, walkers = self._run(work, items), [self._walkers[number] for number, _ in items]
        reports = [_Report(result, w.uncommitted(), w.failure) for result, w in zip(results, walkers, strict=True)]
        return reports, gained(self.counts(), before)

    def _run(self, work: Callable[..., T], items: list[tuple[int, Any]]) -> list[T]:
        for number in sorted({number for number, _ in items} - self._walkers.keys()):
            hooks = partial(_solve, self.stages), partial(_reweight, self.stages)
            self._walkers[number] = CompiledWalker(self.compiled, *hooks)
        return run_tasks(
            lambda k: work(self._walkers[items[k][0]], *items[k][1]),
            len(items),
            threads=self.threads,
            cancel=self.compiled.stop,
            deadline=self.deadline,
            tick=self.tick,
        )

    def bound(self) -> float:
        """The first lane's, once it has had work. That is one small program, which is not worth a thread."""
        return self._walkers[0].bound() if self._cluster is None else self.each(CompiledWalker.bound)[0]

    def commit(self, select: bool) -> None:
        for walker in self._walkers.values():
            walker.commit(select)
        if additions := [each for k in sorted(self._reports) for each in self._reports[k].uncommitted]:
            self._change((additions, select))
            self._reports = {k: report._replace(uncommitted=[]) for k, report in self._reports.items()}

    def decide(
        self,
        stage: int,
        nodes: Ints,
        states: Floats,
        outcomes: Floats,
        whole: bool = False,
        warm: bool = False,
        relaxed: bool = False,
    ) -> Decided:
        """With `whole`, also each solution and its duals. With `warm`, ties may be broken in any way.

        A stage with integers has no duals, unless it is `relaxed`.
        """
        policy_stage, spans = self.stages[stage], self._spans(len(nodes), len(nodes) * self.stages[stage].stage.size)
        states, outcomes = np.ascontiguousarray(states), np.ascontiguousarray(outcomes)

        inputs = [(stage, nodes[span], states[span], outcomes[span], warm, whole, relaxed) for span in spans]
        found = Decided(*map(np.concatenate, zip(*self.each(CompiledWalker.decide, inputs), strict=True)))
        row_scale = np.nan if policy_stage.stage.lp.integer.any() and not relaxed else policy_stage.row_scale
        return found._replace(x=found.x * policy_stage.column_scale, duals=found.duals * row_scale) if whole else found

    def look_ahead(self, stage: int, nodes: Ints, states: Floats, children: int, learn: bool) -> Floats:
        """The value of each node's children, of which there are so many in all; or the cuts that it gains from them."""
        spans = self._spans(len(nodes), children * self.stages[stage + 1].stage.size)
        return np.concatenate(
            self.each(CompiledWalker.look_ahead, [(stage, nodes[s], states[s], learn) for s in spans])
        )

    @staticmethod
    def _spans(count: int, work: int) -> list[slice]:
        lanes = max(min(2 * math.isqrt(work // (4 * _LANE_WORK)), count, _MOST_LANES), 1)
        return [slice(count * k // lanes, count * (k + 1) // lanes) for k in range(lanes)]
