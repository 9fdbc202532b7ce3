"""Investment rules for `simulate`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._types import Floats
from stochcore.control._simulator import Past, Positions, Rule


def _fitted(name: str, given: ArrayLike, past: Past) -> Floats:
    """A number or a vector, as one number for each asset."""
    return _checks.broadcast(name, given, past.weights.shape[1:])


def _gain(past: Past, periods: int) -> Floats:
    """Each asset's compound return over the last periods."""
    return np.prod(1 + past.returns[:, -periods:], axis=1) - 1


def _positions(rule: Rule, past: Past) -> tuple[Floats, Floats]:
    """The weights and the futures that a rule asks for, each with a row for every path."""
    wanted = rule(past)
    both = wanted if isinstance(wanted, Positions) else (wanted, 0.0)
    weights, futures = (_checks.broadcast("what a rule gave", part, past.weights.shape) for part in both)
    return weights, futures


@dataclass(frozen=True, eq=False)
class FixedMix:
    """Return to the same weights `every` so many periods, if some weight is off by more than `band`."""

    weights: ArrayLike
    _: KW_ONLY
    every: int = 1
    band: float = 0.0

    def __post_init__(self) -> None:
        _checks.whole("every", self.every)
        _checks.non_negative("band", self.band)

    def __call__(self, past: Past) -> Floats:
        weights = _fitted("weights", self.weights, past)
        if past.period % self.every:
            return past.weights
        if not (self.band and past.period):
            return weights
        return np.where(np.abs(past.weights - weights).max(axis=1, keepdims=True) > self.band, weights, past.weights)


@dataclass(frozen=True, eq=False)
class BuyAndHold:
    """Buy these weights, and never trade again."""

    weights: ArrayLike

    def __call__(self, past: Past) -> Floats:
        return past.weights if past.period else _fitted("weights", self.weights, past)


@dataclass(frozen=True, kw_only=True)
class Momentum:
    """For each of the `lookbacks`, buy the `top` assets that gained most over it, and `hold` them for some periods.

    Until there is that much of a past, all assets have equal weights.
    """

    lookbacks: Sequence[int] = (6, 12)
    top: int = 1
    hold: int = 1

    def __post_init__(self) -> None:
        if not np.iterable(self.lookbacks) or not [_checks.whole("a lookback", length) for length in self.lookbacks]:
            raise InputError(f"lookbacks must be a list of periods, not {self.lookbacks!r}")
        _checks.whole("top", self.top)
        _checks.whole("hold", self.hold)

    def __call__(self, past: Past) -> Floats:
        weights, since = np.zeros(past.weights.shape), past.period - max(self.lookbacks)
        if self.top > (assets := len(weights[0])):
            raise InputError(f"top is {self.top}, but there are {assets} assets")
        if since < 0:
            return weights + 1 / assets
        if since % self.hold:
            return past.weights
        for length in self.lookbacks:
            best = np.argsort(-_gain(past, length), axis=1, kind="stable")[:, : self.top]
            weights[np.arange(len(best))[:, None], best] += 1 / (self.top * len(self.lookbacks))
        return weights


@dataclass(frozen=True, eq=False)
class Trigger:
    """Follow the rule `usual`, and `alarmed` in any period that starts with wealth under `floor` or too deep a fall.

    `floor` may be a list by period, such as the liabilities times a funding ratio. `drawdown` is a share of the peak.
    """

    usual: Rule
    alarmed: Rule
    _: KW_ONLY
    floor: ArrayLike = 0.0
    drawdown: float = 1.0

    def __post_init__(self) -> None:
        if not callable(self.usual) or not callable(self.alarmed):
            raise InputError("Trigger takes two rules; wrap weights in FixedMix")
        _checks.non_negative("drawdown", self.drawdown)

    def __call__(self, past: Past) -> Positions:
        floors = _checks.real_array("floor", self.floor)
        if floors.ndim and len(floors) <= past.period:
            raise InputError(f"floor has {len(floors)} periods, and the paths have more")
        low = np.maximum(floors[past.period] if floors.ndim else floors, (1 - self.drawdown) * past.peak)
        pairs = zip(_positions(self.alarmed, past), _positions(self.usual, past), strict=True)
        return Positions(*(np.where((past.wealth < low)[:, None], *pair) for pair in pairs))


@dataclass(frozen=True, eq=False)
class Overlay:
    """Add `exposures` to a `core` rule: through futures on the core's margin, or if `borrowed`, bought on credit.

    With a `trend`, each exposure is long if its asset gained over that many periods, short if it lost, and at first 0.
    """

    core: Rule
    exposures: ArrayLike
    _: KW_ONLY
    trend: int | None = None
    borrowed: bool = False

    def __post_init__(self) -> None:
        if not callable(self.core):
            raise InputError("the core must be a rule; wrap weights in FixedMix")
        _checks.whole("trend", 1 if self.trend is None else self.trend)

    def __call__(self, past: Past) -> Positions:
        added = _fitted("exposures", self.exposures, past)
        if self.trend is not None:
            added = added * np.sign(_gain(past, self.trend)) * (past.period >= self.trend)
        if not self.borrowed:
            weights, futures = _positions(self.core, past)
            return Positions(weights, futures + added)
        # The core sees only its own part of each holding, which has drifted as the whole has.
        share = past.memory.get(self, 1.0)
        weights, futures = _positions(self.core, replace(past, weights=past.weights * share))
        past.memory[self] = np.divide(weights, weights + added, out=np.ones(weights.shape), where=weights + added != 0)
        return Positions(weights + added, futures)
