"""What decision rules are worth: exactly on a tree, along paths, and by a bound from inner points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stochcore._policy.rules import Decider, InnerRules
from stochcore._problem.nodes import StageNodes
from stochcore._recourse.graph_solver import Decided, GraphSolver
from stochcore._types import Floats, Ints
from stochcore.risk import Measure
from stochcore.risk._measures import risk_of

MOST_INNER_STATES = 8


class Reached(NamedTuple):
    """Nodes of one stage, each with an outgoing state."""

    nodes: Ints
    states: Floats


def root(decider: Decider) -> Decided:
    return decider.decide(
        0, np.zeros(1, np.int32), np.empty((1, 0)), decider.graph.nodes_by_stage[0].outcomes, whole=True
    )


def _expand(decider: Decider, stage: int, reached: Reached, warm: bool = False) -> tuple[Decided, Ints, Ints]:
    """The decisions of all children, in the next stage; whose each one is; and its place in that stage's level."""
    stage_nodes = decider.graph.nodes_by_stage[stage + 1]
    owner, places = stage_nodes.children(reached.nodes)
    outcomes = stage_nodes.child[places]
    return (
        decider.decide(
            stage + 1, stage_nodes.node_of[outcomes], reached.states[owner], stage_nodes.outcomes[outcomes], warm=warm
        ),
        owner,
        places,
    )


def _risks(measure: Measure | None, stage_nodes: StageNodes, costs: Floats, owner: Ints, places: Ints) -> Floats:
    probabilities = stage_nodes.chance[places]
    if measure is None:
        return np.bincount(owner, np.where(np.isinf(costs), 1, probabilities) * costs).astype(float)
    ends = np.flatnonzero(np.diff(owner)) + 1
    return np.array(
        [risk_of(measure, *part) for part in zip(np.split(costs, ends), np.split(probabilities, ends), strict=True)]
        if len(owner)
        else []
    )


def unfold(decider: Decider) -> tuple[float, list[Reached]]:
    """The rules' exact value, and all that they reach. Branches that meet in a node and state are followed once."""
    graph, first = decider.graph, root(decider)
    if not math.isfinite(first.costs[0]):
        return math.inf, []
    reached, steps = [Reached(np.zeros(1, np.int32), first.states)], []
    for stage, stage_nodes in enumerate(graph.nodes_by_stage[1:]):
        found, owner, places = _expand(decider, stage, reached[-1])
        alive = np.isfinite(found.costs)
        keys = np.column_stack([stage_nodes.node_of[stage_nodes.child[places]], found.states + 0.0])[alive]
        _, firsts, following = np.unique(
            keys.view(f"V{keys.itemsize * keys.shape[1]}")[:, 0], return_index=True, return_inverse=True
        )
        order = np.argsort(firsts)  # siblings stay together, and so do their bases
        reached.append(Reached(keys[firsts[order], 0].astype(np.int32), keys[firsts[order], 1:]))
        steps.append((found.costs, alive, np.argsort(order)[following], owner, places))
    values = np.zeros(len(reached[-1].nodes))
    for stage, (costs, alive, following, owner, places) in reversed(list(enumerate(steps, 1))):
        costs[alive] += values[following]
        values = _risks(graph.program.measure(stage), graph.nodes_by_stage[stage], costs, owner, places)
    return float(first.costs[0] + values[0]), reached[:-1]


class Step(NamedTuple):
    """One stage along some paths. `rows` are those that have come this far, and `weights` their discounts."""

    stage: int
    rows: Ints
    weights: Floats
    nodes: Ints
    incoming: Floats
    found: Decided


def follow(decider: Decider, paths: Floats, visited: Ints, whole: bool = False) -> Iterator[Step]:
    """Decide along paths, with their Markov states. A path is left at a stage that has no decision."""
    graph, drivers, chain = decider.graph, decider.graph.staging.drivers(paths), decider.graph.chain
    rows, weights, incoming = np.arange(len(paths)), np.ones(len(paths)), np.empty((len(paths), 0))
    for stage, (subproblem, stage_nodes) in enumerate(
        zip(graph.staging.subproblems, graph.nodes_by_stage, strict=True)
    ):
        nodes = stage_nodes.locate(visited[rows, stage], drivers[np.ix_(rows, subproblem.memory)])
        if stage:
            found = decider.decide(stage, nodes, incoming, drivers[np.ix_(rows, subproblem.inputs)], whole)
        else:
            found = Decided._make(part.repeat(len(rows), axis=0) for part in root(decider))
        if stage and not chain.normalized:
            mass = math.prod(table.probabilities.sum() for table in chain.noise.distributions[stage].tables)
            weights = weights * mass * chain.transitions[stage].sum(axis=1)[visited[rows, stage - 1]]
        yield Step(stage, rows, weights, nodes, incoming, found)
        alive = np.isfinite(found.costs)
        rows, weights, incoming = rows[alive], weights[alive], found.states[alive]


