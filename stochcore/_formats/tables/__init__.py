"""Tables of numbers, as people and spreadsheets save them."""

from __future__ import annotations

import codecs
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stochcore import _checks
from stochcore._errors import FormatError, InputError, warn
from stochcore._files.text import path_of, read_text
from stochcore._formats.tables.labels import label_columns, labels_first, labels_in
from stochcore._formats.tables.layout import Grid, find_table
from stochcore._formats.tables.numbers import numbers_in


@dataclass(frozen=True)
class Located:
    """A table, with the line in its file of each row."""

    frame: Any
    path: Path
    lines: list[int]

    def require_complete(self, advice: str) -> None:
        for row, column in zip(*self.frame.isna().to_numpy().nonzero(), strict=True):
            raise FormatError(self.path, self.lines[row], f"{self.frame.columns[column]!r} has no value; {advice}")


def read_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    index: int | None = None,
    dayfirst: bool | None = None,
    missing: Collection[str | float] | None = None,
    encoding: str | None = None,
    table: int | None = None,
) -> Any:
    """Read a text table as a pandas DataFrame of floats, with NaN where a value is missing.

    Every option is worked out from the file. Where that would be a guess, a `FormatError` names the option to give.

    Args:
        path: The file, plain or gzipped.
        delimiter: One character; a blank stands for any run of blanks.
        decimal: "." or ",".
        header: Whether a row names the columns.
        index: How many columns at the left hold labels, such as dates.
        dayfirst: Whether 01/02/2024 is in February.
        missing: Further texts or numbers that mark a missing value.
        encoding: The code page of a file that is not Unicode.
        table: Which one, from 1, in a file of several.
    """
    options: dict[str, Any] = {
        "delimiter": delimiter,
        "decimal": decimal,
        "header": header,
        "index": index,
        "dayfirst": dayfirst,
    }
    return located_table(path, **options, missing=missing, encoding=encoding, table=table).frame


def located_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    index: int | None = None,
    dayfirst: bool | None = None,
    missing: Collection[str | float] | None = None,
    encoding: str | None = None,
    table: int | None = None,
) -> Located:
    """Read a table as `read_table` does, and keep the line of each row for messages."""
    pandas, file = _checks.optional("pandas", "tables"), Path(path_of(path))
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"delimiter must be one character, not {delimiter!r}")
    if decimal is not None:
        _checks.one_of("decimal mark", decimal, (".", ","))
    for name, flag in (("header", header), ("dayfirst", dayfirst)):
        _checks.flag(name, flag is None or flag)
    marks = [missing] if isinstance(missing, str | int | float) else missing
    words = frozenset(mark.strip().lower() for mark in marks or () if isinstance(mark, str))
    grid = find_table(file, _text(file, encoding), delimiter, decimal, header, words, table)
    if index is None:
        grid = labels_first(grid, words)
    count = label_columns(grid, words) if index is None else _checks.whole("index", index, 0)
    if count >= len(grid.names):
        raise FormatError(file, grid.lines[0], "there is no column of numbers after the labels")
    names = _names(grid, count)
    labels = [pandas.Index(labels_in(grid, k, dayfirst), name=grid.names[k] or None) for k in range(count)]
    rows = pandas.MultiIndex.from_arrays(labels) if count > 1 else labels[0] if count else None
    frame = pandas.DataFrame(numbers_in(grid, count, decimal, marks, words), index=rows, columns=names)
    return Located(frame, file, grid.lines)


def _names(grid: Grid, count: int) -> list[Any]:
    names = [name or k for k, name in enumerate(grid.names[count:])]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise FormatError(grid.path, grid.header_line, f"two columns are named {twice!r}")
    return names


def _text(path: Path, encoding: str | None) -> str:
    try:
        codec = codecs.lookup(encoding or "cp1252").name
    except (LookupError, TypeError):
        raise InputError(f"unknown encoding {encoding!r}") from None

    def decode(raw: bytes) -> str:
        if b"\0" in raw:
            raise FormatError(path, None, "not a text file; save a workbook as CSV")
        if encoding is None:
            warn(f"{path} is not Unicode, so it is read as Windows-1252; if its labels look wrong, give the encoding")
        try:
            return raw.decode(codec, "strict" if encoding else "replace")
        except UnicodeDecodeError as error:
            raise FormatError(path, raw.count(b"\n", 0, error.start) + 1, f"this is not {encoding}") from None

    return read_text(path, decode)
