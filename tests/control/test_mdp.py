import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import stochcore as sc
from stochcore.control import MDP, evaluate_policy, solve_mdp, surrogate, tune_surrogate

METHODS = ["policy-iteration", "value-iteration", "lp"]


@given(st.integers(0, 999), st.sampled_from(METHODS), st.sampled_from([None, 1, 3]))
def test_the_error_bound_holds_against_every_policy(seed, method, iterations):
    rng = np.random.default_rng(seed)
    rewards, moves = rng.normal(size=(4, 3)).round(1), rng.dirichlet(np.full(4, 0.2), (4, 3))
    rewards[seed % 4, 0] = -np.inf
    policies = [own for own in itertools.product(range(3), repeat=4) if own[seed % 4]]
    values = [np.linalg.solve(np.eye(4) - 0.9 * moves[range(4), own], rewards[range(4), own]) for own in policies]
    mdp = MDP(rewards, sparse.csr_array(moves.reshape(12, 4)) if seed % 2 else moves, discount=0.9)
    found, best = solve_mdp(mdp, method, iterations=iterations), np.max(values, axis=0)
    assert max(np.abs(found.values - best).max(), (best - evaluate_policy(mdp, found.policy)).max()) <= found.error
    assert iterations or found.error < 1e-8


@pytest.mark.parametrize(
    ("cost", "weights", "settled", "merits"),
    [
        (0.005, (4.4, -0.44), 17, (23.486746, 23.486721, 22.689409, 21.689599)),
        (0.02, (10, -1), 211, (22.655232, 22.653243, 22.456909, 12.100277)),
    ],
)
def test_the_changing_world(cost, weights, settled, merits):
    mdp = sc.examples.changing_world(cost=cost)
    assert [solve_mdp(mdp, method).values.sum() for method in METHODS] == pytest.approx([merits[0]] * 3, abs=1e-6)
    assert solve_mdp(mdp, "value-iteration").settled == settled
    active = np.repeat([10, 10, 4, 0, 0], 11)
    found = surrogate(mdp, weights).merit, evaluate_policy(mdp, 6).sum(), evaluate_policy(mdp, active).sum()
    assert found == pytest.approx(merits[1:], abs=1e-6)
    assert merits[1] - 1e-6 <= tune_surrogate(mdp, [(0, 20), (-5, 0)]).merit <= merits[0] + 1e-6


def test_bad_processes_are_placed():
    moves = np.full((2, 2, 2), 0.5)
    with pytest.raises(sc.InputError, match="state 1 has no action"):
        MDP([[0, 0], [-np.inf, -np.inf]], moves, discount=0.9)
    with pytest.raises(sc.InputError, match="state 0 the action 2"):
        evaluate_policy(MDP(np.eye(2), moves, discount=0.9), [2, 0])
    moves[1, 0, 0] = 0.4
    with pytest.raises(sc.InputError, match=r"from state 1 under action 0 sum to 0\.9"):
        MDP(np.eye(2), moves, discount=0.9)
