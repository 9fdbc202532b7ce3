"""Markets for dynamic policies."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._modeling.model import Model
from stochcore._problem.distributions import Discrete
from stochcore._problem.problem import Problem
from stochcore._types import Floats
from stochcore.control import MDP, ChebyshevBasis
from stochcore.portfolio import DiffusionMarket


def changing_world(cost: float = 0.005) -> MDP:
    """Stock or cash each month, under a forecast that changes (Markowitz and van Dijk 2011, Exhibit A).

    The state `11 * forecast + tenths` has one of five forecasts, from the most hopeful, and that many tenths in stock.
    An action is the tenths to move to, at `cost` for a unit. The features are the portfolio's mean and variance.
    """
    means = np.array([0.0064, 0.0050, 0.0042, 0.0038, 0.0027]).repeat(11)[:, None] - 0.004
    variances = np.array([592e-6, 556e-6, 538e-6, 539e-6, 567e-6]).repeat(11)[:, None]
    forecasts = np.array(
        [
            [0.702, 0.298, 0, 0, 0],
            [0.173, 0.643, 0.133, 0.051, 0],
            [0, 0.260, 0.370, 0.348, 0.022],
            [0, 0.065, 0.179, 0.615, 0.141],
            [0, 0, 0.033, 0.164, 0.803],
        ]
    )
    wanted = np.arange(11) / 10
    held = np.tile(wanted, 5)[:, None]
    during, paid = (held + wanted) / 2, _checks.non_negative("cost", cost) * np.abs(wanted - held)
    transitions = np.einsum("sh,ag->sahg", forecasts.repeat(11, axis=0), np.eye(11)).reshape(55, 11, 55)
    rewards = 0.004 + during * means - paid - during**2 * variances / 2
    return MDP(rewards, transitions, discount=0.99, features=np.hstack([0.004 + held * means, held**2 * variances]))


def merton_market(*, rate: float = 0.03, squared_sharpe: float = 0.15, dimension: int = 5) -> DiffusionMarket:
    """Assets whose prospects never change, beside a state that moves and does not matter (Han and Van Roy 2011)."""
    dimension, mixing = _checks.whole("dimension", dimension), np.tri(dimension) / np.arange(1, dimension + 1)[:, None]
    prices = np.full(dimension, (_checks.non_negative("squared_sharpe", squared_sharpe) / dimension) ** 0.5)
    return DiffusionMarket(
        start=np.zeros(dimension),
        drift=np.negative,
        volatility=lambda _: 0.5 * mixing.T,
        rate=lambda _: rate,
        excess=lambda _: 0.3 * mixing @ prices,
        asset_volatility=lambda _: 0.3 * mixing,
    )


def term_structure_market(*, maturities: ArrayLike = (1, 5, 10)) -> DiffusionMarket:
    """Zero-coupon bonds under ten Cox-Ingersoll-Ross factors, with the data of Han and Van Roy (2011).

    Eight factors share their parameters, so any three bonds span all the others.
    """
    speed, spread, price = (
        np.repeat(three, [1, 1, 8])
        for three in ([1.4298, 0.01694, 0.0351], [0.16049, 0.1054, 0.0496], [-0.2468, -0.03411, -0.1569])
    )
    level, times = np.array([0.04374, 0.00253, 0.003209] + [0.001] * 7), _checks.real_array("maturities", maturities)
    root = np.sqrt((speed + price) ** 2 + 2 * spread**2)
    left = np.exp(-root * times.reshape(-1, 1))
    durations = 2 * (1 - left) / (2 * root * left + (speed + price + root) * (1 - left))
    return DiffusionMarket(
        start=np.append(0.03, level[1:]),
        drift=lambda z: speed * (level - z),
        volatility=lambda z: (spread * np.sqrt(z))[:, None] * np.eye(10),
        rate=lambda z: z.sum(axis=1),
        excess=lambda z: z @ (-price * durations).T,
        asset_volatility=lambda z: (spread * np.sqrt(z))[:, None] * -durations,
        lower=0.0,
    )


def term_structure_basis(states: ArrayLike) -> ChebyshevBasis:
    """The 34 functions of Han and Van Roy (2011) for `term_structure_market`, scaled to the range of some states."""
    table, each = _checks.real_array("states", states), np.eye(10, dtype=int)
    degrees = np.vstack([np.arange(7)[:, None] * each[0], each[1:], 2 * each[1:], each[1:] + each[0]])
    return ChebyshevBasis(degrees, lower=table.min(axis=0), upper=table.max(axis=0))


def pension_returns() -> Floats:
    """Four equally likely years for stocks and bonds. They are made up."""
    return np.array([[0.27, 0.02], [0.14, 0.06], [0.03, 0.01], [-0.16, 0.04]])


def pension_fund(*, years: int = 5, outflow: float = 0.04, liability: float = 0.92, penalty: float = 8.0) -> Problem:
    """Invest a fund of 1 in stocks and bonds, and pay `outflow` each year, after Mulvey and Kim (2011).

    The objective is the last wealth, less `penalty` for each unit by which it is under `liability`.
    """
    model, distribution = Model("pension-fund", sense="max"), Discrete(pension_returns())
    stage = model.stage()
    wealth: Any = 1.0
    for _ in range(_checks.whole("years", years)):
        held = stage.var("held", 2, labels=["stocks", "bonds"])
        stage.subject_to(held.sum() == wealth, name="budget")
        stage = model.stage()
        wealth = (1 + stage.random("returns", distribution)) @ held - outflow
    short = stage.var("shortfall")
    stage.subject_to(short >= liability - wealth, name="funding")
    stage.objective = wealth - penalty * short
    return model.build()
