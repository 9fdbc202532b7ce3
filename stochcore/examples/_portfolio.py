"""The multi-period portfolio of Dantzig and Infanger (1991), with made-up data."""

from typing import Any

import numpy as np

from stochcore import _checks
from stochcore._modeling.model import Model
from stochcore._problem.distributions import Discrete, Independent
from stochcore._problem.problem import Problem
from stochcore._problem.processes import Autoregressive


def multiperiod_portfolio(
    *, assets: int = 12, factors: int = 3, stages: int = 4, persistence: float = 0.0, seed: int = 0
) -> Problem:
    """Invest 100 over several periods, with transaction costs, for the best expected utility of the final wealth.

    Returns are linear in independent factors with five outcomes each; with `persistence`, that share of each factor
    carries over. At most 20 of an asset is bought at a time. The last stage only counts the wealth.
    `fee` is a parameter.
    """
    count, rng = _checks.whole("assets", assets), np.random.default_rng(_checks.whole("seed", seed, 0))
    loadings = rng.normal(0, 0.08 / np.sqrt(_checks.whole("factors", factors)), (count, factors))
    loadings[:, 0] = rng.uniform(0.04, 0.12, count)  # the market
    mean = 1.01 + loadings @ np.append(0.35, rng.normal(0, 0.15 / np.sqrt(factors), factors - 1))
    shock = Discrete([-2.0, -1, 0, 1, 2], np.array([1, 4, 6, 4, 1]) / 16)
    process = Autoregressive(persistence, Independent([shock] * factors), initial=0)

    model = Model("multiperiod-portfolio", sense="max")
    fee, stage = model.parameter("fee", 0.002), model.stage()
    value: Any = np.zeros(count)
    money: Any = 100.0
    for _ in range(_checks.whole("stages", stages, 2) - 1):
        held, cash = stage.var("held", count), stage.var("cash")
        bought, sold = stage.var("bought", count, ub=20), stage.var("sold", count)
        stage.subject_to(held - bought + sold == value, name="holdings")
        stage.subject_to(cash + ((1 + fee) * bought - (1 - fee) * sold).sum() == money, name="budget")
        stage = model.stage()
        moves = stage.random("factor", process) if persistence else stage.random("factor", shock, factors)
        value, money = (mean + loadings @ moves) * held, 1.01 * cash
    points = np.array([50.0, 80, 90, 100, 110, 120, 140, 200])
    stage.objective = stage.piecewise("utility", value.sum() + money, points, 100 + 50 * (1 - (100 / points) ** 2))
    return model.build()
