"""Each stage's noise as independent parts, with one copy for the costs and one for all other entries.

The two copies make the process block-diagonal, as in Frauendorfer, Kuhn and Schürle (2011, Definition 5.3.2).
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stochcore._problem.distributions import unwrapped
from stochcore._problem.linear import Kind
from stochcore._problem.product_distribution import Block, Marginal, ProductDistribution, Table
from stochcore._problem.program import Program
from stochcore._problem.stage_dependence import Chain, StagewiseIndependent, Tree
from stochcore._types import Floats
from stochcore.bounds._cell import Cell, Corners
from stochcore.bounds._round_off import LEAST_UNIT
from stochcore.bounds._saddle import CONCAVE, CONVEX
from stochcore.bounds._support import unbounded
from stochcore.methods._barycentric.cells import IntervalRegion, NormalRegion, Region, TableRegion, cover

_MOST_COMPONENTS = 2000  # the response of a path to the noise is a dense matrix, whose memory is the square of this

# From this correlation on, a convex and a concave coordinate share one simplex. On a product of two simplices, their
# density would be a ridge that is hard to integrate.
_CLOSE = 0.8
_NEGLIGIBLE = 1e-10  # a correlation or singular value of unit vectors that counts as 0; less keeps axes of round-off


def chain_of(program: Program) -> Chain:
    """The program's process as a chain. The scenarios of a two-stage tree count as one table."""
    listed = isinstance(program.process, Tree) and program.stages == 2
    return Chain.of(StagewiseIndependent((ProductDistribution(), program.distribution)) if listed else program.process)


def is_normal(block: Block) -> bool:
    """Whether a block is normal, in either of SciPy's two interfaces."""
    if not isinstance(block, Marginal):
        return False
    distribution = block.distribution
    frozen_name = getattr(getattr(distribution, "dist", None), "name", "")
    class_name = type(unwrapped(distribution)).__name__
    return frozen_name == "norm" or class_name in ("Normal", "StandardNormal")


def noise_obstacle(program: Program) -> str | None:
    chain = chain_of(program)
    if any(len(states) > 1 for states in chain.states):
        return "it needs independent or autoregressive data, and the problem has a tree or a Markov chain"
    if sum(chain.dimensions) > _MOST_COMPONENTS:
        return f"it takes at most {_MOST_COMPONENTS:,} random values in all"
    reasons = (unbounded(block) for block in chain.noise.joint.blocks if not is_normal(block))
    return next((f"it can truncate only a normal distribution, and {reason}" for reason in reasons if reason), None)


@dataclass(frozen=True, eq=False)
class NoisePart:
    """An independent part of one stage's noise.

    A point c in its coordinates adds `c @ bases[role]` to that role's copy of the noise. `roots` are the cells that
    cover it at first, and edges are measured in `units`.
    """

    bases: tuple[Floats, Floats]
    roots: list[Region]
    units: Floats
    impossible: Floats  # points of probability zero, which have to be met

    def uses(self, role: int) -> bool:
        return bool(self.bases[role].any())

    def corners(self, region: Region, role: int) -> Corners:
        return region.corners[role] if self.uses(role) or region.exact else region.corners[role].collapsed()


