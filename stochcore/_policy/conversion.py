"""Converting decisions and decision rules between the prepared program's units and the user's."""

from __future__ import annotations

from stochcore._policy.rules import CutRules, InnerRules, Rules
from stochcore._recourse.graph_solver import Cuts, Decided
from stochcore._recourse.policy_graph import PolicyGraph


def converted(graph: PolicyGraph, rules: Rules, learned: list[Cuts], *, to_user: bool) -> tuple[Rules, list[Cuts]]:
    """Rules and learned cuts in the user's units, or else from those into the graph's.

    If `learned` is the rules' own list of cuts, it still is afterward.
    """
    power = 1.0 if to_user else -1.0
    cost = graph.program.units.cost**power
    states = [subproblem.state_units**power for subproblem in graph.staging.subproblems]

    def cuts(stages: list[Cuts]) -> list[Cuts]:
        found = []
        for (models, table), policy_stage, units in zip(stages, graph.stages, states, strict=True):
            # A feasibility cut bounds no cost, so the objective's unit does not apply to it.
            is_optimality = models % (policy_stage.groups + 1) < policy_stage.groups
            table = table * cost ** is_optimality[:, None]
            table[:, 1:] /= units
            found.append((models, table))
        return found

    new_learned = cuts(learned)
    if isinstance(rules, InnerRules):
        points = [own * units for own, units in zip(rules.points, states, strict=True)]
        return InnerRules(points, [values * cost for values in rules.values]), new_learned
    anchors = [None if anchor is None else anchor * states[t - 1] for t, anchor in enumerate(rules.anchors)]
    return CutRules(new_learned if rules.cuts is learned else cuts(rules.cuts), anchors), new_learned


def in_user_units(graph: PolicyGraph, stage: int, found: Decided) -> Decided:
    """A stage's solutions in the user's units, with only the program's own columns and rows."""
    program, units = graph.program, graph.program.units
    columns, rows = units.column[program.columns_of(stage)], units.row[program.rows_of(stage)]
    x, duals = found.x[:, : len(columns)], found.duals[:, : len(rows)]
    return found._replace(
        values=found.values * units.cost,
        costs=found.costs * units.cost,
        states=found.states * graph.staging.subproblems[stage].state_units,
        x=x * columns[: x.shape[1]],
        duals=duals * units.cost / rows[: duals.shape[1]],
    )
