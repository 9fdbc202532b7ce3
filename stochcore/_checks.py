"""Checks of the arguments of public functions."""

import difflib
import importlib
import math
import reprlib
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from stochcore._errors import InputError, MissingExtraError
from stochcore._limits import require_room, require_terms
from stochcore._types import Floats

PROBABILITY_SLACK = 1e-6
"""By how much probabilities may miss a sum of 1. More would accept coarser rounding, but also hide mistakes."""

ROUNDED_PROBABILITY_SLACK = 0.02
"""The same for probabilities that were typed into a file or table, which often have only two digits."""

_LEAST_SIMILARITY = 0.75  # of a suggested word to the mistyped one; less would suggest more, and more often wrongly
_MOST_CANDIDATES = 20_000  # among more known words, the search for a suggestion would delay the error
_LARGE_ARRAY = 10_000  # from this size on, one sum is a quicker test for NaN and infinity than a mask is
_MOST_AXES = 32  # the depth to which nested lists are searched, which ends the search in a list that holds itself


def whole(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def held(name: str, value: object, each: int = 1, least: int = 1) -> int:
    """Return `value` as a count of things that must all fit in memory, at `each` numbers apiece."""
    count = whole(name, value, least)
    require_room(count * each, f"{count:,} {name}")
    return count


def non_negative(name: str, value: object) -> float:
    """Return `value` as a float of at least zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value) or float(value) < 0:
        raise InputError(f"{name} must be a number of at least 0, not {value!r}")
    return float(value)


def finite(name: str, value: object) -> float:
    """Return `value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return `value` as a finite float above zero."""
    if not finite(name, value) > 0:
        raise InputError(f"{name} must be above 0, not {value!r}")
    return finite(name, value)


def probability(name: str, value: object) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return float(value)


def flag(name: str, value: object) -> bool:
    """Return `value` if it is true or false."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}{suggestion(str(value), choices)}; choose from {', '.join(choices)}")
    return value


def suggestion(word: str, known: Collection[str]) -> str:
    """A parenthesis that offers the known word closest to a mistyped one, or nothing."""
    close = (
        difflib.get_close_matches(word, known, n=1, cutoff=_LEAST_SIMILARITY) if len(known) <= _MOST_CANDIDATES else []
    )
    return f" (did you mean {close[0]!r}?)" if close else ""


def real_array(name: str, given: object, *, infinite: bool = False) -> Floats:
    """Return `given` as floats, none of them NaN, nor infinite unless allowed. It may share memory with `given`."""
    try:
        if isinstance(given, np.ma.MaskedArray):
            given = np.ma.filled(given.astype(float), np.nan)
        array = np.asarray(given)
        if array.dtype.kind not in "biufO" or (array.dtype.kind == "O" and str in map(type, array.flat)):
            raise TypeError
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        fault = _ragged(given) or f"not {reprlib.repr(given)}"
        raise InputError(f"{name} must be real numbers in a rectangular array, {fault}") from None
    if array.size > _LARGE_ARRAY and math.isfinite(_quiet_sum(array)):
        return array
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        place = np.argwhere(np.atleast_1d(bad))[0].tolist()
        value = "NaN" if np.isnan(array[bad][0]) else "an infinity"
        raise InputError(f"{name} holds {value}" + (f" at {place}" if array.ndim else ""))
    return array


def _quiet_sum(array: Floats) -> float:
    with np.errstate(all="ignore"):
        return float(array.sum())


def _ragged(given: Any) -> str:
    """The first place in nested lists whose length differs from that of the first at its depth, or nothing."""
    level: list[tuple[list[int], Any]] = [([], given)]
    while level and len(level[0][0]) < _MOST_AXES:
        lengths = [len(x) if isinstance(x, list | tuple) or getattr(x, "ndim", False) else None for _, x in level]
        for (place, _), length in zip(level, lengths, strict=True):
            if length != lengths[0]:
                return f"but {place} has length {length or 0} and {level[0][0]} has length {lengths[0] or 0}"
        level = [([*place, k], x) for place, items in level for k, x in enumerate(items)] if lengths[0] else []
    return ""


def broadcast(name: str, given: object, shape: tuple[int, ...]) -> Floats:
    """Return `given` as a new array of this shape."""
    array = real_array(name, given)
    try:
        return np.broadcast_to(array, shape).copy()
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}, which does not fit {shape}") from None


def shape_of(name: str, given: object) -> tuple[int, ...]:
    """Return a length, or a sequence of lengths, as a shape."""
    lengths = given if isinstance(given, tuple | list) else (given,)
    shape = tuple(whole(f"a length in the shape of {name}", length, 0) for length in lengths)
    require_terms(math.prod(max(length, 1) for length in shape), f"{name}, of shape {shape},")
    return shape


def probabilities_of(name: str, given: object, count: int) -> Floats:
    """Return `count` probabilities, by default equal, with the round-off taken out of their sum."""
    if given is None:
        return np.full(count, 1 / count)
    array = real_array(name, given)
    if array.shape != (count,):
        raise InputError(f"{name} have shape {array.shape}, but there are {count} outcomes")
    if array.min() < 0:
        raise InputError(f"{name} must not be negative, and number {array.argmin()} is {array.min():g}")
    if abs(array.sum() - 1) > PROBABILITY_SLACK:
        raise InputError(f"{name} sum to {array.sum():.10g}, not to 1")
    return array / array.sum()


def optional(module: str, extra: str) -> Any:
    """Import a package that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(f"this needs {module.split('.')[0]}: pip install 'stochcore[{extra}]'") from error
