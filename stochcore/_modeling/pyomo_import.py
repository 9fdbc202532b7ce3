"""Problems from Pyomo scenario creators, as written for mpi-sppy."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._modeling.pyomo_nodes import Nodes, check_conditional_probabilities
from stochcore._modeling.pyomo_scenario import Entry, PyomoScenario
from stochcore._problem.draft import Draft
from stochcore._problem.linear import COLUMN_VECTORS, ROW_VECTORS, Kind
from stochcore._problem.problem import Problem
from stochcore._problem.product_distribution import ProductDistribution, Table
from stochcore._problem.program import Program
from stochcore._problem.stage_dependence import Process, StagewiseIndependent, Tree
from stochcore._types import Floats, Ints

_ABSENT = {Kind.ROW_LOWER: -math.inf, Kind.ROW_UPPER: math.inf}  # anything else that a scenario lacks is 0


def from_pyomo(
    scenario_creator: Callable[..., Any],
    scenario_names: Iterable[str],
    *,
    scenario_creator_kwargs: Mapping[str, Any] | None = None,
    name: str = "",
) -> Problem:
    """The problem whose scenarios are the Pyomo models `scenario_creator(name, **scenario_creator_kwargs)`.

    Each model has the `_mpisppy_node_list` that mpi-sppy asks for, with any number of stages, and a
    `_mpisppy_probability` unless they are equally likely. A variable that no node lists is decided in the last stage.
    Variables are matched by name, and the random entries are those that differ between scenarios. Only one model is
    kept at a time.
    """
    _checks.optional("pyomo.environ", "pyomo")
    if not callable(scenario_creator) or isinstance(scenario_names, str) or not isinstance(scenario_names, Iterable):
        raise InputError("from_pyomo takes a function that creates a scenario, and then a list of the scenarios' names")
    names = list(scenario_names)
    if not names or len(set(map(str, names))) != len(names):
        raise InputError("scenario_names must hold at least one name, and none twice")
    comparison, tree = _Comparison(), Nodes()
    for each in names:
        comparison.add(PyomoScenario(str(each), scenario_creator(each, **(scenario_creator_kwargs or {})), tree))
    return Problem(_Import(comparison).program(), name, "max" if comparison.first.maximizes else "min")


class _Comparison:
    """The first scenario's entries, and how each of the others differs from it."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.paths: list[tuple[str, ...]] = []
        self.probabilities: list[float | None] = []
        self.conditionals: list[list[float | None]] = []
        self.columns: dict[Hashable, tuple[str, int, bool]] = {}
        self._changes: dict[Entry, list[tuple[int, float]]] = {}

    def add(self, scenario: PyomoScenario) -> None:
        if not self.names:
            self.first = scenario
        first, both = self.first, f"the scenarios {self.first.name!r} and {scenario.name!r}"
        if scenario.maximizes != first.maximizes:
            raise InputError(f"{both} differ in the objective's sense")
        if len(scenario.path) != len(first.path) or scenario.path[0] != first.path[0]:
            raise InputError(f"{both} differ in their root or their number of stages: {first.path} and {scenario.path}")
        for key, column in scenario.columns.items():
            if self.columns.setdefault(key, column)[2] != column[2]:
                raise InputError(
                    f"{column[0]!r} is an integer in some scenarios only, such as {scenario.name!r} or the first"
                )
        for entry in {**first.entries, **scenario.entries}:
            absent = _ABSENT.get(entry[0], 0.0)
            if (value := scenario.entries.get(entry, absent)) != first.entries.get(entry, absent):
                self._changes.setdefault(entry, []).append((len(self.names), value))
        self.names.append(scenario.name)
        self.paths.append(scenario.path)
        self.probabilities.append(scenario.probability)
        self.conditionals.append(scenario.conditionals)

    def entries(self) -> dict[Entry, float | Floats]:
        """Each entry's value, or its values by scenario if they differ."""
        entries: dict[Entry, float | Floats] = dict(self.first.entries)
        for entry, changes in self._changes.items():
            entries[entry] = values = np.full(
                len(self.names), self.first.entries.get(entry, _ABSENT.get(entry[0], 0.0))
            )
            values[[k for k, _ in changes]] = [value for _, value in changes]
        return entries


