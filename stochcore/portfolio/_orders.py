"""Stochastic dominance between outcomes, of which more is better (Dentcheva and Ruszczyński 2011)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._types import Floats
from stochcore.risk._measures import checked_sample

# Round-off in a sum of probabilities, and in its integrals over a range of 1. With less allowance, equal distributions
# could fail to dominate each other; with more, a slightly worse one could pass.
_PROBABILITY_SLACK, _INTEGRAL_SLACK = 1e-12, 1e-13


def ordered(outcomes: Floats, probabilities: Floats) -> tuple[Floats, Floats, Floats]:
    """The distinct values; and from 0 on, the running sums of their probabilities and of probability times value."""
    values, kind = np.unique(outcomes[probabilities > 0], return_inverse=True)
    masses = np.bincount(kind, probabilities[probabilities > 0])
    return values, np.append(0, masses.cumsum()), np.append(0, (masses * values).cumsum())


def shortfall(
    outcomes: ArrayLike, targets: ArrayLike, *, order: int = 2, probabilities: ArrayLike | None = None
) -> Floats:
    """The distribution function integrated `order - 1` times. For order 2, the mean shortfall below each target."""
    (values, masses), power = checked_sample(outcomes, probabilities), _checks.whole("order", order) - 1
    levels = _checks.real_array("targets", targets)
    sums = [masses @ np.where(values <= level, (level - values) ** power, 0) for level in levels.flat]
    return np.reshape(sums, levels.shape) / math.factorial(power)


def lorenz(outcomes: ArrayLike, shares: ArrayLike, *, probabilities: ArrayLike | None = None) -> Floats:
    """The absolute Lorenz curve: each share of the worst outcomes, times their mean."""
    points = _checks.real_array("shares", shares)
    if ((points < 0) | (points > 1)).any():
        raise InputError("shares must lie between 0 and 1")
    return np.interp(points, *ordered(*checked_sample(outcomes, probabilities))[1:])


def dominates(
    outcomes: ArrayLike,
    benchmark: ArrayLike,
    *,
    order: int = 2,
    probabilities: ArrayLike | None = None,
    benchmark_probabilities: ArrayLike | None = None,
    tol: float = 1e-8,
) -> bool:
    """Whether the `shortfall` of this order is nowhere above the benchmark's, once `tol` of their range is added.

    Above order 2 the test covers every target, also those between and beyond the outcomes.
    """
    from scipy.interpolate import PPoly

    own, own_masses = checked_sample(outcomes, probabilities)
    other, other_masses = checked_sample(benchmark, benchmark_probabilities)
    low, width = min(own.min(), other.min()), np.ptp(np.append(own, other)) or 1.0
    shifted = (own - low) / width + _checks.non_negative("tol", tol)
    points, kind = np.unique(np.append(shifted, (other - low) / width), return_inverse=True)
    steps = np.bincount(kind, np.append(-own_masses, other_masses)).cumsum()
    steps[-1] = 0
    if _checks.whole("order", order) == 1:
        return bool(steps.min() >= -_PROBABILITY_SLACK)
    margin = PPoly(steps[None], np.append(points, points[-1] + 1)).antiderivative(order - 1)
    turns = margin.derivative().roots(discontinuity=False)
    last = margin.c[:, -1][np.abs(margin.c[:, -1]) > _INTEGRAL_SLACK]
    least = margin(np.append(points, turns[turns > points[0]])).min()
    return bool(least >= -_INTEGRAL_SLACK and (last[:1] > 0).all())
