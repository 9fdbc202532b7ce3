import numpy as np
import pytest

import stochcore as sc
from stochcore.control import ChebyshevBasis
from stochcore.portfolio import dynamic


@pytest.mark.parametrize(("aversion", "value"), [(3, 1.639344262295), (0.5, 1 / (0.5 - 0.015 - 0.075))])
def test_mertons_case_is_exact_within_two_iterations(aversion, value):
    market = sc.examples.merton_market()
    states = market.sample_states(1500, horizon=2, step=0.1)
    found = dynamic(market, ChebyshevBasis.complete(5, 3, lower=-2, upper=2), states, aversion=aversion, horizon=2)
    assert found.value(states) == pytest.approx(value, rel=1e-8)
    assert found.iterations <= 2
    simulated = found.simulate(200, step=0.05)
    assert (found.rate, simulated.mean) == pytest.approx([0.03 + 0.075 / aversion] * 2, abs=1e-3)


def test_limits_on_the_weights():
    market = sc.examples.merton_market(dimension=2)
    found = dynamic(market, ChebyshevBasis([[0, 0]]), [[0, 0]], aversion=2, horizon=2, lb=0, ub=0.1)
    exposure = 0.1 * 0.3 * np.array([1.5, 0.5])
    assert found.weights([[1, 1]])[0] == pytest.approx([0.1, 0.1])
    assert found.rate == pytest.approx(0.03 + exposure.sum() * 0.075**0.5 - exposure @ exposure)


@pytest.mark.parametrize(
    ("aversion", "myopic", "bound"), [(2, 10.8850, 10.9567), (3, 9.1954, 9.3040), (4, 8.2836, 8.4099)]
)
def test_the_ten_factor_policy_lies_between_the_myopic_one_and_the_bound(aversion, myopic, bound):
    market = sc.examples.term_structure_market()
    states = market.sample_states(3000, horizon=2, step=0.02)
    policy = dynamic(market, sc.examples.term_structure_basis(states), states, aversion=aversion, horizon=2)
    assert policy.violation <= 1e-6
    found, plain = (policy.simulate(200, step=0.02, myopic=flag, confidence=0.999) for flag in (False, True))
    assert plain.lower < myopic / 100 < plain.upper
    assert myopic / 100 < found.mean
    assert found.lower < bound / 100
    assert found.upper - found.lower < 3e-3
    assert (found - plain).mean < 0  # utility is negative, so a smaller V is better


def test_ten_bonds_give_the_exposures_of_three():
    few, all_ten = (sc.examples.term_structure_market(maturities=own) for own in ((1, 5, 10), range(1, 11)))
    states = few.sample_states(400, horizon=2, step=0.05)
    basis = ChebyshevBasis.complete(10, 1, lower=0, upper=0.1)
    rates = [dynamic(market, basis, states, aversion=3, horizon=2).rate for market in (few, all_ten)]
    assert rates[0] == pytest.approx(rates[1], rel=1e-4)
