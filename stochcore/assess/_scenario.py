"""What is decided in one scenario, and at what prices."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError, NotApplicableError
from stochcore._prepare import checked_decision, prepare
from stochcore._problem.extensive import extensive_form, extensive_obstacle
from stochcore._problem.linear import LinearProgram
from stochcore._problem.names import Values, flattened, groups_of, values_by_name
from stochcore._problem.problem import Decision, Problem, declared_random_values, program_of, require_problem, sign_of
from stochcore._problem.program import Program, format_count
from stochcore._problem.requirements import Requirements
from stochcore._problem.result import Result
from stochcore._solvers import Accuracy, Solution, solve_once
from stochcore._types import Floats, Ints

_MOST_NUMBERED = 2**62  # scenarios, so that their numbers fit in 64-bit integers


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """The best recourse to a first-stage decision along one scenario.

    Attributes:
        status: "optimal", or else "infeasible" or "unbounded", and then there are no variables or duals.
        objective: The sum of all stages' objectives in this scenario.
        probability: The scenario's; None if it was given by its values.
        random: The random values by name, for a problem that names them.
        variables: Those of every stage, the first included.
        duals: For each constraint after the first stage, how fast the objective grows with its right-hand side, given
            that the scenario has been reached. None with integer recourse.
    """

    status: Literal["optimal", "infeasible", "unbounded"]
    objective: float
    probability: float | None
    random: Values = field(repr=False)
    variables: Values | None = field(repr=False)
    duals: Values | None = field(repr=False)


def scenario(problem: Problem, x: Result | Decision, which: int | str | Mapping[str, ArrayLike]) -> Scenario:
    """The recourse decisions and duals in one scenario, after the first-stage decision or result `x`.

    `which` is a scenario's number from 0 or its name. With two stages it may be any values for the model's random
    arrays, by name. With more stages, each call solves the extensive form with the first stage fixed.
    """
    program = program_of(require_problem(problem))
    if isinstance(x, Result):
        if x.x is None:
            raise InputError(f"the result holds no decision; its status is {x.status!r}")
        x = x.x
    decision = checked_decision(problem, x)
    if isinstance(which, Mapping):
        number, probability, path = -1, None, _path_of(problem, which)
    else:
        number = _number_of(program, which)
        paths, probabilities = program.process.outcomes(number, number + 1)
        path, probability = paths[0], float(probabilities[0])
    whole, later = program.along(path), slice(int(program.row_starts[1]), program.core.rows)
    prepared = prepare(program, tighten=False)
    units, own = prepared.units, prepared.units.from_decision(decision)
    if program.stages <= 2:
        solution = _after(prepared.along(path), prepared, own)
        columns, duals = solution.x, solution.row_duals
    else:
        solution, columns, duals = _in_tree(prepared, own, number)

    observed, sign = declared_random_values(problem), sign_of(problem)
    random = values_by_name(observed.groups, observed.at(path)) if observed else Values()
    found = Scenario(
        status=solution.status,
        objective=sign * solution.objective,
        probability=probability,
        random=random,
        variables=None,
        duals=None,
    )
    if solution.status != "optimal":
        return found
    columns, stages = units.decision(np.append(own, columns)), program.stage_names
    columns[len(decision) :] = whole.snapped(columns)[len(decision) :]
    row_groups = groups_of(program.row_names, stages[1:], later)
    return replace(
        found,
        objective=sign * whole.value(columns) + 0.0,
        variables=values_by_name(groups_of(program.column_names, stages, slice(None)), columns),
        duals=None
        if program.integer_recourse
        else values_by_name(row_groups, sign * duals * units.cost / units.row[later] + 0.0),
    )


def _after(lp: LinearProgram, program: Program, x: Floats) -> Solution:
    """Solve the rest of an LP whose first rows and columns are the program's first stage, with that fixed at x."""
    rows = slice(int(program.row_starts[1]), lp.rows)
    rest, used = lp.part(rows, slice(len(x), lp.columns)), lp.matrix[rows][:, : len(x)] @ x
    rest = replace(rest, row_lower=rest.row_lower - used, row_upper=rest.row_upper - used)
    return solve_once(rest, accuracy=Accuracy.GIVEN)


def _in_tree(program: Program, x: Floats, leaf: int) -> tuple[Solution, Floats, Floats]:
    """Solve the extensive form after x. Returns its solution, and the columns and duals on the path to a leaf.

    Each dual is divided by its node's probability, which makes it conditional on reaching the node.
    """
    if obstacle := Requirements().obstacle(program) or extensive_obstacle(program):
        raise NotApplicableError(f"scenario does not apply to these stages: {obstacle}. Simulate the result's policy.")
    tree = program.process.tree()
    if tree.probabilities[-1][leaf] == 0:
        raise NotApplicableError(
            f"{program.describe_scenario(leaf)} has probability 0, so no decisions are best for it"
        )
    solution = _after(extensive_form(program), program, x)
    nodes = [int(node[0]) for node in tree.ancestors(program.stages - 1, np.array([leaf]))]

    def along(values: Floats, starts: Ints) -> list[Floats]:
        widths = np.diff(starts)[1:]
        firsts = np.cumsum([0, *(widths * tree.nodes[1:])])[:-1] + widths * nodes[1:]
        return [values[first : first + width] for first, width in zip(firsts, widths, strict=True)]

    reached = [probabilities[node] for probabilities, node in zip(tree.probabilities[1:], nodes[1:], strict=True)]
    duals = [part / p for part, p in zip(along(solution.row_duals, program.row_starts), reached, strict=True)]
    return solution, np.concatenate(along(solution.x, program.column_starts)), np.concatenate(duals)


def _number_of(program: Program, which: object) -> int:
    names = program.process.names
    if isinstance(which, str):
        if which not in names:
            raise InputError(f"no scenario is named {which!r}{_checks.suggestion(which, names)}")
        return names.index(which)
    number = _checks.whole("a scenario's number", which, 0)
    if program.scenarios == math.inf or program.scenarios >= _MOST_NUMBERED:
        raise InputError("there are too many scenarios to number them; give one by its values, or take a sample")
    if number >= program.scenarios:
        raise InputError(f"there is no scenario {number}: the {format_count(program.scenarios)} are numbered from 0")
    return number


def _path_of(problem: Problem, values: Mapping[str, ArrayLike]) -> Floats:
    observed = declared_random_values(problem)
    if observed is None or problem.stages > 2:
        raise NotApplicableError("only a two-stage problem with named random values takes a scenario by its values")
    return observed.paths_for(flattened("random value", observed.groups, values)[None])[0]
