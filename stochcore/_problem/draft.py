"""A program put together entry by entry, for importers that know rows and columns by keys of their own."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from stochcore._problem.linear import COLUMN_VECTORS, HUGE, ROW_VECTORS, Kind, LinearProgram, Terms
from stochcore._problem.names import Group, Names
from stochcore._problem.program import Program
from stochcore._problem.stage_dependence import Process
from stochcore._types import Floats


class Draft:
    """The rows, columns and entries so far. A row's side that nothing sets is open, and any other entry starts at 0."""

    def __init__(self, stage_names: Sequence[str]) -> None:
        self._stage_names = tuple(stage_names)
        self.columns: dict[Hashable, tuple[str, int, bool]] = {}  # the name, the stage, and whether it is an integer
        self.rows: dict[Hashable, tuple[str, int]] = {}  # the name and the stage
        self.components: list[dict[Hashable, Floats]] = [{} for _ in stage_names]  # by stage: the values at its nodes
        self._entries: list[tuple[Kind, Hashable, Hashable, tuple[int, Hashable] | None, float]] = []

    def add(
        self, kind: Kind, row: Hashable, column: Hashable, weight: float, component: tuple[int, Hashable] | None = None
    ) -> None:
        """Add a number to an entry, or that times a component, given by its stage and its key there."""
        if component is not None:
            weight = min(max(weight, -HUGE), HUGE)
        self._entries.append((kind, row, column, component, weight))

    def program(self, nodes: Sequence[int], process: Callable[[list[Floats]], Process]) -> Program:
        """The finished program, given each stage's number of nodes.

        `process` makes its process from each stage's table of nodes by components.
        """
        rows, columns = (
            {key: k for k, key in enumerate(sorted(found, key=lambda key: found[key][1]))}
            for found in (self.rows, self.columns)
        )
        components = {key: k for k, key in enumerate((t, key) for t, own in enumerate(self.components) for key in own)}
        terms = Terms.of(
            [
                (
                    kind,
                    rows.get(row, -1),
                    columns.get(column, -1),
                    -1 if component is None else components[component],
                    weight,
                )
                for kind, row, column, component, weight in self._entries
            ]
        )
        vectors: dict[str, Any] = {name: np.zeros(len(columns)) for name in COLUMN_VECTORS.values()}
        for (kind, name), none in zip(ROW_VECTORS.items(), (-np.inf, np.inf), strict=True):
            vectors[name] = np.full(len(rows), none)
            vectors[name][terms.of_kind(kind).row] = 0
        integer = np.array([self.columns[key][2] for key in columns], dtype=bool)
        empty = LinearProgram(matrix=sparse.csr_array((len(rows), len(columns))), integer=integer, **vectors)
        tables = [
            np.reshape(list(own.values()), (len(own), count)).T.clip(-HUGE, HUGE).astype(float, order="C")
            for own, count in zip(self.components, nodes, strict=True)
        ]
        about = [[self.columns[key][:2] for key in columns], [self.rows[key] for key in rows]]
        starts = [np.searchsorted([t for _, t in part], np.arange(len(nodes) + 1)) for part in about]
        names = [Names(Group(name, (), self._stage_names[t]) for name, t in part) for part in about]
        core = empty.realized(terms[terms.component < 0], np.ones(1))
        random = terms[(terms.component >= 0) & (terms.weight != 0)]
        return Program(core, random, process(tables), starts[0], starts[1], names[0], names[1], self._stage_names)
