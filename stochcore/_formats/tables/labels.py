"""The columns that label a table's rows, and the dates in them."""

import re
from dataclasses import replace
from itertools import pairwise
from typing import Any

from stochcore import _checks
from stochcore._errors import warn
from stochcore._formats.tables.cells import YEARS, is_missing, is_number
from stochcore._formats.tables.layout import Grid

_SAMPLE = 200  # cells that decide what a column holds; more are surer, and slower
_LEAST_COUNT = 3  # fewer whole numbers in a row may be so by accident
_MOST_DIGITS = 8  # of a label that is a whole number, which is enough for a date such as 20240131
_FIRST_OLD_YEAR = 69  # a year of two digits from here on is in the 1900s, as POSIX has it

_TIME_WORDS = "t time timestamp datetime date datum year jahr quarter month week day hour period stage step"
TIMES = frozenset(_TIME_WORDS.split())
_NAMES = TIMES | {"#", "id", "index", "no", "row", "path", "scenario", "sample", "run", "unnamed: 0"}
# A date of three numbers whose year is last, so that the day or the month may be first.
_TWO_WAYS = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)(.*)")
_DATE = re.compile(
    r"\d{4}[-/.]\d\d?(?![\d,])|\d\d?[-/.] ?\d\d?[-/.] ?\d\d|\d\d?[-/]\d{4}$|\d{4}-?Q[1-4]$"
    r"|(\w+,? )?(\d\d?\w*\W+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W+\d",
    re.IGNORECASE,
)


def labels_first(grid: Grid, words: frozenset[str]) -> Grid:
    """The grid without the named columns of text to the right of the values. One of dates moves to the front."""
    wordy = [
        bool(name) and not all(is_missing(cell, words) for cell in cells) and not any(map(is_number, cells))
        for name, cells in zip(grid.names, grid.columns, strict=True)
    ]
    start = wordy.index(False) if False in wordy and len(grid.lines) > 1 else len(wordy)
    stray = [k for k in range(max(start, 2 * (grid.names[0].lower() in _NAMES)), len(wordy)) if wordy[k]]
    dates = [k for k in stray if not start and all(map(_DATE.match, grid.columns[k][:_SAMPLE]))][:1]
    for k in sorted(set(stray) - set(dates)):
        warn(f"{grid.path}: the column {grid.names[k]!r} holds no number, and is left out")
    order = dates + [k for k in range(len(wordy)) if k not in stray]
    return replace(grid, names=[grid.names[k] for k in order], columns=[grid.columns[k] for k in order])


def label_columns(grid: Grid, words: frozenset[str]) -> int:
    """How many columns at the left hold labels.

    Each after the first has to be text or a time, and to follow labels that repeat.
    """
    count = 0
    while count < len(grid.columns) - 1:
        name, cells = grid.names[count].lower(), grid.columns[count]
        given = [cell for cell in cells[:_SAMPLE] if not is_missing(cell, words)]
        text = bool(given) and 2 * sum(map(is_number, given)) < len(given)
        if count:
            if len(set(grid.columns[count - 1])) == len(cells) or not (text or name in TIMES):
                break
        elif not (text or name in _NAMES or (grid.header_line and not name) or _labels_rows(grid)):
            break
        count += 1
    return count


def _labels_rows(grid: Grid) -> bool:
    """Whether a first column of whole numbers holds dates, or the rows' own numbers."""
    cells = grid.columns[0]
    if grid.names[0].isdigit() and not grid.names[1].isdigit() and cells == tuple(map(str, range(len(cells)))):
        return True
    if len(cells) < _LEAST_COUNT or not all(
        cell.isascii() and cell.isdigit() and len(cell) <= _MOST_DIGITS for cell in cells
    ):
        return False
    numbers = list(map(int, cells))
    steps = {b - a for a, b in pairwise(numbers)}
    if _compact_format(cells) and (min(steps) > 0 or max(steps) < 0):
        return True
    if steps not in ({1}, {-1}):
        return False
    if min(numbers) in YEARS:
        return True
    if min(numbers) <= 1:
        raise grid.error(0, 0, "starts a count, which could be labels or data; give index=1 or index=0")
    return False


def _compact_format(cells: tuple[str, ...]) -> str | None:
    """The format of dates such as 202401 or 20240131, if all cells are of one of those kinds."""
    month = r"(18|19|20|21)\d\d(0[1-9]|1[0-2])"
    for pattern, spelling in ((month, "%Y%m"), (month + "(0[1-9]|[12][0-9]|3[01])", "%Y%m%d")):
        if all(re.fullmatch(pattern, cell) for cell in cells):
            return spelling
    return None


def labels_in(grid: Grid, column: int, dayfirst: bool | None) -> Any:
    """The labels of one column, as dates, whole numbers or texts."""
    pandas, cells = _checks.optional("pandas", "tables"), grid.columns[column]
    if spelling := _compact_format(cells):
        dates = pandas.to_datetime(list(cells), format=spelling, errors="coerce")
    elif all(re.fullmatch(r"-?[0-9]{1,18}(\.0*)?", cell) for cell in cells):
        return [int(cell.partition(".")[0]) for cell in cells]
    elif 2 * sum(bool(_DATE.match(cell)) and not is_number(cell) for cell in cells[:_SAMPLE]) > len(cells[:_SAMPLE]):
        texts = _in_one_order(grid, column, dayfirst)
        dates = pandas.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        if dates.isna().any():
            dates = pandas.to_datetime(texts, format="mixed", errors="coerce", utc=True)
        dates = dates.tz_localize(None)
    else:
        return list(cells)
    for row in dates.isna().nonzero()[0].tolist():
        raise grid.error(row, column, "is not a date, as the rest of that column is; is this a row of data?")
    return dates


def _in_one_order(grid: Grid, column: int, dayfirst: bool | None) -> list[str]:
    """Dates of three numbers, respelled with the year first. Dots mean that the day is first."""
    cells = grid.columns[column]
    matches = [_TWO_WAYS.fullmatch(cell) for cell in cells]
    found = [(row, match) for row, match in enumerate(matches) if match]
    if dayfirst is None:
        certain = (int(m[1]) > 12 for _, m in found if max(int(m[1]), int(m[3])) > 12)
        dayfirst = next(certain, True if found and found[0][1][2] == "." else None)
    for row, match in found if dayfirst is None else ():
        if int(match[1]) != int(match[3]):
            raise grid.error(row, column, "could have the day or the month first; give dayfirst")
    texts = [re.sub(r"^([A-Za-z]{3,9})\W(\d\d)$", r"1 \1 \2", cell) for cell in cells]  # Jan-24 is a month
    for row, match in found:
        day, month = (int(match[1]), int(match[3])) if dayfirst else (int(match[3]), int(match[1]))
        year = int(match[4]) + (0 if len(match[4]) == 4 else 2000 if int(match[4]) < _FIRST_OLD_YEAR else 1900)
        if month > 12:
            raise grid.error(
                row, column, f"has no month {month}; the {'day' if dayfirst else 'month'} comes first here"
            )
        texts[row] = f"{year:04}-{month:02}-{day:02}{match[5]}"
    return texts
