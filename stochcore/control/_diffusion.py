"""Approximate linear programming for controlled diffusions (Han and Van Roy 2011)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochcore import _checks
from stochcore._errors import InputError, SolverError
from stochcore._problem.linear import LinearProgram
from stochcore._problem.sampling import Purpose, stream
from stochcore._solvers import solver_for
from stochcore._types import Floats
from stochcore.control._basis import Basis, chunks, derivatives, generated

# A limit on the scaled weights keeps the first programs bounded. A larger one allows larger fits, and costs digits.
_FAR = 1e7
_ROWS_PER_WEIGHT = 4  # the most violated rows that enter at once; more save solves, and make each one larger
_LEAST_VIOLATION = 1e-9  # of a scaled row, for it to enter; the LP solver would not notice less
NUMBERS_PER_STATE = 4  # the least memory that a sampled state takes; a larger allowance refuses more requests


@dataclass(frozen=True, kw_only=True, eq=False)
class Diffusion:
    """A state that follows `dx = drift dt + volatility dB`, whose discounted reward is maximized.

    Each function takes an array of states and one of actions, with a row for each, and returns a row for each.

    Attributes:
        drift: Gives a vector like the state.
        volatility: Gives a matrix, with a row for each number of the state.
        reward: Gives a rate.
        discount: A rate, above 0.
        actions: A list of all actions. Or a function from the states, and the value's gradients and Hessians there, to
            the actions that maximize `reward + gradient @ drift + trace(Hessian @ volatility @ volatility.T) / 2`.
    """

    drift: Callable[[Floats, Floats], ArrayLike]
    volatility: Callable[[Floats, Floats], ArrayLike]
    reward: Callable[[Floats, Floats], ArrayLike]
    discount: float
    actions: Any

    def __post_init__(self) -> None:
        if not all(map(callable, (self.drift, self.volatility, self.reward))):
            raise InputError("drift, volatility and reward must be functions of the states and the actions")
        if not _checks.finite("discount", self.discount) > 0:
            raise InputError(f"discount is a rate above 0, not {self.discount!r}")

    def _rates(self, states: Floats, actions: Floats, gradients: Floats, hessians: Floats) -> tuple[Floats, Floats]:
        """Under these actions, each function's expected rate of change, and the rate of reward."""
        drift, volatility = coefficients(states, self.drift(states, actions), self.volatility(states, actions))
        reward = _checks.broadcast("the reward", self.reward(states, actions), states.shape[:1])
        return generated(gradients, hessians, drift, volatility), reward

    def _greedy(self, states: Floats, gradient: Floats, hessian: Floats) -> Floats:
        """The best action in each state, for a value function with this gradient and Hessian."""
        if callable(self.actions):
            return _checks.real_array("the actions", self.actions(states, gradient, hessian))
        listed = _checks.real_array("actions", self.actions)
        tried = (np.broadcast_to(action, (len(states), *action.shape)) for action in listed)
        rates = (self._rates(states, actions, gradient[:, None], hessian[:, None]) for actions in tried)
        return listed[np.argmax([change[:, 0] + reward for change, reward in rates], axis=0)]


def coefficients(states: Floats, drift: ArrayLike, volatility: ArrayLike) -> tuple[Floats, Floats]:
    """What a user's drift and volatility functions returned, checked and broadcast to a row for each state."""
    noise = _checks.real_array("the volatility", volatility)
    if noise.ndim == 2 and noise.shape == (len(states), 1) == states.shape:
        noise = noise[..., None]
    shape = (*states.shape, noise.shape[-1] if noise.ndim else 1)
    return _checks.broadcast("the drift", drift, states.shape), _checks.broadcast("the volatility", noise, shape)


def checked_states(states: ArrayLike) -> Floats:
    table = _checks.real_array("states", states)
    if table.ndim != 2 or not table.size:
        raise InputError(f"states must have a row for each state, not shape {table.shape}")
    return table


@dataclass(frozen=True, kw_only=True, eq=False)
class DiffusionSolution:
    """A fitted value function. It rests on sampled states, so it is no bound; simulate the policy to evaluate it.

    Attributes:
        weights: Of the basis functions.
        iterations: How many times the actions were chosen.
        violation: The most by which a sampled state's constraint is still broken, relative to its terms.
    """

    weights: Floats = field(repr=False)
    iterations: int
    violation: float
    _diffusion: Diffusion = field(repr=False)
    _basis: Basis = field(repr=False)

    def value(self, states: ArrayLike) -> Floats:
        """The fitted value of each state."""
        return derivatives(self._basis, checked_states(states), 0)[0] @ self.weights

    def policy(self, states: ArrayLike) -> Floats:
        """The action in each state that is best for that value."""
        parts = ((own, derivatives(self._basis, own, 2)) for own in chunks(self._basis, checked_states(states)))
        return np.concatenate([self._diffusion._greedy(own, *_weighed(terms, self.weights)) for own, terms in parts])


def _weighed(terms: list[Floats], weights: Floats) -> list[Floats]:
    """The gradient and the Hessian of a weighted sum of the basis functions."""
    return [np.tensordot(part, weights, (1, 0)) for part in terms[1:]]


