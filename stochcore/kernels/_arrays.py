"""Checks of the arrays that public kernels are given."""

import numpy as np
from numpy.typing import ArrayLike

from stochcore._errors import InputError
from stochcore._types import Floats, Ints


def numbers(name: str, given: ArrayLike, shape: tuple[int | None, ...]) -> Floats:
    """Convert an argument to finite floats of a given shape, in which None stands for any length."""
    try:
        array = np.asarray(given).astype(float, order="C", casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers") from None
    if array.ndim != len(shape) or any(want not in (None, got) for want, got in zip(shape, array.shape, strict=True)):
        raise InputError(f"{name} has shape {array.shape}; expected {str(shape).replace('None', 'any')}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds a NaN or an infinity")
    return array


def indices(name: str, given: ArrayLike, count: int, limit: int) -> Ints:
    """Convert an argument to `count` 32-bit integers, each at least 0 and below `limit`."""
    array = np.asarray(given)
    if array.shape != (count,) or (count and array.dtype.kind not in "iu"):
        raise InputError(f"{name} must hold {count} integers, not {array.dtype} of shape {array.shape}")
    if count and not 0 <= array.min() <= array.max() < limit:
        raise InputError(f"{name} must lie between 0 and {limit - 1}")
    return array.astype(np.int32)
