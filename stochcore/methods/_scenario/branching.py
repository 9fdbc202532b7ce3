"""Branch and bound on the first stage, with Lagrangian bounds (Carøe and Schultz 1999; Schultz 2011, 8.3.2)."""

from __future__ import annotations

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from stochcore._problem.magnitudes import typical
from stochcore._types import Floats
from stochcore.methods._big_m import cheapest, written_out
from stochcore.methods._extensive import mean_cost
from stochcore.methods._lshaped.start import mean_value_start
from stochcore.methods._run import Finished, Run
from stochcore.methods._scenario.bundle import Bundle, Step
from stochcore.methods._scenario.decisions import Decisions
from stochcore.methods._scenario.subproblems import Found, Subproblems
from stochcore.risk._measures import risk_of


class Node(NamedTuple):
    bound: float
    serial: int
    box: Floats
    prices: Floats
    weight: float


class Branching:
    def __init__(self, run: Run, steps: int) -> None:
        self._run, self._steps, self._decisions = run, steps, Decisions(run)
        self._written = written = written_out(run, mean_cost)
        self._first, self._decided = written.program.first_stage, run.program.first_stage.columns
        watched = np.append(np.arange(self._first.columns), [each.columns[0] for each in written.couplings]).astype(
            np.int64
        )
        self._parts = Subproblems(run, written.program, watched)
        self._bundle, self._serial, self._least_mean = Bundle(self._parts), itertools.count(), 0.0
        self._sizes, self._unit = np.ones(len(watched)), 1.0
        self._share = 1.0  # of each step that is taken
        counts = self._counts = {"nodes": 0, "dual_steps": 0}
        run.counters.append(lambda: counts)

    def solve(self) -> None:
        run, closed = self._run, math.inf
        heap = [self._root()]
        while heap:
            node = heapq.heappop(heap)
            rest = min(heap[0].bound if heap else math.inf, closed)
            bound, children = self._explore(node, rest) if node.bound < self._cutoff else (node.bound, [])
            closed = closed if children else min(closed, bound)
            for child in children:
                heapq.heappush(heap, child)
            lower = min(heap[0].bound if heap else math.inf, closed)
            if lower == math.inf == run.upper:
                self._decisions.infeasible()
            run.bound(min(lower, run.upper))
            run.end_iteration()

    @property
    def _cutoff(self) -> float:
        return self._run.upper - 0.99 * self._run.allowed_width(self._run.upper, self._run.x)

    def _root(self) -> Node:
        run, parts, first, threshold = self._run, self._parts, self._first, self._written.threshold
        box = np.where(first.integer, [np.ceil(parts.box[0] - 1e-9), np.floor(parts.box[1] + 1e-9)], parts.box)
        if threshold is not None:  # it is a quantile or the mean of the costs
            least, probabilities = cheapest(run), run.program.process.outcomes(0, int(run.program.scenarios))[1]
            box[0, threshold] = least[probabilities > 0].min() / self._written.unit if least.max() < math.inf else 0
            self._least_mean = risk_of(None, least, probabilities)
        parts.box = box
        found = parts.solve(np.zeros(parts.mass.shape))
        if found.costs.max() == math.inf:
            self._decisions.infeasible()
        if found.costs.min() == -math.inf:
            self._decisions.may_be_unbounded, start = True, mean_value_start(run)[0]
            self._decisions.consider(np.zeros(self._decided) if start is None else start, repair=True)
            run.message = "some scenario is unbounded by itself, so there is no Lagrangian bound; bound the first stage"
            raise Finished
        run.bound(parts.bound(found))
        for x in ([] if run.start is None else [run.start]) + [parts.weights @ found.first, found.first.max(axis=0)]:
            self._decisions.consider(x, repair=True)
        spreads = np.ptp(found.x, axis=0)
        sizes = np.where(spreads > 1e-7 * np.abs(found.x).max(axis=0), spreads, np.abs(found.x).max(axis=0))
        self._sizes = np.where(sizes > 0, sizes, typical(sizes))
        stake = run.upper - run.lower
        self._unit = stake if 0 < stake < math.inf else max(abs(run.lower) / 10, run.cost_unit)
        return Node(run.lower, next(self._serial), box, found.slopes, 1.0)

    def _explore(self, node: Node, rest: float) -> tuple[float, list[Node]]:
        """The node's bound, and its children unless it is closed. `rest` is a bound on all other nodes."""
        run, parts, written = self._run, self._parts, self._written
        self._counts["nodes"] += 1
        parts.box = box = node.box.copy()
        if written.threshold is not None and run.upper < math.inf:
            most = (run.upper - written.share * self._least_mean) / self._first.cost[written.threshold]
            box[1, written.threshold] = max(min(box[1, written.threshold], most), box[0, written.threshold])
        if (box[0] == box[1])[: self._decided].all():
            center = parts.solve(node.prices * 0)
            return (
                math.inf if center.costs.max() == math.inf else max(self._decisions.consider(box[0]), run.upper)
            ), []
        center, step, weight = self._ascend(node, rest)
        bound = max(parts.bound(center), node.bound)
        if bound >= self._cutoff:
            return bound, []
        x, probabilities = (step.x, step.probabilities) if step else (center.x, parts.weights)
        x = x[:, : self._first.columns].clip(*box)
        self._try_heuristics(x, probabilities)
        if bound >= self._cutoff:
            return bound, []
        halves = self._halves(box, x, probabilities) or self._halves(box, center.first.clip(*box), parts.weights)
        return bound, [Node(bound, next(self._serial), half, center.slopes, weight) for half in halves]

    def _ascend(self, node: Node, rest: float) -> tuple[Found, Step | None, float]:
        run, parts, weight, step = self._run, self._parts, node.weight, None
        center = parts.solve(node.prices)
        self._bundle.add(center)
        value, first = parts.bound(center), node.serial == 0
        for turn in range(self._steps * (5 if first else 1)):
            if value >= self._cutoff:
                break
            run.bound(min(value, rest, run.upper))
            step = self._bundle.step(center, self._sizes, self._unit, weight, turn + 1) or step
            gap, width = min(run.upper - value, self._unit), run.allowed_width(value, run.x)
            if step is None or step.gain <= max(gap / (200 if first else 30), width / 100):
                break
            self._counts["dual_steps"] += 1
            found = parts.solve(center.slopes + self._share * (step.prices - center.slopes))
            self._bundle.add(found)
            if found.costs.min() == -math.inf:
                self._look_far(found.slopes, center)
                continue
            ratio = (parts.bound(found) - value) / (self._share * step.gain)
            if ratio > 0.05:
                center, value = found, parts.bound(found)
            weight = max(weight * (0.4 if ratio > 0.6 else 1.0 if ratio > -0.5 else 2.0), 1e-6)
            if first and turn & (turn + 1) == 0:
                self._try_heuristics(step.x[:, : self._first.columns], step.probabilities)
        return center, step, weight

    def _look_far(self, prices: Floats, center: Found) -> None:
        """Far-off solutions stand in for rays. They rule out nearly all such prices, and shorter steps do the rest."""
        parts, box, own = self._parts, self._parts.box, center.x[:, : self._first.columns]
        reach = 1000 * self._sizes[: self._first.columns]
        parts.box = np.array([np.maximum(box[0], own.min(axis=0) - reach), np.minimum(box[1], own.max(axis=0) + reach)])
        self._bundle.add(parts.solve(prices))
        parts.box, self._share = box, max(0.9 * self._share, 0.5)

    def _try_heuristics(self, x: Floats, probabilities: Floats) -> None:
        """The rounded average, the most frequent proposal, the one nearest the average, and each column's median."""
        distinct, kind = np.unique(x[:, : self._decided], axis=0, return_inverse=True)
        mean, order = probabilities @ x[:, : self._decided], np.argsort(x, axis=0)
        nearest = (((distinct - mean) / self._sizes[: self._decided]) ** 2).sum(axis=1).argmin()
        middle = np.take_along_axis(order, (probabilities[order].cumsum(axis=0) >= 0.5).argmax(axis=0)[None], axis=0)
        self._decisions.consider(mean, repair=self._run.x is None or self._counts["nodes"] % 8 == 1)
        for proposal in (
            distinct[np.bincount(kind, probabilities).argmax()],
            distinct[nearest],
            np.take_along_axis(x, middle, axis=0)[0],
        ):
            self._decisions.consider(proposal)

    def _halves(self, box: Floats, x: Floats, probabilities: Floats) -> list[Floats]:
        """Split the column on which the proposals differ most, at their mean. Integers come first."""
        mean, integer = probabilities @ x, self._first.integer
        spreads = probabilities @ np.abs(x - mean) / self._sizes[: len(mean)]
        spreads[spreads < 1e-8] = 0
        if not spreads.any():
            return []
        j = int((spreads * np.where(integer, 100, np.where(np.arange(len(mean)) < self._decided, 1, 0.2))).argmax())
        down, up = box.copy(), box.copy()
        down[1, j] = min(math.floor(mean[j]), box[1, j] - 1) if integer[j] else mean[j]
        up[0, j] = down[1, j] + integer[j]
        return [down, up]
