"""Names for runs of columns or rows that have a shape, and numbers laid out by those names."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._types import Floats, Ints

Axes = tuple[Sequence[Hashable], ...]
"""The labels along each axis of an array."""


def axes_of(name: str, shape: tuple[int, ...], labels: Any) -> Axes:
    """The checked labels of an array.

    `labels` has a sequence, or None for numbers from 0, for each axis. With one axis it may be that sequence itself.
    """
    if labels is None:
        return tuple(map(range, shape))
    try:
        given = list(labels)
        if len(shape) == 1 and not (len(given) == 1 and (given[0] is None or np.ndim(given[0]))):
            given = [given]
        axes = tuple(range(n) if axis is None else tuple(axis) for n, axis in zip(shape, given, strict=True))
        distinct = tuple(len(set(map(str, axis))) for axis in axes)
        if distinct == tuple(map(len, axes)) == shape and not isinstance(labels, str):
            return axes
    except (TypeError, ValueError):
        pass
    raise InputError(f"the labels of {name!r} must be distinct, one for each place along each axis of shape {shape}")


class Group(NamedTuple):
    """A named array of columns, rows, random values or parameters in one stage."""

    name: str
    axes: Axes = ()
    stage: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes))

    def suffixes(self) -> Iterable[str]:
        """The index of each member as it is spelled in a name, such as `[2,0]`."""
        if not self.axes:
            return ("",)
        return (f"[{','.join(index)}]" for index in itertools.product(*(map(str, axis) for axis in self.axes)))


class Names(Sequence[str]):
    """The names of groups' members, end to end, such as `flow[2,0]`. They are spelled out only on demand.

    A name that an earlier stage has used gets its own stage added: `stock@june[0]`.
    """

    def __init__(self, groups: Iterable[Group]) -> None:
        self.groups = tuple(groups)
        self._count = sum(group.size for group in self.groups)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        return self._spelled[index]

    def __iter__(self) -> Iterator[str]:
        return iter(self._spelled)

    def __reduce__(self) -> tuple[Any, ...]:
        return Names, (self.groups,)

    @cached_property
    def _spelled(self) -> tuple[str, ...]:
        names: list[str] = []
        owners: dict[str, str] = {}
        for group in self.groups:
            own = owners.setdefault(group.name, group.stage) == group.stage
            stem = group.name if own else f"{group.name}@{group.stage}"
            names += (stem + suffix for suffix in group.suffixes())
        return tuple(names)


def groups_of(names: Sequence[str], stages: Sequence[str], span: slice) -> list[Group]:
    """The groups of some stages, whose members are `names[span]`."""
    if isinstance(names, Names):
        return [group for group in names.groups if group.stage in stages]
    return [Group(name) for name in names[span]]


class Values(dict[str, Any]):
    """Numbers by name: a float, or an array of the name's shape.

    A name that several stages use has one more axis in front, for those stages; or a list, if its shape varies.
    In a simulation, an axis of paths comes before all others.
    """

    _groups: Sequence[Group] = ()
    _front: Axes = ()  # the axis of paths, if there is one

    def to_pandas(self, name: str | None = None) -> Any:
        """One name's numbers under their labels: a DataFrame for two axes, and otherwise a Series.

        Without a name, a DataFrame with a row for every number, and the columns name, stage, index and value.
        """
        pandas = _checks.optional("pandas", "tables")
        if name is None:
            rows = [
                (key, group.stage, index[0] if len(index) == 1 else index or None, value)
                for key, group, part in self._parts(self)
                for index, value in zip(itertools.product(*group.axes), np.ravel(part).tolist(), strict=True)
            ]
            return pandas.DataFrame(rows, columns=["name", "stage", "index", "value"])
        tables = {}
        for _, group, part in self._parts([_checks.one_of("name", name, self)]):
            axes = [list(axis) for axis in group.axes] or [[name]]
            index = pandas.MultiIndex.from_product(axes) if len(axes) > 2 else axes[0]
            series = len(axes) != 2
            tables[group.stage] = (
                pandas.Series(np.ravel(part), index, name=name) if series else pandas.DataFrame(part, *axes)
            )
        return pandas.concat(tables) if len(tables) > 1 else tables.popitem()[1]

    def _parts(self, names: Iterable[str]) -> Iterator[tuple[str, Group, Any]]:
        groups = defaultdict(list)
        for group in self._groups:
            groups[group.name].append(group)
        for name in names:
            value = self[name]
            own = groups.get(name) or [Group(name, tuple(map(range, np.shape(value)[len(self._front) :])))]
            if len(own) == 1:
                parts: Any = [value]
            else:
                parts = value if isinstance(value, list) else np.moveaxis(value, len(self._front), 0)
            for group, part in zip(own, parts, strict=True):
                yield name, group._replace(axes=self._front + group.axes), part


def values_by_name(groups: Sequence[Group], numbers: Floats) -> Values:
    """Split a vector among the groups. `numbers` may have a first axis, of paths, which every value keeps in front."""
    found, start, front = defaultdict(list), 0, numbers.shape[:-1]
    for group in groups:
        part = numbers[..., start : start + group.size].reshape(front + group.shape)
        found[group.name].append(part.copy() if part.ndim else float(part))
        start += group.size
    values = Values()
    for name, parts in found.items():
        alike = len(parts) > 1 and len(set(map(np.shape, parts))) == 1
        values[name] = np.stack(parts, len(front)) if alike else parts if len(parts) > 1 else parts[0]
    values._front = tuple(map(range, front))
    values._groups = groups
    return values


def values_by_group(values: Values) -> Iterator[tuple[str, Group, Any]]:
    """Each name with its group and its numbers. A name that several stages use comes once for each of them."""
    return values._parts(values)


def flattened(what: str, groups: Sequence[Group], given: Mapping[str, Any], paths: int | None = None) -> Floats:
    """Values by name as one vector, which is the inverse of `values_by_name`.

    `what` says in a message what a group is. A single number stands for a whole array. With `paths`, each value has an
    axis of that length in front, and so has the result.
    """
    counts: dict[str, int] = defaultdict(int)
    for group in groups:
        counts[group.name] += 1
    for name in given:
        if name not in counts:
            raise InputError(f"{name!r} is not a {what}{_checks.suggestion(str(name), counts)}")
    front = () if paths is None else (paths,)
    parts, taken = [np.empty((*front, 0))], defaultdict[str, int](int)
    for group in groups:
        if group.name not in given:
            raise InputError(f"there is no value for the {what} {group.name!r}")
        value = given[group.name]
        if counts[group.name] > 1:
            if front and np.ndim(value) > 1:  # the axis of stages comes after that of paths
                value = _checks.real_array(f"the value of {group.name!r}", value).swapaxes(0, 1)
            if not isinstance(value, Sequence | np.ndarray) or len(value) != counts[group.name]:
                raise InputError(f"{group.name!r} needs a value for each of its {counts[group.name]} stages")
            value = value[taken[group.name]]
            taken[group.name] += 1
        array = _checks.real_array(f"the value of {group.name!r}", _aligned(group, value))
        if array.ndim and array.shape != front + group.shape:
            raise InputError(
                f"the {what} {group.name!r} has shape {front + group.shape}, but its value has {array.shape}"
            )
        parts.append(np.broadcast_to(array, front + group.shape).reshape(*front, group.size))
    return np.concatenate(parts, axis=-1)


def labels_of(value: Any) -> Any:
    """The labels along each axis of a pandas table, or None for anything else."""
    return getattr(value, "axes", None) if hasattr(value, "loc") else None


def permutation(source: Sequence[Hashable], target: Sequence[Hashable]) -> Ints | None:
    """The place in `source` of each label of `target`, or None unless the two hold the same distinct labels."""
    if len(source) != len(target):
        return None
    try:
        places = {label: place for place, label in enumerate(source)}
        return np.array([places.pop(label) for label in target], dtype=np.int64)
    except (KeyError, TypeError):
        return None


def in_column_order(decision: Any, first_stage: Callable[[], Sequence[Group]]) -> Any:
    """A Series whose index names the first stage's columns, in their order. Anything else is returned as it is.

    The index may hold the names of columns, such as `make[Lyon]`, or the labels alone if those are distinct.
    `first_stage` gives the groups, which take time to list and are needed only for a Series.
    """
    axes = labels_of(decision)
    if axes is None or len(axes) != 1:
        return decision
    groups = first_stage()
    order = permutation(axes[0], Names(groups))
    if order is None and not any(all(isinstance(axis, range) for axis in group.axes) for group in groups if group.axes):
        order = permutation(axes[0], [label for group in groups for label in _member_labels(group)])
    return decision if order is None else decision.iloc[order]


def _member_labels(group: Group) -> Iterable[Hashable]:
    """What `Values.to_pandas` has in its index for each member, with a DataFrame stacked."""
    if len(group.axes) > 1:
        return itertools.product(*group.axes)
    return group.axes[0] if group.axes else [group.name]


def _aligned(group: Group, value: Any) -> Any:
    """A pandas table, in the group's order along each axis that has the group's labels.

    The table may have an axis of paths in front. The numbers of an axis without labels count only if all axes match.
    """
    labels = labels_of(value)
    if labels is None or len(labels) < len(group.axes):
        return value

    def orders_of(table: Any) -> list[Ints | None]:
        return [permutation(own, axis) for own, axis in zip(table.axes[::-1], group.axes[::-1], strict=False)][::-1]

    orders = orders_of(value)
    labeled = [not isinstance(axis, range) for axis in group.axes]
    if labeled == [True, True] and orders[0] is None and all(order is not None for order in orders_of(value.T)):
        value, orders = value.T, orders_of(value.T)
    whole = len(labels) == len(orders) and all(order is not None for order in orders)
    for k, order in enumerate(orders):
        if order is not None and (whole or labeled[k]):
            value = value.take(order, axis=len(labels) - len(orders) + k)
    return value
