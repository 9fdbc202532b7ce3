"""Decision rules: each stage is solved against a model of its future, from below by cuts or from above by points."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from stochcore._cluster import Cluster
from stochcore._recourse.graph_solver import Cuts, Decided, GraphSolver
from stochcore._recourse.policy_graph import PolicyGraph, PolicyStage, extended
from stochcore._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class CutRules:
    """`anchors` holds a typical incoming state for each stage, whose basis every decision starts from; or None."""

    cuts: list[Cuts]
    anchors: list[Floats | None]

    @classmethod
    def of(cls, solver: GraphSolver, graph: PolicyGraph) -> CutRules:
        anchors: list[Floats | None] = [None]
        for stage, stage_nodes in enumerate(graph.nodes_by_stage[1:]):
            points = solver.compiled.contents(stage, "points")[1][-64:, 1:]
            anchors.append(
                np.median(points, axis=0) if len(points) and len(stage_nodes.outcomes) > 2 * stage_nodes.nodes else None
            )
        return cls(solver.cuts(), anchors)


@dataclass(frozen=True, eq=False)
class InnerRules:
    """For each stage but the last, some outgoing states, and for each node upper bounds on the future's cost there.

    The state has to be a convex combination of the points, and costs the same combination of the bounds (Philpott, de
    Matos and Finardi 2013). A bound is infinite where none is known.
    """

    points: list[Floats]
    values: list[Floats]


Rules = CutRules | InnerRules


@dataclass
class Decider:
    """Applies rules. Unless `warm`, a decision depends on nothing but its stage, node, state and outcome."""

    graph: PolicyGraph
    rules: Rules
    threads: int = 1
    deadline: float = math.inf
    tick: Callable[[], None] | None = None
    cluster: Cluster | None = None  # for rules of cuts
    _solvers: dict[tuple[int, int], GraphSolver] = field(default_factory=dict)

    def decide(
        self, stage: int, nodes: Ints, states: Floats, outcomes: Floats, whole: bool = False, warm: bool = False
    ) -> Decided:
        if isinstance(self.rules, CutRules) or stage == len(self.graph.stages) - 1:
            return self.solver.decide(stage, nodes, states, outcomes, whole, warm)
        lp, order = self.graph.stages[stage].subproblem.stage.lp, np.argsort(nodes, kind="stable")
        parts = []
        for rows in np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1):
            solver = self._inner_solver(stage, int(nodes[rows[0]]) if len(rows) else 0)
            found = solver.decide(0, np.zeros(len(rows), np.int32), states[rows], outcomes[rows], whole, warm)
            parts.append(found._replace(x=found.x[:, : lp.columns], duals=found.duals[:, : lp.rows]))
        return Decided(*(np.concatenate(arrays)[np.argsort(order)] for arrays in zip(*parts, strict=True)))

    @property
    def solver(self) -> GraphSolver:
        if (-1, -1) not in self._solvers:
            known = (self.rules.cuts, self.rules.anchors, self.cluster) if isinstance(self.rules, CutRules) else ()
            self._solvers[-1, -1] = GraphSolver(self.graph, *known)
        return self._ready(self._solvers[-1, -1])

    def counts(self) -> dict[str, int]:
        return {
            name: sum(solver.counts()[name] for solver in self._solvers.values())
            for name in ("resolved", "highs", "pivots")
        }

    def _ready(self, solver: GraphSolver) -> GraphSolver:
        solver.threads, solver.deadline, solver.tick = self.threads, self.deadline, self.tick
        return solver

    def _inner_solver(self, stage: int, node: int) -> GraphSolver:
        if (stage, node) not in self._solvers:
            assert isinstance(self.rules, InnerRules)
            subproblem, values = self.graph.stages[stage].subproblem, self.rules.values[stage][node]
            points, lp = self.rules.points[stage][np.isfinite(values)], subproblem.stage.lp
            count = len(subproblem.state_columns)
            picks = sparse.csr_array(
                (-np.ones(count), (np.arange(count), subproblem.state_columns)), (count + 1, lp.columns)
            )
            rows = sparse.hstack([picks, sparse.csr_array(np.vstack([points.T, np.ones(len(points))]))])
            whole = extended(lp, values[np.isfinite(values)], 0.0, rows, (np.append(np.zeros(count), 1),) * 2)
            self._solvers[stage, node] = GraphSolver(
                [PolicyStage(subproblem, whole, self.graph.nodes_by_stage[stage], self.graph.radius)]
            )
        return self._ready(self._solvers[stage, node])
