"""The named data of a stated model: its parameters, and its random values."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stochcore._problem.frozen import Frozen
from stochcore._problem.linear import LinearProgram, Terms
from stochcore._problem.names import Group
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
