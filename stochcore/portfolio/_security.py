"""Growth against security when prices are geometric Brownian motions (MacLean, Zhao and Ziemba 2011).

All five models are then solved by a fraction f of the Kelly portfolio, under which log wealth has the drift
`riskless + (f - f**2 / 2) * A` and the variance `f**2 * A`, where A is the squared Sharpe ratio.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._problem.distributions import MultivariateNormal
from stochcore._types import Floats
from stochcore.control import Past
from stochcore.portfolio._market import FAR, TINY, Market

# The largest secure fraction is bracketed on a geometric grid, and then found as a root. A finer grid is slower, and
# less likely to step over a narrow range of secure fractions.
_LEAST_FRACTION, _GRID_POINTS, _FRACTION_TOL = 1e-9, 2000, 1e-14

_LARGEST_EXPONENT = 600  # the exponential function overflows a little above this
_HUGE = 1e300  # stands in for an infinite power, which a portfolio with no risk has
_NEAR_ZERO = 1e-12  # stands in for a power of 0, at which the formula for reaching a goal is 0 / 0
_WORST_RETURN = -1 + 1e-12  # a total loss counts as this, so that its logarithm is finite


def _definite(name: str, given: ArrayLike, size: int) -> Floats:
    """A covariance matrix, checked to be positive definite."""
    matrix = np.atleast_2d(_checks.real_array(name, given))
    MultivariateNormal(np.zeros(size), matrix)
    if np.linalg.matrix_rank(matrix) < size:
        raise InputError(f"{name} is singular: some portfolio has no risk")
    return matrix


class BrownianMarket:
    """Prices whose returns have the rates `drift` and `covariance` in a unit of time, beside cash.

    Each of the `*_fraction` methods gives the fraction of the Kelly portfolio that solves one model of MacLean, Zhao
    and Ziemba (2011).

    Attributes:
        kelly: The weights with the most growth; the rest is lent or borrowed at `riskless`.
        squared_sharpe: The square of their excess return over their deviation.
    """

    def __init__(self, drift: ArrayLike, covariance: ArrayLike, *, riskless: float = 0.0) -> None:
        self.drift, self.riskless = _checks.real_array("drift", drift).flatten(), _checks.finite("riskless", riskless)
        self.covariance = _definite("covariance", covariance, len(self.drift))
        self.kelly = np.linalg.solve(self.covariance, self.drift - self.riskless)
        self.squared_sharpe = float(self.kelly @ (self.drift - self.riskless))

    @staticmethod
    def from_returns(returns: Any, *, riskless: float = 0.0, drop_missing: bool = False) -> BrownianMarket:
        """Fit a table of periods by assets. The unit of time is one period, and `riskless` is its plain return."""
        table = Market(returns, {"drop_missing": drop_missing}).returns
        if table.min() <= -1 or len(table) < 2:
            raise InputError("a Brownian market needs two periods or more, with every return above -1")
        covariance = np.atleast_2d(np.cov(np.log1p(table), rowvar=False))
        drift = np.log1p(table).mean(axis=0) + covariance.diagonal() / 2
        return BrownianMarket(drift, covariance, riskless=math.log1p(_checks.finite("riskless", riskless)))

    def power_fraction(self, *, aversion: float) -> float:
        """For the most mean power utility, with this relative risk aversion."""
        return 1 / _checks.positive("aversion", aversion)

    def var_fraction(self, *, floor: float, tail: float = 0.05, horizon: float = 1.0) -> float:
        """For the best median wealth, from 1, that ends under `floor` with a probability of at most `tail`."""
        z, time = NormalDist().inv_cdf(_checks.probability("tail", tail)), _checks.positive("horizon", horizon)
        least, spread = math.log(_checks.positive("floor", floor)), (self.squared_sharpe * time) ** 0.5
        return _largest(lambda f: self._growth(f) * time + z * f * spread - least, 1.0)

    def cvar_fraction(self, *, floor: float, tail: float = 0.05, horizon: float = 1.0) -> float:
        """For the best mean wealth whose worst `tail` has a mean of at least `floor`. It can exceed 1."""
        from scipy.special import log_ndtr  # slow to import, so only on demand

        z, time = NormalDist().inv_cdf(_checks.probability("tail", tail)), _checks.positive("horizon", horizon)
        least, spread = math.log(_checks.positive("floor", floor) * tail), (self.squared_sharpe * time) ** 0.5
        return _largest(lambda f: self.riskless * time + f * spread**2 + log_ndtr(z - f * spread) - least, FAR)

    def drawdown_fraction(self, *, loss: float, tail: float = 0.05, interval: float = 1.0) -> float:
        """For the best median, if the probability of losing the share `loss` over an `interval` is at most `tail`."""
        z, time = NormalDist().inv_cdf(_checks.probability("tail", tail)), _checks.positive("interval", interval)
        spread, loss = (self.squared_sharpe * time) ** 0.5, _checks.finite("loss", loss)
        return _largest(lambda f: self.riskless * time + f * spread * (spread + z) + loss, 1.0)

    def goals_fraction(self, *, lower: float, upper: float, tail: float = 0.05) -> float:
        """For the best median, if the probability that wealth reaches `lower` before `upper` is at most `tail`."""
        if not _checks.positive("lower", lower) < 1 < _checks.finite("upper", upper):
            raise InputError("wealth starts at 1, so lower must be below that and upper above")
        down, both, tail = math.log(lower), math.log(lower / upper), _checks.probability("tail", tail)

        def safety(f: float) -> float:
            power = 2 * self._growth(f) / max(f * f * self.squared_sharpe, TINY)
            power = np.clip(power, _LARGEST_EXPONENT / both, _HUGE) or _NEAR_ZERO
            return float(np.expm1(power * down) / np.expm1(power * both)) - (1 - tail)

        return _largest(safety, 1.0)

    def _growth(self, fraction: float) -> float:
        return self.riskless + (fraction - fraction**2 / 2) * self.squared_sharpe


def _largest(slack: Callable[[float], float], most: float) -> float:
    """The largest fraction up to `most` whose slack is at least 0. The slack rises, if at all, before it falls."""
    from scipy.optimize import brentq

    tried = np.append(0, np.geomspace(_LEAST_FRACTION, most, _GRID_POINTS))
    met = np.flatnonzero([slack(fraction) >= 0 for fraction in tried])
    if not len(met):
        raise InputError("no fraction of the Kelly portfolio is that secure, not even all cash")
    return most if met[-1] == len(tried) - 1 else brentq(slack, *tried[met[-1] : met[-1] + 2], xtol=_FRACTION_TOL)


def update_drift(
    mean: ArrayLike, uncertainty: ArrayLike, *, covariance: ArrayLike, change: ArrayLike, time: float
) -> tuple[Floats, Floats]:
    """The normal belief about the drift of log prices, once they have moved by `change` in some `time`.

    `mean` and `uncertainty` are the earlier belief's mean and covariance, and `covariance` is that of the prices' noise
    in a unit of time. `change` may have a row for each of several paths. Returns the new mean and covariance.
    """
    prior = _checks.real_array("mean", mean).ravel()
    belief, time = np.atleast_2d(_checks.real_array("uncertainty", uncertainty)), _checks.non_negative("time", time)
    MultivariateNormal(prior, belief)
    gain = np.linalg.solve(_definite("covariance", covariance, len(prior)) + time * belief, belief)
    moved = np.atleast_1d(_checks.real_array("change", change))
    if moved.shape[-1] != len(prior):
        raise InputError(f"change has shape {moved.shape}, but there are {len(prior)} assets")
    return prior + (moved - time * prior) @ gain, belief - time * belief @ gain


@dataclass(frozen=True, eq=False)
class BayesianKelly:
    """A rule for `control.simulate`, which learns the drift from the prices so far and holds a fraction of Kelly.

    Attributes:
        market: What is believed at first, with a period as its unit of time.
        uncertainty: The covariance of that belief about the drift.
        fraction: A number, or a function of the market as then believed, such as one of its `var_fraction`.
        every: Decide anew after so many periods; None for never.
        limits: Also decide anew once wealth is outside these multiples of what it was at the last decision.
    """

    market: BrownianMarket
    uncertainty: ArrayLike
    _: KW_ONLY
    fraction: float | Callable[[BrownianMarket], float] = 1.0
    every: int | None = 1
    limits: tuple[float, float] = (0.0, math.inf)

    def __post_init__(self) -> None:
        if not isinstance(self.market, BrownianMarket) or not self.limits[0] < 1 < self.limits[1]:
            raise InputError("BayesianKelly takes a BrownianMarket, and limits below and above 1")
        _checks.whole("every", 1 if self.every is None else self.every)

    def __call__(self, past: Past) -> Floats:
        market, half = self.market, self.market.covariance.diagonal() / 2
        fresh = np.zeros(past.weights.shape), np.zeros(past.weights.shape), np.ones(len(past.wealth))
        change, weights, anchor = past.memory.setdefault(self, fresh)
        if past.period:
            change += np.log1p(past.returns[:, -1].clip(_WORST_RETURN))
        due = (past.wealth <= self.limits[0] * anchor) | (past.wealth >= self.limits[1] * anchor)
        due |= past.period % (self.every or math.inf) == 0
        if due.any():
            evidence = {"covariance": market.covariance, "change": change[due]}
            drifts = update_drift(market.drift - half, self.uncertainty, **evidence, time=past.period)[0] + half
            shares: Any = self.fraction
            if callable(self.fraction):
                shares = [[shares(BrownianMarket(own, market.covariance, riskless=market.riskless))] for own in drifts]
            weights[due] = np.linalg.solve(market.covariance, (drifts - market.riskless).T).T * shares
            anchor[due] = past.wealth[due]
        return weights.copy()
