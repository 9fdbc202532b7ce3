"""Growth-optimal portfolios on a table of returns (MacLean, Zhao and Ziemba 2011)."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from stochcore import _checks
from stochcore._errors import InputError, SolverError
from stochcore._modeling.model import Model
from stochcore._problem.distributions import Discrete
from stochcore._problem.linear import LinearProgram
from stochcore._solvers.quadratic import solve_dense
from stochcore._types import Floats
from stochcore.methods._solve import solve
from stochcore.portfolio._market import FAR, Market, Options, Portfolio

_MOST_NEWTON_STEPS = 200  # far more than convergence takes, so it only ends a run that has failed
_LEAST_GAIN = 1e-13  # in growth, relative to a typical return; a step that promises less is lost in round-off
_SUFFICIENT_GAIN = 0.25  # the share of its promise that a step must keep (Armijo's rule); more shortens more steps
_SHORTEST_STEP = 1e-12  # halving stops here, where round-off decides the test

_CHORD_ERROR = 1e-6  # of the chords under the logarithm; a quarter of it needs twice as many
_LEAST_RANGE = 1.01  # the chords span at least this ratio of wealth, even if no asset ever gains


@dataclass(frozen=True, kw_only=True, eq=False)
class Growth(Portfolio):
    """A portfolio chosen for its growth. What the weights leave of 1 is in cash, and counts in `mean`.

    Attributes:
        growth: The mean logarithm of wealth's rise in a period.
        policy: For `growth_with_floor`, the rule for later periods.
    """

    growth: float
    policy: Any = field(default=None, repr=False)


def kelly(
    returns: Any,
    *,
    fraction: float = 1.0,
    riskless: float | None = None,
    leverage: float = 1.0,
    **options: Unpack[Options],
) -> Growth:
    """The weights with the most growth, times `fraction`.

    They add up to 1; or if cash earns `riskless`, to at most `leverage`. Without that, cash earns nothing.
    """
    market, fraction = Market(returns, options), _checks.non_negative("fraction", _checks.finite("fraction", fraction))
    lp, rate = market.allowed, 0.0 if riskless is None else _checks.finite("riskless", riskless)
    if riskless is None:
        if leverage != 1:
            raise InputError("leverage needs riskless, the rate at which cash is borrowed")
        market.reach()
    else:
        most = _checks.non_negative("leverage", leverage)
        lp = replace(lp, row_lower=lp.row_lower - np.inf, row_upper=np.append(most, lp.row_upper[1:]))
    x = _most_growth(lp, (market.returns - rate) / (1 + rate), market.probabilities)
    if x is None:
        return Growth(**market.facts(None, "unbounded"), growth=math.nan)
    x = fraction * market.cleaned(x)
    wealth = 1 + rate + (market.returns - rate) @ x
    mean = market.probabilities @ wealth - 1
    growth = market.probabilities @ np.log(wealth) if wealth.min() > 0 else -math.inf
    risk = float(market.probabilities @ (wealth - 1 - mean) ** 2) ** 0.5
    return Growth(status="optimal", weights=market.labelled(x), mean=float(mean), risk=risk, growth=float(growth))


def _most_growth(lp: LinearProgram, excess: Floats, probabilities: Floats) -> Floats | None:
    """The weights with the most growth, or None if it is unbounded.

    Each step of Newton's method is a quadratic program. It starts from the allowed weights that are nearest to zero.
    """
    x = solve_dense(np.eye(lp.columns), lp)
    if (excess @ x).min() <= -1:
        raise InputError(
            f"an even spread loses everything in period {(excess @ x).argmin()}; give riskless to hold cash"
        )
    lp = replace(lp, column_lower=lp.column_lower.clip(-FAR), column_upper=lp.column_upper.clip(max=FAR))
    for _ in range(_MOST_NEWTON_STEPS):
        ratios = excess / (1 + excess @ x)[:, None]
        gradient, hessian = probabilities @ ratios, (ratios.T * probabilities) @ ratios
        unit = hessian.diagonal().mean() or 1.0
        step = solve_dense(hessian / unit, replace(lp, cost=-(gradient + hessian @ x) / unit)) - x
        change, promised, length = ratios @ step, gradient @ step, 1.0
        if promised <= _LEAST_GAIN * unit**0.5:
            return None if np.abs(x).max() > FAR / 2 else x + step
        while length > _SHORTEST_STEP and (
            length * change.min() <= -1
            or probabilities @ np.log1p(length * change) < length * promised * _SUFFICIENT_GAIN
        ):
            length /= 2
        x = x + length * step
    raise SolverError("the growth-optimal weights did not converge")


def growth_with_floor(
    returns: Any,
    *,
    periods: int,
    floor: float,
    riskless: float = 0.0,
    probabilities: Any = None,
    drop_missing: bool = False,
    **settings: Any,
) -> Growth:
    """The most growth over some periods, if wealth, from 1, must never be under `floor`. It is long-only, with cash.

    Each period draws a row of `returns`. The weights are the first period's. Other arguments are those of `solve`.
    """
    market = Market(returns, {"probabilities": probabilities, "drop_missing": drop_missing})
    periods, rate = _checks.whole("periods", periods), _checks.finite("riskless", riskless)
    if not _checks.finite("floor", floor) > 0:
        raise InputError(f"floor must be above 0, not {floor!r}")
    model, distribution = Model("growth-with-floor", sense="max"), Discrete(market.returns, market.probabilities)
    stage = model.stage()
    wealth: Any = 1.0
    for _ in range(periods):
        held, cash = stage.var("held", market.count), stage.var("cash")
        stage.subject_to(held.sum() + cash == wealth, name="budget")
        stage = model.stage()
        wealth = (1 + stage.random("returns", distribution)) @ held + (1 + rate) * cash
        stage.subject_to(wealth >= floor, name="floor")
    most = max(1 + max(market.returns.max(), rate), _LEAST_RANGE) ** periods
    most = max(most, _LEAST_RANGE * floor)
    stage.objective = stage.utility("growth", wealth, np.log, lb=floor, ub=most, error=_CHORD_ERROR)
    result = solve(model.build(), **settings)
    if result.x is None:
        return Growth(**market.facts(None, result.status), growth=math.nan)
    facts = market.facts(result.x[:-1], result.status)
    facts["mean"] += rate * result.x[-1]
    return Growth(**facts, growth=result.objective / periods, policy=result.policy)
