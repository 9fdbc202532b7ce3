"""Finite discounted Markov decision processes, and the surrogates of Markowitz and van Dijk (2011)."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import spsolve

from stochcore import _checks
from stochcore._errors import InputError, SolverError
from stochcore._problem.distributions import matrix_of
from stochcore._problem.linear import LinearProgram
from stochcore._solvers import solve_once
from stochcore._types import Floats, Ints

_SUM_SLACK = 1e-6  # by which a row of probabilities may miss 1; more would accept rounder data, and hide real mistakes

# Relative to the largest value, an action must gain more than this to replace the last one. Less would let round-off
# cycle between tied actions, and more adds to the error.
_TIE = 1e-14

# The merit is a step function of the weights, so the search uses no gradient and runs until its members agree. More
# members and generations are slower, and less likely to miss a narrow optimum.
_SEARCH = {"strategy": "rand1bin", "maxiter": 200, "popsize": 25, "tol": 0, "polish": False}


class MDP:
    """A process in which the expected sum of discounted rewards is maximized.

    Args:
        rewards: States by actions. Minus infinity bars an action.
        transitions: States by actions by next states; or a sparse matrix with a row for each state and action.
        discount: Between 0 and 1.
        features: For `surrogate`: states by features, such as the mean and the variance of the portfolio then held.
    """

    def __init__(self, rewards: ArrayLike, transitions: Any, *, discount: float, features: ArrayLike | None = None):
        self.rewards = _checks.real_array("rewards", rewards, infinite=True).copy()
        if self.rewards.ndim != 2 or not self.rewards.size:
            raise InputError(f"rewards must be states by actions, not of shape {self.rewards.shape}")
        for state in np.flatnonzero(np.isinf(self.rewards.max(axis=1))).tolist():
            raise InputError(f"state {state} has no action, or an infinite reward")
        (states, actions), self.discount = self.rewards.shape, _checks.probability("discount", discount)
        if not sparse.issparse(transitions):
            transitions = _checks.real_array("transitions", transitions)
            if transitions.shape == (states, actions, states):
                transitions = transitions.reshape(-1, states)
        if transitions.shape != (states * actions, states):
            raise InputError(f"transitions has shape {transitions.shape}, not {(states, actions, states)}")
        matrix, allowed = matrix_of("transitions", transitions), np.isfinite(self.rewards).ravel()
        sums, negative = matrix.sum(axis=1), (matrix < 0).sum(axis=1) > 0
        for row in np.flatnonzero(allowed & (negative | (np.abs(sums - 1) > _SUM_SLACK))).tolist():
            fault = "hold a negative one" if negative[row] else f"sum to {sums[row]:.10g}, not to 1"
            raise InputError(f"the probabilities from state {row // actions} under action {row % actions} {fault}")
        self.transitions = sparse.csr_array(sparse.diags_array(allowed / np.where(allowed, sums, 1)) @ matrix)
        self.features = None if features is None else _checks.real_array("features", features).copy()
        if self.features is not None and (self.features.ndim != 2 or len(self.features) != states):
            raise InputError(f"features must have a row for each of {states} states, not shape {self.features.shape}")

    def _action_values(self, values: Floats) -> Floats:
        """The value of each action in each state, if the next state is worth `values`."""
        return self.rewards + self.discount * (self.transitions @ values).reshape(self.rewards.shape)

    def __repr__(self) -> str:
        return "<MDP of {} states and {} actions>".format(*self.rewards.shape)


@dataclass(frozen=True, kw_only=True, eq=False)
class MDPSolution:
    """For each state, its optimal value and an action.

    Attributes:
        values: By state.
        policy: The number of each state's action.
        error: Both `values` and the policy's own values are within this of the optimum, in every state.
        iterations: How many were made.
        settled: The iteration from which the policy stayed the same.
    """

    values: Floats = field(repr=False)
    policy: Ints = field(repr=False)
    error: float
    iterations: int
    settled: int


def solve_mdp(
    mdp: MDP, method: str = "policy-iteration", *, tol: float = 1e-10, iterations: int | None = None
) -> MDPSolution:
    """Solve by "policy-iteration", "value-iteration" or "lp".

    Value iteration stops when `error` is within `tol` of the largest value, by the bounds of MacQueen (1966).
    """
    method = _checks.one_of("method", method, ("policy-iteration", "value-iteration", "lp"))
    tol = _checks.non_negative("tol", tol)
    most = np.inf if iterations is None else _checks.whole("iterations", iterations)
    factor, rows = _require(mdp).discount / (1 - mdp.discount), np.arange(len(mdp.rewards))
    values = _by_lp(mdp) if method == "lp" else np.zeros(len(rows))
    policy, count, settled = np.full(len(rows), -1), 0, 0
    while True:
        action_values, count = mdp._action_values(values), count + 1
        best, before = action_values.max(axis=1), policy
        noise = _TIE * np.abs(best).max()
        policy = np.where(
            (before >= 0) & (action_values[rows, before] >= best - noise), before, action_values.argmax(axis=1)
        )
        settled = settled if np.array_equal(policy, before) else count
        low, high = (best - values).min(), (best - values).max()
        middle, error = best + factor * (low + high) / 2, factor * (high - low) + noise / (1 - mdp.discount)
        if method == "value-iteration":
            done = error <= tol * np.abs(middle).max() or high - low <= noise
        else:
            done = settled < count
        if done or count >= most:
            return MDPSolution(values=middle, policy=policy, error=float(error), iterations=count, settled=settled)
        values = best if method == "value-iteration" else _values(mdp, policy)


def _by_lp(mdp: MDP) -> Floats:
    """The optimal values, as the least ones that no action improves on."""
    (states, actions), allowed = mdp.rewards.shape, np.isfinite(mdp.rewards).ravel()
    own = sparse.kron(sparse.eye_array(states), np.ones((actions, 1)), format="csr")
    sides, free = mdp.rewards.ravel()[allowed], np.full(states, np.inf)
    unit, matrix = np.abs(sides).max() or 1.0, sparse.csr_array(own - mdp.discount * mdp.transitions)[allowed]
    lp = LinearProgram(np.ones(states), matrix, -free, free, sides / unit, sides + np.inf, np.zeros(states, bool))
    solution = solve_once(lp)
    if solution.status != "optimal":
        raise SolverError(f"the process's linear program came out {solution.status}; use policy iteration")
    return solution.x * unit


def evaluate_policy(mdp: MDP, policy: ArrayLike) -> Floats:
    """Each state's value, if the action numbered `policy[state]` is taken there for ever."""
    (states, actions), given = _require(mdp).rewards.shape, _checks.broadcast("policy", policy, mdp.rewards.shape[:1])
    for state in np.flatnonzero(~np.isin(given, np.arange(actions))).tolist():
        raise InputError(
            f"policy gives state {state} the action {given[state]:g}, but they run from 0 to {actions - 1}"
        )
    for state in np.flatnonzero(np.isinf(mdp.rewards[np.arange(states), given.astype(int)])).tolist():
        raise InputError(f"policy gives state {state} the barred action {given[state]:g}")
    return _values(mdp, given.astype(int))


