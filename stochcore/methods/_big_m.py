"""The big-M values that chance constraints and the excess probability need, one for each scenario."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from stochcore._errors import NotApplicableError
from stochcore._prepare.intervals import Intervals
from stochcore._prepare.tighten import implied_bounds
from stochcore._problem.linear import Kind, Terms
from stochcore._problem.magnitudes import typical
from stochcore._problem.neutral import Neutral, chance_sides, neutral
from stochcore._problem.program import Program, StageProgram
from stochcore._recourse.compiled import NONE
from stochcore._recourse.recourse_solver import RecourseSolver
from stochcore._recourse.sweep import Sweep
from stochcore._types import Floats, Ints
from stochcore.methods._run import Run
from stochcore.risk import Chance, CVaRLimit, ExcessProbability
from stochcore.risk._measures import risk_of

_LOOSE = 2.0**10  # a big-M this many times its row's side is worth tightening; a lower limit does that work more often
_MOST_PROBES = 2 * 10**6  # linear programs in search of better bounds on the decision; more give smaller big-Ms
# These margins keep round-off from cutting off a feasible decision. Wider ones give weaker relaxations.
_NO_PROBABILITY = 1e-9  # is taken off the probability of a quantile
_BOUND_MARGIN, _BIG_M_MARGIN = 1e-6, 1e-9  # relative


def written_out(run: Run, known_cost: Callable[[Run], float]) -> Neutral:
    """The run's program as the minimization of a mean, with its risk measure and limits written as columns and rows.

    `known_cost` gives the mean cost of some feasible decision. It is called only if a big-M needs it.
    """
    program = run.program
    if program.stages != 2:
        return Neutral(program, [])
    columns = _chance_violations(run)
    if isinstance(program.objective, ExcessProbability):
        columns.append(_excesses(run, program.objective, known_cost))
    return neutral(program, np.column_stack(columns).clip(0) * (1 + _BIG_M_MARGIN) if columns else None)


def _box_of(program: Program) -> Floats:
    return implied_bounds(Intervals.of_program(program))


def _relaxed(program: Program, box: Floats, kept: Ints) -> StageProgram:
    """A whole scenario's LP relaxation within a box. Rows that a limit lets it violate are left out, unless `kept`."""
    whole, soft = program.clairvoyant(), np.zeros(program.core.rows + 1, dtype=bool)
    for limit in program.limits:
        if not isinstance(limit, CVaRLimit):
            soft[program.rows_named(limit.constraints)] = True
    soft[kept] = False
    lp = whole.lp.relaxed().freed(soft[:-1])
    lower, upper = np.maximum(lp.column_lower, box[0]), np.minimum(lp.column_upper, box[1])
    for bounds, own, kind in ((lower, lp.column_lower, Kind.COLUMN_LOWER), (upper, lp.column_upper, Kind.COLUMN_UPPER)):
        random = whole.terms.of_kind(kind).column
        bounds[random] = own[random]
    lp = replace(lp, column_lower=lower, column_upper=upper)
    return replace(whole, lp=lp, terms=whole.terms[~soft[whole.terms.row]])


def _least(run: Run, cost: Floats, terms: Terms, box: Floats, kept: Ints = NONE) -> Floats:
    """In each relaxed scenario, the minimum of the objective that has this `cost` and these random `terms`."""
    stage, process = _relaxed(run.program, box, kept), run.program.process
    others = stage.terms[~np.isin(stage.terms.kind, (Kind.COST, Kind.OFFSET))]
    stage = replace(stage, lp=replace(stage.lp, cost=cost), terms=Terms.joined([others, terms]))
    recourse = RecourseSolver(stage, process, run.threads)
    return Sweep(recourse, process, repeated=False).costs(np.empty(0), run.deadline, run.tick)


def least_scenario_costs(run: Run) -> Floats:
    """A lower bound on each scenario's total cost."""
    program = run.program
    priced = program.terms.of_kind(Kind.COST, Kind.OFFSET)
    return program.core.offset + _least(run, program.core.cost, priced, _box_of(program))


def _chance_violations(run: Run) -> list[Floats]:
    """For each of the `chance_sides`, the most by which each scenario can violate it."""
    program, sides = run.program, chance_sides(run.program)
    if not sides:
        return []
    box = _box_of(program)
    found = [_violations(run, row, sign, box) for row, sign in sides]
    loose = [row for (row, _), (needs, most) in zip(sides, found, strict=True) if most.max() > _LOOSE * typical(needs)]
    if loose:
        box = _quantile_box(run, np.unique(loose), box)
        found = [_violations(run, row, sign, box) for row, sign in sides]
    for (row, _), (_, most) in zip(sides, found, strict=True):
        for scenario in np.flatnonzero(most == np.inf).tolist():
            raise NotApplicableError(
                f"the chance constraint needs a limit on how far {program.row_names[row]} can be violated, and there "
                f"is none in {program.describe_scenario(scenario)}; bound the variables in that row"
            )
    return [most for _, most in found]


