"""Costs of trading, round lots and few holdings, as a mixed-integer program (Konno 2011, section 11.4)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._modeling.expression import Expression
from stochcore._modeling.model import Model, Stage
from stochcore._problem.result import Result
from stochcore._types import Floats
from stochcore.methods._solve import solve
from stochcore.portfolio._market import Market, Portfolio

_LEAST_TRADE = 1e-8  # by which a trade must enter a bracket to pay its fee; less would charge for a solver's round-off

# The cash left over stays this share short of a whole lot. Much less would be within the solver's tolerance.
_LOT_MARGIN = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False)
class Trading:
    """The terms on which a fund trades. All amounts are shares of the fund, and costs come out of the mean.

    Attributes:
        brackets: The sizes of a trade in one asset at which each rate and fee starts, rising from 0.
        rates: The cost of each further unit within a bracket. Falling rates make a concave cost.
        fees: What is charged at once when a trade enters a bracket, which makes steps.
        current: The weights before trading.
        lot: Each holding is a whole number of these. Less than the largest lot may then be left in cash, earning 0.
        holdings: The most assets that may be held.
        tol: The relative gap at which the search ends.
        time_limit: In seconds.
    """

    brackets: ArrayLike = (0.0,)
    rates: ArrayLike = 0.0
    fees: ArrayLike = 0.0
    current: ArrayLike = 0.0
    lot: ArrayLike | None = None
    holdings: int | None = None
    tol: float = 1e-6
    time_limit: float | None = None

    def __post_init__(self) -> None:
        starts, rates, fees = self._schedule()
        if starts[0] != 0 or (np.diff(starts) <= 0).any() or min(rates.min(), fees.min()) < 0:
            raise InputError("brackets must rise from 0, and rates and fees must be at least 0")
        if self.holdings is not None:
            _checks.whole("holdings", self.holdings)

    def _schedule(self) -> tuple[Floats, Floats, Floats]:
        starts = _checks.broadcast("brackets", self.brackets, (max(np.size(self.brackets), 1),))
        return (
            starts,
            _checks.broadcast("rates", self.rates, starts.shape),
            _checks.broadcast("fees", self.fees, starts.shape),
        )

    def cost(self, amounts: ArrayLike) -> Floats:
        """The cost of trading each amount."""
        starts, rates, fees = self._schedule()
        beyond = np.abs(_checks.real_array("amounts", amounts))[..., None] - starts
        return beyond.clip(0, np.diff(starts, append=np.inf)) @ rates + (beyond > _LEAST_TRADE) @ fees


def traded(
    market: Market,
    tail: float | None,
    measure: Callable[[Floats, Floats], float],
    target: float | None,
    max_risk: float | None,
    trading: Trading | None,
) -> Portfolio:
    """Solve a mean-risk model as one program with a row for each period, which allows for `trading` or `max_risk`.

    The risk is the mean absolute deviation, or with a `tail` the CVaR, of the returns before costs.
    """
    if target is not None and max_risk is not None:
        raise InputError("give target or max_risk, not both")
    if not isinstance(trading, Trading | None):
        raise InputError(f"trading must be a Trading, not {trading!r}")
    terms = trading or Trading()
    market.with_target(target)

    def solved(least: float | None, most: float | None, for_mean: bool) -> Result:
        model = Model("portfolio")
        stage = model.stage()
        weights, cost = (market.weights_in(stage), 0.0) if trading is None else _terms(stage, market, trading)
        mean, below = (market.means @ weights - cost) / market.unit, stage.var("below", len(market.returns))
        level = market.means @ weights / market.unit if tail is None else stage.var("threshold", lb=None)
        stage.subject_to(below >= level - market.returns / market.unit @ weights)
        risk = 2 * market.probabilities @ below if tail is None else market.probabilities / tail @ below - level
        if least is not None:
            stage.subject_to(mean >= least / market.unit)
        if most is not None:
            stage.subject_to(risk <= _checks.finite("max_risk", most) / market.unit)
        stage.objective = -mean if for_mean else risk
        return solve(model.build(), "extensive", tol=terms.tol, time_limit=terms.time_limit)

    result = solved(target, max_risk, max_risk is not None)
    if result.status == "infeasible" and (target, max_risk) != (None, None):
        end = solved(None, None, target is not None)
        if end.status == "optimal":
            what = f"the best mean after costs is {-end.objective * market.unit:.6g}"
            what = what if target is not None else f"the least risk is {end.objective * market.unit:.6g}"
            raise InputError(f"{'the target' if target is not None else 'max_risk'} cannot be reached: {what}")
    if result.x is None:
        return Portfolio(**market.facts(None, result.status))
    x = result.x[: market.count]
    facts = market.facts(x, result.status, measure)
    facts["mean"] -= float(terms.cost(x - market.by_asset("current", terms.current, 0)).sum())
    return Portfolio(**facts)


def _terms(stage: Stage, market: Market, trading: Trading) -> tuple[Expression, Any]:
    """Add the weights to a stage, with their lots and holdings. Returns them and the cost of trading to them."""
    (lower, upper), count = market.box("trading"), market.count
    lots, current = market.by_asset("lot", trading.lot, 0), market.by_asset("current", trading.current, 0)
    if trading.lot is not None and lots.min() <= 0:
        raise InputError("each lot must be above 0")
    weights = market.weights_in(stage, lots.max() * (1 - _LOT_MARGIN))
    if trading.lot is not None:
        stage.subject_to(weights == lots * stage.var("lots", count, lb=None, integer=True))
    if trading.holdings is not None:
        held = stage.var("held", count, ub=1, integer=True)
        stage.subject_to(weights <= upper * held, weights >= lower * held, held.sum() <= trading.holdings)
    starts, rates, fees = trading._schedule()
    if not rates.any() and not fees.any():
        return weights, 0.0
    farthest = np.maximum(upper - current, current - lower)[:, None]
    lengths, convex = (farthest - starts).clip(0, np.diff(starts, append=np.inf)), (np.diff(rates) >= 0).all()
    parts = stage.var("parts", lengths.shape)
    entered = stage.var("entered", lengths.shape, ub=1, integer=bool(fees.any() or not convex))
    stage.subject_to(parts <= lengths * entered, parts[:, :-1] >= lengths[:, :-1] * entered[:, 1:])
    stage.subject_to(parts.sum(axis=1) >= weights - current, parts.sum(axis=1) >= current - weights)
    return weights, (parts @ rates + entered @ fees).sum()
