"""Cell redefining."""

import numpy as np
from numpy.typing import ArrayLike

from stochcore._errors import InputError
from stochcore._types import Floats
from stochcore.kernels._arrays import numbers
from stochcore.kernels._cells import redefine


def redefine_cell(vertices: ArrayLike, coordinates: ArrayLike) -> tuple[Floats, Floats]:
    """Shrink a simplex around its points: each vertex in turn solves (6.73) of Edirisinghe (2011).

    `vertices` has a row for each vertex, and may be flat. The points are `coordinates.T @ vertices`: a column holds one
    point's barycentric coordinates. Returns the new vertices, and the same points' coordinates in them.
    """
    corners = numbers("vertices", vertices, (None, None)).copy()
    table = numbers("coordinates", coordinates, (len(corners), None))
    if not table.size or table.min() < -1e-9 or np.abs(table.sum(axis=0) - 1).max() > 1e-6:
        raise InputError("coordinates needs at least one column, and each must be non-negative and sum to 1")
    table = np.abs(table)
    redefine(corners, table)
    return corners, table
