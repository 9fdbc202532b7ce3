"""Means and confidence intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass

from stochcore._types import Floats

TINY = 1e-300
"""Stands in for a width of zero in a divisor."""

# Costs whose range is under one part in so many of their level count as nearly constant. A lower number allows for
# unseen events in more samples, and widens their intervals.
_CONSTANT_WITHIN = 20
_ZERO = 1e-9  # a level below this share of a typical cost is round-off
_LEAST_DEVIATION = 1e-100  # the cube of a smaller one could underflow

# The shares of the remaining risk that a bound evaluation gets. More narrows its interval, and widens all later ones.
_DECISIVE_SHARE, _ORDINARY_SHARE = 0.6, 0.1


@dataclass(frozen=True)
class Moments:
    """A summary of independent, identically distributed observations. Summaries add."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0  # the sums of the deviations' squares and cubes
    cubes: float = 0.0

    @classmethod
    def of(cls, values: Floats) -> Moments:
        if not len(values):
            return cls()
        deviations = values - values.mean()
        squares = deviations * deviations
        return cls(len(values), float(values.mean()), float(squares.sum()), float((squares * deviations).sum()))

    def __add__(self, other: Moments) -> Moments:
        if not self.count or not other.count:
            return self if self.count else other
        count = self.count + other.count
        mean = self.mean + (other.mean - self.mean) * other.count / count
        squares = cubes = 0.0
        for part in (self, other):
            shift = part.mean - mean
            squares += part.squares + part.count * shift**2
            cubes += part.cubes + 3 * shift * part.squares + part.count * shift**3
        return Moments(count, mean, squares, cubes)

    def times(self, factor: float) -> Moments:
        """The summary of the same observations, each multiplied by the factor."""
        return Moments(self.count, self.mean * factor, self.squares * factor**2, self.cubes * factor**3)

    @property
    def deviation(self) -> float:
        return math.sqrt(self.squares / (self.count - 1)) if self.count > 1 else math.inf

    @property
    def standard_error(self) -> float:
        return self.deviation / math.sqrt(max(self.count, 1))

    @property
    def skewness(self) -> float:
        return self.cubes / self.count / self.deviation**3 if _LEAST_DEVIATION < self.deviation < math.inf else 0.0

    def margin(self, risk: float, side: int) -> float:
        """How far above `mean` (side 1) or below it (side -1) the true mean may lie, with probability `risk` of more.

        This is Student's margin. On the side of a long tail, where that is too short, it has Johnson's (1978) term
        for skewness added.
        """
        from scipy.special import stdtrit

        if self.count <= 1:
            return math.inf
        quantile = -float(stdtrit(self.count - 1, risk))
        correction = max(side * self.skewness, 0) * (2 * quantile**2 + 1) / (6 * math.sqrt(self.count))
        return (quantile + correction) * self.standard_error


def unseen_margin(reach: float, count: float, risk: float) -> float:
    """What an event may add to a mean, if it changes a cost by `reach` and none of `count` draws has had it."""
    return -math.log(risk) * reach / max(count, 1)


def reach_of(level: float, spread: float, unit: float) -> float:
    """What an unseen event is taken to change, in a sample of costs near `level` that is all but constant.

    Such a sample says nothing of how large a deviation is, so it is taken to be as large as the cost itself; or if
    that is zero, as `unit`. The more the costs are spread, the more their own variance takes over.
    """
    level = abs(level) if abs(level) > _ZERO * unit else unit
    return max(level - _CONSTANT_WITHIN * spread, 0.0)


class RiskBudget:
    """Shares out the probability of a wrong bound among repeated bound evaluations, so that all hold together."""

    def __init__(self, confidence: float) -> None:
        self.left = 1 - confidence

    def offer(self, decisive: bool) -> float:
        """What the next evaluation would get. One that is expected to end the run gets most of what is left."""
        return self.left * (_DECISIVE_SHARE if decisive else _ORDINARY_SHARE)

    def spend(self, decisive: bool) -> float:
        risk = self.offer(decisive)
        self.left -= risk
        return risk


def probability_limit(events: float, trials: int, confidence: float) -> float:
    """The upper confidence limit of Clopper and Pearson (1934) on the probability of an event."""
    from scipy.special import betaincinv

    return 1.0 if events >= trials else float(betaincinv(events + 1, trials - events, confidence))
