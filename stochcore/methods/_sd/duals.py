"""The duals and outcomes that a replication has met, and the best dual for each outcome.

Row duals y bound the second stage from below at every decision x and outcome w:

    constant(y) + slope(y) @ x                    the offset, which does not depend on the outcome
    + gradient(y) @ (w - center) + price(y, w)    the product, which does not depend on the decision, and is cached
    - y @ (T(w) - T(center)) @ x                  with a random technology matrix only

`price` is the least that columns with random costs can contribute. It is minus infinity where y is not feasible.
"""

import numpy as np
from scipy import sparse

from stochcore._problem.linear import Kind, compact
from stochcore._problem.program import Stage
from stochcore._types import Floats, Ints
from stochcore.kernels._accumulate import CutAccumulator
from stochcore.kernels._argmax import paired_products
from stochcore.kernels._select import best_columns, screened_columns
from stochcore.methods._sd.cache import BLOCK, ProductCache
from stochcore.methods._sd.growing import Growing


class _Pricing:
    """What the columns with random costs add to a dual's objective."""

    def __init__(self, stage: Stage, dimension: int) -> None:
        lp, terms = stage.lp, stage.terms
        self.columns = columns = np.unique(terms.of_kind(Kind.COST).column)
        self._matrix = compact(lp.matrix[:, columns].T)
        self._base = np.concatenate([lp.cost[columns], lp.column_lower[columns], lp.column_upper[columns]])
        own = terms[(terms.kind <= Kind.COLUMN_UPPER) & np.isin(terms.column, columns)]
        where = (own.kind * len(columns) + np.searchsorted(columns, own.column), own.component)
        self._map = compact(sparse.csr_array((own.weight, where), shape=(len(self._base), dimension)))

    def of_dual(self, duals: Floats) -> Floats:
        return self._matrix @ duals

    def of_outcome(self, outcome: Floats) -> Floats:
        """The columns' costs, lower bounds and upper bounds."""
        return (self._base + self._map @ outcome).reshape(3, -1)

    @staticmethod
    def price(used: Floats, data: Floats, tolerance: float = 1e-7) -> Floats:
        """For `of_dual` and `of_outcome` results that broadcast against each other."""
        cost = data[..., 0, :]
        reduced = cost - used
        bound = np.where(reduced > 0, data[..., 1, :], data[..., 2, :])
        negligible = np.isinf(bound) & (np.abs(reduced) <= tolerance * (np.abs(cost) + np.abs(used)))
        return (reduced * np.where(negligible, 0.0, bound)).sum(axis=-1)


