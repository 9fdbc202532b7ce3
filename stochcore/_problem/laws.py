"""The distribution of one stage's random vector: a product of independent blocks, never multiplied out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from stochcore._problem.frozen import Frozen
from stochcore._problem.sampling import uniforms
from stochcore._types import Floats
from stochcore.kernels._outcomes import Tables


@dataclass(frozen=True, eq=False)
class Table(Frozen):
    """Finitely many outcomes, one a row of `values`. `names` are the outcomes' own, where they have any."""

    values: Floats
    probabilities: Floats
    names: tuple[str, ...] = ()

    @property
    def dimension(self) -> int:
        return self.values.shape[1]

    def mean(self) -> Floats:
        return self.probabilities @ self.values / self.probabilities.sum()

    def extent(self) -> Floats:
        return np.abs(self.values).max(axis=0)


@dataclass(frozen=True, eq=False)
class Marginal:
    """One component with a continuous law: a frozen `scipy.stats` distribution."""

    law: Any
    dimension = 1

    def mean(self) -> Floats:
        return np.array([self.law.mean()])

    def extent(self) -> Floats:
        return np.abs(self.law.ppf([0.001, 0.999])).max(keepdims=True)


Block = Table | Marginal


@dataclass(frozen=True, eq=False)
class Law(Frozen):
    """Independent blocks whose components are laid end to end. With no block there is one, empty, outcome."""

    blocks: tuple[Block, ...] = ()

    @cached_property
    def positions(self) -> list[int]:
        """Each block's first component, and then the dimension."""
        return [0, *accumulate(block.dimension for block in self.blocks)]

    @property
    def dimension(self) -> int:
        return self.positions[-1]

    @cached_property
    def tables(self) -> list[Table]:
        return [block for block in self.blocks if isinstance(block, Table)]

    @cached_property
    def size(self) -> int | float:
        """The number of outcomes: an int, or infinity for a continuous law."""
        finite = len(self.tables) == len(self.blocks)
        return math.prod(len(table.probabilities) for table in self.tables) if finite else math.inf

    @cached_property
    def normalized(self) -> bool:
        return all(abs(table.probabilities.sum() - 1) <= 1e-9 for table in self.tables)

    def mean(self) -> Floats:
        return np.concatenate([np.empty(0), *(block.mean() for block in self.blocks)])

    def extent(self) -> Floats:
        """The size of each component: its largest absolute value, or a far quantile if it has none."""
        return np.concatenate([np.empty(0), *(block.extent() for block in self.blocks)])

    def outcomes(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """The outcomes numbered `start` to `stop` of a finite law, and their probabilities."""
        values, probabilities = np.empty((stop - start, self.dimension)), np.empty(stop - start)
        self._packed.enumerate(start, values, probabilities)
        return values, probabilities

    def draw(self, count: int, sampler: str, generator: np.random.Generator) -> Floats:
        return self.invert(uniforms(sampler, count, len(self.blocks), generator))

    def invert(self, points: Floats) -> Floats:
        """Outcomes from points in the unit cube, which has one coordinate for each table and then each marginal."""
        values = np.empty((len(points), self.dimension))
        self._packed.look_up(points, values)
        for column, (position, marginal) in enumerate(self._marginals, len(self.tables)):
            values[:, position] = marginal.law.ppf(points[:, column].clip(2.0**-54, 1 - 2.0**-53))
        return values

    def median(self) -> Floats:
        return self.invert(np.full((1, len(self.blocks)), 0.5))[0]

    def never_drawn(self) -> Floats:
        """An outcome for each table row of probability zero, with the other blocks at their medians."""
        parts, median = [np.empty((0, self.dimension))], self.median()
        for position, block in zip(self.positions, self.blocks, strict=False):
            if isinstance(block, Table) and not block.probabilities.all():
                rows = block.values[block.probabilities == 0]
                parts.append(np.tile(median, (len(rows), 1)))
                parts[-1][:, position : position + block.dimension] = rows
        return np.vstack(parts)

    @cached_property
    def _marginals(self) -> list[tuple[int, Marginal]]:
        return [(at, b) for at, b in zip(self.positions, self.blocks, strict=False) if isinstance(b, Marginal)]

    @cached_property
    def _packed(self) -> Tables:
        positions = [at for at, b in zip(self.positions, self.blocks, strict=False) if isinstance(b, Table)]
        return Tables(
            [t.values for t in self.tables], [t.probabilities for t in self.tables], positions, self.dimension
        )
