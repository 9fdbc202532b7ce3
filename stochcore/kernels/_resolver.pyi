from typing import Any

from numpy.typing import ArrayLike, NDArray

from stochcore._types import Floats, Ints, Sparse

OPTIMAL: int
INFEASIBLE: int
UNBOUNDED: int
UNDECIDED: int
BASIC: int
AT_UPPER: int
UNPLACED: int

def vector_path() -> str: ...

class AffineMap:
    def __init__(self, matrix: Sparse, constant: Floats | float = 0.0) -> None: ...

class CompiledStage:
    def __init__(
        self,
        *,
        width: int,
        column_start: ArrayLike,
        column_index: ArrayLike,
        row_start: ArrayLike,
        row_index: ArrayLike,
        dense_row: ArrayLike,
        dense: Floats,
        fixed: ArrayLike,
        base: ArrayLike,
        target: ArrayLike,
        term_start: ArrayLike,
        component: ArrayLike,
        weight: ArrayLike,
        no_bound: ArrayLike,
        center: ArrayLike,
        precision: ArrayLike,
        reported_row: ArrayLike,
        reported_scale: ArrayLike,
        shares_duals: bool,
        shares_factors: bool,
        primal_unit: float,
        dual_unit: float,
        column_scale: Floats,
        shown: Ints,
        integers: Ints,
        technology: AffineMap,
        row_lower: Floats,
        row_upper: Floats,
        row_scale: Floats,
        factor: Ints,
    ) -> None: ...
    def move_to(self, x: Floats) -> None: ...
    def stop(self) -> None: ...

class CompiledLane:
    @property
    def counts(self) -> dict[str, int]: ...
    def __init__(
        self, stage: CompiledStage, pool_capacity: int, pool_budget: int, lender: CompiledLane | None = None
    ) -> None: ...
    def solve(
        self,
        outcomes: Floats,
        statuses: Ints,
        values: Floats,
        choice: Ints | None = None,
        duals: Floats | None = None,
        memory: tuple[NDArray[Any], ...] | None = None,
        solutions: Floats | None = None,
    ) -> int: ...
    def solve_one(self, outcome: Floats, duals: Floats) -> float | None: ...
    def study(self, outcomes: Floats) -> None: ...
