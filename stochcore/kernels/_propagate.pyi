from stochcore._types import Floats
from stochcore.kernels._structures import IntervalColumns, IntervalRows

class Propagator:
    crossed: bool
    def __init__(self, rows: IntervalRows, columns: IntervalColumns, box: Floats) -> None: ...
    def round(self, dual: bool) -> bool: ...
