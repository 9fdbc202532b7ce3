"""The extensive form: one copy of each stage for each node of the scenario tree."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from stochcore._limits import memory_limit
from stochcore._problem.linear import COLUMN_VECTORS, ROW_VECTORS, Kind, LinearProgram, Terms, as_bounds
from stochcore._problem.nested_cvar import with_nested_risk
from stochcore._problem.program import Program, format_count
from stochcore._problem.requirements import ADVICE, Requirements
from stochcore._problem.stage_dependence import Tree
from stochcore._threads import check_deadline
from stochcore._types import Floats, Sparse
from stochcore.risk import MeanCVaR

# Peak bytes for each row or column and for each entry, HiGHS's presolve and simplex included.
# Lower figures would admit larger problems, at the risk of running out of memory in the solver.
_LINE_BYTES, _ENTRY_BYTES = 600, 150
_MOST_INDICES = 2**31  # HiGHS numbers rows, columns and entries with 32-bit integers
_PLAIN_NEEDS = Requirements(finite=True, risk=(MeanCVaR,))  # what `extensive_form` itself can write


def extensive_obstacle(program: Program, needs: Requirements = _PLAIN_NEEDS) -> str | None:
    """Why the extensive form cannot be built, or None if it can."""
    if obstacle := needs.obstacle(program):
        return obstacle
    rows, columns, entries = extensive_size(program)
    needed = (rows + columns + int(program.scenarios)) * _LINE_BYTES + entries * _ENTRY_BYTES
    if needed <= memory_limit() and max(rows + columns, entries) < _MOST_INDICES:
        return None
    return (
        f"the extensive form of {format_count(program.scenarios)} scenarios is too large: its {format_count(rows)} "
        f"rows and {format_count(columns)} columns need about {format_count(needed // 10**9)} GB of memory, and "
        f"there are {memory_limit() / 1e9:.1f}; {ADVICE}"
    )


def extensive_size(program: Program) -> tuple[int, int, int]:
    """The rows, columns and entries of a finite program's extensive form, without building it."""
    entries = np.diff(program.core.matrix.indptr[program.row_starts])
    entries += np.bincount(program.term_stages[program.terms.kind == Kind.MATRIX], minlength=program.stages)
    rows, columns, nonzeros = (
        sum(int(nodes) * int(count) for nodes, count in zip(program.process.nodes, counts, strict=True))
        for counts in (np.diff(program.row_starts), np.diff(program.column_starts), entries)
    )
    return rows, columns, nonzeros


def extensive_form(program: Program) -> LinearProgram:
    """The deterministic equivalent of a finite program.

    Rows and columns go by stage and then by node, so the first stage's come first. Those for risk come last.
    """
    tree = program.process.tree()
    copies = [_Copies(program, stage, tree) for stage in range(program.stages)]
    vectors = {
        name: np.concatenate([stage.vector(kind, name) for stage in copies])
        for kind, name in (COLUMN_VECTORS | ROW_VECTORS).items()
    }
    lp = LinearProgram(
        matrix=sparse.vstack([stage.matrix() for stage in copies], format="csr"),
        integer=np.concatenate([np.tile(program.core.integer[stage.columns], stage.nodes) for stage in copies]),
        offset=program.core.offset,
        **vectors,
    )
    if program.risk:
        return with_nested_risk(program, tree, lp, copies[-1].offsets())
    probabilities = np.concatenate(
        [p.repeat(n) for p, n in zip(tree.probabilities, np.diff(program.column_starts), strict=True)]
    )
    return replace(
        lp, cost=lp.cost * probabilities, offset=lp.offset + float(tree.probabilities[-1] @ copies[-1].offsets())
    )


class _Copies:
    """One stage's data at all of its nodes."""

    def __init__(self, program: Program, stage: int, tree: Tree) -> None:
        self._program, self._tree, self._stage = program, tree, stage
        self.rows, self.columns = program.rows_of(stage), program.columns_of(stage)
        self.nodes = len(tree.parents[stage])
        self._terms = program.terms[program.term_stages == stage]
        self._ancestors = np.array(tree.ancestors(stage, np.arange(self.nodes))).T  # nodes by stages

    def _amounts(self, terms: Terms) -> Floats:
        """What each term adds at each node."""
        starts = np.cumsum([0, *self._tree.dimensions])
        revealed = np.searchsorted(starts, terms.component, side="right") - 1
        values = np.empty((self.nodes, len(terms)))
        for stage in np.unique(revealed):
            chosen = revealed == stage
            at_ancestors = self._tree.values[stage][:, terms.component[chosen] - starts[stage]]
            values[:, chosen] = at_ancestors[self._ancestors[:, stage]]
        return values * terms.weight

    def vector(self, kind: Kind, name: str) -> Floats:
        """The costs or bounds of one kind, node after node. `name` is their field in a `LinearProgram`."""
        check_deadline()
        terms = self._terms.of_kind(kind)
        span, index = (self.rows, terms.row) if kind in ROW_VECTORS else (self.columns, terms.column)
        values = np.repeat(getattr(self._program.core, name)[None, span], self.nodes, axis=0)
        np.add.at(values.T, index - span.start, self._amounts(terms).T)
        return values.ravel() if kind == Kind.COST else as_bounds(values.ravel())

    def offsets(self) -> Floats:
        """The random constant of the objective at each node."""
        return self._amounts(self._terms.of_kind(Kind.OFFSET)).sum(axis=1)

    def matrix(self) -> Sparse:
        """The stage's rows at all of its nodes, over all columns of the extensive form."""
        check_deadline()
        program, terms = self._program, self._terms.of_kind(Kind.MATRIX)
        known, height = program.core.matrix[self.rows].tocoo(), self.rows.stop - self.rows.start
        rows, columns = np.append(known.row, terms.row - self.rows.start), np.append(known.col, terms.column)
        values = np.hstack([np.tile(known.data, (self.nodes, 1)), self._amounts(terms)])

        # An entry in a column of stage s goes to that column's copy at the node's ancestor in stage s.
        widths = np.diff(program.column_starts)
        firsts = np.cumsum([0, *(widths * self._tree.nodes)])
        owner = np.searchsorted(program.column_starts, columns, side="right") - 1
        places = self._ancestors[:, owner] * widths[owner] + (firsts[owner] + columns - program.column_starts[owner])
        check_deadline()
        copies = np.arange(self.nodes)[:, None] * height + rows
        matrix = sparse.csr_array(
            (values.ravel(), (copies.ravel(), places.ravel())), shape=(self.nodes * height, firsts[-1])
        )
        matrix.eliminate_zeros()
        return matrix
