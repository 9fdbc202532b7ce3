"""Two regions that act on climate and then learn its damage (Manne 2011, 15.2).

The loss factor, the probabilities and the capital equation are Manne's. All other data are our own. Money is in
trillions of dollars a year, energy in the gigatons of carbon that fossil fuel would emit for it, and carbon in ppmv.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError, SolverError
from stochcore._modeling.model import Model, Stage
from stochcore._problem.distributions import Discrete
from stochcore._problem.problem import Problem
from stochcore._types import Floats
from stochcore.assess import scenario

_REGIONS = ("north", "south")
_CATASTROPHE = (1800.0, 600.0)  # the rise in carbon that would leave no output
_FOSSIL, _BACKSTOP, _PPMV = 0.3, 0.6, 2.4  # prices, and what a decade of one gigaton a year leaves in the air
_CAPITAL_SHARE, _CAPITAL_RATIO, _INTEREST = 0.28, 2.8, 0.05
_RIGHTS = np.array([0.35, 0.65])  # each region's share of the world's emissions, which it may trade

_MOST_SHRINKAGE = 10  # the factor by which a Negishi weight may fall in a step; more is quicker, and may overshoot

# How many tangents stand for each concave function. More follow it more closely, and each is a row in every decade.
_MIX_TANGENTS, _OUTPUT_TANGENTS, _UTILITY_TANGENTS, _LOSS_TANGENTS = 50, 30, 120, 200


@dataclass(frozen=True, kw_only=True, eq=False)
class ClimateOutlook:
    """An equilibrium. Arrays go by state of the world (low damage, high damage) and then by decade.

    Attributes:
        weights: The regions' Negishi weights.
        welfare: The weighted expected utility. A difference d is worth a share `exp(d) - 1` of all consumption.
        years: The decades.
        emissions: The world's, in gigatons of carbon a year.
        carbon_price: In dollars a ton.
    """

    weights: Floats
    welfare: float
    years: Floats = field(repr=False)
    emissions: Floats = field(repr=False)
    carbon_price: Floats = field(repr=False)


def act_then_learn(
    *, learned: int = 2050, chance: float = 0.05, weights: ArrayLike = (0.55, 0.45), horizon: int = 2200
) -> Problem:
    """Choose fossil and carbon-free energy in two regions, before and after the damage from carbon is known.

    The model follows Manne (2011, section 15.2). Decades from `learned` on know whether the damage is high, which has
    the probability `chance`. The objective is the regions' expected logarithmic utility, with the parameter `weights`.
    Concave functions are replaced by tangents.
    """
    return _model(learned, chance, weights, horizon, False)


def negishi_weights(
    surplus: Callable[[Floats], ArrayLike], start: ArrayLike, *, tol: float = 1e-3, iterations: int = 50
) -> Floats:
    """The weights at which each agent of a joint maximization keeps to its budget (Rutherford 1999).

    `surplus(weights)` solves it, and gives each agent's wealth less its spending, as a share of the spending of all.
    With logarithmic utility a weight is a share of spending, so each is moved by its surplus.
    """
    weights = _checks.probabilities_of("the weights", start, np.size(start))
    for _ in range(_checks.whole("iterations", iterations)):
        gaps = _checks.broadcast("the surplus", surplus(weights), weights.shape)
        if np.abs(gaps).max() <= tol:
            return weights
        weights = np.maximum(weights + gaps, weights / _MOST_SHRINKAGE)
        weights /= weights.sum()
    raise SolverError(f"the Negishi weights have not converged after {iterations} iterations; the surpluses are {gaps}")


def climate_outlook(
    *, learned: int = 2050, chance: float = 0.05, weights: ArrayLike | None = None, horizon: int = 2200
) -> ClimateOutlook:
    """Solve `act_then_learn`, at the given weights or at those of the equilibrium with trade in emission rights."""
    problem, found = _model(learned, chance, (0.5, 0.5), horizon, True), []

    def surplus(weights: Floats) -> Floats:
        states = [scenario(problem.with_values(weights=weights), [], k) for k in range(2)]
        probabilities = np.array([state.probability for state in states])

        def joined(kind: str, name: str) -> Floats:
            return np.array([np.concatenate(list(getattr(state, kind)[name])) for state in states])

        goods, carbon, fossil = joined("duals", "trade"), joined("duals", "emissions"), joined("variables", "fossil")
        rights = fossil.sum(axis=2, keepdims=True) * _RIGHTS - fossil
        earned = goods[..., None] * joined("variables", "exports") + carbon[..., None] * rights
        found.append(
            ClimateOutlook(
                weights=weights,
                welfare=float(probabilities @ [state.objective for state in states]),
                years=np.arange(2000, horizon + 1, 10, dtype=float),
                emissions=fossil.sum(axis=2),
                carbon_price=1000 * carbon / goods,
            )
        )
        spent = goods * joined("variables", "consumed").sum(axis=2)
        return probabilities @ earned.sum(axis=1) / (probabilities @ spent.sum(axis=1))

    if weights is None:
        negishi_weights(surplus, (0.55, 0.45))
    else:
        surplus(_checks.probabilities_of("the weights", weights, 2))
    return found[-1]


def _reference(decades: int) -> tuple[Floats, Floats, Floats]:
    """Output and energy at today's prices, and the utility discount factors that make this path about optimal."""
    t = np.arange(decades)[:, None]
    output = np.array([25.0, 7.0]) * np.exp(np.array([1.4, 3.1]) * (1 - np.exp(-t / 8)))
    factors = output / (1 + _INTEREST) ** (10 * t)
    factors[-1] /= 1 - (1 + _INTEREST) ** -10
    return output, [4.0, 2.5] * output / output[0] * np.exp(-np.array([0.07, 0.11]) * t), factors / factors.sum(axis=0)


