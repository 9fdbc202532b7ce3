"""Choosing the best stored dual for each outcome."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stochcore._errors import InputError
from stochcore._threads import run_tasks, thread_count
from stochcore._types import Ints
from stochcore.kernels._argmax import argmax_rows
from stochcore.kernels._arrays import numbers

_CELLS_PER_THREAD = 1_500_000  # with fewer, handing the work over takes as long as doing it


def best_columns(products: NDArray[Any], offsets: NDArray[Any], rows: Ints, threads: int) -> Ints:
    best = np.empty(len(rows), dtype=np.int32)
    parts = min(threads, len(rows) * len(offsets) // _CELLS_PER_THREAD)
    if parts <= 1:
        argmax_rows(products, offsets, rows, best)
    else:
        spans = [slice(len(rows) * k // parts, len(rows) * (k + 1) // parts) for k in range(parts)]
        run_tasks(lambda k: argmax_rows(products, offsets, rows[spans[k]], best[spans[k]]), parts, threads=parts)
    return best


def dual_argmax(products: NDArray[Any], offsets: ArrayLike, *, threads: int | None = 1) -> Ints:
    """For each outcome, the stored dual that gives the best bound: `(products + offsets).argmax(axis=1)`.

    The result is a `choice` for `accumulate_cuts`.

    Args:
        products: Outcomes by duals: the part of each dual's objective that depends on the outcome, or minus infinity
            where the dual is not feasible. A C-contiguous float32 or float64 array, which is never copied.
        offsets: The part of each dual's objective that depends on the decision.
        threads: How many to use; None for every core.
    """
    usable = isinstance(products, np.ndarray) and products.dtype in (np.float32, np.float64) and products.ndim == 2
    if not (usable and products.flags.c_contiguous and products.flags.aligned and products.shape[1]):
        raise InputError("products must be a C-contiguous float32 or float64 matrix with at least one column")
    shifts = numbers("offsets", offsets, products.shape[1:]).astype(products.dtype)
    return best_columns(products, shifts, np.arange(len(products), dtype=np.int32), thread_count(threads))
