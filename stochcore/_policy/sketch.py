"""A short summary of many numbers, which can be compared with a tolerance.

Data differ in their last bits between processors, and any rounding before a hash has boundaries that some number will
cross. So only structure is hashed. A number is read as a count of units in the last place (ulps), which is a piecewise
linear logarithm, and the counts are added up in buckets, with pseudo-random odd weights, modulo 2**64. Differences in
the last bits move a sum by about the root of the number of its terms. A real change moves it by far more.
"""

from __future__ import annotations

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochcore._types import Floats, Ints

# These are part of the stored format. More buckets and larger weights make it less likely that changes cancel, and make
# a longer header and a wider allowance. More ulps forgive more round-off, and miss larger changes.
_BUCKETS = (61, 67, 71)  # for each pass; they are primes, so two numbers hardly ever share a bucket in all passes
_WEIGHT_BITS = 4  # the weights are the odd numbers from -15 to 15
_ULPS = 256  # by how much a typical number may differ, which is about 4e-14 of its size
_CHUNK = 2**17  # numbers that are added up at a time; more take more memory and fewer calls


class Fingerprint(NamedTuple):
    """The summary of a problem. Two match if `structure` is equal, and each pass's `sums` are within its allowance."""

    structure: str
    sums: tuple[int, ...]
    allowances: tuple[int, ...]

    def for_header(self) -> dict[str, Any]:
        """As it goes into a file's JSON header."""
        return {"structure": self.structure, "sums": np.array(self.sums, "<i8").tobytes().hex()}

    def matches(self, other: Fingerprint) -> bool:
        return self.matches_header(other.for_header())

    def matches_header(self, saved: Any) -> bool:
        """Whether this matches the fingerprint in a header. `saved` may be anything that a damaged file holds."""
        try:
            theirs = np.frombuffer(bytes.fromhex(saved["sums"]), "<i8")
        except (KeyError, TypeError, ValueError):
            return False
        if saved.get("structure") != self.structure or len(theirs) != len(self.sums):
            return False
        differences = (theirs - np.array(self.sums, np.int64)).astype(float)
        return bool((np.abs(differences) <= np.repeat(self.allowances, _BUCKETS)).all())


class Sketch:
    """Takes structure and numbers, in an order that counts, and gives their fingerprint."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self._sums = [np.zeros(buckets, np.int64) for buckets in _BUCKETS]
        self._squared_weights = [0] * len(_BUCKETS)
        self._waiting: list[Ints] = []
        self._count_waiting = self._weights_used = 0

    def word(self, text: str) -> None:
        self._hash.update(f"{len(text)}:{text}".encode())

    def structure(self, *parts: ArrayLike) -> None:
        """Whole numbers or flags that must be equal."""
        for part in map(np.asarray, parts):
            self.word(str(part.shape))
            self._hash.update((np.packbits(part) if part.dtype == bool else part.astype("<i8")).tobytes())

    def data(self, *parts: ArrayLike, slack_bits: int = 0) -> None:
        """Numbers that each count relative to their own size. Each bit of slack doubles their tolerance."""
        for part in parts:
            values = np.asarray(part, dtype=float)
            self.structure(values > 0, values < 0)
            self._add(_ulps(np.abs(values)) >> slack_bits)

    def computed(self, values: Floats, size: ArrayLike, slack_bits: int = 0) -> None:
        """Numbers that may have come from cancellation, so that the small ones count only relative to `size`."""
        self.word(str(values.shape))
        self.data(size, slack_bits=slack_bits)
        counts = _ulps(np.abs(values) + size) - _ulps(size)
        np.negative(counts, out=counts, where=values < 0)
        self._add(counts >> slack_bits if slack_bits else counts)

    def fingerprint(self) -> Fingerprint:
        self._add_up()
        allowances = tuple(_ULPS * math.isqrt(total) for total in self._squared_weights)
        return Fingerprint(self._hash.hexdigest(), tuple(np.concatenate(self._sums).tolist()), allowances)

    def _add(self, counts: Ints) -> None:
        self._waiting.append(counts.ravel())
        self._count_waiting += counts.size
        if self._count_waiting >= _CHUNK:
            self._add_up()

    def _add_up(self) -> None:
        counts, total = np.concatenate([*self._waiting, np.zeros(max(_BUCKETS), np.int64)]), self._count_waiting
        for k, buckets in enumerate(_BUCKETS):
            rows = -(-total // buckets)
            bits = scrambled(self._weights_used, rows) >> (63 - _WEIGHT_BITS)
            weights = 2 * bits + 1 - 2**_WEIGHT_BITS
            self._sums[k] += np.einsum("r,rb->b", weights, counts[: rows * buckets].reshape(rows, buckets))
            self._squared_weights[k] += int(weights @ weights)
            self._weights_used += rows
        self._waiting, self._count_waiting = [], 0


def _ulps(sizes: ArrayLike) -> Ints:
    """How many doubles lie between 0 and each size."""
    return np.asarray(sizes, dtype=float).view(np.int64)


def scrambled(start: int, count: int) -> Ints:
    """Pseudo-random numbers of 63 bits by SplitMix64. Unlike a NumPy generator's, they can never change."""
    bits = np.arange(start + 1, start + count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(1)).astype(np.int64)


def levels(*shape: int, start: int = 0) -> Floats:
    """An array of pseudo-random numbers strictly between 0 and 1."""
    return np.ldexp((scrambled(start, math.prod(shape)) >> 11) + 0.5, -52).reshape(shape)
