"""Attributes set on a `Model` that look like part of the problem, as they would be in Pyomo, but have no effect.

A program may keep anything of its own on a model. So nothing is refused when it is set, and `build` objects only to
what was evidently meant to count and does not.
"""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from stochcore._errors import InputError, warn
from stochcore._modeling.assembly import StageData
from stochcore._modeling.expression import Constraint, Expression, is_left_out, symbols_of, terms_of
from stochcore._modeling.polynomials import VARIABLE, Polynomials
from stochcore._modeling.symbols import Symbols

_OBJECTIVES = ("objective", "Objective", "OBJECTIVE", "obj", "Obj", "OBJ")
WATCHED = frozenset({*_OBJECTIVES, "sense", "discount"})
"""The attributes whose reading a model notes. One that the program has read back is there for its own use."""

_SENSES = {"min": "min", "max": "max", "1": "min", "-1": "max"}  # by first letters, or by Pyomo's numbers
_ROUND_OFF = 1e-9  # the relative difference up to which two coefficients are the same

Coefficients = dict[tuple[int, ...], float]


def still_held(attributes: Mapping[str, Any], last_read: Mapping[str, Any]) -> set[str]:
    """The attributes read since they were last set. A pickle keeps a number's value, not its identity."""
    pairs = ((name, attributes.get(name), value) for name, value in last_read.items())
    return {name for name, a, b in pairs if a is b or (isinstance(a, Real) and isinstance(b, Real) and a == b)}


def check_settings(attributes: Mapping[str, Any], read: set[str], sense: str, discount: float) -> None:
    """Refuse a `sense` or `discount` that differs from the model's, and that nothing has read."""
    given = attributes.get("sense")
    word = given.lower()[:3] if isinstance(given, str) else str(int(given)) if isinstance(given, int) else ""
    if "sense" not in read and (wanted := _SENSES.get(word, sense)) != sense:
        raise InputError(
            f"setting model.sense has no effect, and the sense is {sense!r}; write Model(sense={wanted!r})"
        )
    given = attributes.get("discount")
    if "discount" not in read and isinstance(given, Real) and float(given) != discount:
        raise InputError(
            f"setting model.discount has no effect, and the discount is {discount:g}; "
            f"write Model(discount={float(given):g})"
        )


def check_objectives(
    attributes: Mapping[str, Any], read: set[str], symbols: Symbols, stages: Sequence[StageData]
) -> None:
    """Object to an objective that is kept on the model, unless the stages make use of it."""
    for name in _OBJECTIVES:
        given = attributes.get(name)
        if not isinstance(given, Expression) or symbols_of(given) is not symbols:
            continue
        wanted = _coefficients([terms_of(given)])
        stated = _coefficients(stage.objective for stage in stages)
        rows = (terms for stage in stages for rows in stage.rows for terms, _, _ in rows.parts if terms.size == 1)
        if not wanted or _holds(stated, wanted) or any(_holds(_coefficients([row]), wanted) for row in rows):
            continue
        advice = "a model's objective is the sum of its stages' objectives, so write stage.objective = ..."
        missing = [keys for keys in wanted if keys not in stated]
        if not missing:
            if name not in read:
                warn(f"model.{name} has no effect, and its coefficients differ from those of the stages; {advice}")
            continue
        variable = symbols.spell(VARIABLE, missing[0][VARIABLE])
        message = f"model.{name} has no effect, and no stage's objective has its term in {variable}; {advice}"
        if not (stated and name in read):
            raise InputError(message)
        warn(message)


def check_constraints(attributes: Mapping[str, Any], symbols: Symbols) -> None:
    """Warn of constraints that are kept on the model, alone or in a collection, and were never added to a stage."""
    for name, given in attributes.items():
        items = given.values() if isinstance(given, dict) else given if isinstance(given, list | tuple) else [given]
        if any(isinstance(item, Constraint) and is_left_out(item, symbols) for item in items):
            warn(
                f"model.{name} holds a constraint that is in no stage, and has no effect; add it with stage.subject_to"
            )


def _coefficients(parts: Iterable[Polynomials]) -> Coefficients:
    """The terms in variables of the sum of all these polynomials, by their keys."""
    terms = Polynomials.joined(list(parts))
    total = terms._replace(starts=terms.starts[[0, -1]]).where(terms.keys[VARIABLE] != 0).merged()
    return dict(zip(map(tuple, total.keys.T.tolist()), total.values.tolist(), strict=True))


def _holds(whole: Coefficients, part: Coefficients) -> bool:
    """Whether all terms of `part` are in `whole`, times one factor."""
    if not part.keys() <= whole.keys():
        return False
    ratios = [whole[keys] / value for keys, value in part.items()]
    return bool(np.allclose(ratios, ratios[0], rtol=_ROUND_OFF, atol=0))
