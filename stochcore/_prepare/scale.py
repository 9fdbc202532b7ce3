"""Scaling rows, columns and the objective by powers of two, with the objective's constant set aside; and back."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from stochcore._prepare.intervals import HIGH, LOW, Intervals
from stochcore._prepare.likely_sizes import likely_sizes, wanted_size
from stochcore._problem.linear import HUGE, INFINITE, Kind, LinearProgram, as_bounds
from stochcore._problem.magnitudes import ORDINARY_SIZES, cost_unit, typical
from stochcore._problem.program import Program
from stochcore._problem.requirements import BUILT_IN
from stochcore._problem.units import Units
from stochcore._types import Floats
from stochcore.risk import CVaR, CVaRLimit, ExcessProbability, ExpectedExcess, IntegratedChance

_FINEST = 2.0**17  # the largest size that quantities are given; a tolerance of 1e-9 is then near their round-off
_WORTHWHILE = 16  # units are made finer only by at least this factor, since less would change a program for no gain
# The quantiles that stand for the small and the large quantities. More extreme ones would follow stray values.
_SMALL_QUANTITIES, _LARGE_QUANTITIES = 0.25, 0.9
_WIDEST_SPREAD = 2.0**22  # of ordinary sizes; the round-off of a larger quantity would hide a real miss of a small one
_LARGEST_FOR_VANISHING = HUGE / INFINITE / 4  # a larger unit would turn a table's "no bound" into a bound


def is_well_scaled(data: Intervals) -> bool:
    """A quick test that spares most programs the estimate of their sizes."""
    own = data.usual or data
    size = typical(
        np.hstack([own.row_lower, own.row_upper, own.column_upper[:, ~data.integer]]).ravel(), _SMALL_QUANTITIES
    )
    costs = np.abs(own.cost).max(axis=0) * np.where(data.integer, 1, size)
    return data.is_ordinary() and wanted_size(costs, _FINEST) <= _WORTHWHILE * max(size, 1)


def _factors(data: Intervals, box: Floats | None) -> tuple[Floats, Floats]:
    """The units of the rows and of the columns. If all of their sizes are ordinary, they keep their proportions.

    Methods measure steps in the columns' units, and where the user's are sensible they tend to suit the problem best.
    """
    rows, columns = np.ones(data.rows), np.ones(data.columns)
    if box is None or is_well_scaled(data):
        return rows, columns
    row_sizes, column_sizes = (np.exp2(sizes.round()) for sizes in likely_sizes(data, box))
    counts = (data.cost.any(axis=0) | np.isin(np.arange(data.columns), data.column)) & ~data.integer
    used = np.append(row_sizes[data.row], column_sizes[counts])
    is_ordinary = ((ORDINARY_SIZES[0] <= used) & (used <= ORDINARY_SIZES[1])).all()
    if not is_ordinary or used.max(initial=0) > _WIDEST_SPREAD * used.min(initial=np.inf):
        rows, columns = row_sizes, column_sizes
    left = (column_sizes / columns)[counts]
    wanted = wanted_size(np.abs((data.usual or data).cost).max(axis=0) * column_sizes, _FINEST)
    shrink = min(wanted / typical(left, _SMALL_QUANTITIES), ORDINARY_SIZES[1] / typical(left, _LARGE_QUANTITIES))
    if min(shrink, wanted) > _WORTHWHILE:
        mixed = np.bincount(data.row, ~data.integer[data.column], data.rows) > 0
        rows, columns = np.where(mixed, rows / shrink, rows), np.where(data.integer, columns, columns / shrink)
    rows = _keeping_infinities(rows, data.row_lower, data.row_upper)
    return rows, _keeping_infinities(columns, data.column_lower, data.column_upper)


def _keeping_infinities(units: Floats, lower: Floats, upper: Floats) -> Floats:
    """The units, capped for a bound that is infinite in only some outcomes, so that it stays infinite there."""
    vanishes = (np.isinf(lower[LOW]) & np.isfinite(lower[HIGH])) | (np.isinf(upper[HIGH]) & np.isfinite(upper[LOW]))
    return np.where(vanishes, units.clip(max=np.exp2(np.floor(np.log2(_LARGEST_FOR_VANISHING)))), units)


def units_for(program: Program, data: Intervals, box: Floats | None) -> Units:
    """The units in which to solve a program. The implied bounds `box` are needed unless the data are well scaled."""
    rows, columns = _factors(data, box)
    for limit in program.limits:
        if isinstance(limit, IntegratedChance):  # its rows' violations are held to one number
            own = program.rows_named(limit.constraints)
            rows[own] = typical(rows[own])
    cost = cost_unit(np.abs((data.usual or data).cost).max(axis=0) * columns)
    # A user's own measure is given losses in the user's units.
    if ORDINARY_SIZES[0] <= cost <= ORDINARY_SIZES[1] or any(type(m) not in BUILT_IN for m in program.risk if m):
        cost = 1.0
    return Units(columns, np.zeros(data.columns), rows, cost, program.core.offset * _weight_of_a_constant(program))


def _weight_of_a_constant(program: Program) -> float:
    """How much a constant cost adds to the objective. Under `CVaR` it counts in the mean and in the risk."""
    return 1 + program.objective.aversion if isinstance(program.objective, CVaR) else 1.0


def scaled(program: Program, units: Units) -> Program:
    """The program in these units, without its constant."""
    if units.cost == 1 and not program.core.offset and (units.row == 1).all() and (units.column == 1).all():
        return program
    return replace(_converted(program, units.row, units.column, units.cost, program.core.offset), prepared_units=units)


def unscaled(program: Program) -> Program:
    """The inverse of `scaled`."""
    units = program.units
    constant = -units.constant / _weight_of_a_constant(program) / units.cost
    return replace(_converted(program, 1 / units.row, 1 / units.column, 1 / units.cost, constant), prepared_units=None)


def scaled_lp(lp: LinearProgram, row: Floats, column: Floats, cost: float = 1.0) -> LinearProgram:
    """A linear program with its rows, columns and objective measured in these units."""
    matrix = lp.matrix
    entries = matrix.data * column[matrix.indices] / row.repeat(np.diff(matrix.indptr))
    return LinearProgram(
        lp.cost * column / cost,
        sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape),
        as_bounds(lp.column_lower / column),
        as_bounds(lp.column_upper / column),
        as_bounds(lp.row_lower / row),
        as_bounds(lp.row_upper / row),
        lp.integer,
        lp.offset / cost,
    )


def _converted(program: Program, row: Floats, column: Floats, cost: float, constant: float) -> Program:
    """The program in other units, with `constant` taken from the objective.

    The outcomes stay as they are, and the weights of the terms change.
    """
    core = scaled_lp(replace(program.core, offset=program.core.offset - constant), row, column, cost)
    terms, ledger = program.terms, program.ledger
    of_row, of_column = np.append(row, 1.0)[terms.row], np.append(column, 1.0)[terms.column]
    is_bound = np.isin(terms.kind, (Kind.COLUMN_LOWER, Kind.COLUMN_UPPER))
    is_priced = np.isin(terms.kind, (Kind.COST, Kind.OFFSET))
    factors = np.where(is_bound, 1 / of_column, of_column / np.where(is_priced, cost, of_row))

    def measure(given: Any) -> Any:
        if isinstance(given, ExcessProbability):  # its aversion is a cost
            given = replace(given, aversion=given.aversion / cost)
        if isinstance(given, ExcessProbability | ExpectedExcess):
            given = replace(given, target=(given.target - constant) / cost)
        return given

    def limit(given: Any) -> Any:
        if isinstance(given, IntegratedChance):
            return replace(given, limit=given.limit / float(typical(row[program.rows_named(given.constraints)])))
        return replace(given, limit=given.limit / cost) if isinstance(given, CVaRLimit) else given

    return replace(
        program,
        core=core,
        terms=replace(terms, weight=terms.weight * factors),
        ledger=replace(ledger, weight=ledger.weight * np.append(column, 1.0)[ledger.column] / cost),
        risk=tuple(map(measure, program.risk)),
        limits=tuple(map(limit, program.limits)),
    )
