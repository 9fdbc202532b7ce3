"""Flat arrays of polynomials, whose terms are products of at most one variable, random value and parameter.

A factor is named by a key: 0 for none, or else its stage, its curvature and its place in that stage, in one integer.
So the keys of a product are the sum of its factors' keys, and the largest key belongs to the latest stage.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochcore._limits import require_terms
from stochcore._types import Bools, Floats, Ints, Sparse

VARIABLE, RANDOM, PARAMETER = range(3)
CONVEX, CONCAVE = 1 << 32, 2 << 32
"""Marks of a variable that stands for such a function, and equals it only when pushed the right way."""

UNCHECKED_TERMS = 2**16
"""So few terms always fit in memory, and asking how much there is would slow small operations down."""

_STAGE_SHIFT = 34  # a key has 32 bits for the place and two for the curvature, below those of the stage
_FEW_TERMS = 2  # for each polynomial; up to here, writing out every product with a matrix is quicker than merging


def keys_for(stage: int, start: int, count: int, curvature: int = 0) -> Ints:
    """The keys of `count` factors of a stage, from the place `start` on."""
    return np.arange(count, dtype=np.int64) + ((stage << _STAGE_SHIFT) + curvature + start + 1)


def stage_of(keys: Ints) -> Ints:
    return keys >> _STAGE_SHIFT


def place_of(keys: Ints) -> Ints:
    """The place within the stage, or -1 for none."""
    return (keys & (CONVEX - 1)) - 1


def _starts(counts: Ints | Bools) -> Ints:
    """The offsets of polynomials with these numbers of terms, once it is known that they fit in memory."""
    starts = np.zeros(len(counts) + 1, dtype=np.int64)
    counts.cumsum(out=starts[1:])
    if starts[-1] > UNCHECKED_TERMS:
        require_terms(int(starts[-1]), f"an expression of {starts[-1]:,} terms")
    return starts


class Polynomials(NamedTuple):
    """Polynomial i has the terms from `starts[i]` to `starts[i + 1]`. Like terms may be there several times."""

    starts: Ints
    keys: Ints  # three rows: VARIABLE, RANDOM and PARAMETER
    values: Floats

    @staticmethod
    def constants(values: Floats) -> Polynomials:
        present = values != 0
        return Polynomials(_starts(present), np.zeros((3, np.count_nonzero(present)), np.int64), values[present])

    @staticmethod
    def linear(role: int, keys: Ints, matrix: Sparse = None) -> Polynomials:
        """The factors with these keys, or a matrix in compressed rows times them."""
        table = np.zeros((3, len(keys) if matrix is None else matrix.nnz), np.int64)
        if matrix is None:
            table[role] = keys
            return Polynomials(np.arange(len(keys) + 1), table, np.ones(len(keys)))
        table[role] = keys[matrix.indices]
        return Polynomials(matrix.indptr.astype(np.int64), table, matrix.data)

    @staticmethod
    def joined(parts: Sequence[Polynomials]) -> Polynomials:
        """The arrays laid end to end."""
        counts = np.concatenate([np.empty(0, np.int64), *(part.counts for part in parts)])
        keys = np.concatenate([np.empty((3, 0), np.int64), *(part.keys for part in parts)], axis=1)
        return Polynomials(_starts(counts), keys, np.concatenate([np.empty(0), *(part.values for part in parts)]))

    @staticmethod
    def total(parts: Sequence[Polynomials]) -> Polynomials:
        """The sums of arrays of one length."""
        keys = np.concatenate([part.keys for part in parts], axis=1)
        values = np.concatenate([part.values for part in parts])
        if parts[0].size == 1:
            return Polynomials(np.array([0, len(values)]), keys, values)
        order = np.concatenate([part.owners for part in parts]).argsort(kind="stable")
        return Polynomials(np.sum([part.starts for part in parts], axis=0), keys.take(order, axis=1), values[order])

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    @property
    def counts(self) -> Ints:
        return self.starts[1:] - self.starts[:-1]

    @property
    def owners(self) -> Ints:
        """The polynomial of each term."""
        return np.arange(self.size).repeat(self.counts)

    def take(self, chosen: Ints) -> Polynomials:
        """The polynomials with these numbers, which may repeat."""
        if len(chosen) == 1:
            start, stop = self.starts[chosen[0] : chosen[0] + 2].tolist()
            return Polynomials(np.array([0, stop - start]), self.keys[:, start:stop], self.values[start:stop])
        counts = self.starts[chosen + 1] - self.starts[chosen]
        starts = _starts(counts)
        terms = (self.starts[chosen] - starts[:-1]).repeat(counts) + np.arange(starts[-1])
        return Polynomials(starts, self.keys.take(terms, axis=1), self.values[terms])

    def where(self, kept: Bools) -> Polynomials:
        """The same polynomials with only the terms that are `kept`."""
        if kept.all():
            return self
        return Polynomials(_starts(kept)[self.starts], self.keys[:, kept], self.values[kept])

    def scaled(self, factors: Floats) -> Polynomials:
        """The polynomials times one factor for all, or one for each. A factor of zero drops the terms."""
        factors = factors.repeat(self.counts) if factors.ndim else factors
        with np.errstate(invalid="ignore", over="ignore"):
            return Polynomials(self.starts, self.keys, self.values * factors).where(
                np.broadcast_to(factors != 0, self.values.shape)
            )

    def pairs(self, other: Polynomials) -> tuple[Ints, Ints, Ints]:
        """The starts of the products, and for each of their terms the one of `self` and of `other` that make it."""
        counts = self.counts * other.counts
        starts, owners = _starts(counts), np.arange(self.size).repeat(counts)
        own, theirs = np.divmod(np.arange(starts[-1]) - starts[owners], other.counts[owners])
        return starts, self.starts[owners] + own, other.starts[owners] + theirs

    def combined(self, matrix: Sparse) -> Polynomials:
        """A matrix in compressed rows times the array."""
        if len(self.values) <= _FEW_TERMS * self.size:
            terms = self.take(matrix.indices).scaled(matrix.data)
            return terms._replace(starts=terms.starts[matrix.indptr])
        keys, table = self._as_matrix()
        return self._from_matrix(keys, matrix @ table)

    def merged(self) -> Polynomials:
        """The same polynomials with like terms added up."""
        return self._from_matrix(*self._as_matrix())

    def _as_matrix(self) -> tuple[Ints, Sparse]:
        """The distinct products of keys, and a matrix with a row for each polynomial and a column for each product."""
        order = np.lexsort(self.keys)
        keys, new = self.keys[:, order], np.ones(len(order), dtype=bool)
        new[1:] = (keys[:, 1:] != keys[:, :-1]).any(axis=0)
        columns = np.empty(len(order), np.int64)
        columns[order] = new.cumsum() - 1
        return keys[:, new], sparse.csr_array(
            (self.values, columns, self.starts), (self.size, int(new.sum())), copy=True
        )

    @staticmethod
    def _from_matrix(keys: Ints, table: Sparse) -> Polynomials:
        table.sum_duplicates()
        table.eliminate_zeros()
        return Polynomials(table.indptr.astype(np.int64), keys[:, table.indices], table.data)
