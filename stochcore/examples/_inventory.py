"""Stocking up before the demand is known."""

from typing import Any

import numpy as np

from stochcore import _checks
from stochcore._modeling.model import Model
from stochcore._problem.distributions import Discrete
from stochcore._problem.problem import Problem


def newsvendor(*, cost: float = 1.0, price: float = 3.0, salvage: float = 0.0, demand: Any = None) -> Problem:
    """Order papers for the most profit, before the demand is known: by default it is gamma with mean 100.

    The best order is the demand's quantile at `(price - cost) / (price - salvage)`. All three are parameters.
    """
    from scipy import stats

    model = Model("newsvendor", sense="max")
    morning, day = model.stage("morning"), model.stage("day")
    order = morning.var("order")
    morning.objective = -model.parameter("cost", cost) * order
    sold = day.var("sold", ub=day.random("demand", stats.gamma(16, scale=6.25) if demand is None else demand))
    returned = day.var("returned")
    day.subject_to(sold + returned == order, name="stock")
    day.objective = model.parameter("price", price) * sold + model.parameter("salvage", salvage) * returned
    return model.build()


def shipping(*, points: int | None = None) -> Problem:
    """Ship to an outlet whose demand is uniform from 70 to 80 (Dantzig 1955, example 2). Shipping 75 costs 77.5.

    With `points`, the demand takes that many evenly spread values; an even number keeps the optimum.
    """
    return _outlet("shipping", 1, points)


def shipping_twice(*, points: int | None = 10) -> Problem:
    """The same over three stages, with stock carried over (Dantzig 1955, example 3). The optimal cost is 152.5."""
    return _outlet("shipping-twice", 2, points)


def _outlet(name: str, periods: int, points: int | None) -> Problem:
    """The factory starts with 100 and then makes 70. Shipping one costs 1, and buying one at the outlet 2."""
    if points is None:
        from scipy import stats

        distribution = stats.uniform(70, 10)
    else:
        distribution = Discrete(70 + 10 * (np.arange(_checks.whole("points", points)) + 0.5) / points)
    model = Model(name)
    stage = model.stage()
    at_factory: Any = 30
    at_outlet: Any = 0
    for _ in range(periods):
        shipped, stored = stage.var("shipped"), stage.var("stored")
        stage.subject_to(shipped + stored == at_factory + 70, name="factory")
        stage.objective += shipped
        stage = model.stage()
        bought, left = stage.var("bought"), stage.var("left")
        stage.subject_to(at_outlet + shipped + bought - left == stage.random("demand", distribution), name="outlet")
        stage.objective = 2 * bought
        at_factory, at_outlet = stored, left
    return model.build()