class DualStore:
    """The cached products only choose among duals; values are worked out in full."""

    def __init__(self, stage: Stage, center: Floats, cache_bytes: int, threads: int) -> None:
        lp, technology = stage.lp, stage.technology_terms
        self._center, self._threads = center, threads
        self._pricing = _Pricing(stage, len(center))
        self._priced = len(self._pricing.columns) > 0

        # A bound's multiplier is the positive or the negative part of a row's dual or a column's reduced cost.
        sides = stage.terms.of_kind(Kind.ROW_LOWER, Kind.ROW_UPPER, Kind.COLUMN_LOWER, Kind.COLUMN_UPPER)
        self._sides = sides = sides[~np.isin(sides.column, self._pricing.columns)]
        self._side_sign = np.where(np.isin(sides.kind, (Kind.ROW_LOWER, Kind.COLUMN_LOWER)), 1.0, -1.0)
        self._on_column = np.flatnonzero(sides.row < 0)
        bounded = sides.column[self._on_column]
        self._bounded_cost, self._bounded_matrix = lp.cost[bounded], compact(lp.matrix[:, bounded].T)
        offsets = stage.terms.of_kind(Kind.OFFSET)
        self._offset_gradient = np.bincount(offsets.component, offsets.weight, len(center))

        shape, where = stage.technology.shape, (technology.row, technology.column)
        mean = stage.technology + sparse.csr_array((technology.at(center), where), shape=shape)
        self._transposed, self._technology = compact(-mean.T), technology
        self._technology_rows, self._row_places = np.unique(technology.row, return_inverse=True)
        columns = shape[1]
        # Slopes stand in for duals here, so the fixed technology matrix is minus the identity.
        self._accumulator = CutAccumulator(
            -sparse.eye_array(columns + len(self._technology_rows), columns, format="csr"),
            columns + self._row_places,
            *(technology.column, technology.component, technology.weight),
        )

        self._known: dict[bytes, int] = {}
        self._constants, self._gradients = Growing(), Growing(len(center))
        self._slopes = Growing(columns + len(self._technology_rows))  # and then the duals of the random rows of T
        self._used = Growing(len(self._pricing.columns))
        self._deviations, self._data = Growing(len(center)), Growing(3, len(self._pricing.columns))
        plain = len(center) > 0 and not self._priced and not len(technology)
        self._cache = ProductCache(self._products, cache_bytes, coarse=plain)

    @property
    def duals(self) -> int:
        return len(self._constants)

    @property
    def outcomes(self) -> Floats:
        return self._deviations.rows + self._center

    def __len__(self) -> int:
        return len(self._deviations)

    def add_outcome(self, outcome: Floats) -> None:
        self._deviations.append(outcome - self._center)
        if self._priced:
            self._data.append(self._pricing.of_outcome(outcome))
        self._cache.add_outcome(len(self) - 1)

    def add_dual(self, duals: Floats, value: float, x: Floats) -> int:
        """Store the duals that gave the newest outcome this value at x, unless they are known. Returns their number."""
        key = (duals.astype(np.float32) + np.float32(0)).tobytes()
        if key in self._known:
            return self._known[key]
        number = self._known[key] = self.duals
        multipliers = np.append(duals, 0.0)[self._sides.row]
        multipliers[self._on_column] = self._bounded_cost - self._bounded_matrix @ duals
        rates = self._sides.weight * multipliers * (multipliers * self._side_sign > 0)
        self._gradients.append(np.bincount(self._sides.component, rates, len(self._center)) + self._offset_gradient)
        self._slopes.append(np.concatenate([self._transposed @ duals, duals[self._technology_rows]]))
        self._constants.append(0.0)
        if self._priced:
            used, data = self._pricing.of_dual(duals), self._data.rows[-1]
            # These duals are feasible for their own outcome, whatever round-off says.
            used = np.minimum(used, np.where(data[2] == np.inf, data[0], np.inf))
            self._used.append(np.maximum(used, np.where(data[1] == -np.inf, data[0], -np.inf)))
        dual, newest = np.array([[number], [len(self) - 1]], np.int32)
        self._constants.rows[-1] = value - self.values(dual, newest, x)[0]
        self._cache.add_dual()
        return number

    def best(self, x: Floats, outcomes: Ints) -> tuple[Ints, Floats]:
        """The dual with the highest bound at x for each of the outcomes, and that bound's intercept.

        The outcomes are in increasing order.
        """
        cache, offsets = self._cache, self._constants.rows + self._slopes.rows[:, : len(x)] @ x
        if not cache.coarse:
            return self._best_in_floats(x, offsets, outcomes)
        split, points = int(outcomes.searchsorted(cache.outcomes)), self._deviations.rows
        duals, products, examined = screened_columns(
            cache.table, cache.unit, points, self._gradients.rows, offsets, outcomes[:split], self._threads
        )
        found = duals, self._constants.rows[duals] + products
        if split < len(outcomes):
            rest = self._best_in_floats(x, offsets, outcomes[split:])
            found = np.append(found[0], rest[0]), np.append(found[1], rest[1])
        # A few very large duals can make the unit too coarse to tell the others apart.
        if split >= 64 and (examined / split - 8) * (points.shape[1] + 16) > self.duals:
            cache.refine()
        return found

    def _best_in_floats(self, x: Floats, offsets: Floats, outcomes: Ints) -> tuple[Ints, Floats]:
        table, cached = self._cache.table, 0 if self._cache.coarse else self._cache.outcomes
        shifts = (offsets - offsets.max()).astype(np.float32)
        split = 0 if len(self._technology) else int(outcomes.searchsorted(cached))
        parts = [best_columns(table, shifts, outcomes[:split], self._threads)] if split else []
        size = BLOCK // (self.duals * (len(self._pricing.columns) + 1)) + 1
        for start in range(split, len(outcomes), size):
            rows = outcomes[start : start + size]
            block = table[rows, : self.duals] if rows[-1] < cached else self._products(rows, slice(None)).astype("f4")
            if len(self._technology):
                block -= self._shifts(rows, x) @ self._slopes.rows[:, len(x) :].T
            parts.append(best_columns(block, shifts, np.arange(len(rows), dtype=np.int32), 1))
        duals = np.concatenate(parts)
        return duals, self.intercepts(duals, outcomes)

    def values(self, duals: Ints, outcomes: Ints, x: Floats) -> Floats:
        """The bound that each dual gives its outcome at x."""
        slopes = self._slopes.rows[duals]
        values = self.intercepts(duals, outcomes) + slopes[:, : len(x)] @ x
        if len(self._technology):
            values -= (self._shifts(outcomes, x) * slopes[:, len(x) :]).sum(axis=1)
        return values

    def intercepts(self, duals: Ints, outcomes: Ints) -> Floats:
        products = paired_products(self._gradients.rows, duals, self._deviations.rows, outcomes)
        if self._priced:
            products += self._pricing.price(self._used.rows[duals], self._data.rows[outcomes])
        return self._constants.rows[duals] + products

    def slopes(self, duals: Ints, outcomes: Ints, separately: bool = False) -> Floats:
        """The slope of the pairs' mean bound, as a matrix of one row, or of each pair's."""
        count, slopes = len(duals), self._slopes.rows
        if not len(self._technology):
            return slopes[duals] if separately else np.bincount(duals, minlength=len(slopes))[None] @ slopes / count
        groups = np.arange(count, dtype=np.int32) if separately else np.zeros(count, dtype=np.int32)
        sums, weights = self._accumulator.zeros(groups[-1] + 1), np.full(count, 1.0 if separately else 1 / count)
        self._accumulator.add(sums, slopes, duals, groups, weights, weights, self._deviations.rows[outcomes])
        return self._accumulator.cuts(sums)[1]

    def _shifts(self, outcomes: Ints, x: Floats) -> Floats:
        """(T(w) - T(center)) @ x, on the random rows."""
        terms, rates = self._technology, np.zeros((len(self._center), len(self._technology_rows)))
        np.add.at(rates, (terms.component, self._row_places), terms.weight * x[terms.column])
        return self._deviations.rows[outcomes] @ rates

    def _products(self, outcomes: Ints | slice, duals: slice) -> Floats:
        products = self._deviations.rows[outcomes] @ self._gradients.rows[duals].T
        if self._priced:
            products += self._pricing.price(self._used.rows[duals], self._data.rows[outcomes][:, None])
        return products
