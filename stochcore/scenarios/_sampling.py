"""Paths and trees that are drawn from a process, and trees that learn the truth at a date."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._limits import memory_limit
from stochcore._problem.distributions import Distribution, as_distribution, draws_of, is_distribution
from stochcore._problem.processes import (
    Autoregressive,
    MarkovChain,
    ScenarioTree,
    checked_paths,
    initial_history,
    season_of,
    step_of,
)
from stochcore._problem.sampling import SAMPLERS, Purpose, stream, uniforms
from stochcore._types import Floats

# From a step's number, what each parent remembers and a count of children: the children's values and memories.
NextStep = Callable[[int, Any, int], tuple[Floats, Any]]

_BYTES_PER_NODE = 100  # a rough allowance for a node and its working copies; a larger one refuses more trees


def sample_tree(process: Any, branches: Sequence[int], *, sampler: str = "lhs", seed: int = 0) -> ScenarioTree:
    """A tree in which each node has `branches[step]` equally likely children, drawn given its past.

    `process` is a `MarkovChain`, an `Autoregressive`, a distribution for independent steps, or a function
    `(rng, past)`. That gets an array of paths by the steps so far, and returns the next step of each; its draws stay
    independent.
    """
    if not np.iterable(branches) or not len(branches):
        raise InputError(f"branches must be a list with a count for each step, not {branches!r}")
    counts = [_checks.whole("a count in branches", count) for count in branches]
    if np.prod(counts, dtype=float) * len(counts) * _BYTES_PER_NODE > memory_limit():
        raise InputError(f"a tree of {np.prod(counts, dtype=float):.3g} scenarios does not fit in memory")
    values = _levels(process, counts, sampler, seed)
    parents = [np.arange(len(level)) // count for level, count in zip(values, counts, strict=True)]
    return ScenarioTree(parents, [np.full(len(own), 1 / n) for own, n in zip(parents, counts, strict=True)], values)


def sample_paths(process: Any, steps: int, samples: int, *, seed: int = 0) -> Floats:
    """Independent paths of a process, as in `sample_tree`: an array of paths by steps."""
    steps = _checks.held("steps", steps)
    counts = [_checks.held("samples", samples, steps)] + [1] * (steps - 1)
    return np.stack(_levels(process, counts, "iid", seed), axis=1)


def learning_tree(paths: ArrayLike, probabilities: ArrayLike | None = None, *, learned_at: int) -> ScenarioTree:
    """A tree in which one of the paths is true, and which one becomes known at the step `learned_at`, from 0.

    Before that there is one node a step, with the paths' mean.
    """
    values, weights = checked_paths(paths, probabilities)
    if _checks.whole("learned_at", learned_at, 0) >= values.shape[1]:
        raise InputError(f"learned_at is {learned_at}, but the {values.shape[1]} steps are numbered from 0")
    values = values.copy()
    values[:, :learned_at] = np.tensordot(weights, values[:, :learned_at], 1)
    return ScenarioTree.from_paths(values, weights)


def _levels(process: Any, counts: list[int], sampler: str, seed: int) -> list[Floats]:
    """The values of each step's nodes, where every node has `counts[step]` children."""
    generator = stream(_checks.whole("seed", seed, 0), Purpose.SAMPLE)
    step, memory = stepper(process, _checks.one_of("sampler", sampler, SAMPLERS), generator)
    levels = []
    for number, count in enumerate(counts):
        values, memory = step(number, memory, count)
        levels.append(values)
    return levels


def stepper(process: Any, sampler: str, generator: np.random.Generator) -> tuple[NextStep, Any]:
    """The function that draws a process's next step, and what the root remembers before the first step."""

    def for_each(draw: Callable[[int, str], Floats], parents: int, count: int) -> Floats:
        if sampler == "iid" or count == 1:
            return draw(parents * count, "iid")
        return np.concatenate([draw(count, sampler) for _ in range(parents)])

    def noise(distribution: Distribution, parents: int, count: int) -> Floats:
        return for_each(lambda n, how: draws_of(distribution, n, how, generator), parents, count)

    def chain(number: int, states: Any, count: int) -> tuple[Floats, Any]:
        values, matrix = step_of(process, number, "sampling")
        levels = for_each(lambda n, how: uniforms(how, n, 1, generator)[:, 0], len(states), count)
        rows, sums = states.repeat(count), np.append(0, matrix.data.cumsum())
        first, last = matrix.indptr[rows], matrix.indptr[rows + 1] - 1
        states = matrix.indices[(sums.searchsorted(sums[first] + levels, "right") - 1).clip(first, last)]
        return values[states], states

    def autoregressive(number: int, past: Floats, count: int) -> tuple[Floats, Any]:
        lags, distribution, intercept = season_of(process, number)
        mean = intercept + np.einsum("lij,nlj->ni", lags, past[:, : len(lags)])
        values = mean.repeat(count, axis=0) + noise(distribution, len(past), count).reshape(len(past) * count, -1)
        later = np.concatenate([values[:, None], past[:, :-1].repeat(count, axis=0)], axis=1)
        return values.reshape(len(values), *process.shape), later

    def function(number: int, past: Floats, count: int) -> tuple[Floats, Any]:
        past = past.repeat(count, axis=0)
        values = _checks.real_array(f"what the process returned at step {number}", process(generator, past))
        if values.shape[:1] != past.shape[:1] or (number and values.shape[1:] != past.shape[2:]):
            raise InputError(f"at step {number}, the process returned shape {values.shape} for a past of {past.shape}")
        return values, np.concatenate([past, values[:, None]], axis=1) if number else values[:, None]

    if isinstance(process, MarkovChain):
        return chain, np.zeros(1, np.int64)
    if isinstance(process, Autoregressive):
        return autoregressive, initial_history(process)[None]
    if callable(process) and not is_distribution(process):
        return function, np.empty((1, 0))
    own = as_distribution(process, "process")
    return lambda _, parents, count: (noise(own, parents, count), parents * count), 1
