"""An array that gains rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class Growing:
    def __init__(self, *shape: int, dtype: type = float) -> None:
        self._data: NDArray[Any] = np.empty((16, *shape), dtype)
        self.rows: NDArray[Any] = self._data[:0]

    def __len__(self) -> int:
        return len(self.rows)

    def append(self, row: Any) -> None:
        count = len(self.rows)
        if count == len(self._data):
            self._data = np.concatenate([self._data, np.empty_like(self._data)])
        self._data[count] = row
        self.rows = self._data[: count + 1]