class Noise:
    """The independent parts of every stage's noise, and how a path follows from them.

    Before the curves are applied, a path is `(base + noise) @ response`. `kept` is the probability of the paths that
    the truncation of normal distributions keeps.
    """

    def __init__(self, program: Program, radius: float, sides: int) -> None:
        self.chain = chain = chain_of(program)
        self._radius, self._sides, self.kept = radius, sides, 1.0
        self.response = chain.with_lags(np.eye(sum(chain.dimensions)))
        self.base = chain.noise.mean() + np.concatenate([states[0] for states in chain.states])
        self.mean_path = self.base @ self.response
        self._effects = [self._effect(program, role) for role in (CONVEX, CONCAVE)]
        self.parts = [
            self._parts(distribution, span)
            for distribution, span in zip(chain.noise.distributions, chain.spans, strict=True)
        ]

    def _effect(self, program: Program, role: int) -> Floats:
        """A row for each linear function of the noise that a role's entries depend on."""
        terms = program.terms[(program.terms.kind == Kind.COST) == (role == CONCAVE)]
        curved = np.isin(terms.component, np.concatenate([[], *(curve.components for curve in self.chain.curves)]))
        keys = np.column_stack([terms.kind, terms.row, terms.column, np.where(curved, terms.component, -1)])
        entry = np.unique(keys, axis=0, return_inverse=True)[1]
        matrix = sparse.csr_array((terms.weight, (entry, terms.component)), (entry.max(initial=-1) + 1, len(self.base)))
        return matrix @ self.response.T

    def _parts(self, distribution: ProductDistribution, span: slice) -> list[NoisePart]:
        """The parts of one stage's noise that the program depends on. Their means are taken out of `base`."""
        identity, effects = np.eye(distribution.dimension), [effect[:, span] for effect in self._effects]
        parts, normals, base = [], [np.empty((0, distribution.dimension))], self.base[span]

        def add(rows: slice, root: Region, impossible: Floats) -> None:
            convex, concave = (identity[rows] * effect[:, rows].any() for effect in effects)
            if (convex.any() or concave.any()) and (len(root.corners[0].weights) > 1 or len(impossible)):
                base[rows] -= root.corners[0].mean
                points, weights = root.nodes()
                units = np.sqrt(weights @ (points - root.corners[0].mean) ** 2) + LEAST_UNIT
                parts.append(NoisePart((convex, concave), [root], units, impossible))

        for start, block in zip(distribution.positions, distribution.blocks, strict=False):
            rows = slice(start, start + block.dimension)
            if isinstance(block, Table):
                root = TableRegion(Cell.around(block.values, block.probabilities))
                add(rows, root, block.values[block.probabilities == 0])
                continue
            assert isinstance(block, Marginal)
            if is_normal(block):
                normals.append(
                    identity[rows] * np.sqrt(np.broadcast_to(block.distribution.var(), block.shape).reshape(-1, 1))
                )
            for k in () if is_normal(block) else range(block.dimension):
                add(slice(start + k, start + k + 1), IntervalRegion(block, k), np.empty((0, 1)))
        return parts + self._normal_parts(np.vstack(normals), effects)

    def _normal_parts(self, root: Floats, effects: list[Floats]) -> list[NoisePart]:
        """Split a stage's normal noise into independent parts, with at most two coordinates for each role.

        Each role sees a subspace of the standard normals. In canonical coordinates, the two subspaces are correlated
        only in pairs.
        """
        convex, concave = (_row_space(effect @ root.T) for effect in effects)
        left, correlations, right = np.linalg.svd(convex @ concave.T)
        convex, concave, close = left.T @ convex, right @ concave, int((correlations >= _CLOSE).sum())
        shared = _row_space(np.vstack([convex[:close], concave[:close]]))
        convex, concave = convex[close:], concave[close:]
        groups = [([shared[k : k + 2]], (True, True)) for k in range(0, len(shared), 2)]
        for k in range(0, max(len(convex), len(concave)), 2):
            pair = [convex[k : k + 2], concave[k : k + 2]]
            if np.abs(pair[0] @ pair[1].T).max(initial=0) > _NEGLIGIBLE:
                groups.append((pair, (True, True)))
            else:
                groups += [([axes], (role == CONVEX, role == CONCAVE)) for role, axes in enumerate(pair) if len(axes)]
        parts = []
        for factors, used in groups:
            axes, owner = np.vstack(factors), np.arange(len(factors)).repeat([len(factor) for factor in factors])
            covers = itertools.product(*(cover(len(factor), self._radius, self._sides) for factor in factors))
            roots: list[Region] = [NormalRegion(list(simplices), axes @ axes.T) for simplices in covers]
            self.kept *= sum(float(region.corners[0].weights.sum()) for region in roots)
            bases = [axes @ root * (used[role] & (owner == min(role, len(factors) - 1)))[:, None] for role in (0, 1)]
            parts.append(NoisePart((bases[0], bases[1]), roots, np.ones(len(axes)), np.empty((0, len(axes)))))
        return parts


def _row_space(rows: Floats) -> Floats:
    """An orthonormal basis of the span of some rows."""
    rows = rows[rows.any(axis=1)]
    _, sizes, axes = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True), full_matrices=False)
    return axes[sizes > _NEGLIGIBLE]
