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
from stochcore._problem.program import StageProgram
from stochcore._problem.staging import Subproblem
from stochcore._recourse.graph_solver import GraphSolver
from stochcore._recourse.policy_graph import PolicyGraph, PolicyStage, extended
from stochcore._types import Floats, Ints
from stochcore.kernels._resolver import OPTIMAL
from stochcore.risk._measures import reweighted

_MOST_CHILDREN = 2000  # at a time


def _with_free_state(subproblem: Subproblem, before: Subproblem) -> Subproblem:
    """The state becomes more columns, whose prices are more components."""
    stage, (lp, count) = subproblem.stage, (subproblem.stage.lp, len(before.state))
    whole = LinearProgram(
        np.append(lp.cost, np.zeros(count)),
        sparse.hstack([lp.matrix, stage.technology], format="csr"),
        np.append(lp.column_lower, before.state_bounds[0]),
        np.append(lp.column_upper, before.state_bounds[1]),
        lp.row_lower,
        lp.row_upper,
        np.append(lp.integer, before.state_integer),
    )
    prices = Terms.of([(Kind.COST, -1, lp.columns + k, len(subproblem.inputs) + k, -1.0) for k in range(count)])
    terms = Terms.joined(
        [stage.terms, replace(stage.technology_terms, column=stage.technology_terms.column + lp.columns), prices]
    )
    return replace(subproblem, stage=StageProgram(whole, terms, whole.matrix[:, :0], Terms.of([])))


class Lagrangian:
    def __init__(self, graph: PolicyGraph, solver: GraphSolver, steps: int) -> None:
        self._graph, self._solver, self._steps = graph, solver, steps
        self._free: dict[int, PolicyStage] = {}
        self.counters = {"lagrangian_cuts": 0, "lagrangian_solves": 0}

    def improve(self, stage: int, nodes: Ints, states: Floats) -> int:
        """Give some nodes the cuts that they lack at outgoing states where the relaxation is feasible and has cuts."""
        graph, solver, stage_nodes = self._graph, self._solver, self._graph.nodes_by_stage[stage + 1]
        count = max(int(np.diff(stage_nodes.child_start)[nodes].cumsum().searchsorted(_MOST_CHILDREN)), 1)
        picked = np.unique(np.linspace(0, len(nodes) - 1, count).astype(int)) if len(nodes) else nodes
        nodes, states = nodes[picked], states[picked]
        owner, places = stage_nodes.children(nodes)
        below, incoming, outcomes = (
            stage_nodes.node_of[stage_nodes.child[places]],
            states[owner],
            stage_nodes.outcomes[stage_nodes.child[places]],
        )
        relaxed = solver.decide(stage + 1, below, incoming, outcomes, whole=True, warm=True, relaxed=True)
        exact = solver.decide(stage + 1, below, incoming, outcomes, warm=True).values
        own = graph.stages[stage + 1].stage
        prices, terms = -relaxed.duals @ own.technology, own.technology_terms
        np.add.at(
            prices.T, terms.column, -(relaxed.duals[:, terms.row] * outcomes[:, terms.component] * terms.weight).T
        )
        values = self._ascend(stage + 1, below, incoming, outcomes, prices, relaxed.values, exact)

        subproblem, measure, added = graph.staging.subproblems[stage], graph.program.measure(stage + 1), 0
        binary = (
            subproblem.state_integer & (subproblem.state_bounds[0] >= 0) & (subproblem.state_bounds[1] <= 1)
        ).all()
        models, cuts = solver.compiled.contents(stage)
        for k, (node, state) in enumerate(zip(nodes.tolist(), states, strict=True)):
            span = slice(*owner.searchsorted([k, k + 1]))
            probabilities, model = stage_nodes.chance[places[span]], 2 * node
            if np.isinf(values[span]).any():
                continue
            if binary and np.isinf(exact[span]).any():  # at least one binary has to change
                value, slope, model = 1.0, 2 * state - 1, model + 1
            else:
                probabilities = probabilities if measure is None else reweighted(measure, values[span], probabilities)
                value, slope = float(probabilities @ values[span]), probabilities @ prices[span]
            height = (cuts[models == model] @ np.append(1, state)).max(initial=-math.inf)
            if value > height + 1e-9 * (abs(value) + np.abs(slope) @ np.abs(state)):
                solver.add(stage, np.array([model], np.int32), np.append(value - slope @ state, slope)[None])
                added += 1
        self.counters["lagrangian_cuts"] += added
        return added

    def _ascend(
        self, stage: int, nodes: Ints, states: Floats, outcomes: Floats, best: Floats, values: Floats, exact: Floats
    ) -> Floats:
        """Polyak's steps toward the exact values. Returns the best values, and leaves their prices in `best`."""
        solver, values, prices, lengths = self._free_solver(stage), values.copy(), best.copy(), np.ones(len(nodes))
        first = self._graph.stages[stage].subproblem.stage.lp.columns
        bounds = self._graph.staging.subproblems[stage - 1].state_bounds
        ranges = np.where(
            np.isfinite(bounds).all(axis=0), bounds[1] - bounds[0], 1 + np.abs(states).max(axis=0, initial=0)
        ).clip(1e-9)
        goals = np.where(np.isinf(exact), values + np.abs(values) + 1, exact)
        rows = np.flatnonzero(np.isfinite(values) & (goals > values))
        for _ in range(self._steps + 1):
            if not len(rows):
                break
            found = solver.decide(
                0, nodes[rows], states[rows, :0], np.hstack([outcomes[rows], prices[rows]]), True, True
            )
            self.counters["lagrangian_solves"] += len(rows)
            now = np.where(found.statuses == OPTIMAL, found.values + (prices[rows] * states[rows]).sum(axis=1), -np.inf)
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

    def _free_solver(self, stage: int) -> GraphSolver:
        graph = self._graph
        if stage not in self._free:
            own, stage_nodes, before = (
                graph.stages[stage],
                graph.nodes_by_stage[stage],
                graph.staging.subproblems[stage - 1],
            )
            subproblem = _with_free_state(own.subproblem, before)
            lp = extended(subproblem.stage.lp, own.stage.lp.cost[own.subproblem.stage.lp.columns :], -np.inf)
            stage_nodes = replace(stage_nodes, outcomes=np.pad(stage_nodes.outcomes, ((0, 0), (0, len(before.state)))))
            following = graph.nodes_by_stage[stage + 1] if own.groups else None
            kin = np.arange(stage_nodes.nodes)
            self._free[stage] = PolicyStage(
                subproblem, lp, stage_nodes, math.inf, groups=own.groups, following=following, kin=kin
            )
        solver = GraphSolver([self._free[stage]], [self._solver.compiled.contents(stage)])
        solver.threads, solver.deadline, solver.tick = self._solver.threads, self._solver.deadline, self._solver.tick
        return solver
