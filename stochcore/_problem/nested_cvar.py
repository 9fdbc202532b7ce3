"""Nested mean-CVaR written into an extensive form."""

from typing import cast

import numpy as np
from scipy import sparse

from stochcore._problem.linear import LinearProgram
from stochcore._problem.magnitudes import typical
from stochcore._problem.program import Program
from stochcore._problem.stage_dependence import Tree
from stochcore._types import Floats, Sparse
from stochcore.risk import MeanCVaR


def with_nested_risk(program: Program, tree: Tree, lp: LinearProgram, offsets: Floats) -> LinearProgram:
    """Each node gets its value v, a threshold u for its children, and its own excess s over its parent's threshold:

        v = cost + weight * u + the children's mean of ((1 - weight) * v + weight / tail * s),  s >= v - u of the parent

    This is (4.17) in Shapiro (2011). The objective is the root's v, and `offsets` holds the constant of each leaf.
    """
    counts = [len(parents) for parents in tree.parents]
    firsts, total, unit = np.cumsum([0, *counts]), sum(counts), typical(lp.cost)
    measures = [cast(MeanCVaR | None, program.measure(t)) for t in range(program.stages + 1)]
    weight, tail = np.array([(m.weight, m.tail) if m else (0.0, 1.0) for m in measures]).T
    stage, later = np.arange(program.stages).repeat(counts), np.arange(1, total)
    parent = np.concatenate([firsts[t - 1] + tree.parents[t] for t in range(1, program.stages)])
    conditional = np.concatenate([tree.conditional(t) for t in range(1, program.stages)])

    def to_parent(values: Floats) -> Sparse:
        return sparse.csr_array((values, (parent, later)), shape=(total, total))

    owner = np.arange(total).repeat(np.diff(program.column_starts)[stage])  # the node of each column
    identity = sparse.eye_array(total, format="csr")
    costs = sparse.csr_array((lp.cost / unit, (owner, np.arange(lp.columns))), shape=(total, lp.columns))
    values = to_parent(conditional * (1 - weight[stage[1:]])) - identity
    excesses = to_parent(conditional * (weight / tail)[stage[1:]])
    # The columns are those of `lp`, v, u and s. The rows are those of `lp`, the equations for v, and the limits on s.
    blocks = [
        [lp.matrix, None, None, None],
        [costs, values, sparse.diags_array(weight[stage + 1]), excesses],
        [None, -identity[1:], to_parent(np.ones(total - 1)).T[1:], identity[1:]],
    ]
    matrix = sparse.block_array(blocks, format="csr")
    constants = np.append(np.zeros(total - len(offsets)), -offsets / unit)
    matrix.eliminate_zeros()
    cost = np.zeros(lp.columns + 3 * total)
    cost[lp.columns] = unit
    return LinearProgram(
        cost,
        matrix,
        np.concatenate([lp.column_lower, np.full(2 * total, -np.inf), np.zeros(total)]),
        np.append(lp.column_upper, np.full(3 * total, np.inf)),
        np.concatenate([lp.row_lower, constants, np.zeros(total - 1)]),
        np.concatenate([lp.row_upper, constants, np.full(total - 1, np.inf)]),
        np.append(lp.integer, np.zeros(3 * total, dtype=bool)),
        lp.offset,
    )
