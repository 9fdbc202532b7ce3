"""A hydro-thermal power system, with made-up data of any size."""

from typing import Any

import numpy as np

from stochcore import _checks
from stochcore._modeling.model import Model
from stochcore._problem.distributions import Discrete
from stochcore._problem.problem import Problem
from stochcore._problem.processes import Autoregressive


def hydro_thermal(
    *, stages: int = 12, reservoirs: int = 3, outcomes: int = 20, persistence: float = 0.0, seed: int = 0
) -> Problem:
    """Meet each month's demand from a cascade of reservoirs, thermal plants and, at a high price, not at all.

    Inflows follow the seasons, with `outcomes` values a month. With `persistence`, that share of the last inflow
    carries over. The parameter `stored` is the water at the start.
    """
    count, rng = _checks.whole("reservoirs", reservoirs), np.random.default_rng(_checks.whole("seed", seed, 0))
    usual, plants = rng.uniform(20, 60, count), 4 * count
    flow = usual.cumsum()  # what passes each dam in a usual month
    room, demand = rng.uniform(2, 6, count) * usual, 1.3 * flow.sum()
    prices, sizes = np.sort(rng.uniform(20, 300, plants)), rng.dirichlet(np.ones(plants)) * 0.5 * demand
    weather = np.exp(
        0.35 * rng.normal(size=(_checks.whole("outcomes", outcomes), 1)) + 0.2 * rng.normal(size=(outcomes, count))
    )
    seasons = 1 + 0.6 * np.sin(np.arange(1, 13) * np.pi / 6)
    fresh = [Discrete((1 - persistence) * season * usual * weather / weather.mean(axis=0)) for season in seasons]
    process = Autoregressive.periodic([persistence] * 12, fresh, initial=usual)

    model = Model("hydro-thermal", discount=0.995)
    stored: Any = model.parameter("stored", room / 2)
    for t in range(_checks.whole("stages", stages, 2)):
        month = model.stage(f"month{t + 1}")
        inflow = month.random("inflow", process if persistence else fresh[(t - 1) % 12]) if t else usual
        volume, released, spilled = (
            month.var("volume", count, ub=room),
            month.var("released", count, ub=1.6 * flow),
            month.var("spilled", count),
        )
        thermal, unmet = month.var("thermal", plants, ub=sizes), month.var("unmet")
        from_above = np.concatenate([[0], (released + spilled)[:-1]])
        month.subject_to(volume + released + spilled - stored - from_above == inflow, name="water")
        month.subject_to(released.sum() + thermal.sum() + unmet == demand, name="power")
        month.objective, stored = prices @ thermal + 2000 * unmet, volume
    return model.build()
