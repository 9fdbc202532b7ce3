"""Means and confidence intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass

from stochcore._types import Floats


@dataclass(frozen=True)
class Moments:
    """A summary of independent, identically distributed observations. Summaries add."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0  # the sum of squared deviations from the mean

    @classmethod
    def of(cls, values: Floats) -> Moments:
        if not len(values):
            return cls()
        mean = float(values.mean())
        return cls(len(values), mean, float(((values - mean) ** 2).sum()))

    def __add__(self, other: Moments) -> Moments:
        count, step = self.count + other.count, other.mean - self.mean
        if not self.count or not other.count:
            return self if self.count else other
        squares = self.squares + other.squares + step * step * self.count * other.count / count
        return Moments(count, self.mean + step * other.count / count, squares)

    @property
    def standard_error(self) -> float:
        return math.sqrt(self.squares / (self.count - 1) / self.count) if self.count > 1 else math.inf

    def margin(self, risk: float) -> float:
        """How far the true mean may lie to one side of `mean`, with chance `risk` of more, by Student's t."""
        from scipy.special import stdtrit

        return -float(stdtrit(self.count - 1, risk)) * self.standard_error if self.count > 1 else math.inf


def chance_limit(events: int, trials: int, confidence: float) -> float:
    """The upper confidence limit of Clopper and Pearson (1934) on the chance of an event."""
    from scipy.special import betaincinv

    return 1.0 if events >= trials else float(betaincinv(events + 1, trials - events, confidence))
