"""Patterns: the sets of rare events that one draw can have, at most one on each coordinate.

A pattern is a row of event numbers, filled up with -1. Its probability is that of no event, times its events' odds.
"""

from __future__ import annotations

import numpy as np

from stochcore._problem.rare_events import Events
from stochcore._types import Floats, Ints

MOST_EVENTS = 16  # in one draw; with about one on average, more have a probability below 1e-14
_KEY_RANGE = 2**62  # of the random number for each event; sums of so large ones hardly ever coincide


class Patterns:
    """Lists, draws and weighs the patterns of some events."""

    def __init__(self, events: Events) -> None:
        self._events, self._count = events, len(events.masses)
        self.of_none = float(np.prod(1 - events.masses))
        self._odds = np.append(events.width / (1 - events.masses[events.owner]), 1.0)
        self._firsts = events.owner.searchsorted(np.arange(self._count + 1))
        # Row k, column c: the summed odds, and the number, of all patterns of k events on the coordinates from c on.
        self._sums = _symmetric_sums(events.masses / (1 - events.masses))
        self.numbers = _symmetric_sums(np.diff(self._firsts).astype(float))[:, 0]
        self.masses = self.of_none * self._sums[:, 0]  # by the number of events
        self._keys = np.append(np.random.default_rng(0).integers(1, _KEY_RANGE, len(events)), 0)

    def probabilities(self, patterns: Ints) -> Floats:
        return self.of_none * self._odds[patterns].prod(axis=1)

    def keys(self, patterns: Ints) -> Ints:
        """Numbers that tell patterns apart, whatever their width."""
        return self._keys[patterns].sum(axis=1)

    def listed(self, size: int) -> Ints:
        """All patterns that have `size` events."""
        patterns, total = np.arange(len(self._events))[:, None], len(self._events)
        for _ in range(size - 1):
            later = self._firsts[self._events.owner[patterns[:, -1]] + 1]
            rows = np.arange(len(patterns)).repeat(total - later)
            patterns = np.column_stack([patterns[rows], np.arange(len(rows)) - (total - later).cumsum()[rows] + total])
        return patterns

    def drawn(self, sizes: range, count: int, generator: np.random.Generator) -> Ints:
        """Random patterns whose numbers of events are in `sizes`, by the method of Chen, Dempster and Liu (1994)."""
        probabilities = self.masses[sizes.start : sizes.stop].cumsum()
        left = sizes.start + probabilities.searchsorted(generator.random(count) * probabilities[-1], "right")
        patterns, first = np.full((count, int(left.max())), -1), np.zeros(count, np.int64)
        ends = self._events.width.cumsum()
        for k in range(patterns.shape[1], 0, -1):
            rows = np.flatnonzero(left >= k)
            levels = self._sums[k, first[rows]] * (1 - generator.random(len(rows)))
            owner = ((-self._sums[k]).searchsorted(-levels, "right") - 1).clip(first[rows], self._count - k)
            low, high = self._firsts[owner], self._firsts[owner + 1] - 1
            within = ends[high] - self._events.masses[owner] * generator.random(len(rows))
            patterns[rows, k - 1], first[rows] = ends.searchsorted(within).clip(low, high), owner + 1
        return patterns

    def at(self, points: Floats) -> Ints:
        """The pattern of each point of the cube."""
        rows, events = self._events.hits(points)
        places = np.arange(len(rows)) - rows.searchsorted(rows)
        patterns = np.full((len(points), int(places.max(initial=0)) + 1), -1)
        patterns[rows, places] = events
        return patterns


def _symmetric_sums(values: Floats) -> Floats:
    """The elementary symmetric polynomials of each tail of the values."""
    sums = np.zeros((MOST_EVENTS + 1, len(values) + 1))
    sums[0] = 1
    for k in range(1, min(MOST_EVENTS, len(values)) + 1):
        sums[k, :-1] = (values * sums[k - 1, 1:])[::-1].cumsum()[::-1]
    return sums