def _values(mdp: MDP, policy: Ints) -> Floats:
    """A policy's exact values, from its linear system."""
    rows = np.arange(len(policy)) * mdp.rewards.shape[1] + policy
    matrix = sparse.eye_array(len(policy)) - mdp.discount * mdp.transitions[rows]
    return np.atleast_1d(spsolve(sparse.csc_array(matrix), mdp.rewards.ravel()[rows]))


@dataclass(frozen=True, kw_only=True, eq=False)
class Surrogate:
    """The policy that takes `features @ weights` for the value function; its true values; and `merit`, their sum."""

    weights: Floats
    merit: float
    policy: Ints = field(repr=False)
    values: Floats = field(repr=False)


def surrogate(mdp: MDP, weights: ArrayLike) -> Surrogate:
    """Look one step ahead, with a weighted sum of the next state's features in place of its value.

    This is the heuristic of Markowitz and van Dijk (2011).
    """
    given = _checks.broadcast("weights", weights, _features(mdp).shape[1:])
    policy = mdp._action_values(_features(mdp) @ given).argmax(axis=1)
    values = _values(mdp, policy)
    return Surrogate(weights=given, merit=float(values.sum()), policy=policy, values=values)


def tune_surrogate(mdp: MDP, ranges: ArrayLike, *, seed: int = 0) -> Surrogate:
    """Search each weight's range for the most merit, by differential evolution. The best is seldom a single point."""
    from scipy.optimize import differential_evolution

    features, merits = _features(mdp), dict[bytes, float]()
    box = _checks.broadcast("ranges", ranges, (features.shape[1], 2))
    if (box[:, 0] > box[:, 1]).any():
        raise InputError("each range must be its low end and then its high end")

    def loss(weights: Floats) -> float:
        policy = mdp._action_values(features @ weights).argmax(axis=1)
        if policy.tobytes() not in merits:
            merits[policy.tobytes()] = _values(mdp, policy).sum()
        return -merits[policy.tobytes()]

    return surrogate(mdp, differential_evolution(loss, box, rng=_checks.whole("seed", seed, 0), **_SEARCH).x)


def _require(mdp: object) -> MDP:
    if not isinstance(mdp, MDP):
        raise InputError(f"expected an MDP, not {type(mdp).__name__}")
    return mdp


def _features(mdp: MDP) -> Floats:
    features = _require(mdp).features
    if features is None:
        raise InputError("a surrogate needs an MDP with features")
    return features
