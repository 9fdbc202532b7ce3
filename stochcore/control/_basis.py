"""Basis functions of a state, with their derivatives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement, product

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._types import Floats

Basis = Callable[[Floats], ArrayLike]

# A central difference steps by this share of the state, or of the least size if that is more. It is about the fourth
# root of the machine precision, where the bias and the round-off of a second difference are equal.
_RELATIVE_STEP, _LEAST_SIZE = 1e-4, 0.1
_CHUNK_NUMBERS = 2**21  # in the Hessians of one chunk of states; more need more memory and fewer calls


class ChebyshevBasis:
    """Products of Chebyshev polynomials. `degrees` has a row for each function and a column for each dimension.

    States are first scaled so that the box from `lower` to `upper` runs from -1 to 1.
    """

    def __init__(self, degrees: ArrayLike, *, lower: ArrayLike = -1.0, upper: ArrayLike = 1.0) -> None:
        table = _checks.real_array("degrees", degrees)
        if table.ndim != 2 or not table.size or table.min() < 0 or (table % 1).any():
            raise InputError("degrees must be a table of whole numbers from 0, of functions by dimensions")
        self.degrees = table.astype(int)
        low, high = (_checks.broadcast("the box", end, table.shape[1:]) for end in (lower, upper))
        if (low >= high).any():
            raise InputError(f"lower must be below upper, and is not in dimension {(low >= high).argmax()}")
        self._middle, self._half = (low + high) / 2, (high - low) / 2
        self._used = np.argsort(table == 0, axis=1, kind="stable")[:, : max((table > 0).sum(axis=1).max(), 1)]
        every = np.eye(self.degrees.max() + 3)
        self._derived = [np.pad(chebyshev.chebder(every, k), ((0, k), (0, 0))) for k in range(3)]

    @staticmethod
    def complete(dimension: int, degree: int, *, lower: ArrayLike = -1.0, upper: ArrayLike = 1.0) -> ChebyshevBasis:
        """All products whose degrees add up to at most `degree`."""
        places = range(_checks.whole("dimension", dimension) + 1)
        picks = combinations_with_replacement(places, _checks.whole("degree", degree))
        return ChebyshevBasis(
            [np.bincount(own, minlength=dimension + 1)[1:] for own in picks], lower=lower, upper=upper
        )

    def __call__(self, states: ArrayLike) -> Floats:
        """Each function's value at each state, as a table of states by functions."""
        return self._derivatives(_checks.real_array("states", states), 0)[0]

    def _derivatives(self, states: Floats, order: int) -> list[Floats]:
        if states.shape[1:] != self._half.shape:
            raise InputError(f"the basis is for states of {len(self._half)} numbers, not of shape {states.shape[1:]}")
        table = chebyshev.chebvander((states - self._middle) / self._half, len(self._derived[0]) - 1).transpose(1, 2, 0)
        rows, slots = np.arange(len(self.degrees)), range(self._used.shape[1])
        by_order = [self._derived[k].T @ table / self._half[:, None, None] ** k for k in range(order + 1)]
        factors = [[own[used, self.degrees[rows, used]] for own in by_order] for used in self._used.T]
        found = []
        for k in range(order + 1):
            out = np.zeros((len(rows), *self._half.shape * k, len(states)))
            for along in product(slots, repeat=k):
                out[rows, *self._used[:, along].T] = np.prod([factors[s][along.count(s)] for s in slots], axis=0)
            found.append(np.moveaxis(out, -1, 0))
        return found


def derivatives(basis: Basis, states: Floats, order: int) -> list[Floats]:
    """The values, gradients and Hessians, up to `order`. Those of a user's function come from central differences."""
    if isinstance(basis, ChebyshevBasis):
        return basis._derivatives(states, order)

    def at(shift: Floats | float) -> Floats:
        values = _checks.real_array("what the basis returned", basis(states + shift))
        if values.ndim != 2 or len(values) != len(states):
            raise InputError(f"the basis must return states by functions, not shape {values.shape}")
        return values

    lengths = _RELATIVE_STEP * np.maximum(np.abs(states), _LEAST_SIZE)
    steps = [lengths * unit for unit in np.eye(states.shape[1])]
    found = [at(0.0)]
    if order >= 1:
        found.append(np.stack([at(a) - at(-a) for a in steps], axis=-1) / (2 * lengths[:, None]))
    if order >= 2:
        rows = [np.stack([at(a + b) - at(a - b) - at(b - a) + at(-a - b) for b in steps], axis=-1) for a in steps]
        found.append(np.stack(rows, axis=-2) / (4 * lengths[:, None, :, None] * lengths[:, None, None]))
    return found


def chunks(basis: Basis, states: Floats) -> Iterator[Floats]:
    """The states in pieces, each small enough for the Hessians of all basis functions to fit in memory."""
    size = _CHUNK_NUMBERS // (derivatives(basis, states[:1], 0)[0].size * states.shape[1] ** 2) + 1
    return (states[start : start + size] for start in range(0, len(states), size))


def generated(gradients: Floats, hessians: Floats, drift: Floats, volatility: Floats) -> Floats:
    """The diffusion's generator applied to each function: its expected rate of change, by Ito's formula."""
    covariance = volatility @ volatility.swapaxes(1, 2)
    return np.einsum("qkn,qn->qk", gradients, drift) + np.einsum("qknm,qnm->qk", hessians, covariance) / 2
