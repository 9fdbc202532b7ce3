from stochcore._types import Floats

KNOTS_PER_POWER: int
FIRST_POWER: int
POWER_COUNT: int

def add_up(exponentials: Floats, weights: Floats, count: float, table: Floats, sums: Floats) -> None: ...
