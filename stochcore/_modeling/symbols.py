"""The names that a model's keys stand for."""

from __future__ import annotations

from collections import defaultdict
from itertools import islice
from typing import Any

import numpy as np

from stochcore._errors import InputError
from stochcore._modeling.polynomials import PARAMETER, keys_for, place_of, stage_of
from stochcore._problem.names import Group
from stochcore._types import Ints

ROLES = ("variable", "random value", "parameter")


def checked_name(what: str, name: Any) -> str:
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"a {what} needs a name that is a string, not {name!r}")
    return name


class Symbols:
    """For each role and stage, the named groups and how many keys each has. Parameters count as of the first stage."""

    def __init__(self) -> None:
        self._groups: dict[tuple[int, int], list[tuple[Group, int]]] = defaultdict(list)
        self._counts: dict[tuple[int, int], int] = defaultdict(int)
        self._uses: dict[str, tuple[int, set[int]]] = {}  # each name's role, and the stages that have it

    def check_free(self, role: int, stage: int, name: Any) -> None:
        """Refuse a name that is taken. A name may come back in another stage, but only in the same role."""
        other, stages = self._uses.get(checked_name(ROLES[role], name), (role, ()))
        if stages and (stage in stages or other != role or role == PARAMETER):
            raise InputError(f"the name {name!r} is already that of a {ROLES[other]}")

    def declare(self, role: int, stage: int, group: Group, count: int, curvature: int = 0) -> Ints:
        """Record a group, and return the `count` new keys that stand for it."""
        self.check_free(role, stage, group.name)
        self._uses.setdefault(group.name, (role, set()))[1].add(stage)
        self._groups[role, stage].append((group, count))
        self._counts[role, stage] += count
        return keys_for(stage, self._counts[role, stage] - count, count, curvature)

    def groups(self, role: int, stages: int) -> list[Group]:
        return [group for stage in range(stages) for group, _ in self._groups[role, stage]]

    def latest(self, role: int, stage: int, name: str) -> Group | None:
        """The stage's last group, if it has this name."""
        return next((group for group, _ in self._groups[role, stage][-1:] if group.name == name), None)

    def starts(self, role: int, stages: int) -> Ints:
        """Each stage's first number, were all keys numbered in order, and then their count."""
        return np.cumsum([0, *(self._counts[role, stage] for stage in range(stages))])

    def find(self, role: int, key: Any) -> tuple[Group, int]:
        """The group of a key, and its place there."""
        place = int(place_of(key))
        for group, count in self._groups[role, int(stage_of(key))]:
            if place < count:
                return group, place
            place -= count
        raise KeyError(key)

    def spell(self, role: int, key: Any) -> str:
        """The name of a key. A random value's keys may be its factors, which have no index."""
        group, place = self.find(role, key)
        indexed = ROLES[role] != "random value"
        return repr(group.name + (next(islice(group.suffixes(), place, None)) if indexed else ""))