def path_costs(decider: Decider, paths: Floats, visited: Ints) -> Floats:
    totals = np.zeros(len(paths))
    for step in follow(decider, paths, visited):
        totals[step.rows] += np.where(
            np.isinf(step.found.costs), np.inf, step.weights * step.found.costs.clip(max=1e300)
        )
    return totals


def control_variate_costs(decider: Decider, paths: Floats, visited: Ints) -> tuple[Floats, list[Reached], Floats]:
    """For paths of the layers' own process, numbers with the same mean as `path_costs` and far less spread.

    A path's cost is the root's value plus, at each stage, the value of the next less what the cuts foresaw for it. Each
    of those values is replaced by its mean over all children, which leaves only the cuts' errors. Also returns, for
    each stage, where those errors were largest; and each path's own cost, with its last stage's as the cuts foresaw it.
    """
    totals, nodes_by_stage, worst, plain = np.zeros(len(paths)), decider.graph.nodes_by_stage, [], np.zeros(len(paths))
    for stage, rows, weights, nodes, _, found in itertools.islice(
        follow(decider, paths, visited), len(nodes_by_stage) - 1
    ):
        alive = np.isfinite(found.costs)
        totals[rows[~alive]] = np.inf
        plain[rows[alive]] += weights[alive] * (found.costs if stage + 2 < len(nodes_by_stage) else found.values)[alive]
        chosen = np.flatnonzero(alive)[: None if stage else 1]
        children = int(np.diff(nodes_by_stage[stage + 1].child_start)[nodes[chosen]].sum())
        ahead = decider.solver.look_ahead(stage, nodes[chosen], found.states[chosen], children, learn=False)
        errors = ahead - (found.values[alive] - found.costs[alive])
        totals[rows[alive]] += np.where(np.isinf(errors), 1, weights[alive]) * errors + (
            0 if stage else found.values[alive]
        )
        chosen = chosen[np.argsort(-errors[: len(chosen)], kind="stable")[: len(paths) // 8 + 1]]
        worst.append(Reached(nodes[chosen], found.states[chosen]))
    return totals, worst, plain


def inner_rules(decider: Decider, trained: GraphSolver, most_points: int) -> InnerRules:
    """Fill a decider's empty inner rules, from the last stage back.

    The points are the corners of the states' box, and the latest at which cuts were made.
    """
    graph, rules = decider.graph, decider.rules
    assert isinstance(rules, InnerRules)
    for stage in reversed(range(len(graph.nodes_by_stage) - 1)):
        owners, table = trained.compiled.contents(stage, "points")
        seen, count = table[:, 1:], graph.nodes_by_stage[stage].nodes
        age = np.arange(len(owners)) - owners.searchsorted(owners, "right")
        bounds, low, high = (
            graph.staging.subproblems[stage].state_bounds,
            seen.min(0, initial=np.inf),
            seen.max(0, initial=-np.inf),
        )
        box = np.where(np.isfinite(bounds), bounds, [2 * low - high, 2 * high - low] if len(seen) else 0.0)
        latest = seen[np.argsort(-age, kind="stable")[:most_points]]
        points = np.unique(np.vstack([np.array(list(itertools.product(*box.T))), latest]), axis=0)
        reached = Reached(np.arange(count, dtype=np.int32).repeat(len(points)), np.tile(points, (count, 1)))
        found, owner, places = _expand(decider, stage, reached, warm=True)
        values = _risks(graph.program.measure(stage + 1), graph.nodes_by_stage[stage + 1], found.values, owner, places)
        rules.points[stage], rules.values[stage] = points, values.reshape(count, len(points))
    return rules
