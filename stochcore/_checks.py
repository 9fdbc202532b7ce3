"""Checks of the scalar arguments of public functions."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real

from stochcore._errors import InputError


def whole(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def non_negative(name: str, value: object) -> float:
    """Return `value` as a float of at least zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value) or float(value) < 0:
        raise InputError(f"{name} must be a number of at least 0, not {value!r}")
    return float(value)


def probability(name: str, value: object) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return float(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}{suggestion(str(value), choices)}; choose from {', '.join(choices)}")
    return value


def suggestion(word: str, known: Collection[str]) -> str:
    """A parenthesis that offers the known word closest to a mistyped one, or nothing."""
    close = difflib.get_close_matches(word, known, n=1, cutoff=0.75) if len(known) <= 20_000 else []
    return f" (did you mean {close[0]!r}?)" if close else ""
