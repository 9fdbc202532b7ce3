"""The cuts of a cutting-plane model, with the ages by which they are dropped."""

from __future__ import annotations

import numpy as np

from stochcore._types import Bools, Floats, Ints

FEASIBILITY = -1  # the group of the feasibility cuts, which are never dropped for their age


class CutStore:
    """Cut k is the affine function `constants[k] + slopes[k] @ x`.

    It bounds the function numbered `groups[k]`, and was made in iteration `born[k]`. A cut of the group `FEASIBILITY`
    may not be positive. New cuts go at the end.
    """

    def __init__(self, columns: int) -> None:
        self.groups, self.born = np.empty(0, np.int64), np.empty(0, np.int64)
        self.constants, self.slopes = np.empty(0), np.empty((0, columns))
        self._idle = np.empty(0, np.int64)  # iterations since the cut was last binding
        self._binding = np.empty(0, bool)  # whether it has been so since the last call of `age`

    def __len__(self) -> int:
        return len(self.groups)

    def add(self, groups: Ints, constants: Floats, slopes: Floats, iteration: int) -> None:
        """Add cuts, which count as binding in the iteration that made them."""
        count = len(groups)
        self.groups = np.concatenate([self.groups, groups])
        self.born = np.concatenate([self.born, np.full(count, iteration)])
        self.constants = np.concatenate([self.constants, constants])
        self.slopes = np.concatenate([self.slopes, slopes])
        self._idle = np.concatenate([self._idle, np.zeros(count, np.int64)])
        self._binding = np.concatenate([self._binding, np.ones(count, bool)])

    def values_at(self, x: Floats) -> Floats:
        return self.constants + self.slopes @ x

    def mark_binding(self, binding: Bools) -> None:
        """Note the cuts that had a multiplier in a solution of the master."""
        self._binding |= binding

    def age(self) -> None:
        """Count an idle iteration for each cut that has not been binding since the last call."""
        self._idle = np.where(self._binding, 0, self._idle + 1)
        self._binding[:] = False

    def stale(self, idle: int, before: int) -> Bools:
        """Which optimality cuts were made before iteration `before`, and have been slack for `idle` iterations."""
        return (self._idle >= idle) & ~self._binding & (self.born < before) & (self.groups != FEASIBILITY)

    def keep(self, chosen: Bools | Ints) -> None:
        """Drop all cuts but these. If they are given by their indices, they take that order."""
        self.groups, self.born = self.groups[chosen], self.born[chosen]
        self.constants, self.slopes = self.constants[chosen], self.slopes[chosen]
        self._idle, self._binding = self._idle[chosen], self._binding[chosen]

    def table(self) -> Floats:
        """The cuts as a checkpoint holds them: a row for each, with its group, its constant and its slope."""
        return np.column_stack([self.groups, self.constants, self.slopes])

    @staticmethod
    def from_table(table: Floats) -> CutStore:
        """The inverse of `table`. The cuts start with no age."""
        store = CutStore(table.shape[1] - 2)
        store.add(table[:, 0].astype(np.int64), table[:, 1], table[:, 2:], 0)
        return store
