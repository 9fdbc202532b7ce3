"""Why a problem is infeasible or unbounded."""

from dataclasses import replace

import numpy as np

from stochcore._errors import InputError
from stochcore._prepare import prepare
from stochcore._problem.extensive import extensive_form, extensive_size
from stochcore._problem.linear import Kind
from stochcore._problem.program import Program
from stochcore._problem.recession import recession_program
from stochcore._problem.sampling import Purpose, stream
from stochcore._problem.stage_dependence import Chain, Tree
from stochcore._recourse.recourse_solver import RecourseSolver
from stochcore._recourse.sweep import Sweep
from stochcore._solvers import solve_once
from stochcore._solvers.causes import descent_direction, listed, rows_in_conflict
from stochcore._types import Floats
from stochcore.methods._run import Run

# Higher limits explain more failures, and keep the user waiting for a status that is already known.
_MOST_INTEGER_SCENARIOS = 200  # that are tried one by one, each as a MIP
_LARGEST_CONE = 10**6  # rows, columns and entries of the extensive form in which a direction is looked for
_STAND_IN_PATHS = (200, 10, 1)  # ever fewer paths stand in for the scenarios, until that form is small enough

_FIRST_STAGE = "the first stage's own constraints cannot be met"


def explain_ending(run: Run, stated: Program) -> None:
    """Whatever the method, name the first stage's rows that conflict, or the variables that are unbounded."""
    if run.status is None and run.lower == -np.inf and run.x is not None and "unbounded" not in run.message:
        moving = running_off(run.program, run.deadline)
        run.note(f"the problem looks unbounded: {describe_direction(run.program, moving)}" if moving else "")
    if run.status not in ("infeasible", "unbounded"):
        return
    program = prepare(stated, tighten=False)
    if run.status == "infeasible":
        if (rows := rows_in_conflict(program.first_stage, run.deadline)) is not None:
            run.message = f"{_FIRST_STAGE}: {_conflict(program, rows.tolist())}"
        return
    moving = running_off(program, run.deadline)
    for j, sign in moving.items():
        ends = stated.core.column_upper if sign > 0 else stated.core.column_lower
        prepared_ends = program.core.column_upper if sign > 0 else program.core.column_lower
        if np.isfinite(ends[j]) and np.isinf(prepared_ends[j]):
            raise InputError(
                f"{program.column_names[j]} runs to its bound of {ends[j]:g}, which is too far beyond the rest of the "
                "problem for a solver to hold; make it smaller"
            )
    if moving:
        run.note(describe_direction(program, moving))


def _conflict(program: Program, rows: list[int]) -> str:
    """Name the rows in conflict, or if there are none, the variables whose own bounds conflict."""
    first = program.first_stage
    if rows:
        return f"the rows in conflict, given the variables' bounds, are {listed([program.row_names[i] for i in rows])}"
    lower = np.where(first.integer, np.ceil(first.column_lower), first.column_lower)
    names = [program.column_names[j] for j in np.flatnonzero(lower > first.column_upper).tolist()]
    return f"the bounds of {listed(names)} leave no value"


def running_off(program: Program, deadline: float) -> dict[int, float]:
    """The columns along which the cost falls without limit, each with the sign of its move; none if none are found.

    Where the scenarios are too many, a few stand in for them, so a direction is a hint and no proof.
    """
    cone = recession_program(replace(program, risk=(), limits=()), boxed=False)
    for count in _STAND_IN_PATHS:
        if cone.scenarios < np.inf and sum(extensive_size(cone)) <= _LARGEST_CONE:
            break
        paths = Chain.of(program.process).draw(count, stream(0, Purpose.SOLVE))[0]
        cone = replace(cone, process=_fan(paths, program.process.dimensions))
    direction = descent_direction(extensive_form(cone), deadline)
    if direction is None:
        return {}
    columns = np.arange(program.core.columns)
    copies = [np.tile(columns[program.columns_of(t)], int(nodes)) for t, nodes in enumerate(cone.process.nodes)]
    moves = np.flatnonzero(direction)
    return dict(zip(np.concatenate(copies)[moves].tolist(), np.sign(direction[moves]).tolist(), strict=True))


def _fan(paths: Floats, dimensions: list[int]) -> Tree:
    """The tree whose paths part after the first stage."""
    count, parts = len(paths), np.split(paths, np.cumsum(dimensions)[:-1], axis=1)
    parents = [np.zeros(1, np.int64), np.zeros(count, np.int64), *[np.arange(count)] * (len(parts) - 2)]
    probabilities = [np.ones(1), *[np.full(count, 1 / count)] * (len(parts) - 1)]
    return Tree(tuple(parents), tuple(probabilities), (parts[0][:1], *parts[1:]))


def describe_direction(program: Program, moving: dict[int, float]) -> str:
    names = [f"{program.column_names[j]} {'rises' if sign > 0 else 'falls'}" for j, sign in sorted(moving.items())]
    return f"the objective improves without limit as {listed(names)}"


def declare_infeasible(run: Run) -> None:
    """Set the status, and then look for the cause: the first stage, one scenario, or a conflict between them."""
    run.declare("infeasible", "no decision meets every scenario")
    program = run.program
    free = program.core.without_costs()
    program = replace(program, core=free, terms=program.terms[program.terms.kind != Kind.COST])
    if solve_once(program.first_stage, run.deadline).status == "infeasible":
        run.message = _FIRST_STAGE
        return
    if program.limits:
        run.message = "no decision meets the limits on risk together with the other constraints"
        return
    culprit = _culprit(run, replace(program, core=free.relaxed()))
    if culprit is None and free.integer.any():
        if program.scenarios > _MOST_INTEGER_SCENARIOS:
            return
        culprit = _culprit(run, program)
    if culprit is None:
        run.message = "each scenario can be met by itself, but no decision meets them all"
    else:
        run.message = f"{program.describe_scenario(culprit)} cannot be met, whatever the decision"


def _culprit(run: Run, program: Program) -> int | None:
    """A scenario that cannot be met even by a decision that is made for it alone, if there is one."""
    recourse = RecourseSolver(program.clairvoyant(), program.process, run.threads)
    found = Sweep(recourse, program.process, repeated=False).cuts(np.empty(0), run.deadline, run.tick).feasibility
    return None if found is None else int(found.scenarios[0])
