from typing import Any

from numpy.typing import NDArray

from stochcore._types import Floats, Ints
from stochcore.kernels._stage_solver import AffineMap
from stochcore.kernels._structures import SideTerms, TechnologyTerms

class GrowingMatrix:
    @property
    def rows(self) -> Floats: ...

class Products:
    points: GrowingMatrix
    gradients: GrowingMatrix
    table: NDArray[Any]
    coarse: bool
    cached: int
    def __len__(self) -> int: ...
    @property
    def duals(self) -> int: ...
    def refine(self) -> None: ...
    def block(self, outcomes: Ints) -> NDArray[Any]: ...
    def screen(self, offsets: Floats, outcomes: Ints, best: Ints, products: Floats) -> int: ...

class DualTable(Products):
    slopes: GrowingMatrix
    def __init__(
        self,
        *,
        center: Floats,
        columns: int,
        linear: AffineMap,
        data_map: AffineMap,
        sides: SideTerms,
        technology: TechnologyTerms,
        most_bytes: int,
    ) -> None: ...
    def add_outcome(self, outcome: Floats) -> None: ...
    def add_dual(self, duals: Floats, value: float, x: Floats) -> int: ...
    def bounds(self, duals: Ints, outcomes: Ints) -> Floats: ...
    def mean_bound(self, duals: Ints, outcomes: Ints, products: Floats) -> Floats: ...
    def offsets(self, x: Floats) -> Floats: ...
