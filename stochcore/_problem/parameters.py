"""The named data of a stated model: its parameters, and its random values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy import sparse

from stochcore._errors import InputError
from stochcore._problem.frozen import Frozen
from stochcore._problem.ledger import Ledger
from stochcore._problem.linear import Kind, LinearProgram, Terms
from stochcore._problem.names import Group, values_by_name
from stochcore._problem.program import Program
from stochcore._types import Floats, Ints, Sparse

_REACH_TOLERANCE = 1e-7  # relative; more would accept values with fewer digits, but also ones that cannot occur
_TINY = 1e-300  # keeps a row of zeros from being divided by zero


@dataclass(frozen=True, eq=False)
class Parameters(Frozen):
    """What a program is made of before its parameters have values.

    `fixed` maps the vector of `values` to the core's entries. Random term k is scaled by the value numbered
    `factors[k]`, or by nothing if that is -1.
    """

    groups: tuple[Group, ...]
    values: Floats
    core: LinearProgram
    fixed: Terms
    random: Terms
    factors: Ints
    ledger: Ledger

    def applied_to(self, program: Program) -> Program:
        """The program with the parameters at their present `values`."""
        terms = replace(self.random, weight=self.random.weight * np.append(self.values, 1.0)[self.factors])
        core, ledger = self.core.realized(self.fixed, self.values), self.ledger.with_parameters(self.values)
        return replace(program, core=core, terms=terms[terms.weight != 0], ledger=ledger)


@dataclass(frozen=True, eq=False)
class Observed(Frozen):
    """The random values that the user named are `offset + matrix @ path`."""

    groups: tuple[Group, ...]
    offset: Floats
    matrix: Sparse

    def at(self, paths: Floats) -> Floats:
        return self.offset + paths @ self.matrix.T

    def of_stage(self, name: str, span: slice) -> Observed:
        """The same for one stage's own vector, which is that span of the path."""
        own = [group.stage == name for group in self.groups]
        rows = np.repeat(own, [group.size for group in self.groups]).astype(bool)
        return Observed(tuple(compress(self.groups, own)), self.offset[rows], self.matrix[rows][:, span])

    def paths_for(self, values: Floats) -> Floats:
        """The shortest paths, one a row, that give these values."""
        wanted = values - self.offset
        paths = wanted @ self.matrix  # exact unless some distribution mixes its components
        if not np.array_equal(paths @ self.matrix.T, wanted):
            scale = 1 / np.maximum(abs(self.matrix).sum(axis=1), _TINY)
            paths = np.linalg.lstsq(self.matrix.toarray() * scale[:, None], (wanted * scale).T)[0].T
        misses = np.abs(paths @ self.matrix.T - wanted) > _REACH_TOLERANCE * (
            np.abs(values) + abs(self.matrix).sum(axis=1)
        )
        if not misses.any():
            return paths
        for name, missed in values_by_name(self.groups, 1.0 * misses.any(axis=0)).items():
            if any(np.any(part) for part in (missed if isinstance(missed, list) else [missed])):
                raise InputError(
                    f"the distribution of {name!r} cannot take this value: it has fewer factors than components"
                )
        return paths


def observed_entries(program: Program, sign: float) -> Observed:
    """Names for the random components of a problem from files, each after an entry that it alone sets."""
    terms = program.terms
    stages = [
        name for name, count in zip(program.stage_names, program.process.dimensions, strict=True) for _ in range(count)
    ]
    names, scales = [f"component {k}" for k in range(len(stages))], np.ones(len(stages))
    keys = np.column_stack([terms.kind, terms.row, terms.column])
    _, entry, sharing = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    base, taken = program.core, set()
    for k in np.flatnonzero(sharing[entry] == 1)[::-1].tolist():
        kind, row, column = keys[k].tolist()
        if kind in (Kind.ROW_LOWER, Kind.ROW_UPPER):
            name, constant = program.row_names[row], (base.row_lower if kind == Kind.ROW_LOWER else base.row_upper)[row]
        elif kind == Kind.MATRIX:
            name, constant = f"{program.column_names[column]} in {program.row_names[row]}", 0.0
        elif kind != Kind.OFFSET:
            what = ("cost", "lower bound", "upper bound")[kind]
            name = f"{what} of {program.column_names[column]}"
            constant = (base.cost, base.column_lower, base.column_upper)[kind][column]
        if kind != Kind.OFFSET and constant == 0 and name not in taken:
            taken.add(name)
            names[terms.component[k]] = name
            scales[terms.component[k]] = terms.weight[k] * (sign if kind == Kind.COST else 1)
    groups = tuple(Group(name, (), stage) for name, stage in zip(names, stages, strict=True))
    return Observed(groups, np.zeros(len(names)), sparse.diags_array(scales, format="csr"))
