"""A multistage program as a sequence of stages, each of which needs only the state that the one before hands on.

The state is every earlier column that is still to be used. A random component that a later right-hand side or bound
needs, or that is autoregressive, becomes such a column (Shapiro 2011, 1.2). A random value in a later cost or
coefficient cannot be a state, because the cost-to-go is not convex in it, and nor can one that a function is taken of.
Such a value is "remembered": each history of it gets a node, with its own cuts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stochcore._problem.linear import BOUNDS, INFINITE, Kind, LinearProgram, Terms
from stochcore._problem.magnitudes import ORDINARY_SIZES
from stochcore._problem.program import Program, StageProgram
from stochcore._problem.stage_dependence import Chain, Tree
from stochcore._threads import check_deadline
from stochcore._types import Bools, Floats, Ints

_LARGEST_HELD_ENTRY = 2.0**10  # of a column that holds a component; a lower limit rescales more programs that need none


@dataclass(frozen=True, eq=False)
class Subproblem:
    """One stage with its state. The user's own columns and rows come first. Its outcome is the drivers' `inputs`."""

    stage: StageProgram
    inputs: Ints  # the stage's own components, and then some remembered ones
    state_columns: Ints
    state: Ints  # what each of those holds: a column of the program, or -1 less a component
    state_units: Floats  # what the user calls a unit of each
    state_bounds: Floats  # two rows
    state_integer: Bools
    memory: Ints  # the components that are remembered after this stage


class Staging:
    """The subproblems of a program, and which of its random components are remembered.

    The subproblems take a path's `drivers`: its components, less the lags that the state's columns add back.
    """

    def __init__(self, program: Program) -> None:
        self.chain = chain = Chain.of(program.process)
        terms, lags = program.terms, chain.lags.tocoo()
        self._revealed = revealed = np.arange(program.stages).repeat(chain.dimensions)
        needed = program.term_stages
        if chain.normalized:  # a constant counts the same in any stage that knows it
            needed = np.where(terms.kind == Kind.OFFSET, revealed[terms.component], needed)
        self._lagged = lagged = np.diff(chain.lags.indptr) > 0
        self.extent = program.process.extent()

        indirect = lagged[terms.component] | (revealed[terms.component] < needed)
        linear = np.isin(terms.kind, BOUNDS) | ((terms.kind == Kind.OFFSET) & chain.normalized)
        self.remembered = remembered = np.full(len(revealed), isinstance(program.process, Tree))
        remembered[terms.component[indirect & ~(linear & (np.abs(terms.at(self.extent)) < INFINITE))]] = True
        for curve in chain.curves:
            remembered[curve.components] = True
        while not remembered[sources := lags.col[remembered[lags.row]]].all():
            remembered[sources] = True
        self._lags = sparse.diags_array(1.0 * ~remembered) @ chain.lags if lags.nnz else chain.lags

        held = lagged.copy()
        held[np.append(terms.component[indirect], lags.col[revealed[lags.col] < revealed[lags.row]])] = True
        self._units = _holding_units(program, self.extent)
        self._whole = whole = _Whole(program, terms, needed)
        self._hold_in_columns(np.flatnonzero(held & ~remembered))
        kept_until = np.zeros(len(revealed), np.int64)
        np.maximum.at(kept_until, whole.terms.component, whole.term_stages)
        np.maximum.at(kept_until, lags.col[remembered[lags.row]], revealed[lags.row[remembered[lags.row]]])
        self.subproblems = whole.cut_up(
            chain.spans, [np.flatnonzero((revealed <= t) & (t < kept_until)) for t in range(program.stages)]
        )

    def drivers(self, paths: Floats) -> Floats:
        return paths - paths @ self._lags.T if self._lags.nnz else paths

    def _hold_in_columns(self, components: Ints) -> None:
        """Give each component a column that a row sets to its value, and have later stages use that column."""
        if not len(components):
            return
        whole, stages = self._whole, self._revealed[components]
        columns = np.full(len(self._revealed), -1)
        columns[components] = whole.add_columns(stages, -1 - components, self._units[components])
        rows = whole.add_rows(stages, 0.0, 0.0, columns[components])
        lags = self._lags[components].tocoo()
        for kind in (Kind.ROW_LOWER, Kind.ROW_UPPER):
            whole.add_terms(kind, rows[lags.row], lags.col, lags.data / self._units[components][lags.row])

        def moves() -> Bools:
            used = whole.terms.component
            return (columns[used] >= 0) & (self._lagged[used] | (self._revealed[used] < whole.term_stages))

        whole.give_unequal_sides_a_column(moves())
        whole.turn_bounds_into_rows(moves())
        whole.move_into_matrix(moves(), columns)
        for kind in (Kind.ROW_LOWER, Kind.ROW_UPPER):
            whole.add_terms(kind, rows, components, 1 / self._units[components])


def _holding_units(program: Program, extent: Floats) -> Floats:
    """For each component, the unit of a column that holds it: its own if that is ordinary, and otherwise its size.

    Where preparing has made the rows much finer, the column follows them, or its slope in a cut would dwarf the rest.
    """
    ordinary = (extent == 0) | ((ORDINARY_SIZES[0] <= extent) & (extent <= ORDINARY_SIZES[1]))
    units, sides = np.exp2(np.log2(np.where(ordinary, 1.0, extent)).round()), program.terms.of_kind(*BOUNDS)
    if program.prepared_units is None:
        return units
    entries = np.zeros(len(extent))
    np.maximum.at(entries, sides.component, np.abs(sides.weight) * units[sides.component])
    return units / np.exp2(np.log2(np.where(entries > _LARGEST_HELD_ENTRY, entries, 1.0)).round())


class _Whole:
    """The whole program, whose new rows and columns are added at the end with their stages noted."""

    def __init__(self, program: Program, terms: Terms, term_stages: Ints) -> None:
        core, stages = program.core, np.arange(program.stages)
        self.terms, self.term_stages, self._entries = terms, term_stages, core.matrix.tocoo()
        self._cost, self._meaning, self._integer = core.cost.copy(), np.arange(core.columns), core.integer
        self._units = program.units.column
        self._columns, self._rows = (
            np.array([core.column_lower, core.column_upper]),
            np.array([core.row_lower, core.row_upper]),
        )
        self._column_stages, self._row_stages = (
            stages.repeat(np.diff(s)) for s in (program.column_starts, program.row_starts)
        )

    def add_columns(self, stages: Ints, meaning: Ints, units: Floats) -> Ints:
        count, first, self._units = len(stages), len(self._cost), np.append(self._units, units)
        self._cost, self._meaning = np.append(self._cost, np.zeros(count)), np.append(self._meaning, meaning)
        self._columns = np.hstack([self._columns, np.tile([[-np.inf], [np.inf]], count)])
        self._column_stages = np.append(self._column_stages, stages)
        self._integer = np.append(self._integer, np.zeros(count, dtype=bool))
        return first + np.arange(count)

    def add_rows(self, stages: Ints, lower: Floats | float, upper: Floats | float, columns: Ints) -> Ints:
        """Each starts with an entry of 1, in its column."""
        rows = len(self._row_stages) + np.arange(len(stages))
        self._rows = np.hstack([self._rows, np.broadcast_arrays(lower, upper, stages)[:2]])
        self._row_stages = np.append(self._row_stages, stages)
        self._add_entries(rows, columns, np.ones(len(rows)))
        return rows

    def add_terms(self, kind: Kind, rows: Ints, components: Ints, weights: Floats) -> None:
        new = Terms(np.full(len(rows), kind), rows, np.full(len(rows), -1), components, weights)
        self.terms, self.term_stages = (
            Terms.joined([self.terms, new]),
            np.append(self.term_stages, self._row_stages[rows]),
        )

    def _add_entries(self, rows: Ints, columns: Ints, values: Floats) -> None:
        old, shape = self._entries, (len(self._row_stages), len(self._cost))
        where = np.append(old.row, rows), np.append(old.col, columns)
        self._entries = sparse.coo_array((np.append(old.data, values), where), shape=shape)

    def give_unequal_sides_a_column(self, moving: Bools) -> None:
        """A row whose two sides move differently defines a new column, which takes the sides for its bounds."""
        terms, shape = self.terms, (len(self._row_stages), self.terms.component.max() + 1)
        sides = terms[moving & (terms.row >= 0)]
        signed = np.where(sides.kind == Kind.ROW_LOWER, sides.weight, -sides.weight)
        difference = abs(sparse.csr_array((signed, (sides.row, sides.component)), shape=shape)).sum(axis=1)
        rows = np.flatnonzero((difference > 0) & np.isfinite(self._rows).all(axis=0))
        column_of = np.full(shape[0] + 1, -1)
        column_of[rows] = columns = self.add_columns(self._row_stages[rows], rows, np.ones(len(rows)))
        self._columns[:, columns], self._rows[:, rows] = self._rows[:, rows], 0.0
        self._add_entries(rows, columns, -np.ones(len(rows)))
        moved = (terms.kind != Kind.MATRIX) & (column_of[terms.row] >= 0)
        kind, column = (
            terms.kind - (Kind.ROW_LOWER - Kind.COLUMN_LOWER) * moved,
            np.where(moved, column_of[terms.row], terms.column),
        )
        self.terms = replace(terms, kind=kind, row=np.where(moved, -1, terms.row), column=column)

    def turn_bounds_into_rows(self, moving: Bools) -> None:
        """A column's bound that has one of the `moving` terms becomes a row, since only a row can take a state."""
        for side, (kind, new_kind) in enumerate(zip(BOUNDS[:2], BOUNDS[2:], strict=True)):
            terms, row_of, none = self.terms, np.full(len(self._cost) + 1, -1), (-np.inf, np.inf)[side]
            columns = np.unique(terms.column[moving & (terms.kind == kind)])
            sides = np.tile([[-np.inf], [np.inf]], len(columns))
            sides[side] = self._columns[side, columns]
            row_of[columns] = self.add_rows(self._column_stages[columns], sides[0], sides[1], columns)
            self._columns[side, columns] = none
            moved = (terms.kind == kind) & (row_of[terms.column] >= 0)
            row, column = np.where(moved, row_of[terms.column], terms.row), np.where(moved, -1, terms.column)
            self.terms = replace(terms, kind=np.where(moved, new_kind, terms.kind), row=row, column=column)

    def move_into_matrix(self, moving: Bools, column_of: Ints) -> None:
        """Replace the `moving` terms by entries and costs of the columns that hold their components."""
        offsets, sides = self.terms[moving].of_kind(Kind.OFFSET), self.terms[moving & (self.terms.row >= 0)]
        np.add.at(self._cost, column_of[offsets.component], offsets.weight * self._units[column_of[offsets.component]])
        sides = sides[(sides.kind == Kind.ROW_LOWER) == np.isfinite(self._rows[0, sides.row])]
        columns = column_of[sides.component]
        self._add_entries(sides.row, columns, -sides.weight * self._units[columns])
        self.terms, self.term_stages = self.terms[~moving], self.term_stages[~moving]

    def cut_up(self, spans: list[slice], memories: list[Ints]) -> list[Subproblem]:
        """Split the program by stage. `spans` has each stage's components, and `memories` those that it hands on."""
        entries, random, count = self._entries, self.terms.of_kind(Kind.MATRIX), len(spans)
        used_until, bounds = self._column_stages.copy(), self._columns.copy()
        np.maximum.at(
            used_until, np.append(entries.col, random.column), self._row_stages[np.append(entries.row, random.row)]
        )
        bounds[0, self.terms.of_kind(Kind.COLUMN_LOWER).column] = -np.inf
        bounds[1, self.terms.of_kind(Kind.COLUMN_UPPER).column] = np.inf

        def by_stage(stages: Ints) -> list[Ints]:
            return np.split(np.argsort(stages, kind="stable"), np.bincount(stages, minlength=count).cumsum()[:-1])

        subproblems, incoming, place = [], np.empty(0, np.int64), np.full(len(self._cost) + 1, -1)
        row_place = np.full(len(self._row_stages) + 1, -1)
        parts = map(by_stage, (self._column_stages, self._row_stages, self._row_stages[entries.row], self.term_stages))
        for t, (columns, rows, chosen, own_terms) in enumerate(zip(*parts, strict=True)):
            check_deadline()
            # An earlier column that is still to be used is copied into one of this stage's.
            carried, kept = np.flatnonzero(used_until[incoming] > t), np.flatnonzero(used_until[columns] > t)
            n, m, extra = len(columns), len(rows), np.arange(len(carried))
            row_place[rows], place[columns], place[incoming] = np.arange(m), np.arange(n), np.arange(len(incoming))
            i, j, values = row_place[entries.row[chosen]], entries.col[chosen], entries.data[chosen]
            own, ones = self._column_stages[j] == t, np.ones(len(carried))
            where = np.append(i[own], m + extra), np.append(place[j[own]], n + extra)
            lp = LinearProgram(
                np.append(self._cost[columns], 0 * ones),
                sparse.csr_array((np.append(values[own], ones), where), shape=(m + len(extra), n + len(extra))),
                np.append(self._columns[0, columns], -np.inf * ones),
                np.append(self._columns[1, columns], np.inf * ones),
                np.append(self._rows[0, rows], 0 * ones),
                np.append(self._rows[1, rows], 0 * ones),
                np.append(self._integer[columns], ones == 0),
            )
            where = np.append(i[~own], m + extra), np.append(place[j[~own]], carried)
            technology = sparse.csr_array((np.append(values[~own], -ones), where), shape=(lp.rows, len(incoming)))

            terms, span = self.terms[own_terms], spans[t]
            earlier = np.unique(terms.component[terms.component < span.start])
            inputs = np.append(np.arange(span.start, span.stop), earlier)
            component = np.where(
                terms.component < span.start, span.stop + earlier.searchsorted(terms.component), terms.component
            )
            linking = (terms.kind == Kind.MATRIX) & (self._column_stages[terms.column] < t)
            terms = replace(
                terms, row=row_place[terms.row], column=place[terms.column], component=component - span.start
            )
            incoming = np.append(incoming[carried], columns[kept])
            stage = StageProgram(lp, terms[~linking], technology, terms[linking])
            subproblems.append(
                Subproblem(
                    stage,
                    inputs,
                    np.append(n + extra, kept),
                    self._meaning[incoming],
                    self._units[incoming],
                    bounds[:, incoming],
                    self._integer[incoming],
                    memories[t],
                )
            )
        return subproblems
