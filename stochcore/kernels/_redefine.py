"""Cell redefining, which tightens moment bounds by shrinking a simplex around its points."""

import numpy as np
from numpy.typing import ArrayLike

from stochcore._errors import InputError
from stochcore._types import Floats
from stochcore.kernels._arrays import numbers
from stochcore.kernels._cells import redefine

# How far a coordinate may be below 0, and a point's sum of them from 1. Wider margins accept more of the caller's
# round-off, and more points that are really outside the simplex.
_NEGATIVE_TOLERANCE, _SUM_TOLERANCE = 1e-9, 1e-6


def redefine_cell(vertices: ArrayLike, coordinates: ArrayLike) -> tuple[Floats, Floats]:
    """Shrink a simplex around its points, by moving each vertex in turn as far in as they allow.

    Each move solves problem (6.73) of Edirisinghe's chapter 6 in Infanger (ed.), *Stochastic Programming: The State of
    the Art* (Springer, 2011).

    `vertices` has a row for each vertex, and may be flat. The points are `coordinates.T @ vertices`: a column holds one
    point's barycentric coordinates. Returns the new vertices, and the same points' coordinates in them.
    """
    corners = numbers("vertices", vertices, (None, None)).copy()
    table = numbers("coordinates", coordinates, (len(corners), None))
    if not table.size or table.min() < -_NEGATIVE_TOLERANCE or np.abs(table.sum(axis=0) - 1).max() > _SUM_TOLERANCE:
        raise InputError("coordinates needs at least one column, and each must be non-negative and sum to 1")
    table = np.abs(table)
    redefine(corners, table)
    return corners, table
