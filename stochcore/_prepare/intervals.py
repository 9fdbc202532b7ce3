"""Each number of a program as the interval that it covers over all outcomes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stochcore._problem.linear import COLUMN_VECTORS, INFINITE, ROW_VECTORS, Kind, LinearProgram, Terms, as_bounds
from stochcore._problem.magnitudes import ORDINARY_SIZES
from stochcore._problem.program import Program
from stochcore._types import Bools, Floats, Ints
from stochcore.risk import CVaRLimit

LOW, HIGH = 0, 1

# A wider range of ordinary numbers spares more programs the estimate of their sizes, but leaves worse ones unscaled.
_ORDINARY_ENTRY = 2.0**10  # the most by which an ordinary coefficient differs from 1, as a factor
_STRAY = 2.0**-4  # how far below the ordinary range a few coefficients and sides may be, as a factor
_CANCELLED = 1e-15  # relative to a number; this little is what is left of it when a random part cancels it


@dataclass(frozen=True)
class Intervals:
    """Each array of numbers has two rows, `LOW` and `HIGH`. Matrix entry k is in `row[k]` and `column[k]`.

    `soft` marks the rows that a limit on risk lets some scenarios violate. `usual` holds the same intervals over the
    outcomes that are not far out in a tail, if those differ. `depth` is the number of stages.
    """

    row: Ints
    column: Ints
    entry: Floats
    cost: Floats
    column_lower: Floats
    column_upper: Floats
    row_lower: Floats
    row_upper: Floats
    integer: Bools
    soft: Bools
    depth: int = 1
    usual: Intervals | None = None

    @classmethod
    def of_lp(cls, lp: LinearProgram) -> Intervals:
        return cls._of(lp, Terms.of([]), np.empty((2, 0)))

    @classmethod
    def of_program(cls, program: Program) -> Intervals:
        soft, ranges = np.zeros(program.core.rows, dtype=bool), program.process.ranges
        for limit in program.limits:
            if not isinstance(limit, CVaRLimit):
                soft[program.rows_named(limit.constraints)] = True
        extent = program.process.extent()
        near = ranges.clip(-extent, extent)
        usual = None if np.array_equal(near, ranges) else cls._of(program.core, program.terms, near)
        return replace(cls._of(program.core, program.terms, ranges), soft=soft, depth=program.stages, usual=usual)

    @classmethod
    def _of(cls, lp: LinearProgram, terms: Terms, ranges: Floats) -> Intervals:
        """The intervals of `lp` plus its random terms, where each component stays within its column of `ranges`."""
        with np.errstate(invalid="ignore"):
            amounts = np.sort(np.where(terms.weight == 0, 0.0, terms.weight * ranges[:, terms.component]), axis=0)

        def spread(base: Floats, places: Ints, chosen: Bools) -> Floats:
            if not len(places):
                return np.array([base, base])
            added = np.array([np.bincount(places, side[chosen], len(base)) for side in amounts])
            ends = base + np.where(np.isinf(base), 0.0, added)
            return as_bounds(np.where(np.abs(ends) < _CANCELLED * np.abs(base), 0.0, ends))

        vectors: dict[str, Any] = {}
        for index, names in ((terms.column, COLUMN_VECTORS), (terms.row, ROW_VECTORS)):
            for kind, name in names.items():
                chosen = terms.kind == kind
                vectors[name] = spread(getattr(lp, name), index[chosen], chosen)
        row, column = np.arange(lp.rows).repeat(np.diff(lp.matrix.indptr)), lp.matrix.indices.astype(np.int64)
        values, random, places = lp.matrix.data, terms.kind == Kind.MATRIX, np.empty(0, np.int64)
        if random.any():
            keys = np.append(row, terms.row[random]) * lp.columns + np.append(column, terms.column[random])
            keys, places = np.unique(keys, return_inverse=True)
            values, places = np.bincount(places[: len(row)], values, len(keys)).astype(float), places[len(row) :]
            row, column = np.divmod(keys, lp.columns)
        entry = spread(values, places, random)
        kept = entry.any(axis=0)
        soft = np.zeros(lp.rows, dtype=bool)
        return cls(row[kept], column[kept], entry[:, kept], integer=lp.integer, soft=soft, **vectors)

    @property
    def rows(self) -> int:
        return len(self.soft)

    @property
    def columns(self) -> int:
        return len(self.integer)

    @cached_property
    def entry_sizes(self) -> Floats:
        """The largest size of each matrix entry over the usual outcomes."""
        return np.abs((self.usual or self).entry).max(axis=0)

    def is_ordinary(self, sizes: tuple[float, float] = ORDINARY_SIZES) -> bool:
        """A quick test that no coefficient, side or bound is far from 1."""
        own = self.usual or self
        sides = np.abs(np.hstack([own.row_lower, own.row_upper, own.column_lower, own.column_upper]))
        sides = np.where(sides < INFINITE, sides, 0.0).max(axis=0)
        sides, entries = sides[sides > 0], self.entry_sizes
        return _mostly_within(sides, *sizes) and _mostly_within(entries, 1 / _ORDINARY_ENTRY, _ORDINARY_ENTRY)


def _mostly_within(sizes: Floats, least: float, most: float) -> bool:
    """Whether sizes are in a range, but for fewer than half that stray a little below it."""
    if not len(sizes):
        return True
    return bool(least * _STRAY <= sizes.min() and least <= np.median(sizes) and sizes.max() <= most)


def largest_products(one: Floats, other: Floats) -> Floats:
    """The largest product of a number from each of two intervals. Zero times an infinity is zero."""
    with np.errstate(invalid="ignore", over="ignore"):
        products = [np.nan_to_num(a * b, nan=0.0, posinf=np.inf, neginf=-np.inf) for a in one for b in other]
    return np.maximum(np.maximum(*products[:2]), np.maximum(*products[2:]))
