"""Bounds by propagation over all outcomes, and big-M coefficients from those bounds.

The steps are those of Achterberg, Bixby, Gu, Rothberg and Weninger (2020): bound strengthening (3.2), coefficient
strengthening (3.3) and dual bound strengthening (4.4). A tightened program is a restriction of the user's that keeps an
optimal policy, so its decisions need no restoring.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stochcore._prepare.intervals import HIGH, LOW, Intervals, largest_products
from stochcore._problem.linear import INFINITE, LinearProgram
from stochcore._problem.program import Program
from stochcore._threads import check_deadline
from stochcore._types import Floats, Ints

_LEAST_ROUNDS, _MOST_ROUNDS = 8, 200
_MOST_WORK = 2 * 10**7  # entries times rounds, after the least rounds
_PROGRESS = 0.1  # the share of its size by which some bound has to move for another round
_ROUND_OFF = 1e-14  # relative to the terms of a row; every derived bound is loosened by it
_CANCELLED = 4e-16  # a difference that is this small beside its terms is taken for zero
_WORTHWHILE = 8  # the factor by which a coefficient has to shrink
_IDLE = 2.0**16  # a bound is idle if it is this many times further off than the implied ones
_ROOM = 16  # how many times further off than those an idle bound is put


class _Inequalities(NamedTuple):
    """Each finite side of a row as `entry @ x <= side`. Number i is a row's upper side, and `rows + i` its lower."""

    row: Ints
    column: Ints
    entry: Floats
    side: Floats

    @classmethod
    def of(cls, data: Intervals) -> _Inequalities:
        side = np.hstack([data.row_upper, -data.row_lower[::-1]])
        row = np.append(data.row, data.rows + data.row)
        kept = side[LOW, row] < np.inf
        return cls(row[kept], np.tile(data.column, 2)[kept], np.hstack([data.entry, -data.entry[::-1]])[:, kept], side)

    def room(self, side: Floats, terms: Floats) -> tuple[Floats, Floats]:
        """For each entry, its row's side less the row's other terms; and a limit on the round-off in that.

        The infinite terms all have one sign. Where the room is only round-off, it is exactly zero.
        """
        count, infinite, side = self.side.shape[1], np.isinf(terms), side[self.row]
        finite = np.where(infinite, 0.0, terms)
        parts = finite, np.abs(finite)
        totals = [np.bincount(self.row, part, count)[self.row] for part in parts]
        # Where one term dwarfs the others, subtracting it would lose them, so they are added up without it.
        dominant = parts[1] > 0.75 * totals[1]
        rest, size = (
            np.where(dominant, np.bincount(self.row, part * ~dominant, count)[self.row], total - part)
            for part, total in zip(parts, totals, strict=True)
        )
        room, size = side - rest, np.abs(side) + size
        cancelled = np.abs(room) < _CANCELLED * size
        unlimited = np.bincount(self.row, infinite, count)[self.row] > infinite
        room = np.where(unlimited, -terms[infinite][:1].sum(), np.where(cancelled, 0.0, room))
        return room, np.where(cancelled, 0.0, _ROUND_OFF * size)


