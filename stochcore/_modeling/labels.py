"""The labels along an expression's axes, and how data is lined up with them.

Data that carries a variable's labels in another order is put in the variable's order. Variables never move, and
whatever lacks such labels is taken by position. The functions here work on plain arrays, which hold either numbers or
the positions of an expression's elements.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from enum import Enum, auto
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from stochcore._errors import warn
from stochcore._problem.names import Axes, labels_of, permutation
from stochcore._types import Ints

Order = Sequence[Hashable]
"""The labels along one axis: a tuple, or a pandas index."""

_MOST_ORDERS = 4
"""How many labelings an axis remembers. The limit keeps a long sum of different slices linear in time."""


class Owner(Enum):
    """Whose labels an axis carries, which decides whether it may be reordered."""

    VARIABLE = auto()  # it stays as it is, and data follows it
    DATA = auto()  # a pandas table, a parameter or a random array, which may be reordered
    PINNED = auto()  # data that has been paired by position with variables without labels, and so cannot move


class Axis(NamedTuple):
    """The labels along an axis. It may have several orders: `x[1:] - x[:-1]` has those of both slices."""

    orders: tuple[Order, ...]
    owner: Owner
    whole: bool = True  # false for a slice


Labels = tuple[Axis | None, ...] | None
"""An item for each axis, or None if no axis has labels."""


class Operand(NamedTuple):
    """One side of an operation. Whether it holds variables is a function, because finding out works out a lazy sum."""

    array: Any
    labels: Labels
    holds_variables: Callable[[], bool] = lambda: False

    def axis(self, k: int) -> Axis | None:
        return None if self.labels is None else self.labels[k]


def labels_from(axes: Sequence[Axis | None]) -> Labels:
    """These axes as `Labels`, which are None if no axis has any."""
    return tuple(axes) if any(axes) else None


def declared_labels(axes: Axes, owner: Owner) -> Labels:
    """The labels of a group. An axis that is a `range` was given none."""
    return labels_from([None if isinstance(axis, range) else Axis((axis,), owner) for axis in axes])


def data_labels(axes: Axes, inherited: Labels) -> Labels:
    """The labels of a parameter or random array. Along an axis that was given none, it keeps those of its data."""
    padded = (None,) * (len(axes) - len(inherited or ())) + (inherited or ())
    pairs = zip(axes, padded, strict=True)
    return labels_from([own if isinstance(axis, range) else Axis((axis,), Owner.DATA) for axis, own in pairs])


def table_labels(given: Any) -> Labels:
    """The labels of a pandas table, or None for anything else."""
    axes = labels_of(given)
    return None if axes is None else tuple(Axis((axis,), Owner.DATA) for axis in axes)


def broadcast(left: Operand, right: Operand, describe: Callable[[], str]) -> tuple[Any, Any, Labels]:
    """The two arrays, lined up for an operation element by element, and the labels of its result.

    An array that need not move comes back as the same object. `describe` names the operation's expression.
    """
    if left.array.shape == right.array.shape and left.labels is not None and _identical(left.labels, right.labels):
        return left.array, right.array, left.labels
    left, right = _turned(left, right), _turned(right, left)
    sides, found = [left, right], []
    for k in range(-max(left.array.ndim, right.array.ndim), 0):
        lengths = [side.array.shape[k] if side.array.ndim >= -k else 1 for side in sides]
        spanning = {n: k for n, length in enumerate(lengths) if length > 1}
        fits = len(spanning) < 2 or lengths[0] == lengths[1]
        found.append(_line_up_axis(sides, spanning, describe) if fits else None)
    for data, other in ((left, right), (right, left)):
        if data.array.ndim == 1 and other.array.ndim > 1:
            _warn_if_across(data.axis(0), other, -1, describe)
    return sides[0].array, sides[1].array, labels_from(found)


def contracted(left: Operand, right: Operand, describe: Callable[[], str]) -> tuple[Any, Any, Labels]:
    """The two arrays, lined up for `left @ right`, and the labels of the product. Each has one axis or two."""
    sides = [left, right]
    _line_up_axis(sides, {0: -1, 1: 0}, describe)
    for vector, matrix, k in ((left, right, 0), (right, left, -1)):
        if vector.array.ndim == 1 and matrix.array.ndim == 2:
            _warn_if_across(vector.axis(0), matrix, k, describe)
    rows = [left.axis(0)] * (left.array.ndim - 1)
    columns = [right.axis(-1)] * (right.array.ndim - 1)
    return sides[0].array, sides[1].array, labels_from(rows + columns)


def arranged(given: Operand, axes: Axes, name: str) -> Any:
    """The array, in the order of the labels that are being declared for `name`."""
    labels = declared_labels(axes, Owner.VARIABLE)
    if given.labels is None or labels is None:
        return given.array
    frame = Operand(np.broadcast_to(0, tuple(map(len, axes))), labels)
    return broadcast(frame, given, lambda: repr(name))[1]


def movable(labels: Labels) -> Labels:
    """The labels of an array of constraints, whose rows may be put in any order."""
    if labels is None:
        return None
    return labels_from([a._replace(owner=Owner.DATA) if a and a.owner is not Owner.PINNED else None for a in labels])


def followed(labels: Labels, shape: tuple[int, ...], places: Ints) -> Labels:
    """The labels left on the elements at `places` of an array of this shape.

    An axis keeps its labels if it stays one axis and keeps its order. A user who permutes it, as by `np.roll` or
    `x[::-1]`, means positions, and lining it up again would undo that.
    """
    if labels is None or not places.ndim or not places.size:
        return None
    found: list[Axis | None] = [None] * places.ndim
    for axis, indices in zip(labels, np.unravel_index(places, shape), strict=True):
        if axis is None:
            continue
        varying = [k for k in range(places.ndim) if (indices != indices.take([0], k)).any()]
        if len(varying) == 1:
            chosen = np.moveaxis(indices, varying[0], -1)[(0,) * (places.ndim - 1)]
            if (chosen[1:] > chosen[:-1]).all():
                whole = len(chosen) == len(axis.orders[0])
                found[varying[0]] = axis if whole else _taken(axis, chosen)._replace(whole=False)
    return labels_from(found)


def sliced(labels: tuple[Axis | None, ...], index: tuple[int | slice, ...]) -> Labels:
    """What `followed` gives for whole numbers and slices, in far less time, since loops are full of those."""
    found: list[Axis | None] = []
    for axis, item in zip(labels, index, strict=False):
        if isinstance(item, slice):
            if axis is None or (item.step or 1) < 0:
                found.append(None)
            elif len(range(len(axis.orders[0]))[item]) == len(axis.orders[0]):
                found.append(axis)
            else:
                found.append(Axis(tuple(order[item] for order in axis.orders), axis.owner, whole=False))
    return labels_from([*found, *labels[len(index) :]])


def joined(parts: Sequence[Operand], places: Ints, describe: Callable[[], str]) -> tuple[list[Any], Labels]:
    """The parts' arrays, lined up along the axes that they share, and the labels of the whole.

    The arrays hold consecutive positions, and `places` says where the join puts them.
    """
    sides, where = list(parts), np.argsort(places, axis=None)
    sharing: list[dict[int, int]] = [{} for _ in places.shape]  # for each axis, the parts that span it, and with which
    for n, part in enumerate(parts):
        for k in (k for k, length in enumerate(part.array.shape) if length > 1 and part.array.size):
            neighbors = np.moveaxis(part.array, k, -1)[(0,) * (part.array.ndim - 1)][:2]
            (along,) = np.flatnonzero(np.diff(np.unravel_index(where[neighbors], places.shape)))[-1:]
            if part.array.shape[k] == places.shape[along]:
                sharing[along][n] = k
    found = [
        _line_up_axis(sides, spanning, describe) if spanning else _end_to_end(parts, k, places.shape)
        for k, spanning in enumerate(sharing)
    ]
    return [side.array for side in sides], labels_from(found)


def _end_to_end(parts: Sequence[Operand], k: int, shape: tuple[int, ...]) -> Axis | None:
    """The labels along the axis of a concatenation. Slices give none, since joining slices is a way to permute."""
    axes = [axis for part in parts if part.array.ndim == len(shape) and (axis := part.axis(k)) and axis.whole]
    if len(axes) < len(parts) or len({axis.owner for axis in axes}) > 1:
        return None
    order = tuple(chain.from_iterable(axis.orders[0] for axis in axes))
    return Axis((order,), axes[0].owner) if len(order) == shape[k] else None


def _line_up_axis(sides: list[Operand], spanning: dict[int, int], describe: Callable[[], str]) -> Axis | None:
    """Line up the sides along one axis, replacing those that move, and return the labels along it.

    `spanning` gives the number of each side that has this axis, and which of its own axes that is.
    """
    axes = {n: axis for n, k in spanning.items() if (axis := sides[n].axis(k))}
    if not axes:
        return None

    def move(n: int, order: Ints) -> None:
        sides[n] = sides[n]._replace(array=sides[n].array.take(order, spanning[n]))
        axes[n] = _taken(axes[n], order)

    if leaders := [axis for axis in axes.values() if axis.owner is Owner.VARIABLE]:
        target = _merged(leaders, Owner.VARIABLE)
        for n, axis in list(axes.items()):
            if axis.owner is Owner.DATA and (order := _reordering(axis.orders, target.orders)) is not None:
                move(n, order)
            elif axis.owner is Owner.PINNED and any(_reordering([o], target.orders) is not None for o in axis.orders):
                warn(
                    f"data has the labels of {describe()} in another order, but is taken by position, because it was "
                    "first combined with something that has no labels; give that labels too, or reorder the data"
                )
        return target

    # No variable has labels here. Data follows the first data, so that all of it can later follow a variable.
    pinned = any(axes[n].owner is Owner.PINNED if n in axes else sides[n].holds_variables() for n in spanning)
    first, *others = axes
    for n in () if pinned else others:
        if (order := _reordering(axes[n].orders, axes[first].orders)) is not None:
            if _is_numbering(axes[n]) or _is_numbering(axes[first]):
                pinned = True
            else:
                move(n, order)
    return _merged(list(axes.values()), Owner.PINNED if pinned else Owner.DATA)


def _reordering(sources: Sequence[Order], targets: Sequence[Order]) -> Ints | None:
    """The places to take, if some source has a target's labels and none has them in the target's order."""
    found = None
    for source in sources:
        for target in targets:
            if source is target:
                return None
            if (order := permutation(source, target)) is not None:
                if (order[1:] > order[:-1]).all():
                    return None
                found = order if found is None else found
    return found


def _alike(one: Axis | None, other: Axis | None) -> bool:
    """Whether two axes have the same labels in any order, and these are more than pandas's default numbers."""
    if one is None or other is None or _is_numbering(one) or _is_numbering(other):
        return False
    return any(permutation(a, b) is not None for a in one.orders for b in other.orders)


