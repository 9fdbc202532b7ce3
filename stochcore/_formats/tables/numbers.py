"""A table's cells as numbers, with one decimal mark throughout."""

import contextlib
import re
from collections.abc import Collection

import numpy as np

from stochcore._formats.tables.cells import is_missing, number_parts
from stochcore._formats.tables.layout import Grid
from stochcore._types import Floats

# Numbers that often mark a missing value. One that is the least of its column is not taken for data without asking.
_SENTINELS = (-99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{2,3}})*\{mark}\d{{3}}") for mark in ".,"}
_OTHER = {".": ",", ",": "."}


def numbers_in(
    grid: Grid, first: int, decimal: str | None, marks: Collection[str | float] | None, words: frozenset[str]
) -> Floats:
    """The columns from `first` on as an array, with NaN for each missing value."""
    decimal, out = decimal or _decimal_mark(grid, first), np.empty((len(grid.lines), len(grid.columns) - first))
    for column in range(first, len(grid.columns)):
        out[:, column - first] = _column(grid, column, decimal, words)
    for row, column in np.argwhere(np.isinf(out))[:1].tolist():
        raise grid.error(row, column + first, "is not a finite number")
    notes = [line for line in grid.notes.lower().split("\n") if "missing" in line]
    stated = [float(text.replace(",", ".")) for line in notes for text in re.findall(r"-9\d*(?:[.,]9+)?", line)]
    out[np.isin(out, [*stated, *(_as_number(mark) for mark in marks or ())])] = np.nan
    if marks is None:
        least = np.where(np.isnan(out), np.inf, out).min(axis=0)
        for row, column in np.argwhere(np.isin(out, _SENTINELS) & (out == least))[:1].tolist():
            advice = f"give missing=[{out[row, column]:g}] if it does, and missing=[] if not"
            raise grid.error(row, column + first, f"may mark a missing value; {advice}")
    return out


def _as_number(mark: str | float) -> float:
    with contextlib.suppress(ValueError):
        return float(mark.replace(",", ".") if isinstance(mark, str) else mark)
    return np.nan


def _decimal_mark(grid: Grid, first: int) -> str:
    """The table's decimal mark. The first cell that can be read in only one way decides."""
    doubtful = None
    for column in range(first, len(grid.columns)):
        for row, cell in enumerate(grid.columns[column]):
            if ("." in cell or "," in cell) and (parts := number_parts(cell)):
                last = "." if parts[0].rfind(".") > parts[0].rfind(",") else ","
                if not _GROUPED[last].fullmatch(parts[0]):
                    return last
                if parts[0].count(last) > 1:
                    return _OTHER[last]
                doubtful = doubtful or (row, column, last)
    if doubtful is None or (grid.delimiter == "," and doubtful[2] == "."):
        return "."
    raise grid.error(*doubtful[:2], "could have a decimal mark or a thousands mark; give decimal='.' or decimal=','")


def _column(grid: Grid, column: int, decimal: str, words: frozenset[str]) -> Floats | list[float]:
    """The numbers of one column. Plain ones are converted all at once, and any others cell by cell."""
    cells, group = grid.columns[column], _OTHER[decimal]
    if not words and not re.search(rf"[^-+0-9eE\n{decimal}]", whole := "\n".join(cells)):
        with contextlib.suppress(ValueError):
            return np.array([cell or "nan" for cell in whole.replace(",", ".").split("\n")], dtype=float)
    values = []
    for row, cell in enumerate(cells):
        if is_missing(cell, words):
            values.append(np.nan)
            continue
        parts = number_parts(cell)
        if parts is None:
            raise grid.error(row, column, "is not a number; if it marks a missing value, give missing")
        before, mark, after = parts[0].lower().replace("d", "e").partition(decimal)
        if group in after or decimal in after or (group in before and not _GROUPED[group].fullmatch(before)):
            raise grid.error(row, column, f"does not fit the decimal mark {decimal!r} of the other numbers")
        value = float(before.replace(group, "") + "." * len(mark) + after)
        values.append((-value if parts[1] else value) / (100 if parts[2] else 1))
    return values
