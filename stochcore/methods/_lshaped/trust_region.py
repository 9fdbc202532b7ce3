"""The trust region: a box around the best decision, with the update rules of Linderoth and Wright (2003)."""

import math

import numpy as np

from stochcore._types import Floats

_ACCEPT = 1e-4  # the share of the predicted decrease that a step must achieve


class TrustRegion:
    """`value` is the cost at `center`, and infinite until a feasible decision is known."""

    def __init__(self, center: Floats, radius: float) -> None:
        self.center, self.value = center, math.inf
        self.radius = self._first_radius = radius
        self._setbacks = 0

    @property
    def growth(self) -> float:
        return self.radius / self._first_radius

    def update(self, x: Floats, value: float, predicted: float) -> bool:
        """Take in a trial decision whose cost the master put at `predicted`. Returns whether the center moved."""
        if value == math.inf:
            return False
        promised, gained = self.value - predicted, self.value - value
        step = float(np.abs(x - self.center).max(initial=0))
        if gained > 0 and (self.value == math.inf or gained >= _ACCEPT * promised):
            if self.value < math.inf and gained >= 0.5 * promised and step >= 0.99 * self.radius:
                self.radius *= 2
            self.center, self.value, self._setbacks = x, value, 0
            return True
        worse = -gained / promised if promised > 0 else 0.0
        self._setbacks += worse > 0
        if worse > 3 or (self._setbacks >= 3 and worse > 1):
            self.radius = min(self.radius, step or self.radius) / min(worse, 4)
            self._setbacks = 0
        return False
