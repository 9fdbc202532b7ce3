"""A utility's power portfolio, after Heitsch and Römisch (2011, 7.4). The data are our own."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._modeling.model import Model
from stochcore._problem.distributions import MultivariateNormal
from stochcore._problem.problem import Problem
from stochcore._problem.processes import Autoregressive, ScenarioTree
from stochcore._types import Floats
from stochcore.scenarios import build_tree, sample_paths

_PLANT, _RAMP = 60.0, 25.0  # the plant's capacity, and the most that its output changes in a period, in MW
_FUEL, _BOILER = 46.0, 22.0  # the cost of a MWh of power from the plant, and of a MWh of heat from the boiler
_HEAT_PER_POWER = 1.2  # of the plant
_MOST_BOUGHT = 80.0  # MW, under the contract or as futures
_PREMIUM = 0.02  # of futures over the expected spot price
_HOURS = 730  # in a month


def power_paths(*, months: int = 6, periods: int = 6, samples: int = 100, seed: int = 0) -> Floats:
    """Paths by periods of the power load, the heat load (both in MW) and the spot price.

    Each month is one typical day of `periods` parts. Seasonal and daily shapes are multiplied by a common
    autoregressive drift, and prices have rare spikes.
    """
    steps = _checks.whole("months", months) * _checks.whole("periods", periods)
    correlation, spreads = np.array([[1, 0.5, 0.6], [0.5, 1, 0.3], [0.6, 0.3, 1]]), np.array([0.04, 0.08, 0.14])
    noise = MultivariateNormal(np.zeros(3), correlation * np.outer(spreads, spreads) / periods)
    drift = sample_paths(Autoregressive(0.8 ** (1 / periods), noise, initial=0), steps, samples, seed=seed)
    month, part = np.divmod(np.arange(steps), periods)
    winter, day = np.cos(month * np.pi / 6)[:, None], -np.cos((part + 0.5) * 2 * np.pi / periods)[:, None]
    paths = np.exp(drift) * [100, 50, 45] * (1 + winter * [0.12, 0.6, 0.1]) * (1 + day * [0.25, 0.1, 0.3])
    paths[..., 2] *= 1 + (np.random.default_rng(seed).random((samples, steps)) < 0.02) * (day[:, 0] > 0)
    return paths


def power_portfolio(*, paths: ArrayLike | None = None, months: int = 6, tol: float = 0.6) -> Problem:
    """Cover power and heat loads from a plant, a supply contract, monthly futures and the spot market.

    `paths` are as from `power_paths`, and are bundled into a tree that branches monthly, within `tol`. The contract is
    for all months. Futures are bought a month ahead, at a premium over the mean spot price that is then expected.
    """
    table = power_paths(months=months) if paths is None else _checks.real_array("paths", paths)
    if table.ndim != 3 or table.shape[2] != 3 or table.shape[1] % _checks.whole("months", months):
        raise InputError(f"paths must be paths by periods by 3, in {months} equal months, not of shape {table.shape}")
    periods = table.shape[1] // months
    tree = build_tree(table, tol=tol, branch_at=range(0, table.shape[1], periods), scale="deviation").by_stretch()
    means = [values[..., 2].mean(axis=1) for values in tree.values]
    expected = [np.bincount(a, p * m) for a, p, m in zip(tree.parents, tree.probabilities, means, strict=True)]
    quotes = [(1 + _PREMIUM) * each for each in [*expected, 0 * means[-1]]]
    known = [np.column_stack([v.reshape(len(v), -1), q]) for v, q in zip(tree.values, quotes[1:], strict=True)]
    market = ScenarioTree(tree.parents, tree.probabilities, known)

    model = Model("power-portfolio")
    start = model.stage("start")
    contract, futures = start.var("contract", ub=_MOST_BOUGHT), start.var("futures", ub=_MOST_BOUGHT)
    start.objective = _HOURS * (months * (1 + _PREMIUM / 2) * table[..., 2].mean() * contract + quotes[0][0] * futures)
    running: Any = _PLANT / 2
    for t in range(months):
        month = model.stage(f"month{t + 1}")
        seen = month.random("market", market)
        load, heat, price = (seen[k:-1:3] for k in range(3))
        made, boiled = month.var("made", periods, ub=_PLANT), month.var("boiled", periods)
        bought, sold = month.var("bought", periods), month.var("sold", periods)
        month.subject_to(made + contract + futures + bought - sold == load, name="power")
        month.subject_to(_HEAT_PER_POWER * made + boiled >= heat, name="heat")
        change = np.diff(np.concatenate([np.ones(1) * running, made]))
        month.subject_to(change <= _RAMP, change >= -_RAMP, name="ramp")
        costs = _FUEL * made + _BOILER * boiled + 1.05 * price * bought - 0.95 * price * sold
        month.objective, running = _HOURS * costs.mean(), made[-1]
        if t + 1 < months:
            futures = month.var("futures", ub=_MOST_BOUGHT)
            month.objective += _HOURS * seen[-1] * futures
    return model.build()
