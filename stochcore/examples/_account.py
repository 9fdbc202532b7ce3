"""The non-maturing account of Frauendorfer, Kuhn and Schürle (2011, 5.6). The source gives no data; these are ours."""

from typing import Any

import numpy as np

from stochcore import _checks
from stochcore._modeling.model import Model
from stochcore._problem.distributions import MultivariateNormal
from stochcore._problem.problem import Problem
from stochcore._problem.processes import Autoregressive

_TRADED = np.array([1, 2, 4, 8, 12, 16, 20])  # maturities, in quarters


def non_maturing_account(*, stages: int = 4, correlation: float = -0.3, penalty: float = 0.01) -> Problem:
    """Reinvest savings deposits of 1,000 each quarter, for the most interest earned within the horizon.

    The yield curve follows two mean-reverting normal factors, its spread and its level, and the logarithm of the
    deposits is autoregressive. `correlation` is that of the shocks to the level and to the deposits. A fall in deposits
    that maturing investments cannot cover is refinanced at the short rate plus `penalty`. The model follows
    Frauendorfer, Kuhn and Schürle (2011, section 5.6).
    """
    count, lengths = _checks.whole("stages", stages, 2), np.arange(1, _TRADED[-1] + 1)
    means, memory, start = np.array([-0.012, 0.04, 0.0]), np.array([0.85, 0.97, 0.9]), np.array([-0.01, 0.035, 0.0])
    shocks = np.array([[1, -0.4, 0], [-0.4, 1, correlation], [0, correlation, 1]])
    deviations = np.array([0.003, 0.0025, 0.02])
    noise = MultivariateNormal(np.zeros(3), shocks * np.outer(deviations, deviations))
    process = Autoregressive(np.diag(memory), noise, initial=start, intercept=(1 - memory) * means)

    def rates(factors: Any, quarters: Any) -> Any:
        return (factors[0] + 0.0002 * quarters) * np.exp(-0.15 * quarters) + factors[1]

    discounts = (1 + rates(start, np.arange(1, count + 1)) / 4) ** -np.arange(1.0, count + 1)
    model = Model("non-maturing-account", sense="max")
    held: Any = np.where(lengths == 1, 240.0, 40.0)  # by the quarters that were left a quarter ago
    for t in range(count):
        stage = model.stage()
        factors = stage.random("factors", process, labels=("spread", "level", "log deposits")) if t else start
        # A unit of deposits earns or saves less than 3% in a quarter besides the penalty, at any rates in the cover.
        volume = stage.convex("deposits", _deposits, factors[2], sensitivity=(0.03 + penalty / 4) * (count - t))
        bought = stage.var("bought", len(_TRADED), ub=np.where(_TRADED == 1, np.inf, 100), labels=_TRADED.tolist())
        borrowed, position = (
            stage.var("borrowed"),
            stage.var("position", len(lengths), lb=None, labels=lengths.tolist()),
        )
        kept = np.eye(len(lengths), k=1) @ held
        stage.subject_to(
            position == kept + (lengths[:, None] == _TRADED) @ bought - borrowed * (lengths == 1), name="ageing"
        )
        stage.subject_to(position.sum() == volume, name="volume")
        earning = np.array([discounts[t : t + quarters].sum() / 4 for quarters in _TRADED])
        income = (earning * (rates(factors, _TRADED) - 0.0005)) @ bought
        stage.objective = income - discounts[t] / 4 * (rates(factors, 1) + penalty) * borrowed
        held = position
    return model.build()


def _deposits(logarithm: Any) -> Any:
    return 1000 * np.exp(logarithm)
