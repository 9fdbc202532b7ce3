"""Expected and rank-dependent utility, each as a two-stage problem."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._modeling.expression import Expression
from stochcore._modeling.model import Model, Stage
from stochcore._problem.distributions import Discrete
from stochcore._types import Floats
from stochcore.methods._solve import solve
from stochcore.portfolio._dominance import Curve
from stochcore.portfolio._market import Market, Options, Portfolio
from stochcore.risk import Measure

# The gaps to which the two models are solved. The objective is flat near its optimum, so the weights have far fewer
# right digits than it has. Smaller gaps take more iterations.
_UTILITY_TOL, _DISTORTION_TOL = 1e-9, 1e-8
_LEAST_RANGE = 1e-6  # of the returns that chords span, in the market's unit, so that a constant return still has one

# A distortion's shape is checked on a grid, where a finer one finds narrower faults. The slack is for round-off.
_SHAPE_POINTS, _SHAPE_SLACK = 1001, 1e-12


def _stated(market: Market) -> tuple[Model, Stage, Expression]:
    """A two-stage model with no objective yet, its second stage, and the portfolio's return in the market's unit."""
    market.reach()
    model = Model("portfolio", sense="max")
    weights, end = market.weights_in(model.stage()), model.stage()
    return model, end, end.random("returns", Discrete(market.returns / market.unit, market.probabilities)) @ weights


def expected_utility(
    returns: Any, utility: Callable[[Any], Any], *, error: float = 1e-6, **options: Unpack[Options]
) -> Portfolio:
    """The most mean utility of the return, for a concave function or `Curve`.

    A function is replaced by chords, which lose at most `error` times its rise over all returns that can occur.
    """
    market = Market(returns, options)
    (model, end, outcome), unit = _stated(market), market.unit
    if isinstance(utility, Curve):
        end.objective = end.piecewise("utility", outcome, utility.points / unit, utility.values / unit)
    else:
        lower = market.box("a utility function")[0]
        base, rest = market.returns @ lower, 1 - lower.sum()
        low, high = (base + rest * market.returns.min(axis=1)).min(), (base + rest * market.returns.max(axis=1)).max()
        high = max(high, low + _LEAST_RANGE * unit)
        with np.errstate(all="ignore"):
            ends = np.array([utility(x) for x in (low, (low + high) / 2, high)], dtype=float)
        if not np.isfinite(ends).all():
            raise InputError(f"utility must be finite for all returns from {low:g} to {high:g}")
        scale = (np.ptp(ends) or 1.0) * unit / (high - low)
        limits = {
            "lb": low / unit,
            "ub": high / unit,
            "error": _checks.non_negative("error", error) * (high - low) / unit,
        }
        end.objective = end.utility("utility", outcome, lambda x: (utility(x * unit) - ends[1]) / scale, **limits)
    result = solve(model.build(), tol=_UTILITY_TOL, atol=_UTILITY_TOL)
    return Portfolio(**market.facts(result.x, result.status))


class _Distorted(Measure):
    """The risk measure that gives the worst share p of the outcomes the weight `distortion(p)`."""

    def __init__(self, distortion: Callable[[Floats], Any]) -> None:
        self._distortion = distortion
        grid = np.linspace(0, 1, _SHAPE_POINTS)
        rises = np.diff(_checks.broadcast("the distortion", distortion(grid), grid.shape))
        self._total = rises.sum()
        if not self._total > 0 or min(rises.min(), -np.diff(rises).max()) < -_SHAPE_SLACK * self._total:
            raise InputError("the distortion must rise from 0 to 1, and be concave")

    def reweight(self, losses: Floats, probabilities: Floats) -> Floats:
        order, weights = np.argsort(-losses, kind="stable"), np.empty(len(losses))
        shares = np.append(0, probabilities[order].cumsum())
        weights[order] = np.diff(self._distortion(shares / shares[-1])).clip(0) / self._total
        return weights


def rank_dependent(returns: Any, distortion: Callable[[Floats], Any], **options: Unpack[Options]) -> Portfolio:
    """The best mean when the worst share p of the periods weighs `distortion(p)`, a concave function of an array."""
    market = Market(returns, options)
    model, end, outcome = _stated(market)
    end.objective = earned = end.var("return", lb=None)
    end.subject_to(earned <= outcome)
    result = solve(
        model.build().with_risk(_Distorted(distortion)), "lshaped", tol=_DISTORTION_TOL, atol=_DISTORTION_TOL
    )
    return Portfolio(**market.facts(result.x, result.status))
