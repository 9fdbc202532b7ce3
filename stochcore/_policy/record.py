"""What a simulation keeps."""

from __future__ import annotations

import copy
from collections.abc import Collection

import numpy as np

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._limits import memory_limit
from stochcore._problem.names import Group, Values, values_by_name
from stochcore._types import Floats, Ints

_BYTES_PER_NUMBER = 16  # each number is held twice: in its batch, and in the whole record


class Record:
    """The values along `count` paths of the groups that have one of `names`, or of all groups if that is None."""

    def __init__(self, groups: list[Group], names: Collection[str] | None, count: int) -> None:
        chosen = [names is None or group.name in names for group in groups]
        self._groups = [group for group, wanted in zip(groups, chosen, strict=True) if wanted]
        self._places = (
            np.flatnonzero(np.repeat(chosen, [group.size for group in groups])) if groups else np.empty(0, int)
        )
        self.any = len(self._places) > 0
        if _BYTES_PER_NUMBER * count * len(self._places) > memory_limit():
            raise InputError(
                f"{count:,} paths of {len(self._places):,} numbers do not fit in memory; name fewer in record"
            )
        self.numbers = np.empty((count, len(self._places)))

    @classmethod
    def each(cls, kinds: list[list[Group]], names: Collection[str] | None, count: int) -> list[Record]:
        """A record for each kind of group, such as variables or duals. A name that no kind has is an error."""
        names = {names} if isinstance(names, str) else names
        known = {group.name for groups in kinds for group in groups}
        for name in set(names or ()) - known:
            raise InputError(f"there is nothing named {name!r} to record{_checks.suggestion(str(name), known)}")
        return [cls(groups, names, count) for groups in kinds]

    def blank(self, count: int) -> Record:
        """A record of the same groups for `count` paths, filled with NaN."""
        other = copy.copy(self)
        other.numbers = np.full((count, len(self._places)), np.nan)
        return other

    def keep(self, rows: Ints, span: slice, numbers: Floats) -> None:
        """Store the chosen values for the paths in `rows`. The first columns of `numbers` are the members in `span`."""
        start, stop = self._places.searchsorted([span.start, span.stop])
        self.numbers[rows, start:stop] = numbers[:, self._places[start:stop] - span.start] + 0.0

    def values(self) -> Values:
        return values_by_name(self._groups, self.numbers)
