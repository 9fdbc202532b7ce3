"""Portfolios in a market whose state is a diffusion, for power utility at an exponential time (Han and Van Roy 2011).

The value is the utility of wealth times a function V of the market's state alone, and V is what is fitted.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochcore import _checks
from stochcore._errors import InputError, SolverError
from stochcore._problem.linear import LinearProgram
from stochcore._problem.sampling import Purpose, stream
from stochcore._solvers.quadratic import solve_dense
from stochcore._types import Floats
from stochcore.control import Statistic, sample_states
from stochcore.control._basis import Basis, chunks, derivatives, generated
from stochcore.control._diffusion import NUMBERS_PER_STATE, checked_states, coefficients, select_constraints
from stochcore.control._simulator import statistic_of
from stochcore.portfolio._market import TINY

Function = Callable[[Floats], ArrayLike]

_RIDGE = 1e-13  # of the total variance; it lets redundant assets be solved for, and more would bias the weights
_LEAST_VALUE = 1e-3  # of the horizon; a smaller fitted V is mostly error, and dividing by it would give wild hedges

# A simulation ends once the mean discount is below the first, where a smaller one takes more steps and leans less on
# the fitted V. Above the second, the utility is taken to be infinite.
_LAST_DISCOUNT, _DIVERGED = 1e-4, 1e4


class _Coefficients(NamedTuple):
    """The market's functions at some states, with a row for each state."""

    drift: Floats
    volatility: Floats
    rate: Floats
    excess: Floats
    exposures: Floats  # of each asset to each noise


@dataclass(frozen=True, kw_only=True, eq=False)
class DiffusionMarket:
    """A state that follows `dz = drift dt + volatility dB`, and assets that move with the same Brownian motion.

    Each function takes an array with a row for each state, and returns a row for each, or one for all.

    Attributes:
        start: The state now.
        drift: Gives a vector like the state.
        volatility: Gives a matrix of the state's numbers by the noises.
        rate: Gives what cash earns.
        excess: Gives what each asset is expected to earn beyond that.
        asset_volatility: Gives a matrix of assets by noises, of any rank.
        lower: The functions never see a number of the state below this.
    """

    start: ArrayLike
    drift: Function
    volatility: Function
    rate: Function
    excess: Function
    asset_volatility: Function
    lower: ArrayLike = -math.inf

    def sample_states(self, samples: int, *, horizon: float, step: float = 0.01, seed: int = 0) -> Floats:
        """States at exponential times with the mean `horizon`."""
        shared = {"discount": 1 / _checks.positive("horizon", horizon), "step": step}
        return sample_states(self.drift, self.volatility, self.start, samples, lower=self.lower, seed=seed, **shared)

    def _at(self, states: Floats) -> _Coefficients:
        drift, volatility = coefficients(states, self.drift(states), self.volatility(states))
        excess = np.atleast_1d(_checks.real_array("the excess returns", self.excess(states)))
        excess = _checks.broadcast("the excess returns", excess, (len(states), excess.shape[-1]))
        shape = (*excess.shape, volatility.shape[2])
        exposures = _checks.broadcast("the assets' volatility", self.asset_volatility(states), shape)
        return _Coefficients(
            drift, volatility, _checks.broadcast("the rate", self.rate(states), shape[:1]), excess, exposures
        )


