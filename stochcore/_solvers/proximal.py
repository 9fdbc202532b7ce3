"""The proximal master. It goes to the first of three that can solve it: `csrc/proximal.c`, DAQP and PIQP."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stochcore._problem.linear import LinearProgram
from stochcore._solvers.quadratic import QuadraticSolution, solve_active_set, solve_sparse
from stochcore._types import Floats, Ints
from stochcore.kernels._minorants import proximal_step, step_scale
from stochcore.kernels._structures import DensePolyhedron, ProximalModel

_LARGEST_DENSE = 400  # columns; the kernel and DAQP are dense, so PIQP is the quicker on more
_CURVATURE = 1e-3  # on the model's value, which DAQP needs; it changes the weight by less than that share
# These are shares of a step's likely length. Tighter ones meet the rows better, and hand more steps to the next solver.
_KERNEL_TOLERANCE, _DAQP_TOLERANCE = 1e-9, 1e-8
_LEAST_MULTIPLIER = 1e-7  # of the largest; an interior point method leaves smaller ones on slack cuts


class ProximalStep(NamedTuple):
    x: Floats
    multipliers: Floats  # of the cuts


class ProximalMaster:
    """Minimizes a model made of cuts plus `weight / 2 * |x - center|^2`, over a polyhedron that may gain rows."""

    def __init__(self, lp: LinearProgram) -> None:
        self._lp = lp
        self._dense = lp.columns <= _LARGEST_DENSE
        self._matrix: Any = np.empty((0, lp.columns)) if self._dense else sparse.csr_array((0, lp.columns))
        self._lower, self._upper = lp.column_lower, lp.column_upper  # of the columns, and then of the rows
        # After giving up, the kernel is skipped for some steps, and for about twice as many each time that it does so.
        self._skips = self._next_skips = 0
        self.counters = {"masters": 0, "master_fallbacks": 0}
        self.add_rows(lp.matrix, lp.row_lower, lp.row_upper)

    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> None:
        """Add rows to the polyhedron. They are kept scaled to length 1."""
        matrix = sparse.csr_array(matrix)
        norms = np.sqrt((matrix**2).sum(axis=1))
        norms[norms == 0] = 1
        matrix = sparse.diags_array(1 / norms) @ matrix
        stacked = np.vstack([self._matrix, matrix.toarray()]) if self._dense else sparse.vstack([self._matrix, matrix])
        self._matrix = np.ascontiguousarray(stacked) if self._dense else stacked
        self._lower, self._upper = np.append(self._lower, lower / norms), np.append(self._upper, upper / norms)
        self._active = np.zeros(len(self._lower), np.intc)  # which of those sides DAQP found active last
        self._row_multipliers = np.zeros(self._matrix.shape[0])

    def project(self, x: Floats, reach: float) -> Floats | None:
        """The nearest point of the polyhedron, or None if none is found. `reach` is a rough distance."""
        step = self._solve(x, reach, np.zeros(1), np.zeros((1, len(x))), np.zeros(1, dtype=np.int64))
        return None if step is None else step.x

    def solve(
        self, center: Floats, weight: float, values: Floats, slopes: Floats, guess: Floats | None = None
    ) -> ProximalStep | None:
        """The step from the center, or None if no solver finds one.

        Cut k is `values[k] + slopes[k] @ (x - center)`, and `guess` is a warm start for the cuts' multipliers.
        """
        self._skips -= 1
        if self._dense and len(center) and self._skips < 0:
            model = ProximalModel(center, weight, values, slopes)
            size, reach = step_scale(model)
            multipliers = np.concatenate([self._row_multipliers, np.zeros(len(values)) if guess is None else guess])
            polyhedron, rows = DensePolyhedron(self._matrix, self._lower, self._upper), len(self._matrix)
            x = proximal_step(polyhedron, model, size, _KERNEL_TOLERANCE * reach, multipliers)
            if x is not None:
                self.counters["masters"] += 1
                self._row_multipliers, self._next_skips = multipliers[:rows], 0
                return ProximalStep(x, multipliers[rows:])
            self._skips, self._next_skips = self._next_skips, 2 * self._next_skips + 1
        return self.solve_mean(center, weight, values, slopes, np.zeros(len(values), dtype=np.int64))

    def solve_mean(
        self, center: Floats, weight: float, values: Floats, slopes: Floats, models: Ints
    ) -> ProximalStep | None:
        """As `solve`, for the mean of several models. `models` says which one each cut is of, in rising order."""
        tops = np.full(models[-1] + 1, -np.inf)
        np.maximum.at(tops, models, values)
        model = ProximalModel(center, weight, values, slopes)
        size, reach = step_scale(model)  # in these units, all numbers are near 1
        scaled_values = (values - tops[models]) / (size * reach)
        return self._solve(center, reach, scaled_values, slopes / size, models, size / weight / reach)

    def _solve(
        self, center: Floats, reach: float, values: Floats, slopes: Floats, models: Ints, pull: float = 1.0
    ) -> ProximalStep | None:
        """Solve by an outside solver, for the step in multiples of `reach` and each model's value.

        The objective is half the step's squared length, plus `pull` times the mean of the models.
        """
        n, count = len(center), int(models[-1]) + 1
        used = np.concatenate([center, self._matrix @ center])
        lower = np.concatenate([(self._lower - used) / reach, np.full(len(values), -np.inf)])
        upper = np.concatenate([(self._upper - used) / reach, -values])
        cuts = np.zeros((len(values), n + count))
        cuts[:, :n], cuts[np.arange(len(values)), n + models] = slopes, -1
        diagonal = np.concatenate([np.ones(n), np.full(count, _CURVATURE * pull / (1 + pull) / count)])
        cost = np.concatenate([np.zeros(n), np.full(count, pull / count)])
        self.counters["masters"] += 1
        found = self._by_daqp(diagonal, cost, cuts, lower, upper) if self._dense else None
        found = found or self._by_piqp(diagonal, cost, cuts, lower, upper)
        if found is None:
            return None
        multipliers = found.multipliers[-len(values) :].clip(0)
        return ProximalStep(
            self._lp.snapped(center + reach * found.x[:n]), multipliers * count / (multipliers.sum() or 1)
        )

    def _by_daqp(
        self, diagonal: Floats, cost: Floats, cuts: Floats, lower: Floats, upper: Floats
    ) -> QuadraticSolution | None:
        """Most sides that were active at the last step are at this one too. If that start fails, it is dropped."""
        rows, known = len(self._matrix), len(self._active)
        matrix = np.zeros((rows + len(cuts), len(cost)))
        matrix[:rows, : self._lp.columns], matrix[rows:] = self._matrix, cuts
        program = np.diag(diagonal), cost, matrix, (lower, upper), _DAQP_TOLERANCE
        found = solve_active_set(*program, self._active)
        if found is None and self._active.any():
            found = solve_active_set(*program)
        self._active[:] = 0 if found is None else np.sign(found.multipliers[:known]) * (lower != upper)[:known]
        self.counters["master_fallbacks"] += found is None
        return found

    def _by_piqp(
        self, diagonal: Floats, cost: Floats, cuts: Floats, lower: Floats, upper: Floats
    ) -> QuadraticSolution | None:
        n, models = self._lp.columns, len(cost) - self._lp.columns
        rows = sparse.hstack([sparse.csr_array(self._matrix), sparse.csr_array((self._matrix.shape[0], models))])
        matrix = sparse.vstack([rows, sparse.csr_array(cuts)], format="csr")
        free = np.full(models, np.inf)
        bounds = np.append(lower[:n], -free), np.append(upper[:n], free)
        found = solve_sparse(diagonal, cost, matrix, (lower[n:], upper[n:]), bounds)
        if found is None:
            return None
        least = _LEAST_MULTIPLIER * found.multipliers[-len(cuts) :].max()
        return QuadraticSolution(found.x, np.where(found.multipliers > least, found.multipliers, 0))