def implied_bounds(data: Intervals, *, dual: bool = True) -> Floats:
    """Two rows of bounds on the columns, within which some optimal policy stays under every outcome.

    Without `dual`, every feasible policy does. If the bounds cross, the program is infeasible, and those that it states
    are returned for a solver to find that out.
    """
    stated = np.array([data.column_lower[LOW], data.column_upper[HIGH]])
    if (stated[LOW] > stated[HIGH]).any() or (stated[LOW] == np.inf).any() or (stated[HIGH] == -np.inf).any():
        return np.array([np.full(data.columns, -np.inf), np.full(data.columns, np.inf)])
    rows, box = _Inequalities.of(data), stated
    rounds = min(_LEAST_ROUNDS + 2 * data.depth, _MOST_ROUNDS, _LEAST_ROUNDS + _MOST_WORK // (len(rows.row) + 1))
    for _ in range(rounds):
        check_deadline()
        before = box
        for step in (_by_feasibility, _by_optimality) if dual else (_by_feasibility,):
            with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
                box = step(data, rows, box)
            box = np.where(np.abs(box) >= INFINITE, before, box)
            if (box[LOW] > box[HIGH]).any():
                return stated
        moved = box != before
        if not (np.abs(box[moved] - before[moved]) > _PROGRESS * np.abs(box[moved])).any():
            break
    return box


def _by_feasibility(data: Intervals, rows: _Inequalities, box: Floats) -> Floats:
    """A term can be no more than the side leaves it when all others are at their least."""
    room = np.add(*rows.room(rows.side[HIGH], -largest_products(-rows.entry, box[:, rows.column])))
    hard, limits, box = ~np.tile(data.soft, 2)[rows.row] & (room < np.inf), room / rows.entry, box.copy()
    positive, negative = hard & (rows.entry[LOW] > 0), hard & (rows.entry[HIGH] < 0)
    np.minimum.at(box[HIGH], rows.column[positive], limits.max(axis=0)[positive])
    np.maximum.at(box[LOW], rows.column[negative], limits.min(axis=0)[negative])
    whole = np.array([np.ceil(box[LOW] - 1e-6), np.floor(box[HIGH] + 1e-6)])
    return np.where(data.integer, whole, box)


def _by_optimality(data: Intervals, rows: _Inequalities, box: Floats) -> Floats:
    """A column that never gains by rising need go no higher than where every row that it helps is sure to hold.

    The same goes for one that never gains by falling. One without a cost is tried in one direction at a time.
    """
    box = box.copy()
    for sign, far, near in ((1.0, HIGH, LOW), (-1.0, LOW, HIGH)):
        room = np.subtract(*rows.room(rows.side[LOW], largest_products(rows.entry, box[:, rows.column])))
        entry = np.sort(sign * rows.entry, axis=0)
        enough = np.where((entry[HIGH] < 0) & (room > -np.inf), (room / entry).max(axis=0), np.inf)
        own = data.column_lower[HIGH] if sign > 0 else -data.column_upper[LOW]
        needed, helps = np.maximum(own, sign * box[near]), entry[LOW] < 0
        np.maximum.at(needed, rows.column[helps], enough[helps])
        needed = np.where(data.integer, np.ceil(needed), needed)
        applies = ((sign * data.cost).min(axis=0) >= 0) & np.isfinite(needed) & (needed < sign * box[far])
        box[far] = np.where(applies, sign * needed, box[far])
    return box


def tightened(program: Program, data: Intervals, box: Floats) -> Program:
    core = tightened_lp(program.core, data, box)
    return program if core is program.core else replace(program, core=core)


def tightened_lp(lp: LinearProgram, data: Intervals, box: Floats) -> LinearProgram:
    """With big-M coefficients shrunk to what `box` calls for, and idle bounds brought near it. `lp` is the fixed part
    of `data`. No new bound can bind in `box`, so the duals are still those of the rows that the user wrote.
    """
    return _with_near_bounds(_with_small_switches(lp, data, box) if lp.integer.any() else lp, data, box)


def _with_small_switches(lp: LinearProgram, data: Intervals, box: Floats) -> LinearProgram:
    """If a row can be violated by at most `excess`, a step of an integer need relax it by no more than that."""
    rows = _Inequalities.of(data)
    count, value, own = 2 * data.rows, rows.entry[LOW], box[:, rows.column]
    terms, at = largest_products(rows.entry, own), np.where(value > 0, own[HIGH], own[LOW])
    one_sided = np.tile((rows.side[LOW] == np.inf).reshape(2, -1).any(axis=0) & ~data.soft, 2)
    size = np.bincount(rows.row, np.abs(terms), count)
    with np.errstate(invalid="ignore"):
        excess = np.bincount(rows.row, terms, count) - rows.side[LOW] + 8 * np.finfo(float).eps * size
    # A row that cannot be violated at all keeps coefficients of the size of its smallest.
    smallest = np.full(count, np.inf)
    np.minimum.at(smallest, rows.row, np.abs(rows.entry).max(axis=0))
    excess = np.where(excess <= _ROUND_OFF * size, np.maximum(smallest, excess), excess)
    excess = np.where(np.isfinite(excess), _rounded_up(excess), np.inf)[rows.row]
    # An integer that is fixed in the box may not be fixed in the program, so it is shrunk only toward a stated bound.
    stated = np.where(value > 0, data.column_upper[HIGH, rows.column], data.column_lower[LOW, rows.column])
    chosen = data.integer[rows.column] & (value == rows.entry[HIGH]) & one_sided[rows.row]
    chosen &= (np.abs(value) > _WORTHWHILE * excess) & (at == stated) & (at == np.round(at))
    if not chosen.any():
        return lp
    lower_side, row = np.divmod(rows.row[chosen], data.rows)
    column, sign, at = rows.column[chosen], 1.0 - 2.0 * lower_side, at[chosen]
    old, new = sign * value[chosen], sign * np.copysign(excess[chosen], value[chosen])
    removed, added = (sparse.csr_array((part, (row, column)), lp.matrix.shape) for part in (old, new))
    gone, come = (np.bincount(row, part * at, lp.rows) for part in (old, new))
    matrix = sparse.csr_array(lp.matrix - removed + added)
    return replace(lp, matrix=matrix, row_lower=lp.row_lower - gone + come, row_upper=lp.row_upper - gone + come)


def _rounded_up(values: Floats) -> Floats:
    """To a number of five binary digits that is strictly larger, so that the shrunk row has no dual of its own."""
    fraction, exponent = np.frexp(values)
    return np.where(values == 0, 0.0, np.ldexp(np.floor(32 * fraction) + 1, exponent - 5))


def _with_near_bounds(lp: LinearProgram, data: Intervals, box: Floats) -> LinearProgram:
    """A method that tries a decision at a bound of 1e15 would lose all digits of the cut that it makes there."""
    columns, changed = np.abs(box).max(axis=0), dict[str, Any]()
    rows = np.bincount(data.row, np.abs(data.entry).max(axis=0) * columns[data.column], data.rows).astype(float)
    for kind, reach in (("column", columns), ("row", rows)):
        for name, sign in ((f"{kind}_lower", -1.0), (f"{kind}_upper", 1.0)):
            ends, bound = getattr(data, name), getattr(lp, name)
            idle = (ends[LOW] == ends[HIGH]) & np.isfinite(bound) & (sign * bound > _IDLE * reach) & (reach > 0)
            if kind == "row":  # a side that has moved with a big-M is no longer the one in `data`
                idle &= ~data.soft & (bound == ends[LOW])
            if idle.any():
                changed[name] = np.where(idle, sign * _rounded_up(_ROOM * reach), bound)
    return replace(lp, **changed) if changed else lp
