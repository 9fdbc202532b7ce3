"""Convex quadratic programs: small dense ones by DAQP's active-set method, and any other by PIQP's interior point."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochcore._errors import SolverError
from stochcore._problem.linear import LinearProgram
from stochcore._types import Floats, Ints, Sparse

_AT_UPPER, _AT_LOWER, _EQUALITY = 1, 3, 5  # DAQP's flags for a constraint
_SOLVED, _DAQP_INFINITY = 1, 1e30
_DEFINITE = 1e-9  # the least ratio of a Hessian's eigenvalues at which DAQP, which inverts it, keeps enough digits
_DAQP_TOLERANCE, _PIQP_TOLERANCE = 1e-11, 1e-10  # tighter ones give more digits, and fail more often
_FAR = 1e10  # no solution comes near a side this far off, and PIQP fails on it or prints a warning


class QuadraticSolution(NamedTuple):
    x: Floats
    multipliers: Floats


def solve_dense(hessian: Floats, lp: LinearProgram) -> Floats:
    """Minimize `x @ hessian @ x / 2 + lp.cost @ x` over a feasible, well scaled `lp`. The Hessian may be singular."""
    spectrum = np.linalg.eigvalsh(hessian)
    found = None
    if spectrum[0] > _DEFINITE * spectrum[-1]:
        sides = np.append(lp.column_lower, lp.row_lower), np.append(lp.column_upper, lp.row_upper)
        found = solve_active_set(hessian.copy(), lp.cost.copy(), lp.matrix.toarray(), sides, _DAQP_TOLERANCE)
    found = found or solve_sparse(
        hessian, lp.cost, lp.matrix, (lp.row_lower, lp.row_upper), (lp.column_lower, lp.column_upper)
    )
    if found is None:
        raise SolverError("a quadratic program could not be solved; it may be infeasible or badly scaled")
    return found.x


def solve_active_set(
    hessian: Floats,
    cost: Floats,
    matrix: Floats,
    sides: tuple[Floats, Floats],
    tolerance: float,
    active: Ints | None = None,
) -> QuadraticSolution | None:
    """Solve a program with a positive definite Hessian by DAQP, or return None.

    `sides` bound the first few columns and then the rows, and the multipliers are theirs: positive at an upper side.
    `active` is a warm start for the first few of them, with 1 at an upper side, -1 at a lower one, and otherwise 0.
    """
    import daqp

    lower, upper = sides
    flags = np.where(lower == upper, _EQUALITY, 0).astype(np.intc)
    if active is not None:
        flags[: len(active)] |= _AT_UPPER * (active > 0) + _AT_LOWER * (active < 0)
    lower, upper = lower.clip(min=-_DAQP_INFINITY), upper.clip(max=_DAQP_INFINITY)
    x, _, status, info = daqp.solve(hessian, cost, matrix, upper, lower, flags, primal_tol=tolerance)
    return QuadraticSolution(np.array(x), info["lam"]) if status == _SOLVED and np.isfinite(x).all() else None


def solve_sparse(
    hessian: Floats, cost: Floats, matrix: Sparse, sides: tuple[Floats, Floats], bounds: tuple[Floats, Floats]
) -> QuadraticSolution | None:
    """Solve a well scaled program by PIQP, or return None. The multipliers are of the inequalities' upper sides.

    A vector stands for a diagonal Hessian.
    """
    import piqp

    low, high, lower, upper = (
        np.where(np.abs(side) > _FAR, np.copysign(np.inf, side), side) for side in (*sides, *bounds)
    )
    equal = low == high
    ranged = ~equal & (np.isfinite(low) | np.isfinite(high))
    objective = sparse.csc_matrix(sparse.diags_array(hessian) if hessian.ndim == 1 else hessian), cost
    equations = sparse.csc_matrix(matrix[equal]), low[equal]
    inequalities = sparse.csc_matrix(matrix[ranged]), low[ranged], high[ranged]
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = _PIQP_TOLERANCE
    solver.setup(*objective, *equations, *inequalities, lower, upper)
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    multipliers = np.zeros(len(low))
    multipliers[ranged] = solver.result.z_u
    return QuadraticSolution(np.array(solver.result.x), multipliers)
