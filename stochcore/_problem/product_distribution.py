"""The distribution of one stage's random vector: a product of independent blocks, never multiplied out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from stochcore._limits import require_room
from stochcore._problem.frozen import Frozen
from stochcore._problem.sampling import uniforms
from stochcore._types import Floats
from stochcore.kernels._outcomes import Tables

SUM_ROUND_OFF = 1e-9
"""Probabilities count as normalized if they miss a sum of 1 by no more. A larger miss would show in the bounds."""

# The extent of an unbounded component is its size at these quantiles. Further ones would scale for rarer outcomes.
_EXTENT_LEVELS = (0.001, 0.999)
_EXTENT_DEVIATIONS = 3.1  # the same quantile of a standard normal
_ROWS_AT_ONCE = 256  # rows of a table that are reduced as one; more are quicker, but leave a longer remainder
_TINY = 1e-300  # keeps a spread of zero from being divided by
_FAR_LEVELS = (2**-54, 1 - 2**-53)  # no draw is from a further quantile than these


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
        return self._mean

    def extent(self) -> Floats:
        return self._extent

    @cached_property
    def ranges(self) -> Floats:
        """Two rows: the least and the largest value of each component.

        NumPy reduces short rows slowly, so many are laid end to end first.
        """
        whole = len(self.values) // _ROWS_AT_ONCE * _ROWS_AT_ONCE
        wide = self.values[:whole].reshape(whole // _ROWS_AT_ONCE, _ROWS_AT_ONCE * self.dimension)
        ends = np.array([wide.max(axis=0), wide.min(axis=0)]) if whole else wide
        rows = np.vstack([ends.reshape(_ROWS_AT_ONCE * len(ends), self.dimension), self.values[whole:]])
        return np.array([rows.min(axis=0), rows.max(axis=0)])

    @cached_property
    def _mean(self) -> Floats:
        return self.probabilities @ self.values / self.probabilities.sum()

    @cached_property
    def _extent(self) -> Floats:
        return np.abs(self.ranges).max(axis=0)


@dataclass(frozen=True, eq=False)
class Marginal:
    """Independent components from a frozen `scipy.stats` distribution, whose parameters broadcast to `shape`."""

    distribution: Any
    shape: tuple[int, ...] = ()
    name: str = ""

    @property
    def dimension(self) -> int:
        return math.prod(self.shape)

    @property
    def has_mean(self) -> bool:
        return bool(np.isfinite(self._mean).all())

    @property
    def has_exact_mean(self) -> bool:
        """Whether SciPy has a formula for the mean. For other families it may integrate numerically."""
        from scipy import stats  # slow to import, so only on demand

        # By type, since a user's own distribution can take any name.
        known = (stats.norm, stats.uniform, stats.lognorm, stats.expon, stats.gamma, stats.beta, stats.triang)
        return type(getattr(self.distribution, "dist", None)) in map(type, known) and self.has_mean

    def mean(self) -> Floats:
        """The mean of each component. The median stands in where there is no mean."""
        return self._mean if self.has_mean else np.where(np.isfinite(self._mean), self._mean, self._quantile(0.5))

    def extent(self) -> Floats:
        return self._extent

    def invert(self, points: Floats) -> Floats:
        """The quantiles at points of the unit cube, one point a row."""
        return self.distribution.ppf(points.reshape(len(points), *self.shape)).reshape(points.shape)

    def _quantile(self, level: float) -> Floats:
        return self.invert(np.full((1, self.dimension), level))[0]

    @cached_property
    def _mean(self) -> Floats:
        return np.broadcast_to(self.distribution.mean(), self.shape).ravel()

    @cached_property
    def _extent(self) -> Floats:
        low, high = map(self._quantile, _EXTENT_LEVELS)
        return np.maximum(np.abs(low), np.abs(high))


@dataclass(frozen=True, eq=False)
class Lognormal(Frozen):
    """`exp(location + root @ z)`, where z holds as many standard normals."""

    location: Floats
    root: Floats
    name: str = ""

    @property
    def dimension(self) -> int:
        return len(self.location)

    def mean(self) -> Floats:
        return np.exp(self.location + (self.root**2).sum(axis=1) / 2)

    def extent(self) -> Floats:
        return np.maximum(np.exp(self.location + _EXTENT_DEVIATIONS * np.linalg.norm(self.root, axis=1)), self.mean())

    def invert(self, points: Floats) -> Floats:
        from scipy.special import ndtri  # slow to import, so only on demand

        # Not BLAS, whose rounding may depend on its threads.
        return np.exp(self.location + np.einsum("sk,ik->si", ndtri(points), self.root))


@dataclass(frozen=True, eq=False)
class Drawn(Frozen):
    """A distribution that can only be drawn from. `pilot` holds a few draws, which stand in for its moments."""

    draw: Callable[[np.random.Generator, int], Floats]
    pilot: Floats
    name: str = ""

    @property
    def dimension(self) -> int:
        return self.pilot.shape[1]

    def mean(self) -> Floats:
        return self.pilot.mean(axis=0)

    def extent(self) -> Floats:
        return np.abs(self.pilot).max(axis=0)

    def central(self) -> Floats:
        """An outcome that does occur, near the mean."""
        deviations = np.abs(self.pilot - self.mean()) / (self.pilot.std(axis=0) + _TINY)
        return self.pilot[deviations.sum(axis=1).argmin()]


Block = Table | Marginal | Lognormal | Drawn


def _ranges_of(block: Block) -> Floats:
    if isinstance(block, Table):
        return block.ranges
    whole = np.array([[0.0 if isinstance(block, Lognormal) else -np.inf], [np.inf]]).repeat(block.dimension, axis=1)
    if not isinstance(block, Marginal):
        return whole
    ends = np.array([np.broadcast_to(end, block.shape).ravel() for end in block.distribution.support()], dtype=float)
    if np.isinf(ends).any() and block.has_exact_mean:  # other families may need a search for so far a quantile
        ends = np.where(np.isinf(ends), block.invert(np.array(_FAR_LEVELS)[:, None].repeat(block.dimension, 1)), ends)
    return np.where(np.isnan(ends), whole, ends)


@dataclass(frozen=True, eq=False)
class ProductDistribution(Frozen):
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
        """The number of outcomes: an int, or infinity for a continuous distribution."""
        finite = len(self.tables) == len(self.blocks)
        return math.prod(len(table.probabilities) for table in self.tables) if finite else math.inf

    @cached_property
    def has_exact_mean(self) -> bool:
        """Whether the mean is exact. SciPy may integrate to find one, and a sampler's is only an estimate."""
        return all(
            isinstance(block, Table | Lognormal) or (isinstance(block, Marginal) and block.has_exact_mean)
            for block in self.blocks
        )

    @cached_property
    def normalized(self) -> bool:
        return all(abs(table.probabilities.sum() - 1) <= SUM_ROUND_OFF for table in self.tables)

    def mean(self) -> Floats:
        return np.concatenate([np.empty(0), *(block.mean() for block in self.blocks)])

    def extent(self) -> Floats:
        """The size of each component: its largest absolute value, or a far quantile if it has none."""
        return np.concatenate([np.empty(0), *(block.extent() for block in self.blocks)])

    @cached_property
    def ranges(self) -> Floats:
        """Two rows: the least and the most that a draw of each component can be."""
        return np.hstack([np.empty((2, 0)), *map(_ranges_of, self.blocks)])

    def outcomes(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """The outcomes numbered `start` to `stop` of a finite distribution, and their probabilities."""
        if len(self.blocks) == 1:
            (table,) = self.tables
            return table.values[start:stop].astype(float, "C"), table.probabilities[start:stop].astype(float)
        values, probabilities = np.empty((stop - start, self.dimension)), np.empty(stop - start)
        self._packed.enumerate(start, values, probabilities)
        return values, probabilities

    @cached_property
    def coordinates(self) -> int:
        """The dimension of the unit cube from which outcomes are made.

        It has a coordinate for each table, and then one for each component that has a quantile function.
        """
        return len(self.tables) + sum(b.dimension for b in self.blocks if isinstance(b, Marginal | Lognormal))

    def draw(self, count: int, sampler: str, generator: np.random.Generator) -> Floats:
        require_room(count * (self.dimension + 1), f"a sample of {count:,} outcomes")
        return self.invert(uniforms(sampler, count, self.coordinates, generator), generator)

    def invert(self, points: Floats, generator: np.random.Generator | None = None) -> Floats:
        """Outcomes from points in the unit cube.

        A block that can only be drawn from gets independent draws, or without a generator stays at a central outcome.
        """
        values, column = np.empty((len(points), self.dimension)), len(self.tables)
        self._packed.look_up(points, values)
        for span, block in self._others if len(points) else ():
            if isinstance(block, Drawn):
                values[:, span] = block.central() if generator is None else block.draw(generator, len(points))
            else:
                values[:, span] = block.invert(points[:, column : column + block.dimension].clip(*_FAR_LEVELS))
                column += block.dimension
        return values

    def median(self) -> Floats:
        return self.invert(np.full((1, self.coordinates), 0.5))[0]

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
    def _others(self) -> list[tuple[slice, Marginal | Lognormal | Drawn]]:
        spans = map(slice, self.positions, self.positions[1:])
        return [(span, block) for span, block in zip(spans, self.blocks, strict=True) if not isinstance(block, Table)]

    @cached_property
    def _packed(self) -> Tables:
        """The tables in the form that the compiled look-up and enumeration take."""
        positions = [at for at, b in zip(self.positions, self.blocks, strict=False) if isinstance(b, Table)]
        return Tables(
            [t.values for t in self.tables], [t.probabilities for t in self.tables], positions, self.dimension
        )
