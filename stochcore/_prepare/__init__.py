"""The layer between the user's program and the methods: tighten, scale, and set the constant aside.

A prepared program has the same rows, columns and outcomes as the user's. Its `units` restore values, duals and cuts.
"""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from stochcore._prepare.entries import representable, require_finite
from stochcore._prepare.intervals import Intervals
from stochcore._prepare.scale import is_well_scaled, scaled, units_for
from stochcore._prepare.tighten import implied_bounds, tightened
from stochcore._problem.problem import Decision, Problem, feasible_decision, program_of
from stochcore._problem.program import Program
from stochcore._types import Floats

_ROUND_OFF = 1e-14  # of a column's unit; a larger share could change what a decision costs


class _Forms(NamedTuple):
    """A program as prepared without tightening and with it.

    None stands for the program itself, since a value of `_known` that held its own key would keep it alive.
    """

    loose: Program | None
    tight: Program | None  # None also if tightening changes nothing


_known: WeakKeyDictionary[Program, _Forms] = WeakKeyDictionary()


def prepare(program: Program, *, tighten: bool = True) -> Program:
    """The program that the methods get. One that needs no change is returned as it is.

    Tightening relies on the program's own outcomes and first stage. Without it, the prepared program is also right for
    any other outcome or decision. The units of the columns and of the objective are the same either way.
    """
    forms = _forms(program)
    return (forms.tight if tighten else None) or forms.loose or program


def is_tightened(program: Program) -> bool:
    return _forms(program).tight is not None


def checked_decision(problem: Problem, x: Decision) -> Floats:
    """`x` as a vector in the user's units that meets the first stage, with its integers rounded.

    It may miss a row or bound by a millionth of the terms there, or of that row's own likely size. A value that is
    only round-off becomes zero, since it would pass for the size of its column once that is fixed.
    """
    units = prepare(program_of(problem), tighten=False).units
    rows, columns = units.row.clip(max=1), units.column.clip(max=1)
    vector = feasible_decision(problem, x, rows, columns)
    return np.where(np.abs(vector) < _ROUND_OFF * columns[: len(vector)], 0.0, vector)


def at_decision(program: Program, x: Floats) -> tuple[Program, Floats]:
    """A prepared program in which the user's decision x has its true value, and x in that program's units."""
    prepared = prepare(program.with_decision(x)) if program.integer_recourse else prepare(program, tighten=False)
    return prepared, prepared.units.from_decision(x)


def _forms(program: Program) -> _Forms:
    """Prepare a program, once for as long as it lives."""
    if (forms := _known.get(program)) is not None:
        return forms
    data, tight = Intervals.of_program(program), None
    require_finite(program, data)
    if is_well_scaled(data) and not data.integer.any():
        loose = scaled(program, units_for(program, data, None))
    else:
        box = implied_bounds(data)
        if (changed := tightened(program, data, box)) is program:
            units = units_for(program, data, box)
            loose = representable(scaled(program, units), box / units.column)
        else:
            units = units_for(program, Intervals.of_program(changed), box)
            tight, loose = representable(scaled(changed, units), box / units.column), scaled(program, units)
    _known[program] = forms = _Forms(None if loose is program else loose, tight)
    return forms
