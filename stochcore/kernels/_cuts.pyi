from stochcore._types import Floats, Ints

def add_duals(
    sums: Floats,
    duals: Floats,
    choice: Ints,
    groups: Ints,
    probabilities: Floats,
    constants: Floats,
    outcomes: Floats,
    rows: Ints,
    components: Ints,
) -> None: ...
