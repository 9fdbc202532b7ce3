"""The named data of a stated model: its parameters, and its random values."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stochcore._errors import InputError
from stochcore._problem.frozen import Frozen
from stochcore._problem.linear import LinearProgram, Terms
from stochcore._problem.names import Group, Values
from stochcore._problem.program import Program
from stochcore._types import Floats, Ints, Sparse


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

    def applied_to(self, program: Program) -> Program:
        terms = replace(self.random, weight=self.random.weight * np.append(self.values, 1.0)[self.factors])
        return replace(program, core=self.core.realized(self.fixed, self.values), terms=terms[terms.weight != 0])


@dataclass(frozen=True, eq=False)
class Observed(Frozen):
    """The random values that the user named are `offset + matrix @ path`."""

    groups: tuple[Group, ...]
    offset: Floats
    matrix: Sparse

    def at(self, paths: Floats) -> Floats:
        return self.offset + paths @ self.matrix.T

    def paths_for(self, values: Floats) -> Floats:
        """The shortest paths, one a row, that give these values."""
        wanted = values - self.offset
        paths = wanted @ self.matrix  # exact unless some law mixes its components
        if not np.array_equal(paths @ self.matrix.T, wanted):
            scale = 1 / np.maximum(abs(self.matrix).sum(axis=1), 1e-300)
            paths = np.linalg.lstsq(self.matrix.toarray() * scale[:, None], (wanted * scale).T)[0].T
        misses = np.abs(paths @ self.matrix.T - wanted) > 1e-7 * (np.abs(values) + abs(self.matrix).sum(axis=1))
        for name, missed in Values._of(self.groups, 1.0 * misses.any(axis=0)).items() if misses.any() else ():
            if any(np.any(part) for part in (missed if isinstance(missed, list) else [missed])):
                raise InputError(f"the law of {name!r} cannot take this value: it has fewer factors than components")
        return paths
