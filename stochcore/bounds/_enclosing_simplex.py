"""Simplices around a set that is known by its lowest point in each direction."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochcore._types import Floats
from stochcore.bounds._round_off import FLAT

Lowest = Callable[[Floats], Floats]
"""For each row of a matrix, its least product with a point of the set less the set's `center`."""

# Along an axis of the correlation matrix with less variance than this, the set's width is measured directly. That
# takes a pass over the set, but such a variance has lost half of its digits.
_THIN_VARIANCE = 1e-7
_FLAT_AXIS = 10 * FLAT  # for those axes, whose widths carry the round-off of several components


class Simplex(NamedTuple):
    """A point's barycentric coordinates are `slopes @ (point - center) + at_center`."""

    vertices: Floats
    center: Floats
    slopes: Floats
    at_center: Floats


def outline(center: Floats, covariance: Floats, lowest: Lowest) -> tuple[Floats, Floats]:
    """The slopes of a simplex in the set's affine hull, and a matrix that leads from their products back to a point.

    The rows of slopes add up to zero. Unless the set is flat, the first vertex is the low corner of its box, and the
    others lie along the axes from there, each as many standard deviations away.
    """
    deviations = np.sqrt(covariance.diagonal().clip(0))
    varying = np.flatnonzero(deviations > FLAT * np.abs(center))
    scale = deviations[varying]
    variances, axes = np.linalg.eigh(covariance[np.ix_(varying, varying)] / scale / scale[:, None])
    spread, thin = np.sqrt(variances.clip(0)), variances < _THIN_VARIANCE
    forward, back = np.zeros((2, len(varying), len(center)))
    forward[:, varying], back[:, varying] = axes.T / scale, axes.T * scale
    if thin.any():  # a variance this small is lost in round-off, but a width is not
        spread[thin] = -np.minimum(lowest(forward[thin]), lowest(-forward[thin]))
    kept = spread > _FLAT_AXIS * (1 + np.abs(forward) @ np.abs(center))
    forward, back = forward[kept] / spread[kept, None], back[kept] * spread[kept, None]
    if not thin.any():
        forward, back = axes @ (forward * spread[:, None]), axes @ (back / spread[:, None])
    return np.vstack([-forward.sum(axis=0), forward]), np.vstack([np.zeros(len(center)), back])


def fitted(center: Floats, slopes: Floats, back: Floats, least: Floats) -> Simplex:
    """The smallest simplex of that outline, where `least` holds the set's lowest product with each row of slopes."""
    size = -least.sum()
    if not size > 0:
        return Simplex(center[None].copy(), center, np.zeros((1, len(center))), np.ones(1))
    return Simplex(np.ascontiguousarray(center + least @ back + size * back), center, slopes / size, -least / size)


def enclosing(center: Floats, covariance: Floats, lowest: Lowest) -> Simplex:
    """A simplex around a set that has this center and covariance."""
    slopes, back = outline(center, covariance, lowest)
    return fitted(center, slopes, back, lowest(slopes))