def solve_diffusion(
    diffusion: Diffusion,
    basis: Basis,
    states: ArrayLike,
    *,
    start: ArrayLike = 0.0,
    tol: float = 1e-6,
    iterations: int = 100,
) -> DiffusionSolution:
    """Find the least combination of basis functions that no action improves on, at any of the given states.

    `basis` is a `ChebyshevBasis`, or any smooth function from states to a table of states by functions; include a
    constant. `states` should be where the process goes, as from `sample_states`. `start` is the first weights.
    The method is Algorithm 1 of Han and Van Roy (2011).
    """
    table = checked_states(states)
    values = derivatives(basis, table, 0)[0]

    def constraints(weights: Floats) -> tuple[Floats, Floats]:
        parts = []
        for own in chunks(basis, table):
            terms = derivatives(basis, own, 2)
            parts.append(diffusion._rates(own, diffusion._greedy(own, *_weighed(terms, weights)), *terms[1:]))
        changes, rewards = map(np.concatenate, zip(*parts, strict=True))
        return changes - diffusion.discount * values, -rewards

    first = _checks.broadcast("start", start, values.shape[1:])
    weights, count, violation = select_constraints(values.mean(axis=0), constraints, first, tol, iterations)
    return DiffusionSolution(weights=weights, iterations=count, violation=violation, _diffusion=diffusion, _basis=basis)


def select_constraints(
    cost: Floats, constraints: Callable[[Floats], tuple[Floats, Floats]], weights: Floats, tol: float, most: int
) -> tuple[Floats, int, float]:
    """Minimize `cost @ w` with `matrix @ w <= sides`, for the actions that are greedy at the last w.

    This is Algorithm 1 of Han and Van Roy (2011). A row enters the program only once it is violated. It then stays, so
    the value never falls and there is no cycle. Returns the weights, the iterations and the violation that is left.
    """
    tol, most = _checks.non_negative("tol", tol), _checks.whole("iterations", most)
    matrix, sides = constraints(weights)
    size, unit = len(cost), float(np.abs(sides).mean()) or 1.0
    scales = unit / np.where(matrix.any(axis=0), np.abs(matrix).mean(axis=0), 1)
    box, none, costs = np.full(size, _FAR), np.empty(0), cost * scales
    rows = sparse.csr_array((0, size))
    solver = solver_for(
        LinearProgram(costs / (np.abs(costs).max() or 1), rows, -box, box, none, none, np.zeros(size, bool))
    )
    for count in range(1, most + 1):  # noqa: B007
        scaled = matrix * scales / unit
        norms, entered = np.maximum(np.abs(scaled).max(axis=1), 1), np.zeros(len(sides), bool)
        while True:
            solution = solver.solve()
            if solution.status != "optimal":
                raise SolverError("no combination of the basis functions meets the constraints; include a constant")
            broken = np.where(entered, 0, (scaled @ solution.x - sides / unit) / norms)
            new = np.argsort(-broken)[: min(_ROWS_PER_WEIGHT * size, (broken > _LEAST_VIOLATION).sum())]
            if not len(new):
                break
            entered[new], limits = True, sides[new] / unit / norms[new]
            solver.add_rows(sparse.csr_array(scaled[new] / norms[new, None]), limits - np.inf, limits)
        weights = solution.x * scales
        matrix, sides = constraints(weights)
        violation = float(((matrix @ weights - sides) / (np.abs(matrix) @ np.abs(weights) + unit)).max(initial=0))
        if violation <= tol:
            break
    if np.abs(solution.x).max() > _FAR / 2:
        raise SolverError("the fitted value is unbounded: sample more states, or use fewer or independent functions")
    return weights, count, violation


def sample_states(
    drift: Callable[[Floats], ArrayLike],
    volatility: Callable[[Floats], ArrayLike],
    start: ArrayLike,
    samples: int,
    *,
    discount: float,
    step: float = 0.01,
    lower: ArrayLike = -np.inf,
    seed: int = 0,
) -> Floats:
    """States of a diffusion at exponential times of rate `discount`, by Euler steps from `start`.

    Here `drift` and `volatility` take the states alone. They never see a number below `lower`.
    """
    if not _checks.finite("discount", discount) > 0 < _checks.finite("step", step):
        raise InputError("discount and step must be above 0")
    generator = stream(_checks.whole("seed", seed, 0), Purpose.SAMPLE)
    floor = _checks.real_array("lower", lower, infinite=True)
    states = np.tile(
        _checks.real_array("start", start).ravel(), (_checks.held("samples", samples, NUMBERS_PER_STATE), 1)
    )
    lives = np.sort(generator.exponential(1 / discount, samples) / step).round()
    for t in range(int(lives[-1])):
        alive = states[lives.searchsorted(t, "right") :]
        seen = np.maximum(alive, floor)
        pull, noise = coefficients(seen, drift(seen), volatility(seen))
        alive += pull * step + np.einsum("qnd,qd->qn", noise, generator.normal(0, step**0.5, noise.shape[::2]))
    return generator.permutation(np.maximum(states, floor))
