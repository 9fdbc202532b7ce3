"""How large each column's values and each row's activity are likely to be, as logarithms to base 2.

Scaling by the matrix alone cannot tell a demand of 1e9 from a big-M of 1e9. Here sizes spread through the matrix from
the data that force a quantity away from zero, such as a demand. Data that only limit it, which are often idle, cap the
sizes and are believed last. Medians keep a stray coefficient from counting. No step looks at the user's own units, so
the same model in other units gets the same scaled program, to within factors of two.
"""

from __future__ import annotations

import numpy as np

from stochcore._prepare.intervals import HIGH, LOW, Intervals
from stochcore._problem.magnitudes import SMALL_COSTS, power_of_two, typical
from stochcore._threads import check_deadline
from stochcore._types import Bools, Floats, Ints

DOUBTFUL_ENTRY = 2.0**20
"""An integer's coefficient that is this many times its row's size turns a solver's tolerance into a real amount."""

_MOST_SPREADS = 100  # passes over the matrix; columns that are further than this from any data get the median size
_SMOOTHINGS = 2  # more passes even the sizes out further, but let them drift from the data
_MOST_PULL = 8  # binary digits by which a small side, which may be round-off, lowers its row's size
_HARMLESS_PENALTY = 2.0**6  # a penalty of up to this many times the small costs needs no finer units
_CANCELLED_DIGITS = 2  # binary digits by which an implied bound is below its rows' sides if terms have cancelled
_FURTHEST = 200  # binary digits by which a size may differ from 1; products of larger units could overflow
_ROUND_OFF = 1e-14  # a smaller relative difference is what is left of a cancellation
_INTEGER_DIGITS = 16  # a step of an integer that matters to a row has to show in this many binary digits of it
_MATTERING_DIGITS = 4  # an integer matters to a row if its whole range comes within this many binary digits of it
_TOWARD_LARGEST = 1 / 4  # a row of integers alone is sized this far from its least coefficient toward its largest


def likely_sizes(data: Intervals, box: Floats) -> tuple[Floats, Floats]:
    """The sizes of the rows and of the columns. An integer column has the size 1. `box` holds implied bounds."""
    graph = _SizeGraph(data, box)
    for rows, columns in graph.seeds():
        graph.spread(rows, columns)
    graph.smooth()
    rows, columns = graph.final_rows(), np.where(data.integer, 0.0, graph.column)
    return rows.clip(-_FURTHEST, _FURTHEST), columns.clip(-_FURTHEST, _FURTHEST)


def wanted_size(costs: Floats, most: float) -> float:
    """The size to give quantities, if those of size 1 have these costs.

    A solver lets a row be missed by an absolute tolerance, and a penalty far above the other costs makes that miss
    worth something. In smaller units the same tolerance is a smaller miss.
    """
    spread = np.abs(costs).max(initial=0) / typical(costs, SMALL_COSTS) / _HARMLESS_PENALTY
    return min(power_of_two(max(spread, 1)), most)


def _logs(values: Floats) -> Floats:
    """The logarithms of sizes. Zero and infinity say nothing about a size, and become NaN."""
    sizes = np.abs(values)
    return np.log2(np.where((sizes > 0) & (sizes < np.inf), sizes, np.nan))


def _cancelled(one: Floats, other: Floats) -> Floats:
    """The difference, or zero where that is only round-off."""
    return np.where(np.abs(one - other) > _ROUND_OFF * np.abs(other), one - other, 0.0)