@dataclass(frozen=True)
class _Investor:
    """Power utility at an exponential time with the mean `horizon`, and the limits on the weights."""

    aversion: float
    horizon: float
    lb: Floats
    ub: Floats

    def weights(self, local: _Coefficients, hedge: Floats) -> Floats:
        """The best weights at each state. `hedge` is how the logarithm of V moves with each noise."""
        wanted = (local.excess + np.einsum("qmd,qd->qm", local.exposures, hedge)) / self.aversion
        covariance, count = local.exposures @ local.exposures.swapaxes(1, 2), wanted.shape[1]
        sizes = covariance.trace(axis1=1, axis2=2) + TINY
        covariance += _RIDGE * sizes[:, None, None] * np.eye(count)
        weights, none = np.linalg.solve(covariance, wanted[..., None])[..., 0], np.empty(0)
        if count == 1:
            return weights.clip(self.lb, self.ub)
        for k in np.flatnonzero(((weights < self.lb) | (weights > self.ub)).any(axis=1)):
            rows, whole = sparse.csr_array((0, count)), np.zeros(count, bool)
            lp = LinearProgram(-wanted[k] / sizes[k], rows, self.lb, self.ub, none, none, whole)
            weights[k] = solve_dense(covariance[k] / sizes[k], lp)
        return weights

    def rate(self, value: float) -> float:
        """The certainty-equivalent rate of return that has this V."""
        return (1 / self.horizon - 1 / value) / (1 - self.aversion) if value > 0 else (self.aversion - 1) * math.inf


def _hedge(values: Floats, shocks: Floats, horizon: float) -> Floats:
    """How the logarithm of V moves with each noise, or zero where the fitted V is not clearly above 0."""
    return np.divide(
        shocks, values[:, None], out=np.zeros(shocks.shape), where=values[:, None] > _LEAST_VALUE * horizon
    )


