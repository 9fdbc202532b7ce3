"""The cuts of one finite multistage problem, and the passes that make them."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from stochcore._policy.rules import CutRules
from stochcore._policy.valuation import Reached
from stochcore._prepare.floors import stage_floors
from stochcore._problem.program import Program
from stochcore._recourse.graph_solver import Cuts, GraphSolver, Infeasibility
from stochcore._recourse.policy_graph import PolicyGraph
from stochcore._types import Floats, Ints
from stochcore.kernels._stage_data import Successors
from stochcore.methods._multistage.cut_families import cut_families
from stochcore.methods._run import Run

_FURTHEST_FLOOR = 2.0**12  # typical costs a stage; a floor far below the cost-to-go would only cost digits


class NoFeasiblePolicy(Exception):
    """The cuts leave the root infeasible. This holds the latest stage that was found infeasible, and its graph."""

    def __init__(self, graph: PolicyGraph, cause: Infeasibility) -> None:
        self.graph, self.cause = graph, cause


def cost_to_go_floors(program: Program) -> Floats:
    """For each stage, a lower bound on its cost-to-go that is at most 0, or else minus infinity."""
    floors = np.append(stage_floors(program).clip(max=0)[:0:-1].cumsum()[::-1], 0.0)
    is_near = floors >= -_FURTHEST_FLOOR * program.stages * program.typical_cost
    return np.where(is_near & ((floors == 0) | program.process.normalized), floors, -np.inf)


def floor_cuts(graph: PolicyGraph, floors: Floats) -> list[Cuts]:
    """A flat cut for each node and group. It keeps a stage from counting on gains that no later stage can bring."""
    found = []
    for stage, nodes, floor in zip(graph.stages, graph.nodes_by_stage, floors.tolist(), strict=True):
        models = np.arange(nodes.nodes * (stage.groups + 1) * (floor > -math.inf), dtype=np.int32)
        models = models[models % (stage.groups + 1) < stage.groups]
        cuts = np.zeros((len(models), len(stage.subproblem.state) + 1))
        cuts[:, 0] = floor
        found.append((models, cuts))
    return found


class Trainer:
    """Trains a graph, starting from `cuts`. `lower` is a bound on its optimum."""

    def __init__(self, run: Run, graph: PolicyGraph, cuts: list[Cuts], select: bool, lagrangian_steps: int) -> None:
        self.graph, self._select, self.lower = graph, select, -math.inf
        self.solver = GraphSolver(graph, cuts, cluster=run.cluster).work_with(run.threads, run.deadline, run.tick)
        self._families = cut_families(graph, self.solver, select, lagrangian_steps)

    def begin(self) -> None:
        """Make the cuts that it takes to have a lower bound."""
        self._take(self.solver.bound(first=True))

    def forward_and_backward(self, uniforms: Floats) -> None:
        """Make a forward and backward pass for each row, as `GraphSolver.forward_and_backward` says."""
        self.solver.forward_and_backward(uniforms)
        self._update_bound()
        if len(self._families) > 1:  # those passes followed the relaxation, and made Benders cuts alone
            self.improve(self._forward_with_integers(uniforms))

    def improve(self, reached: list[Reached]) -> int:
        """Make cuts at all that a policy has reached, from the last stage back. Returns how many."""
        added = 0
        for stage, (nodes, states) in reversed(list(enumerate(reached))):
            added += sum(family.add(stage, nodes, states) for family in self._families)
        self._update_bound()
        return added

    def rules(self) -> CutRules:
        return CutRules.of(self.solver, self.graph)

    def counts(self) -> Counter[str]:
        totals = self.solver.counts()
        for family in self._families:
            totals.update(family.counters)
        return totals

    def _forward_with_integers(self, uniforms: Floats) -> list[Reached]:
        reached = list[Reached]()
        outcomes, states = np.zeros(len(uniforms), np.int64), np.empty((len(uniforms), 0))
        for stage, own in enumerate(self.graph.nodes_by_stage[:-1]):
            nodes = own.node_of[outcomes]
            found = self.solver.decide(stage, nodes, states, own.outcomes[outcomes], warm=True)
            alive = np.isfinite(found.values)
            nodes, states, uniforms = nodes[alive], found.states[alive], uniforms[alive]
            distinct = np.unique(np.column_stack([nodes, states]), axis=0)
            reached.append(Reached(distinct[:, 0].astype(np.int32), np.ascontiguousarray(distinct[:, 1:])))
            outcomes = _picked(own.successors, nodes, uniforms[:, stage])
        return reached

    def _update_bound(self) -> None:
        self.solver.commit(self._select)
        self._take(self.solver.bound())

    def _take(self, bound: float) -> None:
        self.solver.commit(self._select)
        if bound == math.inf:
            latest = max(self.solver.infeasibilities(), key=lambda cause: cause[0], default=(0, 0, np.empty(0)))
            raise NoFeasiblePolicy(self.graph, latest)
        self.lower = max(self.lower, bound + self.graph.program.core.offset)


def _picked(successors: Successors, nodes: Ints, uniforms: Floats) -> Ints:
    """An outcome after each node: by probability, or evenly for a number from 1 to 2."""
    first, end = successors.start[nodes], successors.start[nodes + 1]
    sums, (evenly, within) = np.append(0, successors.probability.cumsum()), np.divmod(uniforms, 1)
    edges = sums.searchsorted(sums[first] + within * (sums[end] - sums[first]), "right") - 1
    edges = np.where(evenly, first + (within * (end - first)).astype(np.int64), edges)
    return successors.outcome[edges.clip(first, end - 1)]
