"""A bounded distribution as independent pieces. Formula numbers are those of Edirisinghe (2011)."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochcore._errors import NotApplicableError
from stochcore._problem.product_distribution import Block, Marginal, ProductDistribution, Table
from stochcore._problem.program import format_count
from stochcore._types import Floats, Ints, Sparse
from stochcore.bounds._cell import Corners
from stochcore.bounds._enclosing_simplex import Simplex, enclosing
from stochcore.bounds._round_off import NEGLIGIBLE_WEIGHT

MOST_CORNERS = 100_000  # each takes a value of the function or an LP, so more would take minutes
MOST_DEGREE = 17  # of the polynomials whose means are exact; each two more need another point in every component
_MOST_LISTED = 10**7  # numbers in a list of all outcomes; more would fill the memory
_BOX_NUMBERS = 2**20  # multipliers of a box's corners that are held at a time; more need more memory and fewer calls

# The quadrature rule has even panels, and at each end panels that halve in width. More panels and nodes follow a
# steeper quantile function, and each node costs one call of it.
_EVEN_PANELS, _PANEL_NODES = 256, 6
_END_PANEL_EXPONENTS = np.arange(-45, -8)

# A distribution is refused if the rule misses its mean by this share of its range. More would take rougher ones, and
# put that error into the bounds.
_QUADRATURE_ERROR = 1e-8


def require_few(corners: int | float, what: str) -> None:
    if corners > MOST_CORNERS:
        raise NotApplicableError(f"{what} needs {format_count(corners)} corners, and the most is {MOST_CORNERS:,}")


def unbounded(block: Block) -> str | None:
    """Why a block has no bounded support to work with."""
    if isinstance(block, Table) or (isinstance(block, Marginal) and np.isfinite(block.distribution.support()).all()):
        return None
    subject = f"the distribution of {block.name!r}" if block.name else "a distribution"
    return f"{subject} is not known to be bounded; truncate it, or take a sample of it"


@functools.cache
def _unit_rule() -> tuple[Floats, Floats]:
    """Gauss's rule on panels that shrink toward both ends, where a quantile function may be steep."""
    ends = 2.0**_END_PANEL_EXPONENTS
    edges = np.concatenate([[0], ends, np.linspace(0, 1, _EVEN_PANELS + 1)[1:-1], 1 - ends[::-1], [1]])
    nodes, weights = np.polynomial.legendre.leggauss(_PANEL_NODES)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def between_quantiles(block: Marginal, column: int, low: float, high: float) -> tuple[Floats, Floats, Floats]:
    """One bounded component between two levels: the ends, and the points and weights of a quadrature rule."""
    nodes, weights = _unit_rule()
    levels = np.concatenate([[low, high], low + (high - low) * nodes])
    values = block.invert(levels[:, None].repeat(block.dimension, axis=1))[:, column]
    allowed = _QUADRATURE_ERROR * (values[1] - values[0])
    if high - low == 1 and not abs(weights @ values[2:] - block.mean()[column]) <= allowed:
        raise NotApplicableError(
            f"the distribution {block.name!r} is too irregular to be integrated; take a sample of it"
        )
    return values[:2], values[2:], (high - low) * weights


