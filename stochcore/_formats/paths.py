"""Paths and scenarios in tables."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from stochcore._checks import PROBABILITY_SLACK, ROUNDED_PROBABILITY_SLACK
from stochcore._errors import FormatError, InputError
from stochcore._files.text import write_csv
from stochcore._formats.tables import Located, located_table
from stochcore._types import Floats

_PROBABILITY_NAMES = ("probability", "prob")


@dataclass(frozen=True, kw_only=True, eq=False)
class Paths:
    """What `read_paths` found. It serves as the array `values`.

    Attributes:
        values: Paths by steps by dimensions.
        probabilities: Those of the paths; equal unless the table has a column "probability".
        labels: Those of the paths, of the steps and of the dimensions.
    """

    values: Floats = field(repr=False)
    probabilities: Floats = field(repr=False)
    labels: tuple[list[Any], list[Any], list[Any]]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype=dtype, copy=copy)


def read_paths(*files: str | os.PathLike[str], drop_missing: bool = False, **options: Any) -> Paths:
    """Read paths from tables, with the options of `read_table`. Several files give further dimensions.

    A wide table has a row for each path and a column for each step. A long one has two columns of labels, the path and
    the step, and then a column for each dimension. With `drop_missing`, paths that lack a value are left out.
    """
    if not files:
        raise InputError("read_paths needs at least one file")
    parts = [_paths_in(located_table(file, **options), drop_missing) for file in files]
    first = parts[0]
    for file, part in zip(files, parts, strict=True):
        for axis, what in enumerate(("path", "step")):
            own, known = part.labels[axis], first.labels[axis]
            if len(own) != len(known):
                raise FormatError(file, None, f"it has {len(own)} {what}s, but {files[0]} has {len(known)}")
            for mine, theirs in ((a, b) for a, b in zip(own, known, strict=True) if a != b):
                raise FormatError(file, None, f"it has the {what} {mine!r} where {files[0]} has {theirs!r}")
    stated = [part.probabilities for part in parts if len(part.probabilities)]
    if not all(np.allclose(each, stated[0], rtol=PROBABILITY_SLACK, atol=0) for each in stated):
        raise InputError("the files give their paths different probabilities")
    values = np.concatenate([part.values for part in parts], axis=2)
    weights = stated[0] if stated else np.ones(len(values))
    whole = ~np.isnan(values).any(axis=(1, 2))
    if not weights[whole].any():
        raise FormatError(files[0], None, "every path lacks some value")
    names = [label for label, kept in zip(first.labels[0], whole, strict=True) if kept]
    labels = names, first.labels[1], [name for part in parts for name in part.labels[2]]
    return Paths(values=values[whole], probabilities=weights[whole] / weights[whole].sum(), labels=labels)


def _paths_in(table: Located, drop_missing: bool) -> Paths:
    """The paths of one table, wide or long. Their probabilities are empty if it has no column of them."""
    if not drop_missing:
        table.require_complete("drop_missing leaves out such paths")
    frame, given = table.frame, [name for name in table.frame.columns if str(name).lower() in _PROBABILITY_NAMES][:1]
    values = frame.drop(columns=given)
    if not values.size or frame.index.nlevels > 2:
        raise FormatError(table.path, None, "it needs at most two columns of labels, and then some of values")
    if frame.index.nlevels == 1:
        rows, labels = np.arange(len(frame))[:, None], (list(frame.index), list(values.columns), [table.path.stem])
    else:
        rows, (paths, steps) = _long_rows(table)
        labels = paths, steps, list(values.columns)
    probabilities = frame[given].to_numpy()[rows].reshape(len(rows), -1)
    for path, step in np.argwhere(~(probabilities >= 0) | (probabilities != probabilities[:, :1]))[:1].tolist():
        cause = "must be at least 0, and the same all along a path"
        raise FormatError(
            table.path, table.lines[rows[path, step]], f"the probability {probabilities[path, step]:g} {cause}"
        )
    if given and abs(probabilities[:, 0].sum() - 1) > ROUNDED_PROBABILITY_SLACK:
        raise FormatError(table.path, None, f"the probabilities sum to {probabilities[:, 0].sum():.6g}, not to 1")
    array = values.to_numpy()[rows].reshape(*map(len, labels))
    return Paths(values=array, probabilities=probabilities[:, :1].ravel(), labels=labels)


def _long_rows(table: Located) -> tuple[Any, list[list[Any]]]:
    """The row of each path and step, and their labels. Steps that are numbers or dates are put in order."""
    index = table.frame.index
    times = index.get_level_values(1)
    (path, paths), (step, steps) = index.get_level_values(0).factorize(), times.factorize(sort=times.dtype.kind in "iM")
    for row in np.flatnonzero(index.duplicated())[:1].tolist():
        raise FormatError(table.path, table.lines[row], f"the path {paths[path[row]]} has the step {times[row]} twice")
    rows = np.full((len(paths), len(steps)), -1)
    rows[path, step] = np.arange(len(index))
    for k, t in np.argwhere(rows < 0)[:1].tolist():
        raise FormatError(table.path, table.lines[rows[k].max()], f"the path {paths[k]} lacks the step {steps[t]}")
    return rows, [list(paths), list(steps)]


def write_paths(path: Path, values: Floats, probabilities: Floats, names: list[Any]) -> None:
    """Write paths as a long table, which `read_paths` reads back."""
    scenarios = enumerate(zip(values.tolist(), probabilities.tolist(), strict=True))
    rows = ([k, t, weight, *row] for k, (steps, weight) in scenarios for t, row in enumerate(steps))
    write_csv(path, [["scenario", "step", "probability", *map(str, names)], *rows])
