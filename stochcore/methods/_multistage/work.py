"""How much work a pass over a policy graph takes.

Work is counted as the programs solved times their size. No clock is read, so the choices that rest on it are the same
on every machine.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stochcore._recourse.policy_graph import PolicyGraph

SMALL_TREE = 2 * 10**7
"""The largest tree, in nodes times their size, that SDDP evaluates exactly. Beyond it, simulation is far cheaper."""

_COLD_START = 3  # how many warm solves one decision of a policy is worth, since it starts from a fixed basis


class Workload(NamedTuple):
    """The work of the steps that training and evaluation are made of."""

    backward_pass: float  # all children of each node on one path
    path: float  # the policy's decisions along one path
    edges: float  # one decision for each edge of the graph
    tree: float  # one decision for each node of the scenario tree

    @classmethod
    def of(cls, graph: PolicyGraph) -> Workload:
        sizes = graph.sizes
        tree_size = sum(nodes * size for nodes, size in zip(graph.chain.nodes, sizes, strict=True))
        return cls(
            backward_pass=float(np.dot(graph.branching, sizes)),
            path=_COLD_START * sum(sizes),
            edges=_COLD_START * float(np.dot(graph.arrivals, sizes)),
            tree=_COLD_START * tree_size,
        )

    @property
    def has_small_tree(self) -> bool:
        return self.tree <= _COLD_START * SMALL_TREE
