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
from stochcore._problem.label_order import in_order_of, labels_along, square_in_order_of
from stochcore._problem.names import labels_of
from stochcore._types import Floats, Ints, Sparse


class MarkovChain:
    """A chain whose states, along the first axis of `states`, are arrays of numbers.

    `transitions[i, j]` is the probability of going from state i to state j. `initial` is the number of the state before
    the first step, or the probabilities of the states at the first step. Pandas data is aligned with the index of
    `states`.
    """

    def __init__(self, states: ArrayLike, transitions: Any, *, initial: int | ArrayLike) -> None:
        values, transitions = _states("states", states), square_in_order_of(transitions, labels_along(states, 0))
        matrix = _transitions("transitions", transitions, len(values), len(values))
        if isinstance(initial, int | np.integer):
            if not 0 <= initial < len(values):
                raise InputError(f"initial is {initial}, but the {len(values)} states are numbered from 0")
            first = matrix[[initial]]
        else:
            probabilities = in_order_of(initial, labels_along(transitions if labels_of(transitions) else states, 0))
            first = sparse.csr_array(
                _checks.probabilities_of("the initial probabilities", probabilities, len(values))[None]
            )
        self._steps, self._repeats = [(values, first), (values, matrix)], True

    @staticmethod
    def by_stage(states: Sequence[ArrayLike], transitions: Sequence[Any]) -> MarkovChain:
        """A chain with its own states and transitions at each step.

        The first transitions are a vector of probabilities.
        """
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

    @property
    def steps(self) -> int:
        """How many steps are stated. A chain with one matrix has two, and repeats the second without end."""
        return len(self._steps)

    @property
    def states(self) -> list[Floats]:
        """For each stated step, the states."""
        return [self._at(step)[0].copy() for step in range(self.steps)]

    @property
    def transitions(self) -> list[Sparse]:
        """For each stated step, the sparse matrix that leads to it. The first has one row."""
        return [self._at(step)[1].copy() for step in range(self.steps)]

    def _at(self, step: int) -> tuple[Floats, Sparse]:
        return self._steps[step]


class ScenarioTree(MarkovChain):
    """A tree, given step by step: each node's parent in the step before, its conditional probability, and its value.

    The parents of the first step are all 0.
    """

    def __init__(
        self, parents: Sequence[ArrayLike], probabilities: Sequence[ArrayLike], values: Sequence[ArrayLike]
    ) -> None:
        if not 0 < len(parents) == len(probabilities) == len(values):
            raise InputError("parents, probabilities and values must each have one item for every step")
        transitions, before = [], 1
        for k, (above, given) in enumerate(zip(parents, probabilities, strict=True)):
            rows, data = np.asarray(above), _checks.real_array(f"the probabilities of step {k}", given)
            if rows.ndim != 1 or rows.shape != data.shape or not np.isin(rows, np.arange(before)).all():
                raise InputError(f"step {k} needs a parent from 0 to {before - 1}, and a probability, for each node")
            transitions.append(sparse.csr_array((data, (rows.astype(int), np.arange(len(rows)))), (before, len(rows))))
            before = len(rows)
        self._take(values, transitions, keep_zeros=True)

    @staticmethod
    def from_paths(paths: ArrayLike, probabilities: ArrayLike | None = None) -> ScenarioTree:
        """The tree of an array of paths by steps. Paths share a node for as long as they have been equal."""
        table, weights = checked_paths(paths, probabilities)
        levels, nodes = [], np.zeros(len(table), np.int64)
        for step in table.swapaxes(0, 1):
            kinds = np.unique(step.reshape(len(step), -1), axis=0, return_inverse=True)[1]
            first, nodes, parents, conditional = level_of(nodes, kinds, weights)
            levels.append((parents, conditional, step[first]))
        return ScenarioTree(*zip(*levels, strict=True))

    @property
    def parents(self) -> list[Ints]:
        """For each step, each node's parent."""
        return [self._level(step)[0].copy() for step in range(self.steps)]

    @property
    def probabilities(self) -> list[Floats]:
        """For each step, each node's probability given its parent."""
        return [self._level(step)[1].copy() for step in range(self.steps)]

    @property
    def values(self) -> list[Floats]:
        """For each step, each node's value."""
        return self.states

    @property
    def scenarios(self) -> int:
        """The number of nodes in the last step."""
        return len(self._level(self.steps - 1)[0])

    def paths(self) -> tuple[Floats, Floats]:
        """The scenarios as an array of paths by steps, and their probabilities."""
        nodes, weights, steps = np.arange(self.scenarios), np.ones(self.scenarios), []
        for parents, probabilities, values in map(self._level, reversed(range(self.steps))):
            steps.append(values[nodes])
            nodes, weights = parents[nodes], weights * probabilities[nodes]
        if len({step.shape for step in steps}) > 1:
            raise InputError("the tree's values differ in shape from step to step, so its paths make no array")
        return np.stack(steps[::-1], axis=1), weights

    def _level(self, step: int) -> tuple[Ints, Floats, Floats]:
        values, matrix = self._at(step)
        by_child = matrix.tocsc()
        return by_child.indices.astype(np.int64), by_child.data, values

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.steps} steps and {self.scenarios} scenarios>"


