"""Strengthened and Lagrangian cuts, for stages with integers (Zou, Ahmed and Sun 2019).

A child is solved with its incoming state free within its bounds, at a price. Any price gives a valid cut. That of the
relaxation's duals gives the strengthened cut, and subgradient steps lead on to the Lagrangian one, which is tight
where the state is binary.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from stochcore._problem.linear import Kind, LinearProgram, Terms
from stochcore._problem.program import Stage
from stochcore._problem.staging import Plan
from stochcore._recourse.layers import Layer, Layers, extended
from stochcore._recourse.team import Team
from stochcore._types import Floats, Ints
from stochcore.kernels._resolver import OPTIMAL
from stochcore.risk._measures import reweighted

_MOST_CHILDREN = 2000  # at a time


def _with_free_state(plan: Plan, before: Plan) -> Plan:
    """The state becomes more columns, whose prices are more components."""
    stage, (lp, count) = plan.stage, (plan.stage.lp, len(before.state))
    whole = LinearProgram(
        np.append(lp.cost, np.zeros(count)),
        sparse.hstack([lp.matrix, stage.technology], format="csr"),
        np.append(lp.column_lower, before.state_bounds[0]),
        np.append(lp.column_upper, before.state_bounds[1]),
        lp.row_lower,
        lp.row_upper,
        np.append(lp.integer, before.state_integer),
    )
    prices = Terms.of([(Kind.COST, -1, lp.columns + k, len(plan.inputs) + k, -1.0) for k in range(count)])
    terms = Terms.joined(
        [stage.terms, replace(stage.technology_terms, column=stage.technology_terms.column + lp.columns), prices]
    )
    return replace(plan, stage=Stage(whole, terms, whole.matrix[:, :0], Terms.of([])))


class Lagrangian:
    def __init__(self, layers: Layers, team: Team, steps: int) -> None:
        self._layers, self._team, self._steps = layers, team, steps
        self._free: dict[int, Layer] = {}
        self.counters = {"lagrangian_cuts": 0, "lagrangian_solves": 0}

    def improve(self, stage: int, nodes: Ints, states: Floats) -> int:
        """Give some nodes the cuts that they lack at outgoing states where the relaxation is feasible and has cuts."""
        layers, team, level = self._layers, self._team, self._layers.levels[stage + 1]
        count = max(int(np.diff(level.child_start)[nodes].cumsum().searchsorted(_MOST_CHILDREN)), 1)
        picked = np.unique(np.linspace(0, len(nodes) - 1, count).astype(int)) if len(nodes) else nodes
        nodes, states = nodes[picked], states[picked]
        owner, places = level.children(nodes)
        below, incoming, outcomes = (
            level.node_of[level.child[places]],
            states[owner],
            level.outcomes[level.child[places]],
        )
        relaxed = team.decide(stage + 1, below, incoming, outcomes, whole=True, warm=True, relaxed=True)
        exact = team.decide(stage + 1, below, incoming, outcomes, warm=True).values
        own = layers.layers[stage + 1].stage
        prices, terms = -relaxed.duals @ own.technology, own.technology_terms
        np.add.at(
            prices.T, terms.column, -(relaxed.duals[:, terms.row] * outcomes[:, terms.component] * terms.weight).T
        )
        values = self._ascend(stage + 1, below, incoming, outcomes, prices, relaxed.values, exact)

        plan, measure, added = layers.staging.plans[stage], layers.program.measure(stage + 1), 0
        binary = (plan.state_integer & (plan.state_bounds[0] >= 0) & (plan.state_bounds[1] <= 1)).all()
        models, cuts = team.graph.contents(stage)
        for k, (node, state) in enumerate(zip(nodes.tolist(), states, strict=True)):
            span = slice(*owner.searchsorted([k, k + 1]))
            chances, model = level.chance[places[span]], 2 * node
            if np.isinf(values[span]).any():
                continue
            if binary and np.isinf(exact[span]).any():  # at least one binary has to change
                value, slope, model = 1.0, 2 * state - 1, model + 1
            else:
                chances = chances if measure is None else reweighted(measure, values[span], chances)
                value, slope = float(chances @ values[span]), chances @ prices[span]
            height = (cuts[models == model] @ np.append(1, state)).max(initial=-math.inf)
            if value > height + 1e-9 * (abs(value) + np.abs(slope) @ np.abs(state)):
                team.add(stage, np.array([model], np.int32), np.append(value - slope @ state, slope)[None])
                added += 1
        self.counters["lagrangian_cuts"] += added
        return added

    def _ascend(
        self, stage: int, nodes: Ints, states: Floats, outcomes: Floats, best: Floats, values: Floats, exact: Floats
    ) -> Floats:
        """Polyak's steps toward the exact values. Returns the best values, and leaves their prices in `best`."""
        team, values, prices, lengths = self._free_team(stage), values.copy(), best.copy(), np.ones(len(nodes))
        first = self._layers.layers[stage].plan.stage.lp.columns
        bounds = self._layers.staging.plans[stage - 1].state_bounds
        ranges = np.where(
            np.isfinite(bounds).all(axis=0), bounds[1] - bounds[0], 1 + np.abs(states).max(axis=0, initial=0)
        ).clip(1e-9)
        goals = np.where(np.isinf(exact), values + np.abs(values) + 1, exact)
        rows = np.flatnonzero(np.isfinite(values) & (goals > values))
        for _ in range(self._steps + 1):
            if not len(rows):
                break
            found = team.decide(0, nodes[rows], states[rows, :0], np.hstack([outcomes[rows], prices[rows]]), True, True)
            self.counters["lagrangian_solves"] += len(rows)
            now = np.where(found.verdicts == OPTIMAL, found.values + (prices[rows] * states[rows]).sum(axis=1), -np.inf)
            better = now > values[rows]
            values[rows[better]], best[rows[better]] = now[better], prices[rows[better]]
            lengths[rows[~better]] *= 0.8
            lost, slopes = np.isinf(now), (states[rows] - found.x[:, first : first + states.shape[1]]) / ranges
            sizes = np.where(lost, 0, lengths[rows] * (goals[rows] - now)) / (slopes**2).sum(axis=1).clip(1e-12)
            prices[rows] = np.where(
                lost[:, None], (prices[rows] + best[rows]) / 2, prices[rows] + 1.5 * sizes[:, None] * slopes / ranges
            )
            rows = rows[
                (goals[rows] - values[rows] > 1e-8 * np.abs(goals[rows]))
                & (lost | (np.abs(slopes).max(axis=1, initial=0) > 1e-6))
            ]
        return values

    def _free_team(self, stage: int) -> Team:
        layers = self._layers
        if stage not in self._free:
            own, level, before = layers.layers[stage], layers.levels[stage], layers.staging.plans[stage - 1]
            plan = _with_free_state(own.plan, before)
            lp = extended(plan.stage.lp, own.stage.lp.cost[own.plan.stage.lp.columns :], -np.inf)
            level = replace(level, outcomes=np.pad(level.outcomes, ((0, 0), (0, len(before.state)))))
            following = layers.levels[stage + 1] if own.groups else None
            kin = np.arange(level.nodes)
            self._free[stage] = Layer(plan, lp, level, math.inf, groups=own.groups, following=following, kin=kin)
        team = Team([self._free[stage]], [self._team.graph.contents(stage)])
        team.threads, team.deadline, team.tick = self._team.threads, self._team.deadline, self._team.tick
        return team
