from typing import Any

from numpy.typing import NDArray

from stochcore._types import Ints

def argmax_rows(products: NDArray[Any], offsets: NDArray[Any], rows: Ints, best: Ints) -> None: ...
