"""The asset allocation of Edirisinghe (2011, 6.5), with the data of his Table 6.1."""

import numpy as np

from stochcore._modeling.model import Model
from stochcore._problem.distributions import MultivariateLognormal
from stochcore._problem.problem import Problem

ASSETS = ("US large", "US small", "non-US large", "emerging", "US bonds", "cash")
_MEANS = np.array([0.110, 0.109, 0.108, 0.106, 0.070, 0.057])
_DEVIATIONS = np.array([0.169, 0.248, 0.208, 0.249, 0.069, 0.010])
_CORRELATIONS = [0.801, 0.499, 0.302, 0.300, 0.307, 0.296, 0.396, 0.296, 0.186, -0.015, -0.006, -0.006, -0.016, -0.006]


def asset_allocation(*, aversion: float = 0.6, fee: float = 0.0, target: float = 1.04) -> Problem:
    """Revise a portfolio worth 1, for the most expected wealth less `aversion` times the cost of missing a target.

    A year's gross returns are lognormal, so the problem is to be sampled. A shortfall costs 1 a unit down to 90% of the
    target, 3 down to 80%, and 5 below that. `fee` is the share of a purchase or sale that is lost. All three arguments
    are parameters. The data are those of Edirisinghe (2011, Table 6.1). He gives no limits on holdings, so there are
    none but that nothing is sold short.
    """
    correlation = np.eye(6)
    correlation[np.tril_indices(6, -1)] = correlation.T[np.tril_indices(6, -1)] = [*_CORRELATIONS, 0.303]
    spread = _DEVIATIONS / (1 + _MEANS)
    covariance = np.log1p(correlation * np.outer(spread, spread))
    distribution = MultivariateLognormal(np.log1p(_MEANS) - covariance.diagonal() / 2, covariance)

    model = Model("asset-allocation", sense="max")
    weight, loss, goal = map(model.parameter, ("aversion", "fee", "target"), (aversion, fee, target))
    now = model.stage("now")
    held, bought, sold = (now.var(name, 6, labels=ASSETS) for name in ("held", "bought", "sold"))
    now.subject_to(held - bought + sold == np.array([0.2, 0.2, 0.2, 0, 0.2, 0.2]), name="revision")
    now.subject_to(((1 + loss) * bought - (1 - loss) * sold).sum() == 0, name="budget")
    now.objective = (1 + _MEANS) @ held

    later = model.stage("later")
    returns = later.random("returns", distribution, labels=ASSETS)
    mild, severe = later.var("shortfall", 2, ub=0.1 * goal), later.var("severe")
    later.subject_to(mild.sum() + severe >= goal - returns @ held, name="wealth")
    later.objective = -weight * (mild @ np.array([1.0, 3.0]) + 5 * severe)
    return model.build()
