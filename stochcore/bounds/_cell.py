"""A simplex with the scenarios in it, and their moments (Edirisinghe 2011, sections 6.3.1 and 6.4.2)."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from stochcore._threads import run_tasks
from stochcore._types import Floats, Ints
from stochcore.bounds._enclosing_simplex import fitted, outline
from stochcore.bounds._round_off import TINY
from stochcore.kernels import _cells
from stochcore.kernels._structures import CellPoints

_BLOCK = 4096  # points that are handled together; more need fewer calls, but no longer stay in the cache
_THREADED = 2**17  # numbers in a cell, from which a thread for each half saves more than it costs to start

# A split stays this share of an edge away from its ends. Nearer, it would follow the mean more closely, but leave a
# sliver whose barycentric coordinates have few right digits.
_END_CLEARANCE = 1e-3


@functools.lru_cache(32)
def _edges(corners: int) -> tuple[Ints, ...]:
    return np.triu_indices(corners, 1)


class Corners(NamedTuple):
    """For each vertex of a domain, the expected value of its multiplier, and the mean under that multiplier's weight.

    A function that is convex in one part of the outcome and concave in the rest is bounded above by taking the first
    part from the vertices and the second from the centers, and below by the reverse.
    """

    vertices: Floats
    weights: Floats
    centers: Floats

    @property
    def mean(self) -> Floats:
        return self.weights @ self.vertices / self.weights.sum()

    def collapsed(self) -> Corners:
        """The corners of a single point, the mean. They serve where the function does not depend on this part."""
        return Corners(self.mean[None], self.weights.sum(keepdims=True), self.mean[None])

    def spreads(self, units: Floats) -> tuple[Ints, Ints, Floats]:
        """The ends of each edge, and how much variance a split of it takes out of the vertices' measure."""
        i, j = _edges(len(self.weights))
        lengths = (((self.vertices[i] - self.vertices[j]) / units) ** 2).sum(axis=1)
        return i, j, lengths / (1 / self.weights[i] + 1 / self.weights[j])


class Cell:
    """A simplex that has been shrunk around some scenarios, which are the rows `members` of `points`.

    `coordinates` has their barycentric coordinates, with a row for each vertex. A cell is `exact` if its bounds have no
    gap. A split in place reuses the arrays, after which only `corners` is still valid.
    """

    def __init__(
        self,
        points: Floats,
        vertices: Floats,
        coordinates: Floats,
        probabilities: Floats,
        members: Ints,
        newest: int = 0,
    ) -> None:
        self.points, self.members, self.probabilities = points, members, probabilities
        self._vertices, self._coordinates = vertices, coordinates
        if len(members) <= len(vertices):  # the scenarios themselves are the best vertices
            self.corners, self.exact = Corners(points[members], probabilities.copy(), points[members]), True
            return
        _cells.redefine(vertices, coordinates, newest)
        products = _cells.moments(coordinates, probabilities)
        weights = products.sum(axis=1)
        self._used = used = np.flatnonzero(weights > TINY)
        self.corners = Corners(vertices[used], weights[used], products[used] / weights[used, None] @ vertices)
        self.exact = len(used) == 1 or not np.ptp(vertices[used], axis=0).any()

    @classmethod
    def around(cls, points: Floats, probabilities: Floats) -> Cell:
        """The cell of all the points that have a positive probability."""
        members = np.flatnonzero(probabilities > 0)
        chosen = points if len(members) == len(points) else points[members]
        coordinates = np.empty((points.shape[1] + 1, len(members)))
        spans = [slice(start, start + _BLOCK) for start in range(0, len(members), _BLOCK)]
        products = np.zeros((len(coordinates),) * 2)
        for span in spans:  # from the first point, so that a constant is exactly 0
            block = coordinates[:, span]
            block[0], block[1:] = 1, chosen[span].T
            block[1:] -= chosen[0][:, None]
            products += block @ block.T
        shifted, shift = coordinates[1:], products[0, 1:] / len(members)
        center, covariance = chosen[0] + shift, products[1:, 1:] / len(members) - np.outer(shift, shift)
        slopes, back = outline(center, covariance, lambda rows: (rows @ shifted).min(axis=1) - rows @ shift)
        for span in spans:
            coordinates[: len(slopes), span] = slopes @ shifted[:, span]
        coordinates = coordinates[: len(slopes)]
        least = coordinates.min(axis=1)
        vertices = fitted(center, slopes, back, least - slopes @ shift).vertices
        if len(vertices) == 1:
            coordinates = np.ones((1, len(members)))
        for span in spans if len(vertices) > 1 else ():
            coordinates[:, span] -= least[:, None]
            coordinates[:, span] *= -1 / least.sum()
        return cls(points, vertices, coordinates, probabilities[members], members)

    def afresh(self) -> Cell:
        """A new cell around the same points."""
        probabilities = np.zeros(len(self.points))
        probabilities[self.members] = self.probabilities
        return Cell.around(self.points, probabilities)

    def split(self, one: int, other: int, *, threads: int = 1, in_place: bool = True) -> list[Cell]:
        """The parts on each side of the plane through the mean and all corners but these two (formula 6.71)."""
        i, j, weights = int(self._used[one]), int(self._used[other]), self.corners.weights
        share = min(max(weights[one] / (weights[one] + weights[other]), _END_CLEARANCE), 1 - _END_CLEARANCE)
        coordinates, probabilities, members = self._coordinates, self.probabilities, self.members
        if not in_place:
            coordinates, probabilities, members = coordinates.copy(), probabilities.copy(), members.copy()
        middle = _cells.split(CellPoints(coordinates, probabilities, members), i, j, share)
        point, count = share * self._vertices[i] + (1 - share) * self._vertices[j], len(members)
        parts = [(slice(0, middle), j), (slice(middle, count), i)]
        if middle in (0, count):
            replaced, kept = (j, i) if middle else (i, j)
            halves = [slice(0, count // 2), slice(count // 2, count)]  # so that every split makes progress
            parts = [(span, replaced) for span in (halves if coordinates[kept].any() else [slice(0, count)])]

        def part(k: int) -> Cell:
            (span, replaced), vertices = parts[k], self._vertices.copy()
            vertices[replaced] = point
            return Cell(self.points, vertices, coordinates[:, span], probabilities[span], members[span], replaced)

        if threads > 1 and coordinates.size > _THREADED:
            return run_tasks(part, len(parts), threads=threads)
        return [part(k) for k in range(len(parts))]
