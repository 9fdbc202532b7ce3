"""Linear programs with a few columns and very many hinge terms.

The dual has a row for each column and a bounded variable for each hinge. Only hinges near their kink need their own:
those on either side are merged into one, which relaxes the program. A solution that leaves each on its side is exact.
A quarter of the hinges, solved the same way, shows which are near (after Portnoy and Koenker 1997).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochcore._problem.linear import LinearProgram
from stochcore._problem.result import Status
from stochcore._solvers import solver_for
from stochcore._types import Floats
from stochcore.portfolio._market import TINY

# The hinges that get their own variable at first: this factor times the root of hinges times columns, and at least so
# many for each column and in all. More make each LP larger, and a second round less likely.
_NEAR_FACTOR, _NEAR_PER_COLUMN, _LEAST_NEAR = 1.2, 4, 400
_SUBSAMPLE = 4  # one hinge in so many is in the first solve; a sparser sample is quicker, and misplaces more hinges
_WRONG_SIDE = 1e-12  # a merged hinge may pass its kink by this much, which is round-off


class Hinged(NamedTuple):
    """The solution of a program with hinge terms."""

    status: Status
    x: Floats | None
    slopes: Floats  # of each hinge, from 0 to 1


def least_hinges(lp: LinearProgram, hinges: Floats, weights: Floats) -> Hinged:
    """Minimize `lp.cost @ x + weights @ max(hinges @ x, 0)` over a feasible `lp`."""
    count = len(hinges)
    near = max(int(_NEAR_FACTOR * (count * lp.columns) ** 0.5), _NEAR_PER_COLUMN * lp.columns, _LEAST_NEAR)
    if count <= 2 * near:
        return _by_dual(lp, hinges, weights)
    some = np.sort(np.random.default_rng(0).permutation(count)[: count // _SUBSAMPLE])
    x = least_hinges(lp, hinges[some], weights[some] * weights.sum() / weights[some].sum()).x
    if x is None:
        return _by_dual(lp, hinges, weights)
    heights, own = hinges @ x, np.zeros(count, bool)
    nearest, above = np.argsort(np.abs(heights) / (hinges.std(axis=1) + TINY)), heights > 0
    while True:
        own[nearest[:near]] = True
        sides = np.array([above & ~own, ~above & ~own]) * weights
        masses = sides.sum(axis=1)
        merged = sides @ hinges / np.where(masses > 0, masses, 1)[:, None]
        found = _by_dual(lp, np.vstack([hinges[own], merged]), np.append(weights[own], masses))
        if found.x is None and own.all():
            return found
        wrong = ~own if found.x is None else ~own & (np.where(above, -1, 1) * (hinges @ found.x) > _WRONG_SIDE)
        if not wrong.any():
            slopes = np.where(above, found.slopes[-2], found.slopes[-1])
            slopes[own] = found.slopes[:-2]
            return found._replace(slopes=slopes)
        if wrong.sum() > near:
            near *= 2
        else:
            own |= wrong


def _by_dual(lp: LinearProgram, hinges: Floats, weights: Floats) -> Hinged:
    """Solve the program with a variable for every hinge, through its dual."""
    rows = sparse.vstack([lp.matrix, sparse.eye_array(lp.columns)], format="csr")
    lower, upper = np.append(lp.row_lower, lp.column_lower), np.append(lp.row_upper, lp.column_upper)
    low, high, scale = np.isfinite(lower), np.isfinite(upper), 1 / np.median(weights[weights > 0])
    matrix = sparse.csr_array(sparse.vstack([sparse.csr_array(-hinges), rows[low], -rows[high]]).T)
    cost, target = np.concatenate([np.zeros(len(hinges)), -lower[low], upper[high]]), lp.cost * scale
    most = np.append(weights * scale, np.full(low.sum() + high.sum(), np.inf))
    dual = LinearProgram(cost, matrix, np.zeros(len(cost)), most, target, target, np.zeros(len(cost), bool))
    solution = solver_for(dual).solve()
    if solution.status != "optimal":
        return Hinged("unbounded" if solution.status == "infeasible" else "infeasible", None, np.empty(0))
    return Hinged("optimal", -solution.row_duals, solution.x[: len(hinges)] / np.where(weights > 0, weights * scale, 1))