def _gauss_rule(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """A few points with the same moments, from the Lanczos process (Golub and Welsch 1969)."""
    center, basis = weights @ points, [np.sqrt(weights)]
    for _ in range(MOST_DEGREE // 2):
        vector = (points - center) * basis[-1]
        for _ in range(2):
            vector -= np.transpose(basis) @ (basis @ vector)
        basis.append(vector / np.linalg.norm(vector))
    nodes, vectors = np.linalg.eigh((basis * (points - center)) @ np.transpose(basis))
    return center + nodes, vectors[0] ** 2


class Piece(NamedTuple):
    """Some components that are independent of all others.

    `points` and `weights` have their moments, and the convex hull of the rows of `hull` is that of their support.
    """

    components: Ints
    points: Floats
    weights: Floats
    hull: Floats


def _product(pieces: Sequence[Piece], part: str, dimension: int) -> tuple[Floats, Floats]:
    """Every combination of the pieces' "points" or "hull", and for the former their weights."""
    sizes = [len(getattr(piece, part)) for piece in pieces]
    if math.prod(sizes) * dimension > _MOST_LISTED and len(pieces) > 1:
        raise NotApplicableError(f"this bound lists {format_count(math.prod(sizes))} outcomes; take a sample first")
    rows, weights = np.zeros((1, dimension)), np.ones(1)
    for piece, size in zip(pieces, sizes, strict=True):
        rows = rows.repeat(size, axis=0)
        rows[:, piece.components] = np.tile(getattr(piece, part), (len(rows) // size, 1))
        weights = np.outer(weights, piece.weights).ravel() if part == "points" else weights
    return rows, weights


def _is_identity(offset: Floats, matrix: Sparse) -> bool:
    size = len(offset)
    return not offset.any() and matrix.shape[1] == size and not (matrix - sparse.eye_array(size)).count_nonzero()


class Support:
    """The support and the first two moments of `offset + matrix @ z`, where z has the given distribution."""

    def __init__(self, distribution: ProductDistribution, offset: Floats | None = None, matrix: Sparse = None) -> None:
        pieces = []
        for start, block in zip(distribution.positions, distribution.blocks, strict=False):
            if reason := unbounded(block):
                raise NotApplicableError(f"this bound needs a bounded distribution, and {reason}")
            if isinstance(block, Table):
                pieces.append(
                    Piece(start + np.arange(block.dimension), block.values, block.probabilities, block.values)
                )
            for k in range(block.dimension) if isinstance(block, Marginal) else ():
                ends, points, weights = between_quantiles(block, k, 0, 1)  # type: ignore[arg-type]
                points, weights = _gauss_rule(points, weights)
                pieces.append(Piece(np.array([start + k]), points[:, None], weights, ends[:, None]))
        self.dimension = distribution.dimension if offset is None else len(offset)
        if offset is not None and not _is_identity(offset, matrix):  # the map mixes the pieces into one
            points, weights = _product(pieces, "points", distribution.dimension)
            hull, _ = _product(pieces, "hull", distribution.dimension)
            pieces = [Piece(np.arange(len(offset)), offset + points @ matrix.T, weights, offset + hull @ matrix.T)]
        self._pieces = pieces
        self.mean = np.zeros(self.dimension)
        # The shape is like the covariance, but weighs all points of the hull alike. It orients the enclosing simplex.
        self.covariance, self._shape = np.zeros((2, self.dimension, self.dimension))
        for components, points, weights, hull in pieces:
            self.mean[components] = mean = points[0] + weights @ (points - points[0])
            self.covariance[np.ix_(components, components)] = (points - mean).T * weights @ (points - mean)
            self._shape[np.ix_(components, components)] = (hull - mean).T @ (hull - mean) / len(hull)

    def lowest(self, rows: Floats, components: Ints) -> Floats:
        """Each row's least product with an outcome less the mean, in some components."""
        whole, least = np.zeros((len(rows), self.dimension)), np.zeros(len(rows))
        whole[:, components] = rows
        for piece in self._pieces:
            least += (whole[:, piece.components] @ (piece.hull - self.mean[piece.components]).T).min(axis=1)
        return least

    def simplex(self, components: Ints) -> Simplex:
        shape = self._shape[np.ix_(components, components)]
        return enclosing(self.mean[components], shape, lambda rows: self.lowest(rows, components))

    def box(self, components: Ints) -> Floats:
        """The low ends, and the high ends."""
        ends = np.empty((2, self.dimension))
        for piece in self._pieces:
            ends[:, piece.components] = piece.hull.min(axis=0), piece.hull.max(axis=0)
        return ends[:, components]

    def listed(self) -> tuple[Floats, Floats]:
        """Every combination of the pieces' points, and its weight."""
        return _product(self._pieces, "points", self.dimension)

    def embedded(self, components: Ints, rows: Floats) -> Floats:
        """Outcomes that are at the mean but for some components."""
        whole = np.tile(self.mean, (len(rows), 1))
        whole[:, components] = rows
        return whole

    def simplex_corners(self, components: Ints, simplex: Simplex) -> Corners:
        """The corners of a simplex (6.28, 6.31, 6.46). Its multipliers are linear, so they need only two moments."""
        weights = (simplex.slopes @ (self.mean[components] - simplex.center) + simplex.at_center).clip(0)
        shifts = (
            simplex.slopes
            @ self.covariance[components]
            / np.where(weights > NEGLIGIBLE_WEIGHT, weights, np.inf)[:, None]
        )
        return Corners(self.embedded(components, simplex.vertices), weights, self.mean + shifts)

    def box_corners(self, components: Ints) -> Corners:
        """The corners of the box (6.34, 6.35). A multiplier is a product over the axes, so it needs joint moments."""
        low, high = self.box(np.arange(self.dimension))
        components = components[high[components] > low[components]]
        require_few(2 ** len(components), f"a box of {len(components)} random values")
        vertices, centers = [], []
        for piece in self._pieces:
            own = np.flatnonzero(np.isin(piece.components, components))
            axes, sums = piece.components[own], np.zeros((2 ** len(own), len(piece.components) + 1))
            size = _BOX_NUMBERS // len(sums)
            for start in range(0, len(piece.points), size):
                span = slice(start, start + size)
                multipliers = piece.weights[span, None]
                for share in ((piece.points[span, own] - low[axes]) / (high - low)[axes]).T[::-1, :, None]:
                    multipliers = np.hstack([multipliers * (1 - share), multipliers * share])
                sums += multipliers.T @ np.insert(piece.points[span], 0, 1, axis=1)
            corners, weights = np.tile(self.mean[piece.components], (len(sums), 1)), sums[:, 0]
            is_high = np.arange(len(sums))[:, None] >> np.arange(len(own))[::-1] & 1  # the bits of a corner's number
            corners[:, own] = np.where(is_high, high[axes], low[axes])
            means = np.divide(sums[:, 1:], weights[:, None], out=corners.copy(), where=weights[:, None] > 0)
            vertices.append(piece._replace(points=corners, weights=weights))
            centers.append(piece._replace(points=means, weights=weights))
        return Corners(*_product(vertices, "points", self.dimension), _product(centers, "points", self.dimension)[0])
