"""From what a model's stages hold to a problem."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from stochcore._modeling.polynomials import PARAMETER, RANDOM, VARIABLE, Polynomials, place_of, stage_of
from stochcore._modeling.random_values import RandomValues
from stochcore._modeling.symbols import Symbols
from stochcore._problem.ledger import Ledger
from stochcore._problem.linear import COLUMN_VECTORS, ROW_VECTORS, Kind, LinearProgram, Terms, as_bounds
from stochcore._problem.names import Group, Names
from stochcore._problem.parameters import Parameters
from stochcore._problem.problem import FormerStatement, Problem
from stochcore._problem.program import Program
from stochcore._problem.rotation import Rotation
from stochcore._types import Bools, Floats, Ints


class Columns(NamedTuple):
    """An array of variables. A bound that holds random values or parameters is kept as terms."""

    group: Group
    lower: Floats | Polynomials
    upper: Floats | Polynomials
    integer: Bools


class Rows(NamedTuple):
    """The constraints that share a name."""

    group: Group
    parts: list[tuple[Polynomials, bool, bool]]  # what is compared with 0; whether it is at least, and at most, that


@dataclass(frozen=True)
class StageData:
    """All that one stage of a model has stated."""

    name: str
    columns: list[Columns]
    rows: list[Rows]
    objective: Polynomials


class Assembly:
    """Sorts every term into the core, the parameters' map or the random map.

    A cost that becomes known after its variable is decided cannot be that column's own. The stage that states such
    costs gets one more column and row, which add them up.
    """

    def __init__(self, symbols: Symbols, stages: list[StageData], sign: float) -> None:
        self._symbols, self._stages = symbols, stages
        self._component_starts = symbols.starts(RANDOM, len(stages))
        late = [_is_late(stage.objective) for stage in stages]
        extra = np.cumsum([0, *(terms.any() for terms in late)])
        self._column_starts = symbols.starts(VARIABLE, len(stages)) + extra
        self._row_starts = np.cumsum([0, *(sum(rows.group.size for rows in s.rows) for s in stages)]) + extra
        rows, columns = self._row_starts[-1], self._column_starts[-1]
        self._vectors = {kind: np.zeros(columns) for kind in COLUMN_VECTORS} | {k: np.zeros(rows) for k in ROW_VECTORS}
        self._vectors[Kind.OFFSET] = np.zeros(1)
        self._integer = np.zeros(columns, dtype=bool)
        # The matrix as values, rows and columns; and the varying terms as a table and weights, as `_vary` lists them.
        self._entries = [(np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64))]
        self._varying = [(np.empty((5, 0), np.int64), np.empty(0))]
        self._column_groups: list[Group] = []
        self._row_groups: list[Group] = []
        self._ledgers: list[Ledger] = []
        for number, stage in enumerate(stages):
            self._add_columns(stage.columns, int(self._column_starts[number]))
            self._add_rows(stage.rows, int(self._row_starts[number]))
            self._add_objective(number, stage.objective.where(~late[number]), sign)
            if late[number].any():
                self._add_late_costs(number, stage.objective.where(late[number]), sign)

    def problem(self, name: str, sense: Literal["min", "max"], values: Floats, random_values: RandomValues) -> Problem:
        """The finished problem. `values` are those of the parameters."""
        core, rotation = self._core(), random_values.rotation(len(self._stages))
        problem = replace(self._problem(core, values, random_values, None), name=name, sense=sense)
        if rotation is None:
            return problem
        canonical = self._problem(core, values, random_values, rotation)
        return replace(canonical, name=name, sense=sense, _former=FormerStatement(problem))

    def _core(self) -> LinearProgram:
        vectors = {key: as_bounds(self._vectors[kind]) for kind, key in (COLUMN_VECTORS | ROW_VECTORS).items()}
        entries, *where = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = sparse.csr_array((entries, where), shape=(self._row_starts[-1], self._column_starts[-1]))
        matrix.eliminate_zeros()
        return LinearProgram(
            matrix=matrix, integer=self._integer, offset=float(self._vectors[Kind.OFFSET][0]), **vectors
        )

    def _problem(
        self, core: LinearProgram, values: Floats, random_values: RandomValues, rotation: Rotation | None
    ) -> Problem:
        """The problem over the components that expressions are stated in, or over those that a rotation leads to."""
        (kind, row, column, component, factor), weight = (np.hstack(part) for part in zip(*self._varying, strict=True))
        # A term without a random component is a term in the vector of parameters.
        random = component >= 0
        terms = Terms(kind, row, column, np.where(random, component, factor), weight)
        fixed, terms, factor = terms[~random], terms[random], factor[random]
        process, expansion = random_values.process(len(self._stages), rotation)
        ledger = Ledger.joined(self._ledgers)
        if rotation is not None:
            (terms, factor), ledger = rotation.of_terms(terms, factor), rotation.of_ledger(ledger)
        if expansion is not None:
            ledger = ledger.expanded(expansion)
            parts = expansion[terms.component].tocoo()
            terms, factor = terms[parts.row], factor[parts.row]
            terms = replace(terms, component=parts.col.astype(np.int64), weight=terms.weight * parts.data)
        program = Program(
            core,
            terms,
            process,
            self._column_starts,
            self._row_starts,
            Names(self._column_groups),
            Names(self._row_groups),
            tuple(stage.name for stage in self._stages),
            ledger=ledger,
        )
        parameters = None
        if groups := tuple(self._symbols.groups(PARAMETER, 1)):
            parameters = Parameters(groups, values, core, fixed, terms, factor, ledger)
            program = parameters.applied_to(program)
        observed = random_values.observed(len(self._stages), expansion, canonical=rotation is not None)
        return Problem(program, _parameters=parameters, _observed=observed)

    def _add_columns(self, declared: list[Columns], start: int) -> None:
        for group, lower, upper, integer in declared:
            span = slice(start, start + len(integer))
            self._integer[span] = integer
            for kind, bound in ((Kind.COLUMN_LOWER, lower), (Kind.COLUMN_UPPER, upper)):
                if isinstance(bound, Polynomials):
                    self._add(kind, start + bound.owners, bound.keys, bound.values)
                else:
                    self._vectors[kind][span] = bound
            self._column_groups.append(group)
            start = span.stop

    def _add_rows(self, declared: list[Rows], start: int) -> None:
        self._row_groups += [rows.group for rows in declared]
        parts = [part for rows in declared for part in rows.parts]
        terms, sizes = Polynomials.joined([part[0] for part in parts]), [part[0].size for part in parts]
        rows, entry = start + terms.owners, terms.keys[VARIABLE] != 0
        self._add_entries(rows[entry], terms.keys[:, entry], terms.values[entry])
        rows, keys, values = rows[~entry], terms.keys[:, ~entry], -terms.values[~entry]
        for kind, side, none in ((Kind.ROW_LOWER, 1, -np.inf), (Kind.ROW_UPPER, 2, np.inf)):
            bounded = np.repeat(np.array([part[side] for part in parts], dtype=bool), sizes)
            self._vectors[kind][start : start + terms.size][~bounded] = none
            self._add(kind, rows, keys, np.where(bounded[rows - start], values, 0.0))

    def _add_objective(self, number: int, terms: Polynomials, sign: float) -> None:
        """Add a stage's costs. The ledger notes those that the program counts in an earlier stage."""
        cost, values = terms.keys[VARIABLE] != 0, sign * terms.values
        self._add(Kind.COST, self._columns(terms.keys[:, cost]), terms.keys[:, cost], values[cost])
        self._add(Kind.OFFSET, np.zeros(np.count_nonzero(~cost), np.int64), terms.keys[:, ~cost], values[~cost])
        early = stage_of(terms.keys[:PARAMETER].max(axis=0)) < number
        if early.any():
            keys, stages = terms.keys[:, early], np.full(np.count_nonzero(early), number)
            factors = self._columns(keys), self._components(keys), place_of(keys[PARAMETER])
            self._ledgers.append(Ledger(stages, *factors, values[early]))

    def _add_late_costs(self, number: int, terms: Polynomials, sign: float) -> None:
        """Use the stage's last column and row to add up the costs that it reveals for earlier variables."""
        row, column = self._row_starts[number + 1] - 1, self._column_starts[number + 1] - 1
        name = self._stages[number].name
        for kind, value in zip(COLUMN_VECTORS, (sign, -np.inf, np.inf), strict=True):
            self._vectors[kind][column] = value
        self._entries.append((-np.ones(1), np.array([row]), np.array([column])))
        self._add_entries(np.full(len(terms.values), row), terms.keys, terms.values)
        for groups in (self._column_groups, self._row_groups):
            groups.append(Group(f"{name}.earlier_variables", (), name))

    def _columns(self, keys: Ints) -> Ints:
        return self._column_starts[stage_of(keys[VARIABLE])] + place_of(keys[VARIABLE])

    def _components(self, keys: Ints) -> Ints:
        return self._component_starts[stage_of(keys[RANDOM])] + place_of(keys[RANDOM])

    def _add(self, kind: Kind, places: Ints, keys: Ints, values: Floats) -> None:
        """Add terms to a vector. Those that vary are dropped where it is infinite."""
        vector, varying = self._vectors[kind], keys[RANDOM:].any(axis=0)
        np.add.at(vector, places[~varying], values[~varying])
        varying &= np.isfinite(vector[places]) & (values != 0)
        unused = np.full(np.count_nonzero(varying), -1)
        rows, columns = (places[varying] if kind in vectors else unused for vectors in (ROW_VECTORS, COLUMN_VECTORS))
        self._vary(kind, rows, columns, keys[:, varying], values[varying])

    def _add_entries(self, rows: Ints, keys: Ints, values: Floats) -> None:
        columns, varying = self._columns(keys), keys[RANDOM:].any(axis=0)
        self._entries.append((np.where(varying, 0.0, values), rows, columns))
        self._vary(Kind.MATRIX, rows[varying], columns[varying], keys[:, varying], values[varying])

    def _vary(self, kind: Kind, rows: Ints, columns: Ints, keys: Ints, values: Floats) -> None:
        """Record terms that hold a random component, a parameter or both. An index of -1 means none."""
        components = self._components(keys)
        table = np.array([np.full(len(rows), kind), rows, columns, components, place_of(keys[PARAMETER])], np.int64)
        self._varying.append((table, values))


def _is_late(terms: Polynomials) -> Bools:
    """Which terms multiply a variable by a random value of a later stage."""
    return (terms.keys[VARIABLE] != 0) & (stage_of(terms.keys[RANDOM]) > stage_of(terms.keys[VARIABLE]))
