"""Decision rules: a stage is solved against a model of its cost-to-go, from below by cuts or from above by points."""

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

_ANCHOR_POINTS = 64  # the latest visited states, whose median is the anchor: more are steadier, and fewer more recent
_OUTCOMES_A_NODE = 2  # with no more than this, finding a node's anchored basis costs more than it saves


@dataclass(frozen=True, eq=False)
class CutRules:
    """`anchors` holds a typical incoming state for each stage, whose basis every decision starts from; or None."""

    cuts: list[Cuts]
    anchors: list[Floats | None]

    @classmethod
    def of(cls, solver: GraphSolver, graph: PolicyGraph) -> CutRules:
        anchors: list[Floats | None] = [None]
        for before, nodes in enumerate(graph.nodes_by_stage[1:]):
            points = solver.compiled.contents(before, "points")[1][-_ANCHOR_POINTS:, 1:]
            pays = len(points) and len(nodes.outcomes) > _OUTCOMES_A_NODE * nodes.nodes
            anchors.append(np.median(points, axis=0) if pays else None)
        return cls(solver.cuts(), anchors)


@dataclass(frozen=True, eq=False)
class InnerRules:
    """For each stage but the last, some outgoing states, and for each node upper bounds on the cost-to-go there.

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
    _solver: GraphSolver | None = None
    _inner_solvers: dict[tuple[int, int], GraphSolver] = field(default_factory=dict)  # by stage and node

    def decide(
        self, stage: int, nodes: Ints, states: Floats, outcomes: Floats, whole: bool = False, warm: bool = False
    ) -> Decided:
        """The arguments and the result are those of `GraphSolver.decide`."""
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
        """The solver of the whole graph, with the rules' cuts if they have any."""
        if self._solver is None:
            known = (self.rules.cuts, self.rules.anchors, self.cluster) if isinstance(self.rules, CutRules) else ()
            self._solver = GraphSolver(self.graph, *known)
        return self._solver.work_with(self.threads, self.deadline, self.tick)

    def counts(self) -> dict[str, int]:
        every = [solver.counts() for solver in (self._solver, *self._inner_solvers.values()) if solver is not None]
        return {name: sum(counts[name] for counts in every) for name in ("resolved", "highs", "pivots")}

    def _inner_solver(self, stage: int, node: int) -> GraphSolver:
        """The solver of one node, whose program has a column for the weight of each point."""
        if (stage, node) not in self._inner_solvers:
            assert isinstance(self.rules, InnerRules)
            subproblem, values = self.graph.stages[stage].subproblem, self.rules.values[stage][node]
            points, lp = self.rules.points[stage][np.isfinite(values)], subproblem.stage.lp
            count = len(subproblem.state_columns)
            places = np.arange(count), subproblem.state_columns
            picks = sparse.csr_array((-np.ones(count), places), (count + 1, lp.columns))
            rows = sparse.hstack([picks, sparse.csr_array(np.vstack([points.T, np.ones(len(points))]))])
            sides = np.append(np.zeros(count), 1)
            whole = extended(lp, values[np.isfinite(values)], 0.0, rows, (sides, sides))
            alone = PolicyStage(subproblem, whole, self.graph.nodes_by_stage[stage], self.graph.radius)
            self._inner_solvers[stage, node] = GraphSolver([alone])
        return self._inner_solvers[stage, node].work_with(self.threads, self.deadline, self.tick)
