"""Convex and concave functions of one number, as linear pieces."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._modeling.polynomials import CONCAVE, CONVEX
from stochcore._types import Floats

_MOST_PIECES = 100_000  # each piece is a variable, so an error that needs more is refused
_FIRST_POINTS = 5  # more would catch more functions that are not concave, but add pieces to every function
_SLOPE_ROUND_OFF = 1e-14  # relative to the data; a smaller change of slope is no bend
_CHORD_ROUND_OFF = 1e-12  # relative to its values; a function may dip this far below a chord and count as concave


class Pieces(NamedTuple):
    """A piecewise linear function: its breakpoints, its value at the first, and the slope of each piece."""

    points: Floats
    first_value: float
    slopes: Floats
    curvature: int  # 0 for a straight line


def pieces_through(name: str, points: ArrayLike, values: ArrayLike) -> Pieces:
    """The function through these points, which must be convex or concave."""
    x, y = _checks.real_array(f"points of {name!r}", points), _checks.real_array(f"values of {name!r}", values)
    if x.ndim != 1 or x.shape != y.shape or len(x) < 2:
        raise InputError(f"{name!r} needs two or more points and as many values, not shapes {x.shape} and {y.shape}")
    for k in np.flatnonzero(np.diff(x) <= 0):
        raise InputError(f"the points of {name!r} must increase, but {x[k + 1]:g} follows {x[k]:g}")
    slopes = np.diff(y) / np.diff(x)
    noise = _SLOPE_ROUND_OFF * (np.abs(y[:-1]) + np.abs(y[1:]) + np.abs(slopes) * np.abs(x).max()) / np.diff(x)
    bends = np.where(np.abs(np.diff(slopes)) > noise[:-1] + noise[1:], np.diff(slopes), 0)
    if bends.max(initial=0) > 0 > bends.min(initial=0):
        up, down = x[1 + (bends > 0).argmax()], x[1 + (bends < 0).argmax()]
        raise InputError(f"{name!r} is neither convex nor concave: it bends up at {up:g} and down at {down:g}")
    if not bends.any():
        return Pieces(x[[0, -1]], float(y[0]), (y[-1:] - y[0]) / (x[-1] - x[0]), 0)
    return Pieces(x, float(y[0]), slopes, CONVEX if bends.max() > 0 else CONCAVE)


def chords(name: str, function: Callable[[float], float], lb: float, ub: float, error: float) -> Pieces:
    """Chords of a concave function that are nowhere more than `error` below it.

    The function is above a chord by at most twice what it is at the middle, so halving the pieces finds the points.
    """
    low, high = _checks.real_array(f"the range of {name!r}", [lb, ub]).tolist()
    if not callable(function) or not low < high or _checks.non_negative("error", error) == 0:
        raise InputError(f"{name!r} needs a function, an lb below its ub, and an error above 0")

    def point(x: float) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            try:
                y = float(function(x))
            except (ArithmeticError, ValueError):
                y = math.nan
        if not math.isfinite(y):
            raise InputError(f"the function of {name!r} has no finite value at {x:g}")
        return x, y

    # Several pieces from the start, since the middle alone says nothing of a function that is not concave.
    done, *waiting = [point(x) for x in np.linspace(low, high, _FIRST_POINTS).tolist()]
    found, waiting = [done], waiting[::-1]
    while waiting:
        (x0, y0), (x1, y1) = found[-1], waiting[-1]
        middle = point((x0 + x1) / 2)
        above = middle[1] - (y0 + y1) / 2
        if above < -_CHORD_ROUND_OFF * (abs(y0) + abs(y1)):
            raise InputError(f"the function of {name!r} is not concave between {x0:g} and {x1:g}")
        if 2 * above <= error:
            found.append(waiting.pop())
        elif len(found) + len(waiting) > _MOST_PIECES or not x0 < middle[0] < x1:
            raise InputError(f"{name!r} cannot be matched to within {error:g} near {x0:g}; allow a larger error")
        else:
            waiting.append(middle)
    pieces = pieces_through(name, *np.transpose(found))
    if pieces.curvature == CONVEX:
        raise InputError(f"the function of {name!r} is not concave")
    return pieces
