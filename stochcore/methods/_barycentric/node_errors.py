"""Each node's error: how much the cost bends along the edges of the cells that follow it.

Refining only where this is large follows a suggestion of Frauendorfer, Kuhn and Schürle (2011, section 5.7).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from stochcore._policy.policy import Policy, contents_of
from stochcore._policy.rules import Decider
from stochcore._policy.valuation import follow
from stochcore._types import Floats
from stochcore.bounds._saddle import Roles, slopes
from stochcore.methods._barycentric.noise import Noise
from stochcore.methods._barycentric.trees import BoundingTree, Split

# A curve's slope is a difference over this share of the way to the mean argument. A longer step has less round-off and
# more bias, and either only affects which cell is split.
_DIFFERENCE_STEP = 1e-6


def node_errors(noise: Noise, roles: Roles, bounding: BoundingTree, policy: Policy, threads: int) -> Iterator[Split]:
    """The edge of each cell along which the slope of the cost changes most, weighted by its probability.

    `policy` is the other tree's. A tree's own decisions put the cost's kinks on its vertices, where no cell sees them.
    """
    tree, role = bounding.tree, bounding.role
    visited = tree.ancestors(len(tree.parents) - 1, np.arange(len(tree.parents[-1])))
    gradients = _gradients(noise, roles, bounding, policy, threads)
    by_node = [
        np.zeros((len(parents), width)) for parents, width in zip(tree.parents, noise.chain.dimensions, strict=True)
    ]
    for sums, nodes, span in zip(by_node, visited, noise.chain.spans, strict=True):
        np.add.at(sums, nodes, tree.probabilities[-1][:, None] * gradients[:, span])
    for fork, stage, children, corners in bounding.fans:
        sums = by_node[stage][children]
        for k, (part, (own, owners)) in enumerate(zip(fork.parts, corners, strict=True)):
            sums = sums.reshape(-1, *(len(each) for _, each in corners), sums.shape[-1])
            pulls = sums.sum(axis=tuple(axis for axis in range(sums.ndim - 1) if axis != k + 1)) @ part.bases[role].T
            for cell, region in enumerate(fork.regions[k]) if part.uses(role) else ():
                if not region.exact:
                    i, j, _ = region.corners[role].spreads(part.units)
                    a, b = (owners[: len(owners) - len(part.impossible)].searchsorted(cell) + end for end in (i, j))
                    turns = pulls[a] * own.weights[b, None] - pulls[b] * own.weights[a, None]
                    bends = np.abs((turns * (own.vertices[a] - own.vertices[b])).sum(axis=1))
                    scores = bends / (own.weights[a] + own.weights[b])
                    best = scores.argmax()
                    yield Split(float(scores[best]), fork, k, region, (role, int(i[best]), int(j[best])))


def _gradients(noise: Noise, roles: Roles, bounding: BoundingTree, policy: Policy, threads: int) -> Floats:
    """For each path of the tree, the slope of its cost in the role's copy of the noise."""
    graph, rules = contents_of(policy).graph, contents_of(policy).rules
    program, chain = graph.program, graph.chain
    paths = bounding.tree.outcomes(0, len(bounding.linear))[0]
    visited = np.zeros((len(paths), program.stages), np.int64)
    for t, span in enumerate(chain.spans[1:], 1):
        visited[:, t] = chain.nearest(t, visited[:, t - 1], paths[:, span])
    joined, used = np.zeros(paths.shape), roles.used[bounding.role]
    for step in follow(Decider(graph, rules, threads), paths, visited, whole=True):
        stage, solved = program.stage(step.stage), np.isfinite(step.found.costs)[:, None]
        y, duals = step.found.x[:, : stage.lp.columns], step.found.duals[:, : stage.lp.rows]
        joined[step.rows] += np.where(solved, slopes(stage, paths[step.rows], y[:, :0], y, duals), 0)
    gradients = np.zeros(bounding.linear.shape)
    gradients[:, used] = joined[:, roles.places[bounding.role, used]]
    for curve in noise.chain.curves:
        arguments = bounding.linear[:, curve.components]
        inward = _DIFFERENCE_STEP * (arguments.mean(axis=0) - arguments)  # where the function is known to be defined
        rise = curve(arguments + inward) - curve(arguments)
        gradients[:, curve.components] *= np.divide(rise, inward, out=np.zeros(rise.shape), where=inward != 0)
    return gradients @ noise.response.T
