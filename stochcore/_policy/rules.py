"""Decision rules: each stage is solved against a model of its future, from below by cuts or from above by points."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from stochcore._cluster import Cluster
from stochcore._recourse.layers import Layer, Layers, extended
from stochcore._recourse.team import Cuts, Decided, Team
from stochcore._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class CutRules:
    """`anchors` holds a typical incoming state for each stage, whose basis every decision starts from; or None."""

    cuts: list[Cuts]
    anchors: list[Floats | None]

    @classmethod
    def of(cls, team: Team, layers: Layers) -> CutRules:
        anchors: list[Floats | None] = [None]
        for stage, level in enumerate(layers.levels[1:]):
            points = team.graph.contents(stage, "points")[1][-64:, 1:]
            anchors.append(np.median(points, axis=0) if len(points) and len(level.outcomes) > 2 * level.nodes else None)
        return cls(team.cuts(), anchors)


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

    layers: Layers
    rules: Rules
    threads: int = 1
    deadline: float = math.inf
    tick: Callable[[], None] | None = None
    cluster: Cluster | None = None  # for rules of cuts
    _teams: dict[tuple[int, int], Team] = field(default_factory=dict)

    def decide(
        self, stage: int, nodes: Ints, states: Floats, outcomes: Floats, whole: bool = False, warm: bool = False
    ) -> Decided:
        if isinstance(self.rules, CutRules) or stage == len(self.layers.layers) - 1:
            return self.team.decide(stage, nodes, states, outcomes, whole, warm)
        lp, order = self.layers.layers[stage].plan.stage.lp, np.argsort(nodes, kind="stable")
        parts = []
        for rows in np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1):
            team = self._inner_team(stage, int(nodes[rows[0]]) if len(rows) else 0)
            found = team.decide(0, np.zeros(len(rows), np.int32), states[rows], outcomes[rows], whole, warm)
            parts.append(found._replace(x=found.x[:, : lp.columns], duals=found.duals[:, : lp.rows]))
        return Decided(*(np.concatenate(arrays)[np.argsort(order)] for arrays in zip(*parts, strict=True)))

    @property
    def team(self) -> Team:
        if (-1, -1) not in self._teams:
            known = (self.rules.cuts, self.rules.anchors, self.cluster) if isinstance(self.rules, CutRules) else ()
            self._teams[-1, -1] = Team(self.layers, *known)
        return self._ready(self._teams[-1, -1])

    def counts(self) -> dict[str, int]:
        return {
            name: sum(team.counts()[name] for team in self._teams.values()) for name in ("resolved", "highs", "pivots")
        }

    def _ready(self, team: Team) -> Team:
        team.threads, team.deadline, team.tick = self.threads, self.deadline, self.tick
        return team

    def _inner_team(self, stage: int, node: int) -> Team:
        if (stage, node) not in self._teams:
            assert isinstance(self.rules, InnerRules)
            plan, values = self.layers.layers[stage].plan, self.rules.values[stage][node]
            points, lp = self.rules.points[stage][np.isfinite(values)], plan.stage.lp
            count = len(plan.state_columns)
            picks = sparse.csr_array((-np.ones(count), (np.arange(count), plan.state_columns)), (count + 1, lp.columns))
            rows = sparse.hstack([picks, sparse.csr_array(np.vstack([points.T, np.ones(len(points))]))])
            whole = extended(lp, values[np.isfinite(values)], 0.0, rows, (np.append(np.zeros(count), 1),) * 2)
            self._teams[stage, node] = Team([Layer(plan, whole, self.layers.levels[stage], self.layers.radius)])
        return self._ready(self._teams[stage, node])
