"""The parameters of SciPy's distributions, and the tables of those that have finitely many outcomes."""

from __future__ import annotations

from typing import Any

import numpy as np

from stochcore._checks import ROUNDED_PROBABILITY_SLACK
from stochcore._errors import InputError, warn
from stochcore._problem.product_distribution import Table
from stochcore._types import Floats

_LARGEST_TABLE = 10_000  # a distribution with more outcomes is sampled like a continuous one, which saves listing them
_ROUND_OFF = 1e-8  # by how much a sum of probabilities may miss 1 without a warning


def parameters_of(distribution: Any) -> dict[str, Any]:
    """The shape parameters, `loc` and `scale` of a classic SciPy distribution, by name. It need not be frozen."""
    names = [*(getattr(distribution, "dist", distribution).shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, getattr(distribution, "args", ()), strict=False)) | getattr(distribution, "kwds", {})
    return {name: given.get(name, 1.0 if name == "scale" else 0.0) for name in names}


def builtin_name(distribution: Any) -> str | None:
    """The name of a frozen distribution's family in `scipy.stats`, or None for a user's own family of any name."""
    from scipy import stats  # slow to import, so only on demand

    family: Any = getattr(distribution, "dist", None)
    known = getattr(stats, str(getattr(family, "name", "")), None)
    if known is None or type(family) is not type(known):
        return None
    return family.name if (family.a, family.b) == (known.a, known.b) else None


def tables_of(distribution: Any, shape: tuple[int, ...], name: str) -> list[Table] | None:
    """A table for each component of a discrete distribution, or None if it has too many outcomes to list.

    SciPy subtracts `loc` from a value and gives it no probability unless the rest is exactly an outcome, which
    round-off often prevents. So probabilities are taken before the shift.
    """
    family, shapes, shift = getattr(distribution, "dist", distribution), list[Any](), np.zeros(shape)
    if hasattr(family, "shapes"):
        *shapes, location, _ = (np.asarray(value) for value in parameters_of(distribution).values())
        shift = shift + location
    if hasattr(family, "xk"):
        probabilities = _with_whole_mass(np.asarray(family.pk, dtype=float), name)
        return [Table(family.xk[:, None] + own, probabilities) for own in shift.ravel()]
    low, high = (np.broadcast_to(end, shape) for end in family.support(*shapes))
    if not (widest := (high - low).max(initial=0)) < _LARGEST_TABLE:
        return None
    values = np.add.outer(np.arange(widest + 1.0), low)
    outcomes, masses = (part.reshape(len(values), -1).T for part in (values + shift, family.pmf(values, *shapes)))
    return [
        Table(own[probabilities > 0, None], _with_whole_mass(probabilities, name)[probabilities > 0])
        for own, probabilities in zip(outcomes, masses, strict=True)
    ]


def _with_whole_mass(probabilities: Floats, name: str) -> Floats:
    total = float(probabilities.sum())
    finding = f"the probabilities of the distribution of {name} sum to {total:.10g} over its support"
    if not abs(total - 1) <= ROUNDED_PROBABILITY_SLACK:
        raise InputError(f"{finding}, not to 1")
    if abs(total - 1) > _ROUND_OFF:
        warn(f"{finding}, and were rescaled to 1")
    return probabilities / total
