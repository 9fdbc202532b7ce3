"""What decision rules are worth: exactly on a tree, along paths, and by a bound from inner points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stochcore._policy.rules import Decider, InnerRules
from stochcore._recourse.graph_solver import Decided, GraphSolver
from stochcore._types import Floats, Ints
from stochcore.risk import Measure
from stochcore.risk._measures import risk_of

MOST_INNER_STATES = 8
"""Numbers in the state, for an inner approximation. It starts from the corners of a box, which double with each."""

_PATHS_FOR_A_WORST_STATE = 8  # one state in so many paths is handed to training: more cuts, or a quicker evaluation


class Reached(NamedTuple):
    """Nodes of one stage, each with an outgoing state."""

    nodes: Ints
    states: Floats


class _Edges(NamedTuple):
    """All the edges that leave some nodes."""

    owner: Ints  # which of the nodes each one leaves
    probabilities: Floats

    def risks(self, measure: Measure | None, costs: Floats) -> Floats:
        """For each of the nodes, the measure of its successors' costs. An infeasible one counts at any probability."""
        if measure is None:
            return np.bincount(self.owner, np.where(np.isinf(costs), 1, self.probabilities) * costs).astype(float)
        ends = np.flatnonzero(np.diff(self.owner)) + 1
        parts = zip(np.split(costs, ends), np.split(self.probabilities, ends), strict=True) if len(self.owner) else ()
        return np.array([risk_of(measure, *part) for part in parts])


def root(decider: Decider) -> Decided:
    """The first stage's decision, with its whole solution."""
    outcomes = decider.graph.nodes_by_stage[0].outcomes
    return decider.decide(0, np.zeros(1, np.int32), np.empty((1, 0)), outcomes, whole=True)


def _expand(decider: Decider, stage: int, reached: Reached, warm: bool = False) -> tuple[Decided, Ints, _Edges]:
    """The decisions of all the successors of some nodes, the nodes in which they are taken, and the edges to them."""
    successors = decider.graph.nodes_by_stage[stage].successors
    following, (owner, edges) = decider.graph.nodes_by_stage[successors.stage], successors.edges_of(reached.nodes)
    outcomes = successors.outcome[edges]
    nodes = following.node_of[outcomes]
    found = decider.decide(successors.stage, nodes, reached.states[owner], following.outcomes[outcomes], warm=warm)
    return found, nodes, _Edges(owner, successors.probability[edges])