def _is_numbering(axis: Axis) -> bool:
    """Whether data is labeled 0, 1, 2 and so on, as pandas does when it is given no labels."""
    numbers = (isinstance(label, int) and label == k for k, label in enumerate(axis.orders[0]))
    return axis.owner is not Owner.VARIABLE and all(numbers)


def _turned(data: Operand, other: Operand) -> Operand:
    """A table of data, transposed if its rows have the labels of a variable's columns and its columns of the rows."""
    if data.labels is None or other.labels is None or len(data.labels) != 2 or len(other.labels) < 2:
        return data
    own, theirs = data.labels, other.labels[-2:]
    if [axis and axis.owner for axis in (*own, *theirs)] != [Owner.DATA] * 2 + [Owner.VARIABLE] * 2:
        return data
    if _alike(own[0], theirs[0]) or not (_alike(own[0], theirs[1]) and _alike(own[1], theirs[0])):
        return data
    return data._replace(array=data.array.T, labels=own[::-1])


def _warn_if_across(axis: Axis | None, other: Operand, k: int, describe: Callable[[], str]) -> None:
    """Warn if a vector meets axis k of an array, whose labels differ from its own, while another axis has its own."""
    met = other.axis(k)
    if axis is None or met is None or len(axis.orders[0]) != len(met.orders[0]):
        return
    rest = [each for each in other.labels or () if each and {each.owner, axis.owner} == {Owner.DATA, Owner.VARIABLE}]
    if any(_alike(axis, each) for each in rest) and not _alike(axis, met):
        warn(
            f"where data meets {describe()}, a vector has the labels of one axis but runs along another, and is taken "
            "by position; transpose the matrix with .T"
        )


def _taken(axis: Axis, chosen: Ints) -> Axis:
    """The labels at the chosen places of an axis."""

    def take(order: Any) -> Order:
        return tuple(map(order.__getitem__, chosen.tolist())) if isinstance(order, tuple) else order[chosen]

    return axis._replace(orders=tuple(map(take, axis.orders)))


def _merged(axes: Sequence[Axis], owner: Owner) -> Axis:
    """One axis with the distinct orders of several, as far as `_MOST_ORDERS` allows."""
    if len(axes) == 1 and axes[0].owner is owner:
        return axes[0]
    orders: list[Order] = []
    for order in chain.from_iterable(axis.orders for axis in axes):
        if len(orders) < _MOST_ORDERS and not any(_same(order, known) for known in orders):
            orders.append(order)
    return Axis(tuple(orders), owner, all(axis.whole for axis in axes))


def _identical(one: tuple[Axis | None, ...], other: Labels) -> bool:
    return other is not None and all(a is b and a is not None for a, b in zip(one, other, strict=True))


def _same(one: Order, other: Order) -> bool:
    try:
        return one is other or (isinstance(one, tuple) and isinstance(other, tuple) and one == other)
    except (TypeError, ValueError):  # a label such as pandas.NA has no truth value when it is compared
        return False
