"""The master by compiled descent. HiGHS carries every cut in its basis; this needs only as many as x has columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stochcore._problem.linear import LinearProgram
from stochcore._solvers.protocol import UNBOUNDED, Solution
from stochcore._types import Floats, Ints
from stochcore.kernels._descent import ENDLESS, GAVE_UP, descend

_MOST_COLUMNS, _MOST_FAILURES = 300, 4
_FEASIBLE, _CLOSED, _NOISE = 1e-9, 1e-10, 1e-10


class DenseMaster:
    def __init__(self, first: LinearProgram, groups: int, unit: float) -> None:
        self._groups, self._cost, self._offset = groups, first.cost / unit, first.offset / unit
        self._failures = 0  # in a row
        rows, limits = first.matrix.toarray(), np.concatenate([first.row_upper, -first.row_lower])
        self._slopes, self._constants = np.vstack([rows, -rows])[limits < np.inf], -limits[limits < np.inf]

    @staticmethod
    def suits(first: LinearProgram, groups: int) -> bool:
        """It starts afresh each time, which pays where every iteration brings many cuts."""
        return 0 < first.columns <= min(_MOST_COLUMNS, 10 + 3 * groups) and first.rows <= _MOST_COLUMNS

    def solve(
        self, groups: Ints, slopes: Floats, constants: Floats, lower: Floats, upper: Floats, start: Floats
    ) -> Solution | None:
        """As HiGHS would, but with the cuts' duals only; or None. A cut of group -1 may not be positive."""
        if self._failures >= _MOST_FAILURES or (lower > upper).any():
            return None
        order = np.argsort(np.where(groups < 0, self._groups, groups), kind="stable")
        starts = np.append(0, np.bincount(groups + 1, minlength=self._groups + 1)[1:].cumsum()).astype(np.int32)
        slopes, constants = np.vstack([slopes[order], self._slopes]), np.append(constants[order], self._constants)
        model = Maxima(starts, slopes, constants, self._cost, lower, upper)
        x, duals = start.clip(lower, upper), np.empty(len(constants))
        if not model.admits(x):
            return None
        pivots = descend(starts, slopes, constants, self._cost, lower, upper, 500 + 30 * len(x), x, duals)
        if pivots == ENDLESS and model.falls_along(x):
            return UNBOUNDED
        found = None if pivots in (ENDLESS, GAVE_UP) else model.certified(x.clip(lower, upper), duals, self._offset)
        self._failures = 0 if found else self._failures + 1
        return found and replace(found, row_duals=found.row_duals[order.argsort()])


@dataclass(frozen=True)
class Maxima:
    """The problem of `csrc/descent.h`. The kernel is not trusted: these checks use nothing of its but the answer."""

    starts: Ints
    slopes: Floats
    constants: Floats
    cost: Floats
    lower: Floats
    upper: Floats

    def admits(self, x: Floats) -> bool:
        cuts = self.starts[-1]
        return bool((self.constants[cuts:] + _product(self.slopes[cuts:], x) <= _FEASIBLE).all())

    def falls_along(self, ray: Floats) -> bool:
        ray = ray.clip(np.where(self.lower > -np.inf, 0, -np.inf), np.where(self.upper < np.inf, 0, np.inf))
        rises, noise = _product(self.slopes, ray), _NOISE * _product(np.abs(self.slopes), np.abs(ray))
        rate = self.cost @ ray + _NOISE * np.abs(self.cost) @ np.abs(ray) + self._maxima(rises + noise).mean()
        return bool(rate < 0 and (rises <= noise)[self.starts[-1] :].all())

    def certified(self, x: Floats, duals: Floats, offset: float) -> Solution | None:
        """The value at x, and the dual value of the multipliers, if those agree."""
        starts, cuts, duals = self.starts, self.starts[-1], duals.clip(0)
        duals[:cuts] /= ((len(starts) - 1) * np.add.reduceat(duals[:cuts], starts[:-1])).repeat(np.diff(starts))
        values, used = self.constants + _product(self.slopes, x), np.flatnonzero(duals)
        maxima, weights, slopes = self._maxima(values), duals[used], self.slopes[used].T
        reduced, terms = self.cost + _product(slopes, weights), np.abs(self.cost) + _product(np.abs(slopes), weights)
        # As with HiGHS, a reduced cost that no bound backs counts over a distance the size of the solution.
        backed = np.where(reduced > 0, x == self.lower, x == self.upper) & (np.abs(reduced) > _NOISE * terms)
        doubt = np.abs(reduced[~backed]).sum() * np.abs(x).max(initial=1)
        gap = max(maxima.mean() - weights @ values[used], 0) + doubt
        if not (gap <= _CLOSED * (np.abs(self.cost) @ np.abs(x) + np.abs(maxima).mean() + 1e-3) and self.admits(x)):
            return None
        objective = float(offset + self.cost @ x + maxima.mean())
        return Solution("optimal", objective, objective - gap, np.append(x, maxima), duals, reduced * backed)

    def _maxima(self, values: Floats) -> Floats:
        return np.maximum.reduceat(values[: self.starts[-1]], self.starts[:-1])


def _product(matrix: Floats, vector: Floats) -> Floats:
    """Without BLAS, whose threads would go on spinning on the cores that the scenarios need."""
    return np.einsum("ij,j->i", matrix, vector)
