"""How the stages' random vectors depend on each other: not at all, along a tree, or as a chain.

A path is the stages' vectors laid end to end. The first stage's vector is empty.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse

from stochcore._errors import InputError
from stochcore._limits import require_room
from stochcore._problem.frozen import Frozen
from stochcore._problem.linear import INFINITE
from stochcore._problem.product_distribution import SUM_ROUND_OFF, Drawn, ProductDistribution, Table
from stochcore._problem.sampling import Purpose, stream
from stochcore._types import Floats, Ints, Sparse

_MOST_LISTED_NUMBERS = 2**23  # in all paths together, for their mean to be worked out exactly
_PILOT_PATHS = 200  # draws that stand in for a chain's moments; more are more exact, and slower to take


@dataclass(frozen=True, eq=False)
class Tree(Frozen):
    """Nodes by stage: each one's parent in the stage before, its unconditional probability and its vector."""

    parents: tuple[Ints, ...]
    probabilities: tuple[Floats, ...]
    values: tuple[Floats, ...]
    names: tuple[str, ...] = ()  # of the leaves
    has_exact_mean = True

    @property
    def dimensions(self) -> list[int]:
        return [values.shape[1] for values in self.values]

    @property
    def nodes(self) -> list[int | float]:
        return [len(parents) for parents in self.parents]

    @property
    def normalized(self) -> bool:
        return bool(abs(self.probabilities[-1].sum() - 1) <= SUM_ROUND_OFF)

    @cached_property
    def joint(self) -> ProductDistribution:
        """The distribution of the whole path."""
        return ProductDistribution((Table(*self.outcomes(0, len(self.parents[-1]))),))

    def tree(self) -> Tree:
        return self

    def extent(self) -> Floats:
        return np.concatenate([np.abs(values).max(axis=0) for values in self.values])

    @cached_property
    def ranges(self) -> Floats:
        """Two rows: the least and the most that each component can be."""
        return _ranges_of(self.values)

    def mean(self) -> Floats:
        return np.concatenate([p @ v / p.sum() for p, v in zip(self.probabilities, self.values, strict=True)])

    def conditional(self, stage: int) -> Floats:
        """Each node's probability given its parent. The children of a node of probability zero are equally likely."""
        parents = self.parents[stage]
        above = self.probabilities[stage - 1][parents]
        return np.divide(self.probabilities[stage], above, out=1 / np.bincount(parents)[parents], where=above > 0)

    def ancestors(self, stage: int, nodes: Ints) -> list[Ints]:
        """For each stage up to `stage`, the node through which each of `nodes` is reached."""
        chain = [nodes]
        for earlier in range(stage, 0, -1):
            chain.append(self.parents[earlier][chain[-1]])
        return chain[::-1]

    def outcomes(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """The paths numbered `start` to `stop`, and their probabilities."""
        chain = self.ancestors(len(self.parents) - 1, np.arange(start, stop))
        paths = np.hstack([values[nodes] for values, nodes in zip(self.values, chain, strict=True)])
        return paths, self.probabilities[-1][start:stop]

    def sample(self, count: int, sampler: str, seed: int) -> Tree:
        """The subtree of `count` drawn paths, weighted by how often each was drawn."""
        leaves = Table(np.arange(self.nodes[-1], dtype=float)[:, None], self.probabilities[-1])
        drawn = ProductDistribution((leaves,)).draw(count, sampler, stream(seed, Purpose.SAMPLE))[:, 0].astype(np.int64)
        levels = [np.unique(nodes, return_counts=True) for nodes in self.ancestors(len(self.parents) - 1, drawn)]
        kept = [nodes for nodes, _ in levels]
        return Tree(
            (self.parents[0], *(np.searchsorted(kept[t - 1], self.parents[t][kept[t]]) for t in range(1, len(kept)))),
            tuple(times / count for _, times in levels),
            tuple(values[nodes] for values, nodes in zip(self.values, kept, strict=True)),
            tuple(self.names[leaf] for leaf in kept[-1]) if self.names else (),
        )


@dataclass(frozen=True, eq=False)
class StagewiseIndependent(Frozen):
    """A distribution for each stage, independent of the stages before."""

    distributions: tuple[ProductDistribution, ...]

    @classmethod
    def listing(cls, outcomes: Floats, weights: Floats | None = None) -> StagewiseIndependent:
        """The two-stage process with these outcomes, by default equally likely."""
        weights = np.full(len(outcomes), 1 / len(outcomes)) if weights is None else weights
        return cls((ProductDistribution(), ProductDistribution((Table(outcomes, weights),))))

    @property
    def dimensions(self) -> list[int]:
        return [distribution.dimension for distribution in self.distributions]

    @property
    def nodes(self) -> list[int | float]:
        def times(nodes: int | float, size: int | float) -> int | float:
            return math.inf if math.inf in (nodes, size) else nodes * size

        return list(accumulate((distribution.size for distribution in self.distributions), times))

    @property
    def normalized(self) -> bool:
        return self.joint.normalized

    @property
    def names(self) -> tuple[str, ...]:
        return self.joint.tables[0].names if len(self.joint.blocks) == len(self.joint.tables) == 1 else ()

    @cached_property
    def joint(self) -> ProductDistribution:
        """The distribution of the whole path."""
        return ProductDistribution(tuple(block for distribution in self.distributions for block in distribution.blocks))

    def extent(self) -> Floats:
        return self.joint.extent()

    @property
    def ranges(self) -> Floats:
        return self.joint.ranges

    def mean(self) -> Floats:
        return self.joint.mean()

    @property
    def has_exact_mean(self) -> bool:
        return self.joint.has_exact_mean

    def outcomes(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """The paths numbered `start` to `stop`, and their probabilities."""
        return self.joint.outcomes(start, stop)

    def tree(self) -> Tree:
        """The tree of all paths."""
        _require_room_for_tree(self)
        parents, probabilities, values = [], [], []
        reached = np.ones(1)
        for distribution in self.distributions:
            outcomes, weights = distribution.outcomes(0, int(distribution.size))
            parents.append(np.repeat(np.arange(len(reached)), len(weights)))
            values.append(np.tile(outcomes, (len(reached), 1)))
            reached = np.outer(reached, weights).ravel()
            probabilities.append(reached)
        return Tree(tuple(parents), tuple(probabilities), tuple(values), self.names)

    def sample(self, count: int, sampler: str, seed: int) -> StagewiseIndependent:
        """`count` equally likely outcomes for each stage that is random."""

        def sampled(stage: int, distribution: ProductDistribution) -> ProductDistribution:
            values = distribution.draw(count, sampler, stream(seed, Purpose.SAMPLE, stage))
            return ProductDistribution((Table(values, np.full(count, 1 / count)),))

        return StagewiseIndependent(
            tuple(
                sampled(t, distribution) if distribution.blocks else distribution
                for t, distribution in enumerate(self.distributions)
            )
        )


@dataclass(frozen=True, eq=False)
class CurvedComponents(Frozen):
    """Some components of one stage, which pass through a function that is convex (`curvature` 1) or concave (-1).

    `sensitivity` is the user's limit on what a unit of any one of them can do to the objective.
    """

    name: str
    components: Ints
    function: Callable[[Floats], Any]
    curvature: int
    sensitivity: float = math.inf

    def __call__(self, arguments: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(arguments), dtype=float)
        if values.shape != arguments.shape:
            raise InputError(f"the function of {self.name!r} must work on each element of an array")
        for argument in arguments[~(np.abs(values) < INFINITE)]:
            raise InputError(f"the function of {self.name!r} has no finite value at {argument:g}")
        return values


@dataclass(frozen=True, eq=False)
class Chain(Frozen):
    """Each stage's vector is its independent `noise`, plus the vector of a Markov chain's state, plus `lags @ path`.

    `transitions[t]` leads from the states of the stage before. A row that sums to less than 1 discounts all that
    follows, and an explicit zero is a state of probability zero whose constraints must still be met. A lag may reach
    into its own stage, to a component as it is before its own lags. Last of all come the `curves`, whose values no lag
    uses.
    """

    noise: StagewiseIndependent
    states: tuple[Floats, ...]
    transitions: tuple[Sparse, ...]
    lags: Sparse
    curves: tuple[CurvedComponents, ...] = ()
    names = ()

    @classmethod
    def of(cls, process: Process) -> Chain:
        """Any process as a chain. The nodes of a tree become its Markov states."""
        if isinstance(process, Chain):
            return process
        lags, one = sparse.csr_array((sum(process.dimensions),) * 2), sparse.csr_array(np.ones((1, 1)))
        if isinstance(process, StagewiseIndependent):
            return cls(
                process, tuple(np.zeros((1, n)) for n in process.dimensions), (one,) * len(process.distributions), lags
            )
        transitions = [
            sparse.csr_array(
                (process.conditional(t), (parents, np.arange(len(parents)))), (process.nodes[t - 1], len(parents))
            )
            for t, parents in enumerate(process.parents)
            if t
        ]
        no_noise = StagewiseIndependent(tuple(map(certain_zero, process.dimensions)))
        return cls(no_noise, process.values, (one, *transitions), lags)

    @property
    def dimensions(self) -> list[int]:
        return self.noise.dimensions

    @cached_property
    def spans(self) -> list[slice]:
        """Each stage's components."""
        starts = [0, *accumulate(self.dimensions)]
        return list(map(slice, starts, starts[1:]))

    @cached_property
    def nodes(self) -> list[int | float]:
        """The number of nodes of the scenario tree in each stage, counted without building it."""
        ways, counts = np.ones(1, dtype=object), []  # Python's integers, which do not overflow
        for transitions, noise in zip(self.transitions, self.noise.nodes, strict=True):
            before, ways = ways.repeat(np.diff(transitions.indptr)), np.zeros(transitions.shape[1], dtype=object)
            np.add.at(ways, transitions.indices, before)
            counts.append(noise if noise == math.inf else ways.sum() * noise)
        return counts

    @cached_property
    def normalized(self) -> bool:
        misses = (np.abs(part.sum(axis=1) - 1).max() for part in self.transitions)
        return self.noise.normalized and all(miss <= SUM_ROUND_OFF for miss in misses)

    @cached_property
    def joint(self) -> ProductDistribution:
        """The distribution of the whole path."""
        return ProductDistribution((Drawn(self._paths, self._paths(np.random.default_rng(0), _PILOT_PATHS)),))

    @property
    def has_exact_mean(self) -> bool:
        """Whether the mean is exact. That of a curve's values is estimated, unless the paths are few enough to list."""
        return self._is_small if self.curves else self.noise.has_exact_mean

    @property
    def _is_small(self) -> bool:
        return self.nodes[-1] * (sum(self.dimensions) + 1) <= _MOST_LISTED_NUMBERS

    def mean(self) -> Floats:
        if self.curves:
            return self._tree.mean() if self._is_small else self.joint.mean()
        reached, means = np.ones(1), []
        for transitions, states in zip(self.transitions, self.states, strict=True):
            reached = reached @ transitions
            means.append(reached @ states / (reached.sum() or 1))
        return self.with_lags((self.noise.mean() + np.concatenate(means))[None])[0]

    def extent(self) -> Floats:
        own = self.noise.extent() + np.concatenate([np.abs(states).max(axis=0) for states in self.states])
        return np.maximum(own, self.joint.extent()) if self.lags.nnz else own

    @cached_property
    def ranges(self) -> Floats:
        """Two rows of bounds on each component. They hold for every path, but may be wider than they need be."""
        if self.curves and self._is_small:
            return self._tree.ranges
        ends = self.noise.ranges + _ranges_of(self.states)
        for span in self.spans if self.lags.nnz else ():
            lags = self.lags[span].tocoo()
            lags.eliminate_zeros()
            added = np.sort(lags.data * ends[:, lags.col], axis=0)
            ends[:, span] += [np.bincount(lags.row, side, span.stop - span.start) for side in added]
        for curve in self.curves:
            ends[:, curve.components] = [[-np.inf], [np.inf]]
        return ends

    def outcomes(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """The paths numbered `start` to `stop`. Only with a Markov chain does that take the whole tree."""
        if any(len(states) > 1 for states in self.states) or not self.normalized:
            return self._tree.outcomes(start, stop)
        noise, probabilities = self.noise.outcomes(start, stop)
        return self.follow(noise, np.zeros((len(noise), len(self.states))))[0], probabilities

    def tree(self) -> Tree:
        """The tree of all paths."""
        return self._tree

    def sample(self, count: int, sampler: str, seed: int) -> Chain:
        """The same chain with `count` equally likely outcomes in place of each stage's noise."""
        drawn = zip(self.noise.distributions, self.noise.sample(count, sampler, seed).distributions, strict=True)
        return replace(self, noise=StagewiseIndependent(tuple(old if old.size == 1 else new for old, new in drawn)))

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Floats, Ints]:
        """Independent paths, and for each its states."""
        return self.follow(self.noise.joint.draw(count, "iid", generator), generator.random((count, len(self.states))))

    def follow(self, noise: Floats, uniforms: Floats) -> tuple[Floats, Ints]:
        """The paths and states for given noise, where a uniform number for each stage picks the transition."""
        visited, paths = np.zeros(uniforms.shape, np.int64), noise.copy()
        for t, (transitions, states) in enumerate(zip(self.transitions, self.states, strict=True)):
            if len(states) > 1:
                sums, targets = self._least_likely_first[t]
                first, end = transitions.indptr[visited[:, t - 1]], transitions.indptr[visited[:, t - 1] + 1]
                entries = sums.searchsorted(sums[first] + uniforms[:, t] * (sums[end] - sums[first]), "right") - 1
                visited[:, t] = targets[entries.clip(first, end - 1)]
            paths[:, self.spans[t]] += states[visited[:, t]]
        self.with_lags(paths)
        for t, span in enumerate(self.spans):
            self.apply_curves(t, paths[:, span])
        return paths, visited

    @cached_property
    def _least_likely_first(self) -> list[tuple[Floats, Ints]]:
        """For each stage, running sums of the transitions' probabilities, and the states that they lead to."""
        found = []
        for transitions in self.transitions:
            rows = np.arange(transitions.shape[0]).repeat(np.diff(transitions.indptr))
            order = np.lexsort([transitions.data, rows])
            found.append((np.append(0, transitions.data[order].cumsum()), transitions.indices[order]))
        return found

    def nearest(self, stage: int, before: Ints, vectors: Floats) -> Ints:
        """For observed vectors, the most alike of the states that can follow those `before`."""
        states, transitions, found = self.states[stage], self.transitions[stage], np.zeros(len(before), np.int64)
        varying = np.flatnonzero(np.ptp(states, axis=0))
        scale = np.ptp(states[:, varying], axis=0)
        order = np.argsort(before, kind="stable")
        if len(states) <= 1 or not len(order):
            return found
        for rows in np.split(order, np.flatnonzero(np.diff(before[order])) + 1):
            options = transitions.indices[slice(*transitions.indptr[before[rows[0]] :][:2])]
            seen, known = vectors[rows][:, varying] / scale, states[options][:, varying] / scale
            found[rows] = options[nearest_rows(known, seen)]
        return found

    def _paths(self, generator: np.random.Generator, count: int) -> Floats:
        return self.draw(count, generator)[0]

    def apply_curves(self, stage: int, vectors: Floats) -> None:
        """Apply the curves to rows of one stage's vector, in place."""
        span = self.spans[stage]
        for curve in self.curves:
            if span.start <= curve.components[0] < span.stop:
                vectors[:, curve.components - span.start] = curve(vectors[:, curve.components - span.start])

    def with_lags(self, paths: Floats) -> Floats:
        """Add the lags, in place."""
        for span in self.spans if self.lags.nnz else ():
            lags = self.lags[span]
            used = np.unique(lags.indices)
            paths[:, span] += paths[:, used] @ lags[:, used].T
        return paths

    @cached_property
    def _tree(self) -> Tree:
        _require_room_for_tree(self)
        parents, probabilities, values = [], [], []
        state, reached, history = np.zeros(1, np.int64), np.ones(1), np.zeros((1, 0))
        for t, (distribution, states) in enumerate(zip(self.noise.distributions, self.states, strict=True)):
            # A node has a child for each transition from its state and each outcome of the noise.
            noise, weights = distribution.outcomes(0, int(distribution.size))
            steps = self.transitions[t][state]
            parents.append(np.arange(len(state)).repeat(np.diff(steps.indptr) * len(weights)))
            state = steps.indices.repeat(len(weights))
            reached = reached[parents[t]] * np.outer(steps.data, weights).ravel()
            values.append(states[state] + np.tile(noise, (steps.nnz, 1)))
            if self.lags.nnz:
                history = np.hstack([history[parents[t]], values[t]])
                span = self.spans[t]
                values[t] = history[:, span] = values[t] + history @ self.lags[span, : span.stop].T
            self.apply_curves(t, values[t])
            probabilities.append(reached)
        return Tree(tuple(parents), tuple(probabilities), tuple(values))


def _ranges_of(tables: tuple[Floats, ...]) -> Floats:
    return np.hstack([[table.min(axis=0), table.max(axis=0)] for table in tables])


def _require_room_for_tree(process: StagewiseIndependent | Chain) -> None:
    numbers = sum(nodes * (width + 2) for nodes, width in zip(process.nodes, process.dimensions, strict=True))
    require_room(numbers, "a list of all the scenarios")


def certain_zero(dimension: int) -> ProductDistribution:
    """The distribution of a vector that is always zero."""
    return ProductDistribution((Table(np.zeros((1, dimension)), np.ones(1)),))


def nearest_rows(known: Floats, seen: Floats) -> Ints:
    """For each row of `seen`, the nearest row of `known`."""
    from scipy.spatial import KDTree  # slow to import, so only on demand

    return KDTree(known).query(seen)[1] if known.size and len(known) > 1 else np.zeros(len(seen), np.int64)


Process = StagewiseIndependent | Tree | Chain
