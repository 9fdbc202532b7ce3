"""Coherent risk measures, each given by how it reweights probabilities."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._types import Floats

_ROUND_OFF = 1e-14  # a smaller weight from a user's measure counts as zero, even if it is negative
_LEAST_LOSS = -1e300  # stands in for minus infinity, so that a measure can do arithmetic on the losses


class Measure(ABC):
    """A coherent risk measure: the largest mean of a loss over some set of distributions. Subclass it to add one."""

    @abstractmethod
    def reweight(self, losses: Floats, probabilities: Floats) -> ArrayLike:
        """The probabilities in that set under which the mean of these losses is largest.

        More is always worse: a problem that maximizes passes its values negated. It may be called from several threads.
        """

    def __call__(self, losses: ArrayLike, probabilities: ArrayLike | None = None) -> float:
        """The risk of some losses, by default equally likely."""
        return risk_of(self, *checked_sample(losses, probabilities))


@dataclass(frozen=True, kw_only=True)
class MeanCVaR(Measure):
    """`(1 - weight) * mean + weight * CVaR`, where CVaR is the mean of the worst `tail` of the outcomes."""

    weight: float
    tail: float

    def __post_init__(self) -> None:
        if _checks.non_negative("weight", self.weight) > 1:
            raise InputError(f"weight must lie between 0 and 1, not {self.weight!r}")
        _checks.probability("tail", self.tail)

    def reweight(self, losses: Floats, probabilities: Floats) -> Floats:
        order, worst = np.argsort(-losses, kind="stable"), np.empty(len(losses))
        worst[order] = np.diff(probabilities[order].cumsum().clip(max=self.tail), prepend=0)
        return (1 - self.weight) * probabilities + self.weight / self.tail * worst


def checked_sample(losses: ArrayLike, probabilities: ArrayLike | None) -> tuple[Floats, Floats]:
    """The user's losses and probabilities as two vectors of one length."""
    values = _checks.real_array("losses", losses)
    if values.ndim != 1 or not len(values):
        raise InputError(f"losses must be a vector of at least one number, not of shape {values.shape}")
    return values, _checks.probabilities_of("the probabilities", probabilities, len(values))


def reweighted(measure: Measure, losses: Floats, probabilities: Floats) -> Floats:
    """The result of `measure.reweight`, checked. The measure is not shown outcomes of probability zero."""
    possible, name = probabilities > 0, f"the probabilities that {type(measure).__name__}.reweight returned"
    found = _checks.real_array(name, measure.reweight(losses[possible], probabilities[possible]))
    weights = np.zeros(len(losses))
    weights[possible] = _checks.probabilities_of(
        name, np.where(np.abs(found) < _ROUND_OFF, 0, found), int(possible.sum())
    )
    return weights


def risk_of(measure: Measure | None, losses: Floats, probabilities: Floats) -> float:
    """The risk of some losses, or without a measure their mean.

    An infinite loss is an outcome that cannot be met, so it makes the risk infinite however unlikely it is.
    """
    if (losses == math.inf).any():
        return math.inf
    losses = np.where(probabilities > 0, losses, 0.0)
    if measure is not None:
        probabilities = reweighted(measure, losses.clip(min=_LEAST_LOSS), probabilities)
    return float(probabilities[probabilities > 0] @ losses[probabilities > 0])