def _limit_of(program: Program, row: int) -> Chance:
    """The chance constraint that holds this row."""
    limits = (each for each in program.limits if isinstance(each, Chance))
    return next(limit for limit in limits if row in program.rows_named(limit.constraints))


def _quantile(values: Floats, probabilities: Floats, probability: float) -> float:
    """A level that is reached in at least one scenario of any set that has this probability."""
    if probability <= _NO_PROBABILITY:
        return -np.inf
    order = np.argsort(values)
    return float(values[order[probabilities[order].cumsum().searchsorted(probability - _NO_PROBABILITY)]])


def _quantile_box(run: Run, rows: Ints, box: Floats) -> Floats:
    """The box, tightened for the first-stage columns of these rows, after Song, Luedtke and Küçükyavuz (2014).

    Meeting the rows in one scenario implies bounds on a column. A decision meets them in most scenarios, so it is
    within a quantile of those bounds.
    """
    program, box, probes = run.program, box.copy(), 0
    probabilities, random = program.process.outcomes(0, int(program.scenarios))[1], program.terms.of_kind(Kind.MATRIX)
    done: set[tuple[int, int]] = set()
    for row in rows.tolist():
        limit = _limit_of(program, row)
        kept = program.rows_named(limit.constraints) if limit.joint else np.array([row])
        columns = np.union1d(program.core.matrix[[row]].indices, random.column[random.row == row])
        for j in columns[columns < program.first_stage.columns].tolist():
            if (kept[0], j) in done or (probes := probes + 2 * len(probabilities)) > _MOST_PROBES:
                continue
            done.add((kept[0], j))
            for end, sign in enumerate((1.0, -1.0)):
                least = _least(run, sign * (np.arange(program.core.columns) == j), Terms.of([]), box, kept)
                if math.isfinite(level := _quantile(least, probabilities, limit.probability)):
                    box[end, j] = sign * max(sign * box[end, j], level - _BOUND_MARGIN * (abs(level) + 1))
    return box


def _violations(run: Run, row: int, sign: int, box: Floats) -> tuple[Floats, Floats]:
    """For each scenario, a row's side times `sign`, and the most by which the row can miss it. A lower side has 1."""
    program, core = run.program, run.program.core
    outcomes, probabilities = program.process.outcomes(0, int(program.scenarios))
    terms = program.terms[program.terms.row == row]
    side, entries = terms.of_kind(Kind.ROW_LOWER if sign > 0 else Kind.ROW_UPPER), terms.of_kind(Kind.MATRIX)
    needs = sign * ((core.row_lower if sign > 0 else core.row_upper)[row] + outcomes[:, side.component] @ side.weight)
    costs = replace(
        entries, kind=np.full(len(entries), Kind.COST), row=np.full(len(entries), -1), weight=sign * entries.weight
    )
    coefficients = sign * sparse.csr_array(core.matrix[[row]]).toarray()[0]
    least = _least(run, coefficients, costs, box)
    if not len(entries) and not coefficients[program.first_stage.columns :].any():
        # The activity is the same in all scenarios, so it has to reach a quantile of their needs (Luedtke 2014).
        least = least.clip(min=_quantile(needs, probabilities, _limit_of(program, row).probability))
    return needs, np.where(least == np.inf, 0.0, needs - least)


def _excesses(run: Run, measure: ExcessProbability, known_cost: Callable[[Run], float]) -> Floats:
    """For each scenario, the most by which its cost can exceed the target.

    It costs no more than at its most expensive point, nor so much that the mean would be above a known objective.
    """
    program, priced = run.program, run.program.terms.of_kind(Kind.COST, Kind.OFFSET)
    most = -_least(run, -program.core.cost, replace(priced, weight=-priced.weight), _box_of(program))
    probabilities = program.process.outcomes(0, len(most))[1]
    loose = most.max() > _LOOSE * max(abs(measure.target), program.typical_cost)
    if loose and (known := known_cost(run)) < np.inf:
        least = least_scenario_costs(run) - program.core.offset
        spare = max(known - program.core.offset - risk_of(None, least, probabilities), 0) + measure.aversion
        least[least == -np.inf] = np.inf
        room = np.divide(spare, probabilities, out=np.full(len(most), np.inf), where=probabilities > 0)
        most = np.minimum(most, least + room)
    for scenario in np.flatnonzero(most == np.inf).tolist():
        raise NotApplicableError(
            f"ExcessProbability needs a limit on the cost, and none can be derived for "
            f"{program.describe_scenario(scenario)}; bound the variables that have a cost"
        )
    return np.maximum(most + program.core.offset - measure.target, 0)
