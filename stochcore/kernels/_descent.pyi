from stochcore._types import Floats, Ints

GAVE_UP: int
ENDLESS: int

def descend(
    start: Ints,
    slopes: Floats,
    constants: Floats,
    cost: Floats,
    lower: Floats,
    upper: Floats,
    most_pivots: int,
    x: Floats,
    multipliers: Floats,
) -> int: ...
