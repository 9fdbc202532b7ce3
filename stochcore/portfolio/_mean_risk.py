"""The least risk for a mean: absolute deviation (Konno 2011), variance and CVaR."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from scipy import sparse

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._problem.linear import LinearProgram
from stochcore._solvers.quadratic import solve_dense
from stochcore._types import Floats
from stochcore.portfolio._hinges import Hinged, least_hinges
from stochcore.portfolio._market import Market, Options, Portfolio, deviation, variance
from stochcore.portfolio._trading import Trading, traded
from stochcore.risk import CVaR

MODELS = ("mad", "variance", "cvar")


def mad(
    returns: Any,
    *,
    target: float | None = None,
    max_risk: float | None = None,
    trading: Trading | None = None,
    **options: Unpack[Options],
) -> Portfolio:
    """The least mean absolute deviation for a mean of at least `target`; or the best mean for `max_risk`.

    `returns` is an array or a DataFrame of periods by assets. `trading` adds costs, lots and a limit on holdings.
    The model is that of Konno (2011).
    """
    market = Market(returns, options)
    if trading is not None or max_risk is not None:
        return traded(market, None, deviation, target, max_risk, trading)
    return _solved(market, "mad", target, 0.0)


def cvar(
    returns: Any,
    *,
    target: float | None = None,
    tail: float = 0.05,
    max_risk: float | None = None,
    trading: Trading | None = None,
    **options: Unpack[Options],
) -> Portfolio:
    """As `mad`, where the risk is the mean loss in the worst `tail` of the periods."""
    market, risk = Market(returns, options), _tail_loss(tail)
    if trading is not None or max_risk is not None:
        return traded(market, tail, risk, target, max_risk, trading)
    return _solved(market, "cvar", target, tail)


def mean_variance(returns: Any, *, target: float | None = None, **options: Unpack[Options]) -> Portfolio:
    """The least variance for a mean of at least `target`."""
    return _solved(Market(returns, options), "variance", target, 0.0)


def frontier(
    returns: Any, *, model: str = "mad", points: int = 20, tail: float = 0.05, **options: Unpack[Options]
) -> list[Portfolio]:
    """Efficient portfolios of "mad", "variance" or "cvar", at even steps from the least risk to the best mean."""
    market, model = Market(returns, options), _checks.one_of("model", model, MODELS)
    safest, best = _solved(market, model, None, tail), market.reach()[1]
    if not np.isfinite([safest.mean, best]).all():
        raise InputError("the frontier has no end; give lb or ub")
    targets = np.linspace(safest.mean, best, _checks.whole("points", points, 2))[1:].tolist()
    return [safest, *(_solved(market, model, target, tail) for target in targets)]


def _tail_loss(tail: float) -> Any:
    """The function from returns and their probabilities to the mean loss in the worst `tail`."""
    measure = CVaR(tail=tail)
    return lambda outcomes, probabilities: measure.risk(-outcomes, probabilities)


def least_deviation(market: Market, lp: LinearProgram) -> Hinged:
    return least_hinges(lp, (market.means - market.returns) / market.unit, market.probabilities)


def least_variance(market: Market, lp: LinearProgram) -> Floats:
    return solve_dense(market.covariance / (market.covariance.diagonal().mean() or 1), lp)


def _solved(market: Market, model: str, target: float | None, tail: float) -> Portfolio:
    lp = market.with_target(target)
    if model == "variance":
        return Portfolio(**market.facts(least_variance(market, lp), risk=variance))
    if model == "mad":
        found, risk = least_deviation(market, lp), deviation
    else:  # with the threshold of Rockafellar and Uryasev (2000) as a last column
        risk, lp = _tail_loss(tail), with_free_column(lp, 1.0)
        losses = np.column_stack([market.returns / -market.unit, np.full(len(market.returns), -1.0)])
        found = least_hinges(lp, losses, market.probabilities / tail)
    return Portfolio(**market.facts(None if found.x is None else found.x[: market.count], found.status, risk))


def with_free_column(lp: LinearProgram, cost: float) -> LinearProgram:
    """The LP with one more column, which has this cost, no bounds and no entries."""
    return replace(
        lp,
        cost=np.append(lp.cost, cost),
        matrix=sparse.hstack([lp.matrix, sparse.csr_array((lp.rows, 1))], format="csr"),
        column_lower=np.append(lp.column_lower, -np.inf),
        column_upper=np.append(lp.column_upper, np.inf),
        integer=np.append(lp.integer, False),
    )
