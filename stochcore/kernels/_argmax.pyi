from typing import Any

from numpy.typing import NDArray

from stochcore._types import Floats, Ints

COARSE_LIMIT: int
COARSE_PADDING: int

def argmax_rows(products: NDArray[Any], offsets: NDArray[Any], rows: Ints, best: Ints) -> None: ...
def paired_products(left: Floats, left_rows: Ints, right: Floats, right_rows: Ints) -> Floats: ...
def screened_rows(
    coarse: Ints,
    unit: float,
    points: Floats,
    gradients: Floats,
    offsets: Floats,
    rows: Ints,
    best: Ints,
    products: Floats,
) -> int: ...
