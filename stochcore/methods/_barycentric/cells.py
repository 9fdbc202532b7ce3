"""The cells of one independent part of a stage's noise, in that part's own coordinates."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod

import numpy as np

from stochcore._errors import SolverError
from stochcore._problem.product_distribution import Marginal
from stochcore._types import Floats
from stochcore.bounds._cell import Cell, Corners
from stochcore.bounds._round_off import FLAT, TINY
from stochcore.bounds._support import between_quantiles

# A normal density is integrated over a cell by Gauss rules of these orders in turn, until the moments stop changing.
# Higher orders, more nodes and a smaller change give more digits, and take more time and memory.
_ORDERS = (10, 15, 22, 33, 50, 75, 110)
_MOST_NODES = 1_200_000
_CONVERGED = 1e-10
_ACCEPTABLE = 1e-5  # the change at the last order; that rule is far better than the one before it

# By dimension, the least order of the points that correction terms are averaged over. Their functions may have kinks,
# which only many points resolve.
_FINE_ORDERS = {1: 1000, 2: 150}


class Region(ABC):
    """One cell of a partition.

    `corners` are those of the convex and of the concave coordinates, which are the same if one simplex holds both. It
    is `exact` if it leaves no gap between the bounds.
    """

    corners: tuple[Corners, Corners]
    exact = False

    @abstractmethod
    def halves(self, role: int, i: int, j: int) -> list[Region]:
        """The parts that a split of an edge of one role's simplex leaves."""

    @abstractmethod
    def nodes(self) -> tuple[Floats, Floats]:
        """Points and weights for integrating over it."""


class TableRegion(Region):
    """A simplex around some rows of a table."""

    def __init__(self, cell: Cell) -> None:
        self._cell, self.corners, self.exact = cell, (cell.corners, cell.corners), cell.exact

    def halves(self, role: int, i: int, j: int) -> list[Region]:
        return [TableRegion(part) for part in self._cell.split(i, j, in_place=False)]

    def nodes(self) -> tuple[Floats, Floats]:
        return self._cell.points[self._cell.members], self._cell.probabilities


class IntervalRegion(Region):
    """A bounded component between two of its quantiles."""

    def __init__(self, block: Marginal, column: int, low: float = 0.0, high: float = 1.0) -> None:
        self._distribution, self._levels = (block, column), (low, high)
        ends, self._points, self._weights = between_quantiles(block, column, low, high)
        self.exact = not ends[1] - ends[0] > FLAT * np.abs(ends).max()
        share = np.full(len(self._points), 0.5) if self.exact else (self._points - ends[0]) / (ends[1] - ends[0])
        multipliers = np.array([1 - share, share]).clip(TINY) * self._weights
        weights = multipliers.sum(axis=1)
        self.corners = (Corners(ends[:, None], weights, (multipliers @ self._points / weights)[:, None]),) * 2

    def halves(self, role: int, i: int, j: int) -> list[Region]:
        (low, high), middle = self._levels, sum(self._levels) / 2
        return [IntervalRegion(*self._distribution, low, middle), IntervalRegion(*self._distribution, middle, high)]

    def nodes(self) -> tuple[Floats, Floats]:
        return self._points[:, None], self._weights


@functools.cache
def _simplex_rule(dimension: int, order: int) -> tuple[Floats, Floats]:
    """Barycentric coordinates and weights for the unit interval, or for a triangle as a folded unit square."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    u, weights = (nodes + 1) / 2, weights / 2
    if dimension == 1:
        return np.column_stack([1 - u, u]), weights
    coordinates = np.stack([np.outer(1 - u, np.ones(order)), np.outer(u, 1 - u), np.outer(u, u)], axis=-1)
    return coordinates.reshape(-1, 3), np.outer(weights * u, weights).ravel()


class NormalRegion(Region):
    """A simplex under a centered normal distribution.

    It may also be the product of two simplices, for the convex and then the concave coordinates.
    """

    def __init__(self, simplices: list[Floats], covariance: Floats) -> None:
        self._simplices, self._covariance = simplices, covariance
        before, change = None, math.inf
        for self._order in (order for order in _ORDERS if order ** len(covariance) <= _MOST_NODES):
            points, weights, multipliers = self._rule(self._order)
            sums = np.hstack(multipliers).T @ (np.insert(points, 0, 1, axis=1) * weights[:, None])
            change, before = math.inf if before is None else float(np.abs(sums - before).max()), sums
            if change < _CONVERGED:
                break
        if change > _ACCEPTABLE:
            raise SolverError("the normal distribution could not be integrated over a cell; choose a smaller radius")
        found, start = [], 0
        for k, vertices in enumerate(simplices):
            own, whole = sums[start + k : start + k + len(vertices)], np.zeros((len(vertices), len(covariance)))
            whole[:, start : start + vertices.shape[1]] = vertices
            found.append(Corners(whole, own[:, 0].clip(TINY), own[:, 1:] / own[:, :1].clip(TINY)))
            start += vertices.shape[1]
        self.corners = found[0], found[-1]

    def _rule(self, order: int) -> tuple[Floats, Floats, list[Floats]]:
        """A rule's points, their weights under the density, and their barycentric coordinates in each simplex."""
        rules = [_simplex_rule(vertices.shape[1], order) for vertices in self._simplices]
        picks = np.indices([len(weights) for _, weights in rules]).reshape(len(rules), -1)
        multipliers = [coordinates[pick] for (coordinates, _), pick in zip(rules, picks, strict=True)]
        points = np.hstack([own @ vertices for own, vertices in zip(multipliers, self._simplices, strict=True)])
        weights = np.exp(-(points @ np.linalg.inv(self._covariance) * points).sum(axis=1) / 2)
        for (_, own), pick, vertices in zip(rules, picks, self._simplices, strict=True):
            weights *= own[pick] * abs(np.linalg.det(vertices[1:] - vertices[0]))
        return points, weights / math.sqrt(np.linalg.det(2 * math.pi * self._covariance)), multipliers

    def halves(self, role: int, i: int, j: int) -> list[Region]:
        which, found = min(role, len(self._simplices) - 1), []
        for replaced in (j, i):
            simplices = [vertices.copy() for vertices in self._simplices]
            simplices[which][replaced] = self._simplices[which][[i, j]].mean(axis=0)
            found.append(NormalRegion(simplices, self._covariance))
        return list(found)

    def nodes(self) -> tuple[Floats, Floats]:
        return self._rule(max(self._order, _FINE_ORDERS.get(len(self._covariance), 0)))[:2]


def cover(dimension: int, radius: float, sides: int) -> list[Floats]:
    """An interval, or the triangles of a regular polygon, around the ball of that radius.

    See Frauendorfer, Kuhn and Schürle (2011, section 5.6.3 and Figure 5.1).
    """
    if dimension == 1:
        return [radius * np.array([[-1.0], [1.0]])]
    angles = math.pi * (2 * np.arange(sides) + 1) / sides
    vertices = radius / math.cos(math.pi / sides) * np.column_stack([np.cos(angles), np.sin(angles)])
    return [vertices[[0, k, k + 1]] for k in range(1, sides - 1)]
