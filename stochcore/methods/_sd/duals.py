"""The duals and outcomes that a replication has met, and the best dual for each outcome.

Row duals y bound the second stage from below at every decision x and outcome w:

    constant(y) + slope(y) @ x                    the offset, which does not depend on the outcome
    + gradient(y) @ (w - center) + price(y, w)    the product, which does not depend on the decision, and is cached
    - y @ (T(w) - T(center)) @ x                  with a random technology matrix only

`price` is the least that columns with random costs can contribute. It is minus infinity where y is not feasible.
"""

import numpy as np
from scipy import sparse

from stochcore._problem.linear import Kind
from stochcore._problem.program import StageProgram
from stochcore._types import Floats, Ints
from stochcore.kernels._duals import DualTable
from stochcore.kernels._select import best_columns, screened_columns
from stochcore.kernels._stage_solver import AffineMap
from stochcore.kernels._structures import SideTerms, TechnologyTerms

_BLOCK = 2**18  # products that are worked out at a time; more take fewer calls, and fall out of the processor's cache

# Coarse products screen the duals, and those that pass are examined in full. When that takes longer than one scan of
# products in floating point would, the table goes over to those.
_LEAST_EVIDENCE = 64  # outcomes; fewer say too little about the mean number that pass
_FREE_EXAMINED = 8  # for each outcome, so many examinations are paid for by the quicker scan
_EXAMINATION_OVERHEAD = 16  # one examination takes as long as scanning this many duals, plus one for each random value


def _data_map(stage: StageProgram, columns: Ints, dimension: int) -> AffineMap:
    """From an outcome to some columns' costs, lower bounds and upper bounds."""
    lp, terms = stage.lp, stage.terms
    base = np.concatenate([lp.cost[columns], lp.column_lower[columns], lp.column_upper[columns]])
    own = terms[(terms.kind <= Kind.COLUMN_UPPER) & np.isin(terms.column, columns)]
    where = (own.kind * len(columns) + np.searchsorted(columns, own.column), own.component)
    return AffineMap(sparse.csr_array((own.weight, where), shape=(len(base), dimension)), base)


class DualStore(DualTable):
    """The argmax procedure of stochastic decomposition.

    The cached products are of low precision, so they only choose among duals. Values are worked out in full.
    """

    def __init__(self, stage: StageProgram, center: Floats, cache_bytes: int, threads: int) -> None:
        lp, technology, m = stage.lp, stage.technology_terms, stage.lp.rows
        self._center, self._threads, self._technology = center, threads, technology
        priced = np.unique(stage.terms.of_kind(Kind.COST).column)
        self._rows, self._places = np.unique(technology.row, return_inverse=True)
        where = (technology.row, technology.column)
        mean = stage.technology + sparse.csr_array((technology.at(center), where), shape=stage.technology.shape)

        # A bound's multiplier is the positive or the negative part of a row's dual or a column's reduced cost, and that
        # of the objective's constant is 1.
        sides = stage.terms[(stage.terms.kind != Kind.MATRIX) & ~np.isin(stage.terms.column, priced)]
        sign = np.where(np.isin(sides.kind, (Kind.ROW_UPPER, Kind.COLUMN_UPPER)), -1.0, 1.0)
        owner = np.where(sides.row >= 0, sides.row, np.where(sides.column >= 0, m + sides.column, m + lp.columns))
        each = sparse.vstack([sparse.eye_array(m), -lp.matrix.T, sparse.csr_array((1, m))], format="csr")
        matrix = sparse.vstack([-mean.T, each[self._rows], -each[m + priced], each[owner]], format="csr")
        constants = np.concatenate([np.zeros(m), lp.cost, [1.0]])[owner]
        super().__init__(
            center=center,
            columns=mean.shape[1],
            linear=AffineMap(matrix, np.append(np.zeros(matrix.shape[0] - len(owner)), constants)),
            data_map=_data_map(stage, priced, len(center)),
            sides=SideTerms(sides.component, sign, sides.weight),
            technology=TechnologyTerms(self._places, technology.column, technology.component, technology.weight),
            most_bytes=cache_bytes,
        )

    @property
    def outcomes(self) -> Floats:
        return self.points.rows + self._center

    def best(self, x: Floats, outcomes: Ints) -> tuple[Ints, Floats]:
        """The dual with the highest bound at x for each of the outcomes, in increasing order, and the bounds' mean."""
        offsets = self.offsets(x)
        if not self.coarse:
            duals = self._best_in_floats(x, offsets, outcomes)
            return duals, self.mean_bound(duals, outcomes, offsets[:0])
        split = len(outcomes) if self.cached == len(self) else int(outcomes.searchsorted(self.cached))
        duals, products, examined = screened_columns(self, offsets, outcomes[:split], self._threads)
        if split < len(outcomes):
            duals = np.append(duals, self._best_in_floats(x, offsets, outcomes[split:]))
        # A few very large duals can make the unit too coarse to tell the others apart.
        examination = len(self._center) + _EXAMINATION_OVERHEAD
        if split >= _LEAST_EVIDENCE and (examined / split - _FREE_EXAMINED) * examination > self.duals:
            self.refine()
        return duals, self.mean_bound(duals, outcomes, products)

    def _best_in_floats(self, x: Floats, offsets: Floats, outcomes: Ints) -> Ints:
        """The best duals without screening: from cached products where those suffice, and else block by block."""
        table, cached = self.table, 0 if self.coarse else self.cached
        shifts = (offsets - offsets.max()).astype(np.float32)
        split = 0 if len(self._technology) else int(outcomes.searchsorted(cached))
        parts = [best_columns(table, shifts, outcomes[:split], self._threads)] if split else []
        size = _BLOCK // self.duals + 1
        for start in range(split, len(outcomes), size):
            rows = outcomes[start : start + size]
            block = table[rows, : self.duals] if rows[-1] < cached else self.block(rows)
            if len(self._technology):
                block -= self._shifts(rows, x) @ self.slopes.rows[:, len(x) :].T
            parts.append(best_columns(block, shifts, np.arange(len(rows), dtype=np.int32), 1))
        return np.concatenate(parts)

    def _shifts(self, outcomes: Ints, x: Floats) -> Floats:
        """(T(w) - T(center)) @ x, on the random rows."""
        terms, rates = self._technology, np.zeros((len(self._center), len(self._rows)))
        np.add.at(rates, (terms.component, self._places), terms.weight * x[terms.column])
        return self.points.rows[outcomes] @ rates
