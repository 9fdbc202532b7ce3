"""Making sure that a solver can hold every entry of a scaled program. One that it cannot is refused by name."""

from __future__ import annotations

from dataclasses import replace
from typing import NoReturn

import numpy as np

from stochcore._errors import InputError
from stochcore._prepare.intervals import HIGH, LOW, Intervals
from stochcore._prepare.likely_sizes import DOUBTFUL_ENTRY, likely_sizes
from stochcore._prepare.scale import scaled, unscaled
from stochcore._prepare.tighten import implied_bounds
from stochcore._problem.linear import INFINITE, LARGEST_ENTRY, SMALLEST_ENTRY
from stochcore._problem.magnitudes import SMALL_COSTS, typical
from stochcore._problem.program import Program
from stochcore._types import Floats
from stochcore.risk import IntegratedChance

_NEGLIGIBLE = 2.0**-30  # a term, in a row of size 1, that is below every tolerance
_PRICED_REACH = 2.0**20  # how many times its likely size a column that has a cost can be worth moving
_DOUBTFUL_PENALTY = 2.0**20  # times the small costs; a solver's tolerance on a row is then worth a real amount
_MOST_LIFT = 2.0**24  # of a row; its other entries are then still far below the largest that a solver takes
_TINY_ENTRY = 4 * SMALLEST_ENTRY  # an entry this small is too near the limit to be sure that a solver keeps it
_LIFTED_ENTRY = 8 * SMALLEST_ENTRY  # what a tiny entry is scaled up to; more would inflate the rest of its row


def require_finite(program: Program, data: Intervals) -> None:
    """Refuse a cost or coefficient of 1e20 or more. Such a number is infinite, which only a bound may be."""
    own, names = data.usual or data, program.column_names
    for j in np.flatnonzero(np.isinf(own.cost).any(axis=0)).tolist():
        raise InputError(f"the cost of {names[j]} is {INFINITE:g} or more in size; state it in larger units")
    for k in np.flatnonzero(np.isinf(data.entry_sizes)).tolist():
        place = f"{names[data.column[k]]} in {program.row_names[data.row[k]]}"
        raise InputError(f"the coefficient of {place} is {INFINITE:g} or more in size; state it in larger units")


def representable(program: Program, box: Floats) -> Program:
    """The same program, where rows with tiny entries are scaled up until a solver keeps those.

    A tiny entry that cannot move its row by as much as a tolerance, anywhere in `box`, is round-off in the user's data,
    such as `cos(pi / 2)`. It is taken out here, so that all solvers see the same matrix.
    """
    sizes = np.abs(program.core.matrix.data)
    weights = np.abs(program.terms.at(program.process.extent())[program.terms.column >= 0])
    if all(((part == 0) | ((part > _TINY_ENTRY) & (part < LARGEST_ENTRY))).all() for part in (sizes, weights)):
        return program
    data = Intervals.of_program(program)
    sizes, priced = data.entry_sizes, (data.cost[LOW] > 0) & np.isfinite(box[LOW])
    for k in np.flatnonzero(sizes >= LARGEST_ENTRY).tolist():
        _refuse(program, data, k, "too large", "make it smaller, or bound the row's other variables")
    reach = np.abs(box).max(axis=0).clip(max=INFINITE)
    reach = np.where(priced, np.minimum(reach, np.abs(box[LOW]) + _PRICED_REACH), reach)
    tiny = sizes <= _TINY_ENTRY
    negligible = tiny & (sizes * reach[data.column] <= _NEGLIGIBLE)
    lifts, needed = np.ones(data.rows), np.flatnonzero(tiny & ~negligible)
    for k in needed[sizes[needed] * _MOST_LIFT < _LIFTED_ENTRY].tolist():
        _refuse(program, data, k, "too small", "set it to zero if it is round-off, or else bound the variable")
    np.maximum.at(lifts, data.row[needed], np.exp2(np.ceil(np.log2(_LIFTED_ENTRY / sizes[needed]))))
    for limit in program.limits:
        if isinstance(limit, IntegratedChance):
            own = program.rows_named(limit.constraints)
            lifts[own] = lifts[own].max(initial=1)
    matrix, dropped = program.core.matrix.copy(), negligible & (data.entry[LOW] == data.entry[HIGH])
    if dropped.any():
        matrix[data.row[dropped], data.column[dropped]] = 0.0
        matrix.eliminate_zeros()
    cleaned = replace(program, core=replace(program.core, matrix=matrix))
    return scaled(unscaled(cleaned), replace(program.units, row=program.units.row / lifts))


def doubt_about(program: Program) -> str:
    """Which row of a prepared program holds the largest big-M that may spoil its bounds, in words; or nothing."""
    data = Intervals.of_program(program)
    if not data.integer.any():
        return ""
    rows = np.exp2(likely_sizes(data, implied_bounds(data))[0])
    ratios = data.entry_sizes / rows[data.row] * data.integer[data.column]
    if ratios.max(initial=0) <= DOUBTFUL_ENTRY:
        return ""
    row, column = (int(places[ratios.argmax()]) for places in (data.row, data.column))
    return (
        f"the coefficient of {program.column_names[column]} in {program.row_names[row]} is about {ratios.max():.0e} "
        "times the rest of that row, which makes it doubtful; make it smaller, or bound the row's other variables"
    )


def doubt_about_costs(program: Program) -> str:
    """Which cost of a prepared program is so far above the others that it may keep a gap open, in words; or nothing."""
    costs = np.abs(Intervals.of_program(program).cost).max(axis=0)
    ratio = costs.max(initial=0) / typical(costs, SMALL_COSTS)
    if not _DOUBTFUL_PENALTY < ratio < np.inf:
        return ""
    return (
        f"the cost of {program.column_names[int(costs.argmax())]} is about {ratio:.0e} times the small costs, which "
        "leaves too few digits to close the gap; make it smaller"
    )


def _refuse(program: Program, data: Intervals, k: int, fault: str, advice: str) -> NoReturn:
    row, column, units = int(data.row[k]), int(data.column[k]), program.units
    size = data.entry_sizes[k] * units.row[row] / units.column[column]
    raise InputError(
        f"the coefficient of {program.column_names[column]} in {program.row_names[row]}, of size {size:g}, is {fault} "
        f"beside the rest of the problem for a solver to hold, however it is scaled; {advice}"
    )
