"""Choosing the best stored dual for each outcome."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stochcore._errors import InputError
from stochcore._threads import run_tasks, thread_count
from stochcore._types import Floats, Ints
from stochcore.kernels._argmax import argmax_rows
from stochcore.kernels._arrays import numbers
from stochcore.kernels._duals import Products

T = TypeVar("T")

_CELLS_PER_THREAD = 1_500_000  # with fewer, handing the work over takes as long as doing it


def _in_parts(work: Callable[[slice], T], rows: int, columns: int, threads: int) -> list[T]:
    """Run `work` on slices of a table's rows, on as many threads as its size repays."""
    parts = min(threads, rows * columns // _CELLS_PER_THREAD)
    if parts <= 1:
        return [work(slice(rows))]
    return run_tasks(lambda k: work(slice(rows * k // parts, rows * (k + 1) // parts)), parts, threads=parts)


def best_columns(products: NDArray[Any], offsets: NDArray[Any], rows: Ints, threads: int) -> Ints:
    """For each of `rows`, the first column at which its products plus the offsets are largest."""
    best = np.empty(len(rows), dtype=np.int32)
    _in_parts(lambda part: argmax_rows(products, offsets, rows[part], best[part]), len(rows), len(offsets), threads)
    return best


def screened_columns(table: Products, offsets: Floats, rows: Ints, threads: int) -> tuple[Ints, Floats, int]:
    """The best columns, their products, and how many products were worked out in full. See `Products.screen`."""
    best, products = np.empty(len(rows), dtype=np.int32), np.empty(len(rows))

    def work(part: slice) -> int:
        return table.screen(offsets, rows[part], best[part], products[part])

    columns = len(offsets) // 2  # a 16-bit number takes half as long to read as a float
    return best, products, sum(_in_parts(work, len(rows), columns, threads))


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
