"""A partition of the noise for each history of cells, and the lower and upper scenario trees that it gives."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stochcore._problem.stage_dependence import Tree
from stochcore._types import Floats, Ints
from stochcore.bounds._cell import Corners
from stochcore.bounds._saddle import CONCAVE, CONVEX, Roles
from stochcore.methods._barycentric.cells import Region
from stochcore.methods._barycentric.noise import Noise, NoisePart

MOST_PARTS = 30  # of a stage: each is an axis of an array, and NumPy iterates over at most 32


class Split(NamedTuple):
    """A proposal to split one edge of a cell. A higher score promises to close more of the gap."""

    score: float
    fork: Fork
    part: int
    region: Region
    edge: tuple[int, int, int]  # the role, and two corners


class Fork:
    """How one stage's noise is partitioned after some history of cells.

    `regions` lists the cells of each part. `below` holds the next stage's fork for each combination of cells, and has
    an axis for each part after a first of length 1.
    """

    def __init__(self, parts: list[NoisePart], regions: list[list[Region]], below: Fork | None) -> None:
        self.parts, self.regions = parts, regions
        self.below = np.full([1, *map(len, regions)], below, dtype=object)

    def copy(self) -> Fork:
        """A deep copy, in which no two histories share a fork."""
        twin = Fork(self.parts, [list(own) for own in self.regions], None)
        for place, fork in np.ndenumerate(self.below):
            twin.below[place] = fork and fork.copy()
        return twin

    def split(self, part: int, region: Region, edge: tuple[int, int, int], shared: bool) -> None:
        """Replace a cell by its halves. They share the forks that follow if `shared`, and otherwise get copies."""
        k, halves = self.regions[part].index(region), region.halves(*edge)
        self.regions[part][k : k + 1] = halves
        for _ in halves[1:]:
            slab = self.below.take([k], axis=part + 1)
            for place, fork in () if shared else np.ndenumerate(slab):
                slab[place] = fork and fork.copy()
            self.below = np.insert(self.below, [k], slab, axis=part + 1)

    def corners(self, role: int) -> list[tuple[Corners, Ints]]:
        """For each part, all its cells' corners with weights that sum to 1, and the cell of each."""
        found = []
        for part, regions in zip(self.parts, self.regions, strict=True):
            each = [part.corners(region, role) for region in regions]
            each.append(Corners(part.impossible, np.zeros(len(part.impossible)), part.impossible))
            vertices, weights, centers = map(np.concatenate, zip(*each, strict=True))
            owners = (np.arange(len(each)) % len(regions)).repeat([len(own.weights) for own in each])
            found.append((Corners(vertices, weights / weights.sum(), centers), owners))
        return found

    def widest(self) -> Iterator[Split]:
        """Each cell's longest edge, weighted by the cell's probability.

        This is the rule of Frauendorfer, Kuhn and Schürle (2011, section 5.6.4).
        """
        for k, (part, regions) in enumerate(zip(self.parts, self.regions, strict=True)):
            for region, role in ((r, role) for r in regions for role in (CONVEX, CONCAVE) if not r.exact):
                corners = part.corners(region, role)
                i, j, _ = corners.spreads(part.units)
                scores = np.linalg.norm((corners.vertices[i] - corners.vertices[j]) / part.units, axis=1)
                if len(scores):
                    best = scores.argmax()
                    yield Split(
                        scores[best] * corners.weights.sum(), self, k, region, (role, int(i[best]), int(j[best]))
                    )


def first_forks(noise: Noise) -> Fork:
    """The fork of the first stage, which has no noise, before any split. All histories share the later forks."""
    fork = None
    for parts in reversed(noise.parts):
        fork = Fork(parts, [list(part.roots) for part in parts], fork)
    assert fork is not None
    return fork


def levels(root: Fork, role: int) -> Iterator[Counter[Fork]]:
    """For each stage and one more, how many nodes of a role's tree come before each of its forks."""
    level = Counter({root: 1})
    while None not in level:
        yield level
        level, above = Counter(), level
        for fork, count in above.items():
            ways = np.array(count, dtype=object)
            for _, owners in fork.corners(role):
                ways = np.multiply.outer(ways, np.bincount(owners).astype(object))
            for below, more in zip(fork.below.flat, ways.flat, strict=True):
                level[below] += more
    yield level


def node_count(root: Fork) -> int:
    """The number of nodes in the larger of the two trees."""
    return max(sum(level.total() for level in levels(root, role)) - 1 for role in (CONVEX, CONCAVE))


class Fan(NamedTuple):
    """The children of all nodes that come before one fork: a run of nodes, by parent and then by each part's corner."""

    fork: Fork
    stage: int
    nodes: slice
    corners: list[tuple[Corners, Ints]]


class BoundingTree:
    """The tree that takes one role's copy of the noise from vertices: the upper for the convex role, else the lower."""

    def __init__(self, noise: Noise, roles: Roles, root: Fork, role: int) -> None:
        self.role, self.fans = role, list[Fan]()
        chain, parents, probabilities, values = noise.chain, [], [], []
        linear = np.tile(noise.base @ noise.response, (2, 1, 1))  # each copy's path so far, before the curves
        reached, forks, ends = np.ones(1), [root], np.cumsum([0, *roles.dimensions])
        for t, span in enumerate(chain.spans):
            before: dict[Fork, list[int]] = {}
            for node, fork in enumerate(forks):
                before.setdefault(fork, []).append(node)
            above, conditional, steps, forks = [], [], [], []
            for fork, nodes in before.items():
                corners = fork.corners(role)
                weights, step, following = self._children(fork, corners, span.stop - span.start)
                self.fans.append(Fan(fork, t, slice(len(forks), len(forks) + len(nodes) * len(weights)), corners))
                above.append(np.repeat(nodes, len(weights)))
                conditional.append(np.tile(weights, len(nodes)))
                steps.append(np.tile(step, (1, len(nodes), 1)))
                forks += following * len(nodes)
            parents.append(np.concatenate(above))
            reached = reached[parents[t]] * np.concatenate(conditional)
            linear = linear[:, parents[t]] + np.concatenate(steps, axis=1) @ noise.response[span]
            # A copy that is not used stays at the mean, where the curves are defined.
            bent = np.tile(noise.mean_path, (*linear.shape[:2], 1))
            for own, whole, used in zip(bent, linear, roles.used, strict=True):
                own[:, used] = whole[:, used]
                chain.apply_curves(t, own[:, span])
            probabilities.append(reached)
            values.append(np.ascontiguousarray(roles.join(*bent)[:, ends[t] : ends[t + 1]]))
        self.tree, self.linear = Tree(tuple(parents), tuple(probabilities), tuple(values)), linear[role]

    def _children(
        self, fork: Fork, corners: list[tuple[Corners, Ints]], width: int
    ) -> tuple[Floats, Floats, list[Fork]]:
        """For each child of a node before a fork: its probability, both copies of its noise, and its next fork."""
        sizes = [len(owners) for _, owners in corners]
        picks = np.indices([1, *sizes]).reshape(len(sizes) + 1, -1)
        weights, step = np.ones(math.prod(sizes)), np.zeros((2, math.prod(sizes), width))
        for part, (own, _), pick in zip(fork.parts, corners, picks[1:], strict=True):
            weights *= own.weights[pick]
            for copy in (CONVEX, CONCAVE):
                points = own.vertices if copy == self.role else own.centers
                step[copy] += (points @ part.bases[copy])[pick]
        cells = (picks[0], *(owners[pick] for (_, owners), pick in zip(corners, picks[1:], strict=True)))
        return weights, step, list(fork.below[cells])
