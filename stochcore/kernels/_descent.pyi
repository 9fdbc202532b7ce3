from stochcore._types import Floats
from stochcore.kernels._structures import MeanOfMaxima

GAVE_UP: int
FOUND_RAY: int

def descend(problem: MeanOfMaxima, most_pivots: int, x: Floats, multipliers: Floats) -> int: ...
