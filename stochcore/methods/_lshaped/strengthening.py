"""Coefficient tightening for cuts on integer columns."""

import math

import numpy as np

from stochcore._problem.linear import LinearProgram
from stochcore._types import Floats

# A slope is reduced if it is this many times steeper than it needs to be. A lower limit would tighten more cuts for the
# integers, but they would no longer be exact at the fractional decisions where they were made.
_STEEP = 2.0**10
_MARGIN = 1e-6  # by which a reduced slope is too steep, so that round-off cannot make the cut invalid


def strengthened(
    first: LinearProgram, x: Floats, values: Floats, slopes: Floats, floor: float
) -> tuple[Floats, Floats] | None:
    """The cuts `values + slopes @ (x' - x)` with gentler slopes, or None if no slope is too steep.

    A big-M gives a cut a slope so steep that an integer can meet the cut by moving within a solver's tolerance. One
    whole step of that integer takes the cut below `floor`, where it says nothing, wherever the other columns are. A far
    gentler slope does the same, so the new cuts still hold wherever the integers are whole.
    """
    if floor == -math.inf or not first.integer.any():
        return None
    highest = np.where(slopes > 0, first.column_upper, first.column_lower)  # where each term is at its largest
    moves = np.where(slopes == 0, 0.0, highest - x)
    excess = (values + (slopes * moves).sum(axis=1) - floor)[:, None]  # of each cut's maximum over the floor
    is_steep = first.integer & (highest == highest.round()) & (excess > 0) & (np.abs(slopes) > _STEEP * excess)
    if not is_steep.any():
        return None
    needed = np.where(is_steep, excess, 0) * (1 + _MARGIN)
    gentle = np.where(is_steep, np.copysign(needed, slopes), slopes)
    return values + ((slopes - gentle) * np.where(is_steep, moves, 0)).sum(axis=1), gentle
