"""Lanes that walk the same layers and share their cuts."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from stochcore._recourse.layers import Layer
from stochcore._threads import run_tasks
from stochcore._types import Floats, Ints
from stochcore.kernels._passes import CompiledGraph, CompiledWalker
from stochcore.risk._measures import reweighted

T = TypeVar("T")
Cuts = tuple[Ints, Floats]
"""A stage's cuts: the model that each belongs to, and its intercept and slope."""

_MOST_LANES = 16
_LANE_WORK = 50_000  # programs times their size, below which another lane is not worth waking


class Decided(NamedTuple):
    """`values` include the future and `costs` do not. Both are infinite where there is no decision."""

    verdicts: Ints
    values: Floats
    costs: Floats
    states: Floats
    x: Floats
    duals: Floats


def _solve(layers: Sequence[Layer], stage: int, *arguments: object) -> tuple[int, float, Floats, Floats]:
    return layers[stage].solve_by_highs(*arguments)  # type: ignore[arg-type]


def _reweight(layers: Sequence[Layer], stage: int, costs: Floats, chances: Floats) -> Floats:
    measure = layers[stage].measure
    assert measure is not None
    return reweighted(measure, costs, chances)


class Team:
    """How work is dealt to lanes depends on the work alone. A team that has been cut off cannot be used again."""

    def __init__(
        self, layers: Sequence[Layer], cuts: Sequence[Cuts] = (), anchors: Sequence[Floats | None] = ()
    ) -> None:
        self.layers = layers
        self.graph = CompiledGraph([layer.kernel for layer in layers], anchors or [None] * len(layers))
        for stage, part in enumerate(cuts):
            self.graph.add(stage, *part)
        self.threads, self.deadline = 1, math.inf
        self.tick: Callable[[], None] | None = None
        self.walkers: list[CompiledWalker] = []

    def counts(self) -> Counter[str]:
        totals: Counter[str] = Counter()
        for walker in self.walkers:
            totals.update(walker.counts)
        return totals

    def cuts(self) -> list[Cuts]:
        """All that were ever made, in order of their models."""
        found = []
        for stage in range(len(self.layers)):
            kept, dropped = self.graph.contents(stage), self.graph.contents(stage, "dropped")
            models, cuts = np.append(kept[0], dropped[0]), np.vstack([kept[1], dropped[1]])
            order = np.argsort(models, kind="stable")
            found.append((models[order], cuts[order]))
        return found

    def each(self, lanes: int, work: Callable[[int, CompiledWalker], T]) -> list[T]:
        while len(self.walkers) < lanes:
            self.walkers.append(
                CompiledWalker(self.graph, partial(_solve, self.layers), partial(_reweight, self.layers))
            )
        return run_tasks(
            lambda k: work(k, self.walkers[k]),
            lanes,
            threads=self.threads,
            cancel=self.graph.stop,
            deadline=self.deadline,
            tick=self.tick,
        )

    def commit(self, select: bool) -> None:
        for walker in self.walkers:
            walker.commit(select)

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
        layer, spans = self.layers[stage], self._spans(len(nodes), len(nodes) * self.layers[stage].stage.size)
        states, outcomes = np.ascontiguousarray(states), np.ascontiguousarray(outcomes)

        def work(k: int, walker: CompiledWalker) -> tuple[Ints | Floats, ...]:
            return walker.decide(stage, nodes[spans[k]], states[spans[k]], outcomes[spans[k]], warm, whole, relaxed)

        found = Decided(*map(np.concatenate, zip(*self.each(len(spans), work), strict=True)))
        row_scale = np.nan if layer.stage.lp.integer.any() and not relaxed else layer.row_scale
        return found._replace(x=found.x * layer.column_scale, duals=found.duals * row_scale) if whole else found

    def look_ahead(self, stage: int, nodes: Ints, states: Floats, children: int, learn: bool) -> Floats:
        """The value of each node's children, of which there are so many in all; or the cuts that it gains from them."""
        spans = self._spans(len(nodes), children * self.layers[stage + 1].stage.size)
        return np.concatenate(
            self.each(len(spans), lambda k, walker: walker.look_ahead(stage, nodes[spans[k]], states[spans[k]], learn))
        )

    @staticmethod
    def _spans(count: int, work: int) -> list[slice]:
        lanes = max(min(2 * math.isqrt(work // (4 * _LANE_WORK)), count, _MOST_LANES), 1)
        return [slice(count * k // lanes, count * (k + 1) // lanes) for k in range(lanes)]
