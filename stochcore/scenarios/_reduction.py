"""Fewer scenarios, as close as can be to many."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._types import Floats, Ints
from stochcore.scenarios._costs import Metric, Scale, TransportCosts, scaled
from stochcore.scenarios._selection import Forward, backward


@dataclass(frozen=True, kw_only=True, eq=False)
class Reduction:
    """The scenarios that are kept.

    Attributes:
        indices: Their places among the given points; for forward selection, in the order that they were picked.
        probabilities: Theirs, with those of the points that they stand for.
        distance: The Wasserstein distance between the given distribution and the reduced one.
        assignment: For each given point, the place in `indices` of the one that stands for it.
    """

    indices: Ints
    probabilities: Floats
    distance: float
    assignment: Ints = field(repr=False)


def reduce(
    points: ArrayLike,
    n: int,
    *,
    probabilities: ArrayLike | None = None,
    order: float = 2,
    method: str = "forward",
    norm: float = 2,
    scale: Scale = None,
    threads: int | None = None,
) -> Reduction:
    """Keep `n` of the scenarios along the first axis, by greedy rules for the Wasserstein distance of this `order`.

    `method` is "forward" selection, or "backward" reduction, which suits keeping most of them. `norm` is 1, 2 or
    `math.inf`. The points are first divided by `scale`: numbers, or "deviation" for each dimension's own. Duplicates
    are merged and scenarios of probability zero are dropped, so there may be fewer than `n` to keep. Both rules are
    those of Heitsch and Römisch (2003).
    """
    values, metric = _checks.real_array("points", points), Metric.checked(order, norm, threads)
    if not values.ndim or not values.size:
        raise InputError(f"points must hold at least one scenario along a first axis, not shape {values.shape}")
    if _checks.whole("n", n) > len(values):
        raise InputError(f"n is {n}, but there are only {len(values)} scenarios")
    _checks.one_of("method", method, ("forward", "backward"))
    weights = _checks.probabilities_of("the probabilities", probabilities, len(values))
    table = scaled(values if values.ndim > 1 else values[:, None], scale, weights).reshape(len(values), -1)
    first, kind = distinct(table)
    mass = np.bincount(kind, weights).astype(float)
    live = np.flatnonzero(mass > 0)
    costs = TransportCosts(table[first[live]], table.shape[1], metric)
    metric.distance(costs.to(0, costs.everyone).max() * 2.0**metric.order)  # it raises if any cost could overflow
    if method == "forward":
        selection = Forward(costs, mass[live], np.zeros(len(live), np.int64))
        while len(selection.kept) < n and selection.add():
            pass
        kept, center, error = np.array(selection.kept), selection.center, selection.error
    else:
        kept, center, error = backward(costs, mass[live], n)
    indices, owner = first[live[kept]], np.empty(len(first), np.int64)
    owner[live], dead = first[live[center]], np.flatnonzero(mass == 0)
    owner[dead] = TransportCosts(table, table.shape[1], metric, room=0).nearest(first[dead], indices)[0][:, 0]
    place = np.empty(len(table), np.int64)
    place[indices] = np.arange(len(indices))
    assignment = place[owner[kind]]
    return Reduction(
        indices=indices,
        probabilities=np.bincount(assignment, weights, len(indices)).astype(float),
        distance=metric.distance(error),
        assignment=assignment,
    )


def distinct(table: Floats) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, in order, and for each row its set."""
    rows = np.ascontiguousarray(table + 0.0).view(np.dtype((np.void, 8 * table.shape[1])))[:, 0]
    _, first, kind = np.unique(rows, return_index=True, return_inverse=True)
    return np.sort(first), first.argsort().argsort()[kind]
