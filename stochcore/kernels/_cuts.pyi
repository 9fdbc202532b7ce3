from stochcore._types import Floats, Ints
from stochcore.kernels._structures import SolvedScenarios

def add_duals(sums: Floats, duals: Floats, scenarios: SolvedScenarios, rows: Ints, components: Ints) -> None: ...
