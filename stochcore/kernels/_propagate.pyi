import numpy as np
from numpy.typing import NDArray

from stochcore._types import Floats, Ints

class Propagator:
    crossed: bool
    def __init__(
        self,
        start: Ints,
        column: Ints,
        entry: Floats,
        side: Floats,
        hard: NDArray[np.uint8],
        cost: Floats,
        firm: Floats,
        integer: NDArray[np.uint8],
        box: Floats,
    ) -> None: ...
    def round(self, dual: bool) -> bool: ...
