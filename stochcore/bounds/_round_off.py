"""How bounds from moments tell a real weight or width from round-off."""

import numpy as np

from stochcore._types import Floats

TINY = 1e-300  # a weight that stands in for zero where it is divided by; it is just clear of underflow

# A corner with no more weight than this is dropped. Keeping it would magnify round-off in its center, and dropping
# heavier ones would move the bound.
NEGLIGIBLE_WEIGHT = 1e-14

FLAT = 1e-13  # a width, relative to the numbers' size, that is round-off; a larger one would merge distinct outcomes

# A component's unit is never less than this share of its size, so that round-off in a constant is not taken for spread.
# A larger share would understate components that really vary by little.
LEAST_RELATIVE_UNIT = 1e-6
LEAST_UNIT = 1e-100  # for a component that is always zero; its square does not underflow


def units_for(vertices: Floats, mean: Floats) -> Floats:
    """A positive unit for each component, in which the vertices span about 1."""
    return np.ptp(vertices, axis=0) + LEAST_RELATIVE_UNIT * np.abs(mean) + LEAST_UNIT
