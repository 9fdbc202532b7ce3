"""How the stages' random vectors depend on each other: not at all, or along a tree.

A path is the stages' vectors laid end to end. The first stage's vector is empty.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from stochcore._problem.frozen import Frozen
from stochcore._problem.laws import Law, Table
from stochcore._problem.sampling import Purpose, stream
from stochcore._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Tree(Frozen):
    """Nodes by stage: each one's parent in the stage before, its unconditional probability and its vector."""

    parents: tuple[Ints, ...]
    probabilities: tuple[Floats, ...]
    values: tuple[Floats, ...]
    names: tuple[str, ...] = ()  # of the leaves

    @property
    def dimensions(self) -> list[int]:
        return [values.shape[1] for values in self.values]

    @property
    def nodes(self) -> list[int | float]:
        return [len(parents) for parents in self.parents]

    @property
    def normalized(self) -> bool:
        return bool(abs(self.probabilities[-1].sum() - 1) <= 1e-9)

    @cached_property
    def joint(self) -> Law:
        """The law of the whole path."""
        return Law((Table(*self.outcomes(0, len(self.parents[-1]))),))

    def tree(self) -> Tree:
        return self

    def extent(self) -> Floats:
        return np.concatenate([np.abs(values).max(axis=0) for values in self.values])

    def mean(self) -> Floats:
        return np.concatenate([p @ v / p.sum() for p, v in zip(self.probabilities, self.values, strict=True)])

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
        drawn = Law((leaves,)).draw(count, sampler, stream(seed, Purpose.SAMPLE))[:, 0].astype(np.int64)
        levels = [np.unique(nodes, return_counts=True) for nodes in self.ancestors(len(self.parents) - 1, drawn)]
        kept = [nodes for nodes, _ in levels]
        return Tree(
            (self.parents[0], *(np.searchsorted(kept[t - 1], self.parents[t][kept[t]]) for t in range(1, len(kept)))),
            tuple(times / count for _, times in levels),
            tuple(values[nodes] for values, nodes in zip(self.values, kept, strict=True)),
            tuple(self.names[leaf] for leaf in kept[-1]) if self.names else (),
        )


@dataclass(frozen=True, eq=False)
class Independent(Frozen):
    """One law a stage, independent of the stages before."""

    laws: tuple[Law, ...]

    @classmethod
    def listing(cls, outcomes: Floats, weights: Floats | None = None) -> Independent:
        """The two-stage process with these outcomes, by default equally likely."""
        weights = np.full(len(outcomes), 1 / len(outcomes)) if weights is None else weights
        return cls((Law(), Law((Table(outcomes, weights),))))

    @property
    def dimensions(self) -> list[int]:
        return [law.dimension for law in self.laws]

    @property
    def nodes(self) -> list[int | float]:
        def times(nodes: int | float, size: int | float) -> int | float:
            return math.inf if math.inf in (nodes, size) else nodes * size

        return list(accumulate((law.size for law in self.laws), times))

    @property
    def normalized(self) -> bool:
        return self.joint.normalized

    @property
    def names(self) -> tuple[str, ...]:
        return self.joint.tables[0].names if len(self.joint.blocks) == len(self.joint.tables) == 1 else ()

    @cached_property
    def joint(self) -> Law:
        """The law of the whole path."""
        return Law(tuple(block for law in self.laws for block in law.blocks))

    def extent(self) -> Floats:
        return self.joint.extent()

    def mean(self) -> Floats:
        return self.joint.mean()

    def outcomes(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """The paths numbered `start` to `stop`, and their probabilities."""
        return self.joint.outcomes(start, stop)

    def tree(self) -> Tree:
        """The tree of all paths. The caller has checked that it fits in memory."""
        parents, probabilities, values = [], [], []
        reached = np.ones(1)
        for law in self.laws:
            outcomes, weights = law.outcomes(0, int(law.size))
            parents.append(np.repeat(np.arange(len(reached)), len(weights)))
            values.append(np.tile(outcomes, (len(reached), 1)))
            reached = np.outer(reached, weights).ravel()
            probabilities.append(reached)
        return Tree(tuple(parents), tuple(probabilities), tuple(values), self.names)

    def sample(self, count: int, sampler: str, seed: int) -> Independent:
        """`count` equally likely outcomes for each stage that is random."""

        def sampled(stage: int, law: Law) -> Law:
            values = law.draw(count, sampler, stream(seed, Purpose.SAMPLE, stage))
            return Law((Table(values, np.full(count, 1 / count)),))

        return Independent(tuple(sampled(t, law) if law.blocks else law for t, law in enumerate(self.laws)))


Process = Independent | Tree
