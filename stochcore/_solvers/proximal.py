"""Quadratic programs, chiefly the proximal master. That goes to the first that can solve it: our kernel, DAQP, PIQP."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stochcore._errors import SolverError
from stochcore._problem.linear import LinearProgram
from stochcore._types import Floats, Ints, Sparse
from stochcore.kernels._minorants import proximal_step, step_scale

_LARGEST_DENSE = 400  # columns
_CURVATURE = 1e-3  # on the model's value, which DAQP needs; it changes the weight by less than that share
_AT_UPPER, _AT_LOWER, _EQUALITY = 1, 3, 5  # DAQP's flags


class Step(NamedTuple):
    x: Floats
    multipliers: Floats  # of the cuts


class ProximalMaster:
    """Minimizes a model made of cuts plus `weight / 2 * |x - center|^2`, over a polyhedron that may gain rows."""

    def __init__(self, lp: LinearProgram) -> None:
        self._lp = lp
        self._dense = lp.columns <= _LARGEST_DENSE
        self._matrix: Any = np.empty((0, lp.columns)) if self._dense else sparse.csr_array((0, lp.columns))
        self._lower, self._upper = lp.column_lower, lp.column_upper  # of the columns, and then of the rows
        self._rest = self._next_rest = 0  # how many steps the kernel sits out after it has given up
        self.counters = {"masters": 0, "master_fallbacks": 0}
        self.add_rows(lp.matrix, lp.row_lower, lp.row_upper)

    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> None:
        matrix = sparse.csr_array(matrix)
        norms = np.sqrt((matrix**2).sum(axis=1))
        norms[norms == 0] = 1
        matrix = sparse.diags_array(1 / norms) @ matrix
        stacked = np.vstack([self._matrix, matrix.toarray()]) if self._dense else sparse.vstack([self._matrix, matrix])
        self._matrix = np.ascontiguousarray(stacked) if self._dense else stacked
        self._lower, self._upper = np.append(self._lower, lower / norms), np.append(self._upper, upper / norms)
        self._held = np.zeros(len(self._lower), np.intc)  # the flags of those sides at the last step
        self._row_multipliers = np.zeros(self._matrix.shape[0])

    def project(self, x: Floats, reach: float) -> Floats | None:
        """The nearest point of the polyhedron, or None if none is found. `reach` is a rough distance."""
        step = self._solve(x, reach, np.zeros(1), np.zeros((1, len(x))), np.zeros(1, dtype=np.int64))
        return None if step is None else step.x

    def solve(
        self, center: Floats, weight: float, values: Floats, slopes: Floats, guess: Floats | None = None
    ) -> Step | None:
        """Cut k is `values[k] + slopes[k] @ (x - center)`. `guess` is at the cuts' multipliers."""
        self._rest -= 1
        if self._dense and len(center) and self._rest < 0:
            size, reach = step_scale(center, weight, values, slopes)
            multipliers = np.concatenate([self._row_multipliers, np.zeros(len(values)) if guess is None else guess])
            polyhedron, rows = (self._matrix, self._lower, self._upper), len(self._matrix)
            x = proximal_step(*polyhedron, center, values, slopes, weight, size, 1e-9 * reach, multipliers)
            if x is not None:
                self.counters["masters"] += 1
                self._row_multipliers, self._next_rest = multipliers[:rows], 0
                return Step(x, multipliers[rows:])
            self._rest, self._next_rest = self._next_rest, 2 * self._next_rest + 1
        return self.solve_mean(center, weight, values, slopes, np.zeros(len(values), dtype=np.int64))

    def solve_mean(self, center: Floats, weight: float, values: Floats, slopes: Floats, models: Ints) -> Step | None:
        """As `solve`, for the mean of several models. `models` has each cut's, in order."""
        tops = np.full(models[-1] + 1, -np.inf)
        np.maximum.at(tops, models, values)
        size, reach = step_scale(center, weight, values, slopes)  # in these units, all numbers are near 1
        return self._solve(
            center, reach, (values - tops[models]) / (size * reach), slopes / size, models, size / weight / reach
        )

    def _solve(
        self, center: Floats, reach: float, values: Floats, slopes: Floats, models: Ints, pull: float = 1.0
    ) -> Step | None:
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
        multipliers = found[1][-len(values) :].clip(0)
        return Step(self._lp.snapped(center + reach * found[0][:n]), multipliers * count / (multipliers.sum() or 1))

    def _by_daqp(self, diagonal: Floats, cost: Floats, cuts: Floats, lower: Floats, upper: Floats) -> Any:
        import daqp

        matrix = np.zeros((len(self._matrix) + len(cuts), len(cost)))
        matrix[: len(self._matrix), : self._lp.columns], matrix[len(self._matrix) :] = self._matrix, cuts
        sense = np.where(lower == upper, _EQUALITY, 0).astype(np.intc)
        sides = upper.clip(max=1e30), lower.clip(min=-1e30)
        n, hessian = len(self._held), np.diag(diagonal)
        warm = sense.copy()  # most sides that held at the last step hold at this one too
        warm[:n] |= self._held
        x, _, flag, info = daqp.solve(hessian, cost, matrix, *sides, warm, primal_tol=1e-8)
        if flag != 1 and self._held.any():
            x, _, flag, info = daqp.solve(hessian, cost, matrix, *sides, sense, primal_tol=1e-8)
        held = info["lam"][:n] * (sense[:n] == 0) if flag == 1 else np.zeros(n)
        self._held[:] = _AT_UPPER * (held > 0) + _AT_LOWER * (held < 0)
        self.counters["master_fallbacks"] += flag != 1
        return (x, info["lam"]) if flag == 1 and np.isfinite(x).all() else None

    def _by_piqp(self, diagonal: Floats, cost: Floats, cuts: Floats, lower: Floats, upper: Floats) -> Any:
        n, extra = self._lp.columns, len(cost) - self._lp.columns
        rows = sparse.hstack([sparse.csr_array(self._matrix), sparse.csr_array((self._matrix.shape[0], extra))])
        matrix = sparse.vstack([rows, sparse.csr_array(cuts)], format="csr")
        free = np.full(extra, np.inf)
        found = solve_sparse(
            diagonal, cost, matrix, (lower[n:], upper[n:]), (np.append(lower[:n], -free), np.append(upper[:n], free))
        )
        return found and (found[0], np.where(found[1] > 1e-7 * found[1][-len(cuts) :].max(), found[1], 0))


