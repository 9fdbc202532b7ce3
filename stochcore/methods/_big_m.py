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

_LOOSE = 2.0**10  # a big-M that is this many times its row's side is worth more work
_MOST_PROBES = 2 * 10**6  # linear programs, in search of better bounds on the decision
_NO_PROBABILITY, _SLACK = 1e-9, 1e-6


def written_out(run: Run, known_cost: Callable[[Run], float]) -> Neutral:
    """The run's program under the mean. `known_cost` gives the mean cost of some feasible decision, if it is needed."""
    program = run.program
    if program.stages != 2:
        return Neutral(program, [])
    columns = _chance_violations(run)
    if isinstance(program.objective, ExcessProbability):
        columns.append(_excesses(run, program.objective, known_cost))
    return neutral(program, np.column_stack(columns).clip(0) * (1 + 1e-9) if columns else None)


def _box_of(program: Program) -> Floats:
    return implied_bounds(Intervals.of_program(program))


def _relaxed(program: Program, box: Floats, kept: Ints) -> StageProgram:
    """A whole scenario within a box, without integers, and without the rows that a limit lets it violate but `kept`."""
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
    """The least of another objective in each relaxed scenario."""
    stage, process = _relaxed(run.program, box, kept), run.program.process
    others = stage.terms[~np.isin(stage.terms.kind, (Kind.COST, Kind.OFFSET))]
    recourse = RecourseSolver(
        replace(stage, lp=replace(stage.lp, cost=cost), terms=Terms.joined([others, terms])), process, run.threads
    )
    return Sweep(recourse, process, repeated=False).costs(np.empty(0), run.deadline, run.tick)


def cheapest(run: Run) -> Floats:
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
    limits = (each for each in program.limits if isinstance(each, Chance))
    return next(limit for limit in limits if row in program.rows_named(limit.constraints))


def _quantile(values: Floats, probabilities: Floats, probability: float) -> float:
    """Any set of scenarios with this probability holds one whose value is at least this."""
    if probability <= _NO_PROBABILITY:
        return -np.inf
    order = np.argsort(values)
    return float(values[order[probabilities[order].cumsum().searchsorted(probability - _NO_PROBABILITY)]])


def _quantile_box(run: Run, rows: Ints, box: Floats) -> Floats:
    """A decision meets the rows in many scenarios, so it is within a quantile of the bounds that each of those sets.

    This is the idea of Song, Luedtke and Küçükyavuz (2014), for the first-stage columns of some rows.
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
                    box[end, j] = sign * max(sign * box[end, j], level - _SLACK * (abs(level) + 1))
    return box


def _violations(run: Run, row: int, sign: int, box: Floats) -> tuple[Floats, Floats]:
    """What each scenario asks of a row's side, and the most by which that can be missed."""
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
    """A scenario costs no more than its dearest point, nor so much that the mean would be above a known objective."""
    program, priced = run.program, run.program.terms.of_kind(Kind.COST, Kind.OFFSET)
    most = -_least(run, -program.core.cost, replace(priced, weight=-priced.weight), _box_of(program))
    probabilities = program.process.outcomes(0, len(most))[1]
    loose = most.max() > _LOOSE * max(abs(measure.target), program.typical_cost)
    if loose and (known := known_cost(run)) < np.inf:
        least = cheapest(run) - program.core.offset
        spare = max(known - program.core.offset - risk_of(None, least, probabilities), 0) + measure.aversion
        least[least == -np.inf] = np.inf
        most = np.minimum(
            most, least + np.divide(spare, probabilities, out=np.full(len(most), np.inf), where=probabilities > 0)
        )
    for scenario in np.flatnonzero(most == np.inf).tolist():
        raise NotApplicableError(
            f"ExcessProbability needs a limit on the cost, and none can be derived for "
            f"{program.describe_scenario(scenario)}; bound the variables that have a cost"
        )
    return np.maximum(most + program.core.offset - measure.target, 0)