class Autoregressive:
    """A number or vector `y[t] = intercept + coefficients[0] @ y[t - 1] + coefficients[1] @ y[t - 2] + ... + noise`.

    `coefficients` is one for each lag, or just that of the first; each is a number, or a matrix for a vector.
    `noise` is any distribution, and sets the shape. `initial` is the value before the first step, or one for each
    lag with the latest first.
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
        distributions = [as_distribution(distribution, "the noise") for distribution in noise]
        self.shape = shape = distributions[0].shape
        if len(shape) > 1 or any(distribution.shape != shape for distribution in distributions):
            raise InputError(
                f"the noise must be one number, or vectors of one length, not of shape {distributions[-1].shape}"
            )
        size = shape[0] if shape else 1
        self._steps: list[tuple[Floats, Distribution, Floats]] = []
        for given, distribution, intercept in zip(coefficients, distributions, intercepts, strict=True):
            lags = _checks.real_array("coefficients", given)
            if lags.ndim < 2:  # a number for each lag stands for that multiple of the identity
                lags = np.multiply.outer(np.ravel(lags), np.eye(size))
            else:
                lags = lags.reshape(-1, *lags.shape[-2:])
            if lags.shape[1:] != (size, size):
                raise InputError(f"coefficients has shape {np.shape(given)}, but the noise has {size} components")
            self._steps.append((lags.copy(), distribution, _checks.broadcast("intercept", intercept, shape).ravel()))
        order = max(len(lags) for lags, _, _ in self._steps)
        self._initial = _checks.broadcast("initial", initial, (order, *shape)).reshape(order, size)

    @property
    def coefficients(self) -> list[Floats]:
        """For each season from the first step's on, a matrix for each lag."""
        return [lags.copy() for lags, _, _ in self._steps]

    @property
    def intercept(self) -> list[Floats]:
        """The intercept of each season."""
        return [intercept.reshape(self.shape).copy() for _, _, intercept in self._steps]

    @property
    def noise(self) -> list[Distribution]:
        """The distribution of the noise in each season."""
        return [distribution for _, distribution, _ in self._steps]


def step_of(chain: MarkovChain, number: int, name: str) -> tuple[Floats, Sparse]:
    """The states of a step, counted from 0, and the transitions into them. `name` says in an error who asked."""
    if number >= chain.steps and not chain._repeats:
        raise InputError(f"{name!r} asks for step {number + 1} of a process that has {chain.steps}")
    return chain._at(min(number, chain.steps - 1))


def levels_of(tree: ScenarioTree) -> list[tuple[Ints, Floats, Floats]]:
    """For each step, the parents of its nodes, their conditional probabilities and their values, not copied."""
    return [tree._level(step) for step in range(tree.steps)]


def season_of(process: Autoregressive, number: int) -> tuple[Floats, Distribution, Floats]:
    """The matrix of each lag, the noise and the intercept of a step, counted from 0."""
    return process._steps[number % len(process._steps)]


def initial_history(process: Autoregressive) -> Floats:
    """The values before the first step, with a row for each lag and the latest first."""
    return process._initial


def checked_paths(paths: ArrayLike, probabilities: ArrayLike | None) -> tuple[Floats, Floats]:
    """The user's array of paths by steps, and a probability for each path."""
    values = _checks.real_array("paths", paths)
    if values.ndim < 2 or not values.size:
        raise InputError(f"paths must be an array of paths by steps, not of shape {values.shape}")
    ordered = in_order_of(probabilities, labels_along(paths, 0))
    return values, _checks.probabilities_of("the probabilities", ordered, len(values))


def level_of(nodes: Ints, kinds: Ints, weights: Floats) -> tuple[Ints, Ints, Ints, Floats]:
    """The next level of a tree of weighted paths, in which the paths of one node and one kind share a child.

    Returns one path of each child, the child of each path, and each child's parent and conditional probability.
    """
    _, first, children = np.unique(nodes * len(nodes) + kinds, return_index=True, return_inverse=True)
    parents = nodes[first]
    above, even = np.bincount(nodes, weights)[parents], 1 / np.bincount(parents)[parents]
    return first, children, parents, np.divide(np.bincount(children, weights), above, out=even, where=above > 0)


def _states(name: str, given: ArrayLike) -> Floats:
    values = _checks.real_array(name, given)
    if not values.ndim or not len(values):
        raise InputError(f"{name} must hold at least one state along a first axis")
    return values.copy()


def _transitions(name: str, given: Any, before: int, after: int, keep_zeros: bool = False) -> Sparse:
    """A checked transition matrix whose rows sum to 1. A tree keeps its zeros, which are nodes too."""
    matrix = matrix_of(name, given).copy()
    if matrix.shape != (before, after):
        raise InputError(f"{name} has shape {matrix.shape}, but leads from {before} states to {after}")
    if (matrix.data < 0).any():
        raise InputError(f"{name} holds a negative probability")
    sums = matrix.sum(axis=1)
    for row in np.flatnonzero(np.abs(sums - 1) > _checks.PROBABILITY_SLACK):
        raise InputError(f"in {name}, the probabilities from {row} sum to {sums[row]:.10g}, not to 1")
    matrix.sum_duplicates()
    if not keep_zeros:
        matrix.eliminate_zeros()
    matrix.data /= sums.repeat(np.diff(matrix.indptr))
    return matrix
