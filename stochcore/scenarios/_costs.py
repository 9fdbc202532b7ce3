"""The costs of moving probability between points, shared out among threads."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._threads import run_brief_tasks, run_tasks, thread_count
from stochcore._types import Floats, Ints
from stochcore.kernels._structures import CostChange
from stochcore.kernels._transport import Points

Scale = ArrayLike | Literal["deviation"] | None

MATRIX_BYTES = 2**29  # the most memory for a stored matrix of costs; beyond it, costs are worked out again each time
_LONG = 48  # numbers in a point, from which looking a cost up beats working it out again

# Work is counted in differences of two numbers.
_SHARED = 2e6  # the least work that gains more from threads than it costs to start them
_PIECE = 2e8  # the most work between checks for Ctrl-C; more needs fewer tasks, and answers later
_LOOKUP_WORK = 4  # what looking up a stored cost counts as

_BLOCK = 8  # points that the kernel takes side by side; work is cut at multiples of this, to keep its vectors full
_FILL_PIECES = 4  # for each thread; the rows of a triangle differ in length, and more pieces even that out
_CONSTANT = 1e-14  # a relative standard deviation that is round-off, which scaling must not magnify


@dataclass(frozen=True)
class Metric:
    """The cost of moving probability: the `norm` between two points, to the power `order`."""

    order: float
    norm: float
    threads: int

    @staticmethod
    def checked(order: float, norm: float, threads: int | None) -> Metric:
        if _checks.finite("order", order) < 1:
            raise InputError(f"order must be at least 1, not {order!r}")
        if not isinstance(norm, int | float) or norm not in (1, 2, math.inf):
            raise InputError(f"norm must be 1, 2 or math.inf, not {norm!r}")
        return Metric(float(order), norm, thread_count(threads))

    def distance(self, cost: float) -> float:
        """The Wasserstein distance that a total cost stands for. A cost that has overflowed is an error."""
        if not math.isfinite(cost):
            raise InputError(f"the distances to the power {self.order:g} overflow; give a scale, or a lower order")
        return max(cost, 0.0) ** (1 / self.order)


def scaled(values: Floats, scale: Scale, weights: Floats) -> Floats:
    """The values in C order, divided by `scale`.

    "deviation" is the standard deviation of each place on the last axis, about the mean of its step.
    """
    if scale is None:
        return np.ascontiguousarray(values)
    if isinstance(scale, str):
        _checks.one_of("scale", scale, ("deviation",))
        squares = np.tensordot(weights, (values - np.tensordot(weights, values, 1)) ** 2, 1)
        spreads = np.sqrt(squares.reshape(-1, values.shape[-1]).mean(axis=0))
        return np.ascontiguousarray(values / np.where(spreads > _CONSTANT * np.abs(values).max(), spreads, 1))
    units = _checks.broadcast("scale", scale, values.shape[1:])
    if units.min() <= 0:
        raise InputError(f"scale must be above 0, and holds {units.min():g}")
    return np.ascontiguousarray(values / units)


class TransportCosts:
    """The costs between the rows of a table, each of which is a path with steps of `width` numbers.

    They are stored as a matrix only if that is quicker and fits in `room` bytes.
    """

    def __init__(self, table: Floats, width: int, metric: Metric, room: float = MATRIX_BYTES) -> None:
        self.count, self._length, self._threads = len(table), table.shape[1], metric.threads
        self.everyone = everyone = np.arange(self.count)
        arguments = table, width, 0 if metric.norm == math.inf else int(metric.norm), metric.order
        self._points, self._squares = Points(*arguments), table if metric.norm == metric.order == 2 else None
        self._stored = self._length >= _LONG and 8 * self.count**2 <= room
        if self._stored:
            matrix = np.empty((self.count, self.count))

            def fill(part: slice) -> None:
                for start in range(part.start, part.stop, _BLOCK):
                    rows, rest = slice(start, start + _BLOCK), slice(start, None)
                    self._points.costs(everyone[rows], everyone[rest], matrix[rows, rest])
                    matrix[start + _BLOCK :, rows] = matrix[rows, start + _BLOCK :].T

            self._share(fill, self.count, self.count, pieces=_FILL_PIECES)
            self._points, self._length, self._squares = Points(*arguments, matrix), _LOOKUP_WORK, None

    def to(self, point: int, others: Ints) -> Floats:
        """The costs between one point and each of some others."""
        out, one = np.empty(len(others)), self.everyone[point : point + 1]
        # The kernel is widest across its first list, but a stored matrix is quickest along a row.
        self._points.costs(*((one, others, out[None]) if self._stored else (others, one, out[:, None])))
        return out

    def errors(self, own: Ints, others: Ints, weights: Floats, before: Floats | None, after: Floats) -> Floats:
        """For each of `own`, the sum over `others` of `weights * (min(cost, after) - min(cost, before))`."""
        out = np.zeros(len(own))
        self._share(
            lambda k: self._points.errors(own[k], others, CostChange(weights, before, after), out[k]),
            len(own),
            len(others),
        )
        return out

    def errors_within(self, members: Ints, starts: Ints, weights: Floats) -> Floats:
        """For each member, the cost of moving its whole run of members to it."""
        spans, far = np.column_stack([starts[:-1], starts[1:]]), np.full(self.count, np.inf)
        sizes, out = starts[1:] - starts[:-1], np.zeros(len(members))
        large = sizes**2 * float(self._length) >= _SHARED
        self._points.errors_within(members, spans[~large & (sizes > 1)], CostChange(weights, None, far), out)
        for start, stop in spans[large].tolist():
            own = members[start:stop]
            if self._squares is None:
                out[start:stop] = self.errors(own, own, weights, None, far)
            else:  # the cost of moving everything to the mean, and on from there
                rows, mass = self._squares[own] - self._squares[own[0]], weights[own].sum()
                rows -= weights[own] @ rows / (mass or 1)
                spreads = np.einsum("ij,ij->i", rows, rows)
                out[start:stop] = weights[own] @ spreads + mass * spreads
        return out

    def nearest(self, own: Ints, others: Ints) -> tuple[Ints, Floats]:
        """The two nearest others for each of `own`, and their costs."""
        which, costs = np.empty((len(own), 2), np.int64), np.empty((len(own), 2))
        self._share(lambda k: self._points.nearest(own[k], others, which[k], costs[k]), len(own), len(others))
        return which, costs

    def _share(self, work: Callable[[slice], None], own: int, others: int, pieces: int = 1) -> None:
        """Run `work` on slices of `own` points, each against `others` points, on as many threads as are worth it."""
        size = float(own) * others * self._length
        if size >= (_SHARED if self._threads > 1 else _PIECE) and own > _BLOCK:
            length = _BLOCK * math.ceil(own / _BLOCK / max(pieces * self._threads, size / _PIECE))
            parts = [slice(start, min(start + length, own)) for start in range(0, own, length)]
            if len(parts) > self._threads:
                run_tasks(lambda k: work(parts[k]), len(parts), threads=self._threads)
            else:
                run_brief_tasks(lambda k: work(parts[k]), len(parts))
        elif own:
            work(slice(0, own))
