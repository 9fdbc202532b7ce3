"""Objectives of the form `mean + aversion * risk`, for two stages.

They follow Schultz, "Risk Aversion in Two-Stage Stochastic Integer Programming", chapter 8 of Infanger (ed.),
Stochastic Programming: The State of the Art (2011).
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._types import Floats
from stochcore.risk._measures import MeanCVaR, Measure, checked_sample, risk_of

# A loss must exceed a target by a margin. A wider one forgives more of a solver's error, but hides real excess.
_SOLVER_ERROR = 1e-7  # relative to the target, or to the losses' spread around it if that is less
_SHARED_ROUND_OFF = 1e-10  # relative to a part that all losses share
_SPREAD_ROUND_OFF = 1e-9  # relative to the spread; it is all the margin that a target of zero has


@dataclass(frozen=True, kw_only=True)
class MeanRisk(ABC):
    """The base of the four mean-risk objectives. They apply to the total cost, first stage included.

    In a problem that maximizes they apply to its values negated, so an excess is there a shortfall below `target`.
    """

    aversion: float = 1.0

    def __post_init__(self) -> None:
        if math.isinf(_checks.non_negative("aversion", self.aversion)):
            raise InputError("aversion must be finite")

    def __call__(self, losses: ArrayLike, probabilities: ArrayLike | None = None) -> float:
        """`mean + aversion * risk` of some losses, by default equally likely."""
        return value_of(self, *checked_sample(losses, probabilities))

    def risk(self, losses: ArrayLike, probabilities: ArrayLike | None = None) -> float:
        """The risk term alone."""
        return self._risk(*checked_sample(losses, probabilities))

    @abstractmethod
    def _risk(self, losses: Floats, probabilities: Floats) -> float: ...


@dataclass(frozen=True, kw_only=True)
class CVaR(MeanRisk):
    """The risk is the mean of the worst `tail` of the outcomes."""

    tail: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.probability("tail", self.tail)

    def _risk(self, losses: Floats, probabilities: Floats) -> float:
        return risk_of(MeanCVaR(weight=1, tail=self.tail), losses, probabilities)


@dataclass(frozen=True, kw_only=True)
class _Targeted(MeanRisk):
    """An objective whose risk is measured against a fixed cost."""

    target: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.finite("target", self.target)


@dataclass(frozen=True, kw_only=True)
class ExcessProbability(_Targeted):
    """The risk is the probability of a cost above `target`, by more than round-off. It is not convex."""

    def _risk(self, losses: Floats, probabilities: Floats) -> float:
        return float(probabilities @ exceeds_target(self, losses))


@dataclass(frozen=True, kw_only=True)
class ExpectedExcess(_Targeted):
    """The risk is the mean amount by which the cost is above `target`."""

    def _risk(self, losses: Floats, probabilities: Floats) -> float:
        return float(probabilities @ (losses - self.target).clip(0))


@dataclass(frozen=True, kw_only=True)
class Semideviation(MeanRisk, Measure):
    """The risk is the mean amount by which the cost is above its mean. It is coherent, so it serves many stages too."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.aversion > 1:
            raise InputError(
                f"the aversion of Semideviation is at most 1, not {self.aversion!r}: above that, a cost that is higher "
                "in every scenario can be preferred"
            )

    def reweight(self, losses: Floats, probabilities: Floats) -> Floats:
        above = losses > probabilities @ losses
        return probabilities * (1 + self.aversion * (above - probabilities @ above))

    def _risk(self, losses: Floats, probabilities: Floats) -> float:
        return float(probabilities @ (losses - probabilities @ losses).clip(0))


def negated(measure: MeanRisk) -> MeanRisk:
    """The same measure for values of the opposite sign."""
    return replace(measure, target=0.0 - measure.target) if isinstance(measure, _Targeted) else measure


def exceeds_target(measure: ExcessProbability, losses: Floats) -> Floats:
    """One for each loss that is above the target by more than round-off, and zero for the others."""
    # A large part that all losses share, such as a fixed cost, has far less round-off than a solver's answers do.
    size, spread = abs(measure.target), np.abs(losses - measure.target).max(initial=0)
    margin = min(_SOLVER_ERROR * size, _SOLVER_ERROR * spread + _SHARED_ROUND_OFF * size) + _SPREAD_ROUND_OFF * spread
    return np.where(losses > measure.target + margin, 1.0, 0.0)


def value_of(measure: Measure | MeanRisk | None, losses: Floats, probabilities: Floats) -> float:
    """The objective under any kind of measure, where losses may be infinite as in `risk_of`."""
    if not isinstance(measure, MeanRisk):
        return risk_of(measure, losses, probabilities)
    mean, possible = risk_of(None, losses, probabilities), probabilities > 0
    if not math.isfinite(mean):
        return mean
    return mean + measure.aversion * measure._risk(losses[possible], probabilities[possible])
