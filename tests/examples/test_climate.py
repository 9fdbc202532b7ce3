import numpy as np
import pytest

import stochcore as sc
from stochcore.examples import _climate, act_then_learn, climate_outlook, negishi_weights


def test_the_loss_factor_at_doubled_carbon():
    assert np.exp(_climate._log_loss_factor(180 / np.array(_climate._CATASTROPHE))[0]) == pytest.approx([0.99, 0.91])


def test_negishi_weights_give_the_equilibrium_of_an_exchange_economy():
    tastes, owned = np.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]]), np.array([[3.0, 1, 1], [1, 2, 5]])
    model = sc.Model(sense="max")
    model.stage()
    market = model.stage()
    eaten = market.var("eaten", (2, 3))
    market.subject_to(eaten.sum(axis=0) <= owned.sum(axis=0), name="goods")
    utility, points = market.var("utility", (2, 3), lb=None), np.geomspace(0.1, 6, 2000)[:, None, None]
    market.subject_to(utility <= np.log(points) + eaten / points - 1)
    market.objective = (tastes * utility * model.parameter("weights", [[0.5], [0.5]])).sum()
    problem = model.build()

    def surplus(weights):
        found = sc.assess.scenario(problem.with_values(weights=weights[:, None]), [], 0)
        return (owned - found.variables["eaten"]) @ found.duals["goods"]

    shares = (owned / owned.sum(axis=0)) @ tastes.T  # of each one's spending, what the other receives
    first = shares[0, 1] / (1 - shares[0, 0] + shares[0, 1])
    assert negishi_weights(surplus, [0.9, 0.1]) == pytest.approx([first, 1 - first], abs=2e-3)
    with pytest.raises(sc.SolverError, match="have not converged"):
        negishi_weights(surplus, [0.9, 0.1], iterations=1)


def test_learning_earlier_never_hurts():
    values = [sc.solve(act_then_learn(learned=year, horizon=2100), tol=1e-8).objective for year in (2010, 2050, 2100)]
    assert values[0] > values[1] > values[2]


def test_the_carbon_price_is_the_marginal_damage():
    found = climate_outlook(horizon=2120)
    low, high = found.carbon_price
    assert low[:5] == pytest.approx(high[:5])
    assert (high[5:] > 4 * low[5:]).all()
    assert (found.emissions[1, 5:] <= found.emissions[0, 5:]).all()
    # By the first-order conditions, from the emissions alone, in the last decade but one. Consumption is about output
    # less investment and energy.
    output, _, factors = _climate._reference(13)
    carbon = 2.4 * (found.emissions[0].cumsum() - found.emissions[0] / 2 - found.emissions[0, 0] / 2)
    weighed = factors @ found.weights
    damage = 2.4 * (weighed * 2 * carbon / (1800**2 - carbon**2))[-2:] @ [0.5, 1]
    assert low[-2] == pytest.approx(1000 * damage / weighed[-2] * 0.78 * output[-2].sum(), rel=0.15)