def _merged(nodes: Ints, states: Floats) -> tuple[Reached, Ints]:
    """The distinct pairs of a node and a state, and which of them each pair is.

    They keep their order, so that siblings stay together and so do their bases.
    """
    keys = np.column_stack([nodes, states + 0.0])
    rows = keys.view(f"V{keys.itemsize * keys.shape[1]}")[:, 0]
    _, firsts, which = np.unique(rows, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return Reached(keys[firsts[order], 0].astype(np.int32), keys[firsts[order], 1:]), np.argsort(order)[which]


def unfold(decider: Decider) -> tuple[float, list[Reached]]:
    """The rules' exact value, and all that they reach. Branches that meet in a node and state are followed once."""
    program, first = decider.graph.program, root(decider)
    if not math.isfinite(first.costs[0]):
        return math.inf, []
    reached, steps = [Reached(np.zeros(1, np.int32), first.states)], []
    for stage in range(program.stages - 1):
        found, nodes, edges = _expand(decider, stage, reached[-1])
        alive = np.isfinite(found.costs)
        distinct, which = _merged(nodes[alive], found.states[alive])
        reached.append(distinct)
        steps.append((found.costs, edges, alive, which))
    values = np.zeros(len(reached[-1].nodes))
    for stage, (costs, edges, alive, which) in reversed(list(enumerate(steps, 1))):
        costs[alive] += values[which]
        values = edges.risks(program.measure(stage), costs)
    return float(first.costs[0] + values[0]), reached[:-1]


class PathStep(NamedTuple):
    """One stage along some paths. `rows` are those that have come this far, and `weights` their discounts."""

    stage: int
    rows: Ints
    weights: Floats
    nodes: Ints
    incoming: Floats
    found: Decided


def follow(decider: Decider, paths: Floats, visited: Ints, whole: bool = False) -> Iterator[PathStep]:
    """Decide along paths, whose Markov states are `visited`. A path is left at a stage that has no decision."""
    graph, drivers, chain = decider.graph, decider.graph.staging.drivers(paths), decider.graph.chain
    rows, weights, incoming = np.arange(len(paths)), np.ones(len(paths)), np.empty((len(paths), 0))
    for stage, subproblem in enumerate(graph.staging.subproblems):
        nodes = graph.nodes_by_stage[stage].locate(visited[rows, stage], drivers[np.ix_(rows, subproblem.memory)])
        if stage:
            found = decider.decide(stage, nodes, incoming, drivers[np.ix_(rows, subproblem.inputs)], whole)
        else:
            found = Decided._make(part.repeat(len(rows), axis=0) for part in root(decider))
        if stage and not chain.normalized:
            mass = math.prod(table.probabilities.sum() for table in chain.noise.distributions[stage].tables)
            weights = weights * mass * chain.transitions[stage].sum(axis=1)[visited[rows, stage - 1]]
        yield PathStep(stage, rows, weights, nodes, incoming, found)
        alive = np.isfinite(found.costs)
        rows, weights, incoming = rows[alive], weights[alive], found.states[alive]


def path_costs(decider: Decider, paths: Floats, visited: Ints) -> Floats:
    """Each path's total cost, which is infinite if some stage on it has no decision."""
    totals = np.zeros(len(paths))
    for step in follow(decider, paths, visited):
        costs = step.found.costs
        totals[step.rows] += np.where(np.isinf(costs), np.inf, step.weights * costs.clip(max=1e300))
    return totals


def control_variate_costs(decider: Decider, paths: Floats, visited: Ints) -> tuple[Floats, list[Reached], Floats]:
    """For paths of the graph's own process, numbers with the same mean as `path_costs` and far less spread.

    A path's cost is the root's value plus, at each stage, the value of the next less the cuts' cost-to-go. Each such
    value is replaced by its mean over all successors, which leaves only the cuts' errors. This also returns, for each
    stage, where those errors were largest; and each path's own cost, with the cuts' estimate for its last stage.
    """
    totals, plain, worst, last = np.zeros(len(paths)), np.zeros(len(paths)), [], len(decider.graph.stages) - 1
    for stage, rows, weights, nodes, _, found in itertools.islice(follow(decider, paths, visited), last):
        alive = np.isfinite(found.costs)
        totals[rows[~alive]] = np.inf
        plain[rows[alive]] += weights[alive] * (found.costs if stage + 1 < last else found.values)[alive]
        chosen = np.flatnonzero(alive)[: None if stage else 1]  # all paths share the root
        ahead = decider.solver.cost_to_go(stage, nodes[chosen], found.states[chosen])
        errors = ahead - (found.values[alive] - found.costs[alive])
        weighted = np.where(np.isinf(errors), 1, weights[alive]) * errors
        totals[rows[alive]] += weighted if stage else weighted + found.values[alive]
        by_error = np.argsort(-errors[: len(chosen)], kind="stable")
        chosen = chosen[by_error[: len(paths) // _PATHS_FOR_A_WORST_STATE + 1]]
        worst.append(Reached(nodes[chosen], found.states[chosen]))
    return totals, worst, plain


def inner_rules(decider: Decider, trained: GraphSolver, most_points: int) -> InnerRules:
    """Fill a decider's empty inner rules, from the last stage back."""
    graph, rules = decider.graph, decider.rules
    assert isinstance(rules, InnerRules)
    for stage in reversed(range(len(graph.stages) - 1)):
        points, count = _inner_points(trained, stage, most_points), graph.nodes_by_stage[stage].nodes
        reached = Reached(np.arange(count, dtype=np.int32).repeat(len(points)), np.tile(points, (count, 1)))
        found, _, edges = _expand(decider, stage, reached, warm=True)
        values = edges.risks(graph.program.measure(stage + 1), found.values)
        rules.points[stage], rules.values[stage] = points, values.reshape(count, len(points))
    return rules


def _inner_points(trained: GraphSolver, stage: int, most: int) -> Floats:
    """The corners of the states' box, and the latest states at which cuts were made.

    Where a state has no bound, the box reaches as far again as the visited states are apart.
    """
    owners, table = trained.compiled.contents(stage, "points")
    seen, bounds = table[:, 1:], trained.stages[stage].subproblem.state_bounds
    age = owners.searchsorted(owners, "right") - np.arange(len(owners))
    low, high = seen.min(0, initial=np.inf), seen.max(0, initial=-np.inf)
    box = np.where(np.isfinite(bounds), bounds, [2 * low - high, 2 * high - low] if len(seen) else 0.0)
    latest = seen[np.argsort(age, kind="stable")[:most]]
    return np.unique(np.vstack([np.array(list(itertools.product(*box.T))), latest]), axis=0)