def _flows(local: _Coefficients, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Wealth's expected rate of return, its exposure to each noise, and its variance."""
    exposure = np.einsum("qm,qmd->qd", weights, local.exposures)
    return local.rate + (weights * local.excess).sum(axis=1), exposure, (exposure**2).sum(axis=1)


@dataclass(frozen=True, kw_only=True, eq=False)
class DynamicPolicy:
    """A rule from the market's state to weights; the rest of wealth is cash.

    Attributes:
        rate: The certainty-equivalent rate of return of the fitted value at the start. It is no bound.
        coefficients: Of the basis functions.
        iterations: As in `control.DiffusionSolution`.
        violation: Likewise.
    """

    rate: float
    coefficients: Floats = field(repr=False)
    iterations: int
    violation: float
    _market: DiffusionMarket = field(repr=False)
    _basis: Basis = field(repr=False)
    _investor: _Investor = field(repr=False)

    def value(self, states: ArrayLike) -> Floats:
        """The fitted V of each state."""
        return derivatives(self._basis, checked_states(states), 0)[0] @ self.coefficients

    def weights(self, states: ArrayLike, *, myopic: bool = False) -> Floats:
        """For each state. The `myopic` ones ignore that the market changes."""
        return self._decide(checked_states(states), myopic)[0]

    def _decide(self, states: Floats, myopic: bool) -> tuple[Floats, _Coefficients, Floats, Floats]:
        """For each state: the weights, the market's coefficients, the fitted V, and how V moves with each noise."""
        local, (values, gradients) = self._market._at(states), derivatives(self._basis, states, 1)
        values = values @ self.coefficients
        shocks = np.einsum("qn,qnd->qd", np.tensordot(gradients, self.coefficients, (1, 0)), local.volatility)
        hedge = _hedge(values, shocks, self._investor.horizon) * (not myopic)
        return self._investor.weights(local, hedge), local, values, shocks

    def simulate(
        self, samples: int = 2000, *, myopic: bool = False, step: float = 0.01, confidence: float = 0.95, seed: int = 0
    ) -> Statistic:
        """The certainty-equivalent rate of return of this policy, or of the `myopic` one.

        The interval allows for sampling, not for the Euler `step`. The fitted V serves as a control variate, and stands
        for what is left once a path's discount is below 1e-4. `values` are the paths' estimates of V.
        """
        investor, power, step = self._investor, 1 - self._investor.aversion, _checks.positive("step", step)
        generator, floor = stream(_checks.whole("seed", seed, 0), Purpose.EVALUATE), np.asarray(self._market.lower)
        count = _checks.held("samples", samples, NUMBERS_PER_STATE, least=2)
        states = np.tile(np.ravel(self._market.start).astype(float), (count, 1))
        discount, total = np.ones(samples), np.zeros(samples)
        while discount.mean() > _LAST_DISCOUNT:
            weights, local, values, shocks = self._decide(np.maximum(states, floor), myopic)
            (mean, exposure, variance), noise = _flows(local, weights), generator.normal(0, step**0.5, shocks.shape)
            moved = (exposure * noise).sum(axis=1)
            after = discount * np.exp(power * ((mean - variance / 2) * step + moved) - step / investor.horizon)
            total += (discount + after) * step / 2 - discount * (power * values * moved + (shocks * noise).sum(axis=1))
            states += local.drift * step + np.einsum("qnd,qd->qn", local.volatility, noise)
            if (discount := after).mean() > _DIVERGED:
                raise SolverError("the policy's expected utility is infinite")
        total += discount * self.value(np.maximum(states, floor))
        found = statistic_of(total, _checks.probability("confidence", confidence), True)
        lower, upper = sorted(map(investor.rate, (found.lower, found.upper)))
        return replace(found, mean=investor.rate(found.mean), lower=lower, upper=upper)


def dynamic(
    market: DiffusionMarket,
    basis: Basis,
    states: ArrayLike,
    *,
    aversion: float,
    horizon: float,
    lb: ArrayLike = -math.inf,
    ub: ArrayLike = math.inf,
    tol: float = 1e-6,
    iterations: int = 100,
) -> DynamicPolicy:
    """Fit a policy by approximate linear programming at some `states`, as from `market.sample_states`.

    `aversion` is the relative risk aversion, other than 1, and `horizon` is the mean time at which wealth is measured.
    `basis` is as in `control.solve_diffusion`. `lb` and `ub` limit each weight. The model and the method are those
    of Han and Van Roy (2011).
    """
    if _checks.positive("aversion", aversion) == 1:
        raise InputError("with an aversion of 1 the myopic weights are optimal, and there is nothing to fit")
    table, power, horizon = checked_states(states), 1 - aversion, _checks.positive("horizon", horizon)
    local, parts = market._at(table), []
    limits = [_checks.real_array(name, x, infinite=True) for name, x in (("lb", lb), ("ub", ub))]
    if any(x.shape not in ((), local.excess.shape[1:]) for x in limits) or (limits[0] > limits[1]).any():
        raise InputError(f"lb and ub must each be a number or {local.excess.shape[1]} of them, with lb at most ub")
    investor = _Investor(aversion, horizon, *(x + np.zeros(local.excess.shape[1]) for x in limits))
    for own in chunks(basis, table):
        (values, gradients, hessians), (drift, volatility, *_) = derivatives(basis, own, 2), market._at(own)
        parts.append((values, gradients @ volatility, generated(gradients, hessians, drift, volatility)))
    values, shocks, changes = map(np.concatenate, zip(*parts, strict=True))
    sign = math.copysign(1, power)  # utility is negative above an aversion of 1, and everything flips

    def constraints(weights: Floats) -> tuple[Floats, Floats]:
        hedge = _hedge(values @ weights, np.tensordot(shocks, weights, (1, 0)), horizon)
        mean, exposure, variance = _flows(local, investor.weights(local, hedge))
        growth = power * (mean - aversion * variance / 2) - 1 / horizon
        rows = growth[:, None] * values + changes + power * np.einsum("qkd,qd->qk", shocks, exposure)
        return sign * rows, np.full(len(table), -sign)

    first = np.zeros(values.shape[1])
    weights, count, violation = select_constraints(sign * values.mean(axis=0), constraints, first, tol, iterations)
    value = float(derivatives(basis, np.reshape(market.start, (1, -1)).astype(float), 0)[0][0] @ weights)
    if value <= 0:
        raise SolverError("the fitted value at the start is not above 0: the utility is infinite, or the basis is poor")
    return DynamicPolicy(
        rate=investor.rate(value),
        coefficients=weights,
        iterations=count,
        violation=violation,
        _market=market,
        _basis=basis,
        _investor=investor,
    )
