"""The processes that users state. Each call of `Stage.random` with one of them takes its next step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._problem.distributions import Distribution, as_distribution, matrix_of
from stochcore._types import Floats, Sparse


class MarkovChain:
    """A chain whose states, along the first axis of `states`, are arrays of numbers.

    `transitions[i, j]` is the chance of going from state i to state j. `initial` is the number of the state before the
    first step, or the chances of the states at the first step.
    """

    def __init__(self, states: ArrayLike, transitions: Any, *, initial: int | ArrayLike) -> None:
        values = _states("states", states)
        matrix = _transitions("transitions", transitions, len(values), len(values))
        if isinstance(initial, int | np.integer):
            if not 0 <= initial < len(values):
                raise InputError(f"initial is {initial}, but the {len(values)} states are numbered from 0")
            first = matrix[[initial]]
        else:
            first = sparse.csr_array(_checks.probabilities_of("the initial chances", initial, len(values))[None])
        self._steps, self._repeats = [(values, first), (values, matrix)], True

    @staticmethod
    def by_stage(states: Sequence[ArrayLike], transitions: Sequence[Any]) -> MarkovChain:
        """A chain with its own states and transitions at each step. The first transitions are a vector of chances."""
        if not 0 < len(states) == len(transitions):
            raise InputError(f"there are states for {len(states)} steps, and transitions for {len(transitions)}")
        chain = object.__new__(MarkovChain)
        chain._take(states, [transitions[0] if np.ndim(transitions[0]) == 2 else [transitions[0]], *transitions[1:]])
        return chain

    def _take(self, states: Sequence[ArrayLike], transitions: Sequence[Any], keep_zeros: bool = False) -> None:
        self._steps, self._repeats, before = [], False, 1
        for k, (given, matrix) in enumerate(zip(states, transitions, strict=True)):
            values = _states(f"the values of step {k}", given)
            self._steps.append((values, _transitions(f"step {k}", matrix, before, len(values), keep_zeros)))
            before = len(values)

    def _step(self, number: int, name: str) -> tuple[Floats, Sparse]:
        if number >= len(self._steps) and not self._repeats:
            raise InputError(f"{name!r} asks for step {number + 1} of a process that has {len(self._steps)}")
        return self._steps[min(number, len(self._steps) - 1)]


class ScenarioTree(MarkovChain):
    """A tree, given step by step: each node's parent in the step before, its chance given that parent, and its value.

    The parents of the first step are all 0.
    """

    def __init__(
        self, parents: Sequence[ArrayLike], probabilities: Sequence[ArrayLike], values: Sequence[ArrayLike]
    ) -> None:
        if not 0 < len(parents) == len(probabilities) == len(values):
            raise InputError("parents, probabilities and values must each have one item for every step")
        transitions, before = [], 1
        for k, (above, chances) in enumerate(zip(parents, probabilities, strict=True)):
            rows, data = np.asarray(above), _checks.real_array(f"the probabilities of step {k}", chances)
            if rows.ndim != 1 or rows.shape != data.shape or not np.isin(rows, np.arange(before)).all():
                raise InputError(f"step {k} needs a parent from 0 to {before - 1}, and a probability, for each node")
            transitions.append(sparse.csr_array((data, (rows.astype(int), np.arange(len(rows)))), (before, len(rows))))
            before = len(rows)
        self._take(values, transitions, keep_zeros=True)

    @staticmethod
    def from_paths(paths: ArrayLike, probabilities: ArrayLike | None = None) -> ScenarioTree:
        """The tree of an array of paths by steps. Paths share a node for as long as they have been equal."""
        table = _checks.real_array("paths", paths)
        if table.ndim < 2 or not table.size:
            raise InputError(f"paths must be an array of paths by steps, not of shape {table.shape}")
        weights = _checks.probabilities_of("the probabilities", probabilities, len(table))
        parents, chances, values, nodes = [], [], [], np.zeros(len(table), np.int64)
        for step in table.swapaxes(0, 1):
            keys = np.column_stack([nodes, step.reshape(len(step), -1)])
            _, first, new = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            parents.append(nodes[first])
            above, even = np.bincount(nodes, weights)[nodes[first]], 1 / np.bincount(nodes[first])[nodes[first]]
            chances.append(np.divide(np.bincount(new, weights), above, out=even, where=above > 0))
            values.append(step[first])
            nodes = new
        return ScenarioTree(parents, chances, values)


class Autoregressive:
    """A number or vector `y[t] = intercept + coefficients[0] @ y[t - 1] + coefficients[1] @ y[t - 2] + ... + noise`.

    `coefficients` is one for each lag, or just that of the first; each is a number, or a matrix for a vector.
    `noise` is any law, and sets the shape. `initial` is the value before the first step, or one for each lag with the
    latest first.
    """

    def __init__(self, coefficients: ArrayLike, noise: Any, *, initial: ArrayLike, intercept: ArrayLike = 0.0) -> None:
        self._take([coefficients], [noise], [intercept], initial)

    @staticmethod
    def periodic(
        coefficients: Sequence[ArrayLike], noise: Sequence[Any], *, initial: ArrayLike, intercept: Any = None
    ) -> Autoregressive:
        """A process whose steps go round lists of coefficients, noises and intercepts, such as one for each month."""
        intercept = [0.0] * len(noise) if intercept is None else intercept
        if not 0 < len(coefficients) == len(noise) == len(intercept):
            raise InputError("coefficients, noise and intercept must be lists of one length")
        process = object.__new__(Autoregressive)
        process._take(coefficients, noise, intercept, initial)
        return process

    def _take(
        self, coefficients: Sequence[ArrayLike], noise: Sequence[Any], intercepts: Any, initial: ArrayLike
    ) -> None:
        laws = [as_distribution(law, "the noise") for law in noise]
        self.shape = shape = laws[0].shape
        if len(shape) > 1 or any(law.shape != shape for law in laws):
            raise InputError(f"the noise must be one number, or vectors of one length, not of shape {laws[-1].shape}")
        size = shape[0] if shape else 1
        self._steps: list[tuple[Floats, Distribution, Floats]] = []
        for given, law, intercept in zip(coefficients, laws, intercepts, strict=True):
            lags = _checks.real_array("coefficients", given)
            lags = (
                np.multiply.outer(np.ravel(lags), np.eye(size)) if lags.ndim < 2 else lags.reshape(-1, *lags.shape[-2:])
            )
            if lags.shape[1:] != (size, size):
                raise InputError(f"coefficients has shape {np.shape(given)}, but the noise has {size} components")
            self._steps.append((lags.copy(), law, _fitted("intercept", intercept, shape).ravel()))
        order = max(len(lags) for lags, _, _ in self._steps)
        self._initial = _fitted("initial", initial, (order, *shape)).reshape(order, size)


def _fitted(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = _checks.real_array(name, given)
    try:
        return np.broadcast_to(array, shape).copy()
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}, which does not fit {shape}") from None


def _states(name: str, given: ArrayLike) -> Floats:
    values = _checks.real_array(name, given)
    if not values.ndim or not len(values):
        raise InputError(f"{name} must hold at least one state along a first axis")
    return values.copy()


def _transitions(name: str, given: Any, before: int, after: int, keep_zeros: bool = False) -> Sparse:
    matrix = matrix_of(name, given).copy()
    if matrix.shape != (before, after):
        raise InputError(f"{name} has shape {matrix.shape}, but leads from {before} states to {after}")
    if (matrix.data < 0).any():
        raise InputError(f"{name} holds a negative probability")
    sums = matrix.sum(axis=1)
    for row in np.flatnonzero(np.abs(sums - 1) > 1e-6):
        raise InputError(f"in {name}, the probabilities from {row} sum to {sums[row]:.10g}, not to 1")
    matrix.sum_duplicates()
    if not keep_zeros:
        matrix.eliminate_zeros()
    matrix.data /= sums.repeat(np.diff(matrix.indptr))
    return matrix