def _medians(owners: Ints, votes: Floats, count: int) -> Floats:
    """The median of each owner's votes that are numbers, or NaN if it has none."""
    known = ~np.isnan(votes)
    owners, votes = owners[known], votes[known]
    votes, sizes = np.append(votes[np.lexsort([votes, owners])], np.nan), np.bincount(owners, minlength=count)
    starts = sizes.cumsum() - sizes
    return np.where(sizes > 0, (votes[starts + (sizes - 1) // 2] + votes[starts + sizes // 2]) / 2, np.nan)


def _extremes(pick: np.ufunc, owners: Ints, votes: Floats, count: int) -> Floats:
    """The least or largest of each owner's votes. `pick` is `np.fmin` or `np.fmax`, which pass over NaN."""
    found = np.full(count, np.nan)
    pick.at(found, owners, votes)
    return found


def _capped(sizes: Floats, caps: Floats) -> Floats:
    return np.where(caps < sizes, caps, sizes)


def _evidence(lower: Floats, upper: Floats) -> tuple[Floats, Floats, Bools]:
    """From a pair of sides: the size that they force, the size that they allow, and whether they are random."""
    forced = _logs(np.maximum(lower[HIGH], -upper[LOW]).clip(min=0))
    allowed = np.fmax.reduce(_logs(np.vstack([lower, upper])), axis=0)
    return forced, allowed, (lower[LOW] != lower[HIGH]) | (upper[LOW] != upper[HIGH])


class _SizeGraph:
    """The continuous columns and the rows, joined by the entries. A size that is not known yet is NaN."""

    def __init__(self, data: Intervals, box: Floats) -> None:
        own, entries, whole = data.usual or data, _logs(data.entry_sizes), data.integer[data.column]
        self._data, self._costs = data, _logs(np.abs(own.cost).max(axis=0))
        # Entry k of a continuous column is in row i[k] and column j[k], and a[k] is the logarithm of its size.
        self._i, self._j, self._a = data.row[~whole], data.column[~whole], entries[~whole]
        self._whole = data.row[whole], data.column[whole], entries[whole]
        # A need is a size that the data force, a limit is one that they allow, and a cap is one that is implied.
        self._row_need, self._row_limit, self._random_row = _evidence(own.row_lower, own.row_upper)
        self._column_need, self._column_limit, self._random_column = _evidence(own.column_lower, own.column_upper)
        self._reach = reach = np.abs(box).max(axis=0)
        self._column_cap = self._uncancelled(_logs(reach), own)
        # An integer's term moves a row's side. The furthest that it goes caps the row, and the nearest is its seed.
        sides, i = np.vstack([own.row_lower, own.row_upper]), self._whole[0]
        moved = np.fmin.reduce(_logs(_cancelled(sides[:, i], own.entry[HIGH, whole])), axis=0)
        self._row_seed = np.fmin(self._row_limit, _extremes(np.fmin, i, moved, data.rows))
        self._row_limit = np.fmax(self._row_limit, _extremes(np.fmax, i, self._whole[2], data.rows))
        activity = _logs(np.bincount(self._i, data.entry_sizes[~whole] * reach[self._j], data.rows).astype(float))
        self._row_cap = np.fmin(activity, self._row_limit)
        self._shared = np.bincount(self._i, minlength=data.rows) > 1
        self.row, self.column = np.full(data.rows, np.nan), np.full(data.columns, np.nan)

    def _uncancelled(self, caps: Floats, own: Intervals) -> Floats:
        """Equations can pin a column near zero by cancellation. It then still carries the round-off of their sides.

        Such a column has an implied bound that is far below the sides of all its rows, and below its stated one.
        """
        i, j, columns = self._i, self._j, own.columns
        sides = _extremes(np.fmin, j, np.nan_to_num(self._row_limit[i], nan=-np.inf) - self._a, columns)
        in_equation = np.bincount(j, (own.row_lower == own.row_upper).all(axis=0)[i], columns) > 0
        stated = np.log2(np.abs(np.vstack([own.column_lower, own.column_upper])).max(axis=0).clip(min=2.0**-_FURTHEST))
        least = np.minimum(sides, stated)
        return np.where(in_equation & (caps < least - _CANCELLED_DIGITS), least, caps)

    def seeds(self) -> list[tuple[Floats, Floats]]:
        """Sizes of rows and of columns from the data, the most telling first.

        A random limit counts as telling, because a modeler would not make an idle limit random.
        """
        column_size = _capped(np.fmax(self._column_need, self._column_limit), self._column_cap)
        row_size = _capped(self._row_seed, self._row_cap)
        telling = np.fmax(self._row_need, np.where(self._random_row, row_size, np.nan))
        none = np.full(self._data.columns, np.nan)
        return [
            (telling, np.where(self._random_column, column_size, np.nan)),
            (np.where(self._shared, row_size, np.nan), none),
            (row_size, column_size),
        ]

    def spread(self, rows: Floats, columns: Floats) -> None:
        """Give the seeds' sizes to rows and columns that have none, and go on from neighbor to neighbor."""
        i, j, a, data = self._i, self._j, self._a, self._data
        self.row = np.where(np.isnan(self.row), rows, self.row)
        self.column = np.where(np.isnan(self.column), columns, self.column)
        for _ in range(_MOST_SPREADS):
            check_deadline()
            open_ = np.isnan(self.column[j]) | np.isnan(self.row[i])
            i, j, a = i[open_], j[open_], a[open_]
            if (np.isnan(self.column[j]) & np.isnan(self.row[i])).all():
                return
            found = _capped(_medians(j, self.row[i] - a, data.columns), self._column_cap)
            self.column = np.where(np.isnan(self.column), found, self.column)
            found = _capped(_medians(i, self.column[j] + a, data.rows), self._row_cap)
            self.row = np.where(np.isnan(self.row), found, self.row)

    def smooth(self) -> None:
        """Give each column the median of the sizes that its rows suggest. Its cost decides where they disagree."""
        i, j, a, data = self._i, self._j, self._a, self._data
        fixed = ~np.isnan(self._row_need) | self._random_row
        for _ in range(_SMOOTHINGS):
            votes = np.where((self._shared | fixed)[i], self.row[i] - a, np.nan)
            votes = np.append(votes, np.where(self._random_column, self.column, np.nan))
            owners = np.append(j, np.arange(data.columns))
            least, most = (_extremes(pick, owners, votes, data.columns) for pick in (np.fmin, np.fmax))
            votes = np.append(votes, np.minimum(np.maximum(self._by_cost(), least), most))
            found = _medians(np.append(owners, np.arange(data.columns)), votes, data.columns)
            found = np.fmax(_capped(found, self._column_cap), self._column_need)
            self.column = np.where(np.isnan(found) | np.isnan(self.column), self.column, found)
            found = _capped(_medians(i, self.column[j] + a, data.rows), self._row_cap)
            self.row = np.where(fixed | np.isnan(found), self.row, found)
        # What no data reach takes its size from its cost, or else from the other columns.
        self.spread(np.full(data.rows, np.nan), self._by_cost())
        known = self.column[~np.isnan(self.column) & ~data.integer]
        self.column[np.isnan(self.column)] = np.median(known) if len(known) else 0.0

    def _by_cost(self) -> Floats:
        """The size at which a column would cost as much as a typical one does."""
        spent = self._costs + np.where(self._data.integer, 0.0, self.column)
        spent = spent[~np.isnan(spent)]
        return (np.median(spent) if len(spent) else np.nan) - self._costs

    def final_rows(self) -> Floats:
        """The largest continuous term, or half way from there to a smaller size that the row's side forces."""
        rows, (i, j, a) = self._data.rows, self._whole
        largest = _extremes(np.fmax, self._i, self._a + self.column[self._j], rows)
        between = np.maximum((largest + self._row_need) / 2, largest - _MOST_PULL)
        sizes = np.where(self._row_need < largest, between, np.fmax(largest, self._row_need))
        least, most = (_extremes(pick, i, a, rows) for pick in (np.fmin, np.fmax))
        sizes = np.where(np.isnan(largest), least + (most - least) * _TOWARD_LARGEST, sizes)
        matters = ~(a + np.log2(self._reach[j].clip(min=1)) < sizes[i] - _MATTERING_DIGITS)
        sizes = _capped(sizes, _extremes(np.fmin, i[matters], a[matters], rows) + _INTEGER_DIGITS)
        return np.nan_to_num(np.where(np.isnan(sizes), self._row_limit, sizes))