def _under_tangents(
    stage: Stage, name: str, value: Any, argument: Any, points: Floats, function: Any, unit: Any = 1.0
) -> None:
    """`value <= unit * f(argument / unit)`, where `function` gives f and its slope."""
    points = points.reshape(-1, *[1] * len(value.shape))
    heights, slopes = function(points)
    stage.subject_to(value <= (heights - slopes * points) * unit + slopes * argument, name=name)


def _model(learned: int, chance: float, weights: ArrayLike, horizon: int, priced: bool) -> Problem:
    """If `priced`, an empty stage comes first, so that a scenario has the duals of every decade."""
    if _checks.whole("learned", learned, 2010) % 10 or _checks.whole("horizon", horizon, learned) % 10:
        raise InputError(f"learned and horizon must be decades, not {learned} and {horizon}")
    decades, split = (horizon - 2000) // 10 + 1, (learned - 2000) // 10
    output, energy, factors = _reference(decades)
    model = Model("act-then-learn", sense="max")
    weight = model.parameter("weights", _checks.probabilities_of("the weights", weights, 2), labels=_REGIONS)
    if priced:
        model.stage("before")
    paths: dict[str, Any] = {name: np.zeros((0, 2)) for name in ("capital", "invested", "fossil", "backstop")}
    emitted: Any = np.zeros(0)
    for stage, span in ((model.stage("act"), slice(0, split)), (model.stage("learn"), slice(split, decades))):
        shape = (span.stop - span.start, 2)
        own = {name: stage.var(name, shape, labels=[range(2000, horizon + 1, 10)[span], _REGIONS]) for name in paths}
        paths = {name: np.concatenate([paths[name], own[name]]) for name in paths}
        utility, emissions = _economy(stage, own, output[span], energy[span])
        _dynamics(stage, paths, span, output, energy)
        stage.objective, emitted = (factors[span] * utility * weight).sum(), np.concatenate([emitted, emissions])
    stage.subject_to(own["invested"][-1] >= 0.06 * own["capital"][-1], name="upkeep")

    # The loss factor scales consumption, so that its logarithm, which is concave, adds to utility.
    risky = _checks.probability("chance", chance)
    distribution = Discrete(1 / np.array(_CATASTROPHE), [1 - risky, risky], names=["low damage", "high damage"])
    nearness = stage.random("damage", distribution) * _PPMV * (emitted.cumsum() - emitted / 2 - emitted[0] / 2)
    share, loss = stage.var("nearness", decades, ub=0.99), stage.var("log_loss_factor", decades, lb=None)
    stage.subject_to(share == nearness, name="carbon")
    _under_tangents(stage, "loss", loss, share, np.linspace(0, 0.99, _LOSS_TANGENTS), _log_loss_factor)
    stage.objective += (factors * loss[:, None] * weight).sum()
    return model.build()


def _log_loss_factor(share: Floats) -> tuple[Floats, Floats]:
    return np.log1p(-(share**2)), -2 * share / (1 - share**2)


def _economy(stage: Stage, own: dict[str, Any], output: Floats, energy: Floats) -> tuple[Any, Any]:
    """Utilities and emissions. Cobb-Douglas output is nested, so that each function has one argument."""
    shape, energy_share = output.shape, _FOSSIL * energy / output
    both = _CAPITAL_SHARE + energy_share
    inputs, made, consumed = (stage.var(name, shape) for name in ("inputs", "made", "consumed"))
    exports, utility = (stage.var(name, shape, lb=None) for name in ("exports", "utility"))
    emitted = stage.var("emitted", shape[0])

    def power(exponent: Floats) -> Any:
        return lambda x: (x**exponent, exponent * x ** (exponent - 1))

    used, capital = (own["fossil"] + own["backstop"]) / energy, own["capital"] / (_CAPITAL_RATIO * output)
    ratios = np.geomspace(0.25, 1.6, _MIX_TANGENTS)
    _under_tangents(stage, "mix", inputs, used, ratios, power(energy_share / both), capital)
    _under_tangents(stage, "output", made, inputs, np.geomspace(0.5, 1.6, _OUTPUT_TANGENTS), power(both))
    shares = np.geomspace(0.3, 1.6, _UTILITY_TANGENTS)
    _under_tangents(stage, "taste", utility, consumed / output, shares, lambda x: (np.log(x), 1 / x))
    spent = consumed + own["invested"] + _FOSSIL * own["fossil"] + _BACKSTOP * own["backstop"] + exports
    stage.subject_to(spent <= output * made, name="goods")
    stage.subject_to(-exports.sum(axis=1) <= 0, name="trade")
    stage.subject_to(own["fossil"].sum(axis=1) - emitted <= 0, name="emissions")
    return utility, emitted


def _dynamics(stage: Stage, paths: dict[str, Any], span: slice, output: Floats, energy: Floats) -> None:
    """Add the rows that tie each decade in `span` to the one before: capital, and how fast energy can change."""
    capital, invested, fossil, backstop = paths.values()
    if span.start == 0:
        stage.subject_to(capital[0] == _CAPITAL_RATIO * output[0], fossil[0] == energy[0], backstop[0] == 0, name="now")
    now, then = slice(max(span.start, 1), span.stop), slice(max(span.start, 1) - 1, span.stop - 1)
    stage.subject_to(capital[now] == 0.6 * (capital[then] + 5 * invested[then]) + 5 * invested[now], name="capital")
    stage.subject_to(fossil[now] >= 0.7 * fossil[then], name="decline")
    stage.subject_to(backstop[now] <= 2.5 * backstop[then] + 0.1 * energy[now], name="expansion")
