"""The market portfolio, its betas and its prices (Konno 2011, section 11.3)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._types import Floats
from stochcore.portfolio._market import Market, Portfolio, deviation, variance
from stochcore.portfolio._mean_risk import least_deviation, least_variance

_NEGLIGIBLE = 1e-9  # a relative net investment or risk that counts as none; dividing by less would magnify round-off


@dataclass(frozen=True, kw_only=True, eq=False)
class Tangency(Portfolio):
    """The market portfolio and each asset's beta (Konno 2011, section 11.3).

    An asset that is held has the mean `riskless + beta * (mean - riskless)`, and any other has at most that.
    """

    betas: Any
    riskless: float


def tangency(
    returns: Any,
    *,
    riskless: float = 0.0,
    model: str = "mad",
    short: bool = False,
    probabilities: ArrayLike | None = None,
    drop_missing: bool = False,
) -> Tangency:
    """The most mean over `riskless` for each unit of absolute deviation ("mad") or standard deviation ("variance")."""
    market = Market(returns, {"probabilities": probabilities, "drop_missing": drop_missing, "lb": None if short else 0})
    excess = market.means - _checks.finite("riskless", riskless)
    if not (excess.any() if short else excess.max() > 0):
        raise InputError(f"no asset has a mean above riskless; the best is {market.means.max():.6g}")
    lp = replace(market.allowed, matrix=sparse.csr_array(excess[None] / np.abs(excess).max()))
    if _checks.one_of("model", model, ("mad", "variance")) == "mad":
        # Where a deviation is zero, its sign is the program's dual.
        _, x, slopes = least_deviation(market, lp)
        exposures = (market.probabilities * slopes) @ (market.means - market.returns)
    else:
        x = least_variance(market, lp)
        exposures = market.covariance @ x
    assert x is not None
    if x.sum() <= _NEGLIGIBLE * np.abs(x).sum():
        raise InputError("there is no tangency portfolio: riskless is above the mean of the least risky portfolio")
    facts = market.facts(x := x / x.sum(), risk=deviation if model == "mad" else variance)
    if deviation(market.returns @ x, market.probabilities) <= _NEGLIGIBLE * market.unit:
        raise InputError("there is no tangency portfolio: some portfolio beats riskless with no risk")
    return Tangency(**facts, betas=market.labelled(exposures / (exposures @ x)), riskless=float(riskless))


def equilibrium_prices(market: Tangency, *, shares: ArrayLike, cash: ArrayLike, targets: ArrayLike) -> Any:
    """The prices at which investors who each hold `market` and cash, for their target mean, want all shares.

    `shares` is investors by assets, and `cash` and `targets` go by investor. An asset that nobody wants has price 0.
    """
    if not isinstance(market, Tangency):
        raise InputError(f"market must come from tangency, not be a {type(market).__name__}")
    owned, demand = _checks.real_array("shares", shares), market.weights / (market.mean - market.riskless)
    if owned.shape[1:] != (len(demand),) or owned.min() < 0 or not owned.any(axis=0).all():
        raise InputError(f"shares must be investors by the {len(demand)} assets, at least 0, with some of each asset")
    premia: Floats = _checks.broadcast("targets", targets, owned.shape[:1]) - market.riskless
    if premia.min() < 0:
        raise InputError(f"the target of investor {premia.argmin()} is below riskless")
    asked = float(premia @ (owned / owned.sum(axis=0)) @ np.asarray(demand))
    if asked >= 1:
        raise InputError(f"there is no equilibrium: the targets ask for {asked:.4g} times the market's excess return")
    return demand * (premia @ _checks.broadcast("cash", cash, premia.shape)) / (1 - asked) / owned.sum(axis=0)
