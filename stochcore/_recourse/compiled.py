"""A stage in the re-solver's form: scaled, with a variable for each row's activity, and its numbers in one array."""

import numpy as np

from stochcore._problem.linear import BOUNDS, INFINITE, Kind, LinearProgram, Terms
from stochcore._problem.magnitudes import equilibrate, typical
from stochcore._problem.program import StageProgram
from stochcore._types import Bools, Floats, Ints
from stochcore.kernels._resolver import AffineMap, CompiledStage

LARGEST = 30_000
"""Stages with more rows go to HiGHS: the re-solver makes a dense pass over the rows for each pivot."""

NONE: Ints = np.empty(0, np.int64)


class _Pattern:
    """Every entry that the matrix has under any outcome, by rows. Each row ends with its own variable's -1."""

    def __init__(self, lp: LinearProgram, random: Terms, extent: Floats) -> None:
        m, n, known = lp.rows, lp.columns, lp.matrix.tocoo()
        keys, place = np.unique(
            np.concatenate([random.row, known.row, np.arange(m)]).astype(np.int64) * (n + m)
            + np.concatenate([random.column, known.col, n + np.arange(m)]),
            return_inverse=True,
        )
        self.rows, self.columns = np.divmod(keys, max(n + m, 1))
        self.random_places = place[: len(random)]
        self.values = np.bincount(place[len(random) :], np.concatenate([known.data, -np.ones(m)]), len(keys))
        self.by_column = np.argsort(self.columns, kind="stable")
        sizes = np.abs(self.values).astype(float)
        np.add.at(sizes, self.random_places, np.abs(random.at(extent)))
        own = self.columns < n
        self.row_scale, self.column_scale = equilibrate(self.rows[own], self.columns[own], sizes[own], (m, n))
        self._own = own

    def long_rows(self, values: Floats, width: int) -> tuple[Ints, Floats]:
        """The rows that a vector loop handles quicker in full: each row's place among them or -1, and their values."""
        long = np.bincount(self.rows) * 6 > width + 48
        long[self.rows[self.random_places]] = False
        places, dense = np.where(long, long.cumsum() - 1, -1), np.zeros((long.sum(), width))
        kept = long[self.rows] & self._own
        dense[places[self.rows[kept]], self.columns[kept]] = values[kept]
        return places, dense


class CompiledForm:
    """`center` is a typical outcome and `extent` the size of each component.

    Duals are kept for the `reported` rows, and values for the `shown` columns.
    """

    def __init__(self, stage: StageProgram, center: Floats, extent: Floats, reported: Ints, shown: Ints = NONE) -> None:
        lp = stage.lp
        m, n = lp.rows, lp.columns
        width = (n + m + 7) // 8 * 8
        random_entries = stage.terms.of_kind(Kind.MATRIX)
        pattern = _Pattern(lp, random_entries, extent)
        self.row_scale, self.column_scale = pattern.row_scale, pattern.column_scale

        padding = np.zeros(width - n - m)
        scale = np.concatenate([pattern.column_scale, 1 / pattern.row_scale, padding + 1])
        entries, entry_scale = pattern.values, pattern.row_scale[pattern.rows] * scale[pattern.columns]
        bounds = [lp.column_lower, lp.row_lower, padding, lp.column_upper, lp.row_upper, padding]
        factors = np.concatenate([1 / scale, 1 / scale, scale, [1], entry_scale[pattern.by_column], entry_scale])
        base = factors * np.concatenate(
            [*bounds, lp.cost, np.zeros(width - n + 1), entries[pattern.by_column], entries]
        )

        # Where each term lands. A matrix entry is stored twice. A technology term moves both of its row's bounds, by
        # a weight that is still to be multiplied by a column of x.
        vector, technology = stage.terms[stage.terms.kind != Kind.MATRIX], stage.technology_terms
        first = np.array([2 * width, 0, width, n, width + n, 0, 3 * width + 1])  # by kind; the offset's index is -1
        first_entry = 3 * width + 1
        groups = [
            (vector, first[vector.kind] + np.maximum(vector.row, vector.column), 1),
            (random_entries, first_entry + np.argsort(pattern.by_column)[pattern.random_places], 1),
            (random_entries, first_entry + len(entries) + pattern.random_places, 1),
            (technology, n + technology.row, -1),
            (technology, width + n + technology.row, -1),
        ]
        places = np.concatenate([place for _, place, _ in groups])
        order = np.flatnonzero(np.isfinite(base[places]))
        order = order[np.argsort(places[order], kind="stable")]
        places = places[order]
        component = np.concatenate([terms.component for terms, _, _ in groups])[order]
        weight = np.concatenate([sign * terms.weight for terms, _, sign in groups])[order] * factors[places]
        factor = np.concatenate([np.where(sign < 0, terms.column, -1) for terms, _, sign in groups])[order]
        target, term_start = np.unique(places, return_index=True)

        sizes = np.abs(base) + np.bincount(places, np.abs(weight) * extent[component] * (factor < 0), len(base))
        costs = sizes[2 * width : 3 * width]
        may_vanish = bool((np.abs(stage.terms.of_kind(*BOUNDS).at(extent)) >= INFINITE).any())
        dense_row, dense = pattern.long_rows(entries * entry_scale, width)
        self.kernel = CompiledStage(
            width=width,
            column_start=np.searchsorted(pattern.columns[pattern.by_column], np.arange(n + m + 1)),
            column_index=pattern.rows[pattern.by_column],
            row_start=np.searchsorted(pattern.rows, np.arange(m + 1)),
            row_index=pattern.columns,
            dense_row=dense_row,
            dense=dense,
            fixed=_always_fixed(stage),
            base=base,
            target=target,
            term_start=np.append(term_start, len(places)),
            component=component,
            weight=weight,
            no_bound=np.where(target < 2 * width, INFINITE * factors[target], np.inf),
            center=center,
            precision=1 / np.maximum(extent - np.abs(center), 1e-6 * extent + 1e-100) ** 2,
            reported_row=reported,
            reported_scale=pattern.row_scale[reported],
            shares_duals=not (len(stage.terms.of_kind(Kind.COST, Kind.MATRIX)) or may_vanish),
            shares_factors=not len(random_entries),
            column_scale=pattern.column_scale,
            shown=shown,
            integers=np.flatnonzero(lp.integer),
            primal_unit=min(typical(sizes[: 2 * width], 0.25), 1.0),
            dual_unit=max(typical(costs, 0.0), typical(costs, 0.5) * 2.0**-20),
            technology=AffineMap(stage.technology),
            row_lower=lp.row_lower,
            row_upper=lp.row_upper,
            row_scale=self.row_scale,
            factor=factor,
        )


def _always_fixed(stage: StageProgram) -> Bools:
    """Which columns, and then rows, have equal bounds under every outcome."""
    lp, terms = stage.lp, stage.terms.of_kind(*BOUNDS)
    fixed = np.concatenate([lp.column_lower == lp.column_upper, lp.row_lower == lp.row_upper])
    variable = np.where(terms.row < 0, terms.column, lp.columns + terms.row)
    signed = np.where(np.isin(terms.kind, (Kind.COLUMN_LOWER, Kind.ROW_LOWER)), terms.weight, -terms.weight)
    _, pair = np.unique(variable * (terms.component.max(initial=0) + 1) + terms.component, return_inverse=True)
    fixed[variable[np.bincount(pair, signed)[pair] != 0]] = False
    return fixed
