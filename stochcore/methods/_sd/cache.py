"""The products of outcomes and duals, kept within a cap on memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcore._types import Floats
from stochcore.kernels._argmax import COARSE_LIMIT, COARSE_PADDING

_HEADROOM = 1.25  # of the range of a coarse cache, since a product outside it means filling the cache again
BLOCK = 2**18  # products that are worked out at a time


class ProductCache:
    """`table` holds the first `outcomes` outcomes by all duals: if `coarse` in 16-bit multiples of `unit`, or else in
    single precision. `products` works out a range of outcomes by a range of duals.
    """

    def __init__(self, products: Callable[[slice, slice], Floats], most_bytes: int, coarse: bool) -> None:
        self._products, self._most_bytes = products, most_bytes
        self.coarse, self.unit = coarse, 1e-300
        self.table: NDArray[Any] = np.empty((0, 0), dtype=np.int16 if coarse else np.float32)
        self.outcomes = self._duals = 0

    def add_outcome(self, number: int) -> None:
        if self.outcomes == number and self._reserve(number + 1) > number:
            self.outcomes += 1
            self._fill(slice(number, number + 1), slice(self._duals))

    def add_dual(self) -> None:
        self._duals += 1
        self.outcomes = min(self.outcomes, self._reserve(self.outcomes))
        self._fill(slice(self.outcomes), slice(self._duals - 1, self._duals))

    def refine(self) -> None:
        """Change to single precision."""
        width = self.table.shape[1]
        self.table = np.empty((min(len(self.table), self._most_bytes // 4 // width), width), dtype=np.float32)
        self.coarse, self.outcomes = False, min(self.outcomes, len(self.table))
        self._fill_all()

    def _fill(self, outcomes: slice, duals: slice) -> None:
        products = self._products(outcomes, duals)
        if not self.coarse:
            self.table[outcomes, duals] = products
        elif (needed := np.abs(products).max(initial=0) / COARSE_LIMIT) <= self.unit:
            self.table[outcomes, duals] = np.rint(products / self.unit)
        else:
            self.unit = _HEADROOM * needed
            self._fill_all()

    def _fill_all(self) -> None:
        size = BLOCK // self._duals + 1
        for start in range(0, self.outcomes, size):
            self._fill(slice(start, min(start + size, self.outcomes)), slice(self._duals))

    def _reserve(self, outcomes: int) -> int:
        """Make room, within the cap. Returns how many outcomes fit."""
        (height, width), cells = self.table.shape, self._most_bytes // self.table.itemsize
        if self._duals > width or (outcomes > height and (height + 1) * width <= cells) or not width:
            if self._duals > width or not width:  # by little, since the processor reads on into a row's unused end
                width = (self._duals * 9 // 8 // COARSE_PADDING + 1) * COARSE_PADDING
            height = min(max(height, outcomes * 2, 64), cells // width)
            old, self.table = self.table, np.zeros((height, width), dtype=self.table.dtype)
            kept = min(self.outcomes, height)
            self.table[:kept, : old.shape[1]] = old[:kept]
        return height