def solve_dense(hessian: Floats, lp: LinearProgram) -> Floats:
    """Minimize `x @ hessian @ x / 2 + lp.cost @ x` over a feasible, well scaled `lp`. The Hessian may be singular."""
    import daqp

    lower, upper = np.append(lp.column_lower, lp.row_lower), np.append(lp.column_upper, lp.row_upper)
    sense, sides = np.where(lower == upper, _EQUALITY, 0).astype(np.intc), (upper.clip(max=1e30), lower.clip(min=-1e30))
    spectrum = np.linalg.eigvalsh(hessian)
    if spectrum[0] > 1e-9 * spectrum[-1]:
        x, _, flag, _ = daqp.solve(hessian.copy(), lp.cost.copy(), lp.matrix.toarray(), *sides, sense, primal_tol=1e-11)
        if flag == 1 and np.isfinite(x).all():
            return np.array(x)
    found = solve_sparse(hessian, lp.cost, lp.matrix, (lp.row_lower, lp.row_upper), (lp.column_lower, lp.column_upper))
    if found is None:
        raise SolverError("a quadratic program could not be solved; it may be infeasible or badly scaled")
    return found[0]


def solve_sparse(
    hessian: Floats, cost: Floats, matrix: Sparse, sides: tuple[Floats, Floats], bounds: tuple[Floats, Floats]
) -> tuple[Floats, Floats] | None:
    """A well scaled quadratic program by PIQP: its solution, and the multipliers of the inequalities' upper sides.

    A vector stands for a diagonal Hessian.
    """
    import piqp

    # No step comes near a side this far off, and PIQP fails on it or prints a warning.
    low, high, lower, upper = (
        np.where(np.abs(side) > 1e10, np.copysign(np.inf, side), side) for side in (*sides, *bounds)
    )
    equal = low == high
    ranged = ~equal & (np.isfinite(low) | np.isfinite(high))
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = 1e-10
    solver.setup(
        *(
            sparse.csc_matrix(sparse.diags_array(hessian) if hessian.ndim == 1 else hessian),
            cost,
            sparse.csc_matrix(matrix[equal]),
            low[equal],
        ),
        *(sparse.csc_matrix(matrix[ranged]), low[ranged], high[ranged], lower, upper),
    )
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    multipliers = np.zeros(len(low))
    multipliers[ranged] = solver.result.z_u
    return np.array(solver.result.x), multipliers
