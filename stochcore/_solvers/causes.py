"""Why a linear or integer program has no optimum: the rows in conflict, or the columns that run off."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from stochcore._problem.linear import LinearProgram
from stochcore._solvers import solve_once
from stochcore._types import Floats, Ints

_MOST_FILTERED = 60  # solves that the deletion filter may make; more give a smaller conflict, and take longer
_MOST_NAMES = 8  # in a message; more would be more complete, and harder to read
_NOISE = 1e-9  # a dual, or a share of a direction, that is too small to name its row or column for


def rows_in_conflict(lp: LinearProgram, deadline: float = math.inf) -> Ints | None:
    """Some rows that cannot be met together within the columns' bounds, or None if the program is feasible.

    They are the rows with a nonzero dual when the total violation is minimized. Those that the conflict can do without
    are then left out, in batches if they are many: the deletion filter of Chinneck and Dravnieks (1991).
    """
    lp = lp.without_costs()

    def is_infeasible(rows: Ints) -> bool:
        return solve_once(lp.freed(~np.isin(np.arange(lp.rows), rows)), deadline).status == "infeasible"

    if not is_infeasible(np.arange(lp.rows)):
        return None
    rows = np.flatnonzero(np.abs(solve_once(lp.elastic(), deadline).row_duals) > _NOISE)
    if not is_infeasible(rows):  # the integers are to blame
        rows = np.arange(lp.rows)
    for part in np.array_split(rows, min(len(rows), _MOST_FILTERED) or 1):
        rest = np.setdiff1d(rows, part)
        rows = rest if is_infeasible(rest) else rows
    return rows


def descent_direction(cone: LinearProgram, deadline: float = math.inf) -> Floats | None:
    """The shortest direction along which the cost falls, in a program whose finite sides and bounds are all zero."""
    count, size = cone.columns, np.abs(cone.cost).max(initial=0)
    if not size:
        return None
    rows = sparse.vstack([cone.matrix, sparse.csr_array(cone.cost[None] / size)])
    reach = np.append(np.where(cone.column_upper > 0, np.inf, 0.0), np.where(cone.column_lower < 0, np.inf, 0.0))
    split = LinearProgram(
        np.ones(2 * count),
        sparse.hstack([rows, -rows], format="csr"),
        np.zeros(2 * count),
        reach,
        np.append(cone.row_lower, -np.inf),
        np.append(cone.row_upper, -1.0),
        np.zeros(2 * count, dtype=bool),
    )
    found = solve_once(split, deadline)
    if found.status != "optimal":
        return None
    direction = found.x[:count] - found.x[count:]
    return np.where(np.abs(direction) > _NOISE * np.abs(direction).max(), direction, 0.0)


def listed(names: Sequence[str]) -> str:
    """The first few names, for a message."""
    return ", ".join(names[:_MOST_NAMES]) + ", ..." * (len(names) > _MOST_NAMES)
