"""The tree of a branch and bound over boxes: its open nodes, their order, and the bound that they give together.

A box is an array of two rows, which are the columns' lower and upper bounds. The caller solves the nodes, and chooses
where to split them.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from stochcore._prepare.intervals import HIGH, LOW
from stochcore._types import Bools, Floats

# A value this near to a whole number is taken for it. Less would branch on round-off; more would let a big-M leak.
INTEGRALITY = 1e-9

Start = TypeVar("Start")


class TreeNode(NamedTuple, Generic[Start]):
    """An open node. `bound` holds within `box`, and `start` is what its parent left for a warm start."""

    bound: float
    rank: int  # breaks ties between equal bounds
    box: Floats
    start: Start


class SearchTree(Generic[Start]):
    """Hands out open nodes, best bound first. Each that is taken has to be either closed or branched on.

    Among nodes with equal bounds the oldest comes first, or with `newest_first` the newest.
    """

    def __init__(self, bound: float, box: Floats, start: Start, *, newest_first: bool = False) -> None:
        self._ranks = itertools.count(0, -1 if newest_first else 1)
        self._open = [TreeNode(bound, next(self._ranks), box, start)]
        self._closed_bound = math.inf

    @property
    def has_open_nodes(self) -> bool:
        return bool(self._open)

    @property
    def open_bound(self) -> float:
        """The least bound of an open node."""
        return self._open[0].bound if self._open else math.inf

    @property
    def bound(self) -> float:
        """The global bound, over open and closed nodes. It leaves out a node that has been taken and is in hand."""
        return min(self.open_bound, self._closed_bound)

    def take_best(self) -> TreeNode[Start]:
        return heapq.heappop(self._open)

    def take_newest(self) -> TreeNode[Start]:
        """Take the node that a depth-first dive goes on with."""
        newest = max(range(len(self._open)), key=lambda k: abs(self._open[k].rank))
        node = self._open.pop(newest)
        heapq.heapify(self._open)
        return node

    def close(self, bound: float) -> None:
        """Prune the node in hand. Its bound still counts, since it may be below the incumbent by the allowed gap."""
        self._closed_bound = min(self._closed_bound, bound)

    def branch(self, bound: float, boxes: Sequence[Floats], start: Start) -> None:
        """Replace the node in hand by a child for each box. If there are no boxes, the node is closed."""
        if not boxes:
            self.close(bound)
        for box in boxes:
            heapq.heappush(self._open, TreeNode(bound, next(self._ranks), box, start))


def root_box(lower: Floats, upper: Floats, integer: Bools) -> Floats:
    """The box of these bounds, with those of the integer columns rounded inward."""
    return np.where(integer, [np.ceil(lower - INTEGRALITY), np.floor(upper + INTEGRALITY)], [lower, upper])


def split_box(box: Floats, column: int, at_most: float, at_least: float) -> list[Floats]:
    """The down branch, in which the column is `at_most`, and the up branch, in which it is `at_least`."""
    down, up = box.copy(), box.copy()
    down[HIGH, column], up[LOW, column] = at_most, at_least
    return [down, up]


def split_integer(box: Floats, column: int, value: float) -> list[Floats]:
    """Split an integer column that is not fixed just above `value`, or just below if that is its upper bound."""
    at_most = min(math.floor(value), box[HIGH, column] - 1)
    return split_box(box, column, at_most, at_most + 1)
