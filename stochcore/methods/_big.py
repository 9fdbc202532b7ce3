"""The big-M values that chance constraints and the excess probability need, one for each scenario."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from stochcore._errors import NotApplicableError
from stochcore._problem.linear import Kind, Terms
from stochcore._problem.neutral import Neutral, chance_sides, neutral
from stochcore._problem.program import Program, Stage
from stochcore._recourse.engine import Engine
from stochcore._recourse.sweep import Sweep
from stochcore._types import Floats
from stochcore.methods._run import Run
from stochcore.risk import Chance, CVaRLimit, ExcessProbability
from stochcore.risk._measures import risk_of


def written_out(run: Run, known_cost: Callable[[Run], float]) -> Neutral:
    """The run's program under the mean. `known_cost` gives the mean cost of some feasible decision, if it is needed."""
    program = run.program
    if program.stages != 2:
        return Neutral(program, [])
    columns = [_violations(run, row, sign) for row, sign in chance_sides(program)]
    if isinstance(program.objective, ExcessProbability):
        columns.append(_excesses(run, program.objective, known_cost))
    return neutral(program, np.column_stack(columns).clip(0) * (1 + 1e-9) if columns else None)


def _relaxed(program: Program) -> Stage:
    """A whole scenario, without integers and without the rows that a limit lets it violate."""
    whole, soft = program.clairvoyant(), np.zeros(program.core.rows + 1, dtype=bool)
    for limit in program.limits:
        if not isinstance(limit, CVaRLimit):
            soft[program.rows_named(limit.constraints)] = True
    return replace(whole, lp=whole.lp.relaxed().freed(soft[:-1]), terms=whole.terms[~soft[whole.terms.row]])


def _least(run: Run, cost: Floats, terms: Terms) -> Floats:
    """The least of another objective in each relaxed scenario."""
    stage, process = _relaxed(run.program), run.program.process
    kept = stage.terms[~np.isin(stage.terms.kind, (Kind.COST, Kind.OFFSET))]
    engine = Engine(
        replace(stage, lp=replace(stage.lp, cost=cost), terms=Terms.joined([kept, terms])), process, run.threads
    )
    return Sweep(engine, process, repeated=False).costs(np.empty(0), run.deadline, run.tick)


def cheapest(run: Run) -> Floats:
    """A lower bound on each scenario's total cost."""
    program = run.program
    return program.core.offset + _least(run, program.core.cost, program.terms.of_kind(Kind.COST, Kind.OFFSET))


def _violations(run: Run, row: int, sign: int) -> Floats:
    program, core = run.program, run.program.core
    (outcomes, chances), terms = (
        program.process.outcomes(0, int(program.scenarios)),
        program.terms[program.terms.row == row],
    )
    side, entries = terms.of_kind(Kind.ROW_LOWER if sign > 0 else Kind.ROW_UPPER), terms.of_kind(Kind.MATRIX)
    needs = sign * ((core.row_lower if sign > 0 else core.row_upper)[row] + outcomes[:, side.component] @ side.weight)
    costs = replace(
        entries, kind=np.full(len(entries), Kind.COST), row=np.full(len(entries), -1), weight=sign * entries.weight
    )
    coefficients = sign * sparse.csr_array(core.matrix[[row]]).toarray()[0]
    least = _least(run, coefficients, costs)
    if not len(entries) and not coefficients[program.first_stage.columns :].any():
        # The activity is the same in all scenarios, so it has to reach a quantile of their needs (Luedtke 2014).
        limit = next(
            each for each in program.limits if isinstance(each, Chance) and row in program.rows_named(each.constraints)
        )
        order = np.argsort(needs)
        if limit.probability > 1e-9:
            least = least.clip(min=needs[order[chances[order].cumsum().searchsorted(limit.probability - 1e-9)]])
    for scenario in np.flatnonzero(least == -np.inf).tolist():
        raise NotApplicableError(
            f"the chance constraint needs a limit on how far {program.row_names[row]} can be violated, and there is "
            f"none in {program.describe_scenario(scenario)}; bound the variables in that row"
        )
    return np.where(least == np.inf, 0.0, needs - least)


def _excesses(run: Run, measure: ExcessProbability, known_cost: Callable[[Run], float]) -> Floats:
    """A scenario costs no more than its dearest point, nor so much that the mean would be above a known objective."""
    program, priced = run.program, run.program.terms.of_kind(Kind.COST, Kind.OFFSET)
    most = -_least(run, -program.core.cost, replace(priced, weight=-priced.weight))
    chances = program.process.outcomes(0, len(most))[1]
    if (most == np.inf).any() and (known := known_cost(run)) < np.inf:
        least = cheapest(run) - program.core.offset
        spare = max(known - program.core.offset - risk_of(None, least, chances), 0) + measure.aversion
        least[least == -np.inf] = np.inf
        most = np.minimum(most, least + np.divide(spare, chances, out=np.full(len(most), np.inf), where=chances > 0))
    for scenario in np.flatnonzero(most == np.inf).tolist():
        raise NotApplicableError(
            f"ExcessProbability needs a limit on the cost, and none can be derived for "
            f"{program.describe_scenario(scenario)}; bound the variables that have a cost"
        )
    return np.maximum(most + program.core.offset - measure.target, 0)