class _Import:
    """Turns compared scenarios into a program, in which each entry is random from the stage that reveals it."""

    def __init__(self, comparison: _Comparison) -> None:
        self._names, self._columns = tuple(comparison.names), dict(comparison.columns)
        given = [p for p in comparison.probabilities if p is not None]
        if 0 < len(given) < len(self._names):
            missing = self._names[comparison.probabilities.index(None)]
            raise InputError(f"scenario {missing!r} has no _mpisppy_probability, though others have")
        self._probabilities = _checks.probabilities_of("the scenarios' probabilities", given or None, len(self._names))
        check_conditional_probabilities(comparison.paths, comparison.conditionals, self._probabilities)
        self._stages = len(comparison.first.path) + 1
        self._nodes: list[Ints] = []  # for each stage, each scenario's node
        for stage in range(1, self._stages):
            numbers: dict[Hashable, int] = {}
            self._nodes.append(np.array([numbers.setdefault(path[:stage], len(numbers)) for path in comparison.paths]))
        self._nodes.append(np.arange(len(self._names)))
        self._leaders = [np.unique(nodes, return_index=True)[1] for nodes in self._nodes]  # each node's first scenario

        sign, found = -1.0 if comparison.first.maximizes else 1.0, comparison.entries()
        self._entries = {e: sign * v if e[0] in (Kind.COST, Kind.OFFSET) else v for e, v in found.items()}
        self._postpone_late_entries()
        self._split_open_ranges()

    def _known_in(self, values: float | Floats) -> int:
        """The first stage at whose nodes the scenarios agree on an entry."""
        if isinstance(values, float):
            return 0
        pairs = enumerate(zip(self._leaders, self._nodes, strict=True))
        return next(stage for stage, (leaders, nodes) in pairs if (values[leaders][nodes] == values).all())

    def _postpone_late_entries(self) -> None:
        """A bound or cost that is not known when its variable is decided becomes a row of a later stage."""
        entries, total = self._entries, "cost of earlier variables"
        for (kind, _, key), values in list(entries.items()):
            if kind not in COLUMN_VECTORS or self._known_in(values) <= self._columns[key][1]:
                continue
            if kind == Kind.COST:
                entries[kind, None, key], entries[Kind.MATRIX, total, key] = 0.0, values
                self._columns[total] = (total, self._stages - 1, False)
                entries[Kind.MATRIX, total, total], entries[Kind.COST, None, total] = -1.0, 1.0
                entries[Kind.COLUMN_LOWER, None, total], entries[Kind.COLUMN_UPPER, None, total] = -math.inf, math.inf
                entries[Kind.ROW_LOWER, total, None] = entries[Kind.ROW_UPPER, total, None] = 0.0
            else:
                row, lower = f"bounds of {self._columns[key][0]}", kind == Kind.COLUMN_LOWER
                entries[kind, None, key] = float(np.min(values) if lower else np.max(values))
                entries[Kind.MATRIX, row, key] = 1.0
                entries[Kind.ROW_LOWER if lower else Kind.ROW_UPPER, row, None] = values

    def _split_open_ranges(self) -> None:
        """A row with two sides, one of which some scenario lacks, becomes two rows. Then SMPS can hold it."""
        entries, split = self._entries, set()
        for kind, row, _ in entries:
            if kind == Kind.ROW_UPPER:
                finite = [np.isfinite(entries.get((side, row, None), math.inf)) for side in ROW_VECTORS]
                if all(side.any() for side in finite) and not all(side.all() for side in finite):
                    split.add(row)
        for kind, row, key in [entry for entry in entries if entry[1] in split and entry[0] != Kind.ROW_LOWER]:
            entries[kind, f"{row} (upper side)", key] = entries[kind, row, key]
            if kind == Kind.ROW_UPPER:
                del entries[kind, row, key]

    def program(self) -> Program:
        draft = Draft([f"stage{stage + 1}" for stage in range(self._stages)])
        draft.columns = self._columns
        for (kind, row, key), values in self._entries.items():
            stage = self._known_in(values)
            if row is not None:
                # A row belongs to the latest stage of any of its columns and of any of its data.
                _, so_far = draft.rows.get(row, (row, 0))
                column_stage = 0 if key is None else self._columns[key][1]
                draft.rows[row] = (row, max(so_far, stage, column_stage))
            if isinstance(values, float):
                draft.add(kind, row, key, values)
            else:  # entries that move together, as the two sides of an equation do, share a component
                own = values[self._leaders[stage]]
                draft.components[stage][own.tobytes()] = own
                draft.add(kind, row, key, 1.0, (stage, own.tobytes()))
        return draft.program([len(leaders) for leaders in self._leaders], self._process)

    def _process(self, tables: list[Floats]) -> Process:
        if self._stages == 2:
            table = Table(tables[1], self._probabilities, self._names)
            return StagewiseIndependent((ProductDistribution(), ProductDistribution((table,))))
        parents = [
            np.zeros(1, np.int64),
            *(nodes[leaders] for nodes, leaders in zip(self._nodes, self._leaders[1:], strict=False)),
        ]
        masses = tuple(np.bincount(nodes, self._probabilities).astype(float) for nodes in self._nodes)
        return Tree(tuple(parents), masses, tuple(tables), self._names)
