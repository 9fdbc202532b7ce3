import numpy as np
import pytest

import stochcore as sc
from stochcore.control import ChebyshevBasis, Diffusion, sample_states, solve_diffusion
from stochcore.control._basis import derivatives

GAIN = (4.25**0.5 - 0.5) / 2  # of the regulator below: it solves gain**2 + gain / 2 = 1


def regulator(actions):
    return Diffusion(
        drift=lambda x, a: a[:, None],
        volatility=lambda x, a: 0.4,
        reward=lambda x, a: -(x[:, 0] ** 2) - a**2,
        discount=0.5,
        actions=actions,
    )


def test_chebyshev_derivatives_match_differences():
    basis = ChebyshevBasis.complete(3, 4, lower=[-2, 0, 1], upper=[2, 1, 5])
    states = np.random.default_rng(0).uniform(0.5, 2, (9, 3))
    assert basis(states).shape == (9, 35)
    assert ChebyshevBasis([[3, 1]])([[0.5, 0.2]]) == pytest.approx(-0.2)
    for exact, rough in zip(derivatives(basis, states, 2), derivatives(basis.__call__, states, 2), strict=True):
        np.testing.assert_allclose(exact, rough, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("basis", [ChebyshevBasis.complete(1, 3), lambda x: x ** np.arange(3)])
@pytest.mark.parametrize(
    ("actions", "error"), [(lambda x, slope, curve: slope[:, 0] / 2, 1e-3), (np.linspace(-3, 3, 121), 0.04)]
)
def test_the_linear_regulator_has_its_riccati_solution(basis, actions, error):
    states = sample_states(np.negative, lambda x: 1, [0], 300, discount=0.5, step=0.1)
    found, probes = solve_diffusion(regulator(actions), basis, states, tol=1e-8), np.array([[-1], [0], [0.7]])
    assert found.value(probes) == pytest.approx(-GAIN * (probes[:, 0] ** 2 + 0.32), abs=error)
    assert found.policy(probes) == pytest.approx(-GAIN * probes[:, 0], abs=error)


def test_states_are_those_of_an_exponential_time():
    states = sample_states(lambda x: [1, 0], lambda x: [[0], [2]], [5, 0], 20_000, discount=0.5, step=0.05)
    assert (states[:, 0].mean(), states[:, 1].var()) == pytest.approx((7, 8), rel=0.04)


def test_too_few_states_are_reported():
    with pytest.raises(sc.SolverError, match="unbounded"):
        solve_diffusion(regulator([0.0]), ChebyshevBasis.complete(1, 4), [[0.3]])
