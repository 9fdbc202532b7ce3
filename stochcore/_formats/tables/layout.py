"""Finding a table in a text: its delimiter, its header and its rows, among titles and notes."""

from __future__ import annotations

import csv
import io
import re
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

from stochcore import _checks
from stochcore._errors import FormatError, warn
from stochcore._files.text import QUOTED
from stochcore._formats.tables.cells import YEARS, is_missing, is_number, trimmed

_DELIMITERS = "\t;|, "
_NO_DELIMITER = "\x1f"  # a character that no table holds, so that each line is one cell

# The layout is worked out from the start of a file. A longer start is surer, and slower.
_SAMPLE = 300  # rows that are not empty
_SAMPLE_LINES = 50 * _SAMPLE
_SAMPLE_CHARACTERS = 2_000_000

_NEARLY_AS_MANY = 0.8  # a delimiter wins over those after it with this share of the most rows of numbers
_SHORT_ROW = 4  # so few values may be mostly labels, so a number at the end is enough to make them data
_MOST_DIGITS = 4  # of a column's number in a header, which is enough for a year
_TABLES_SHOWN = 12  # how many of a file's tables a message lists
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|average|mean", re.IGNORECASE)


class Row(NamedTuple):
    """The cells of one row, and the line of the file on which it ends."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Grid:
    """A table's cells as text, by column. `names` are empty without a header, and `notes` is the text around it."""

    path: Path
    delimiter: str
    names: list[str]
    header_line: int | None
    lines: list[int]
    columns: list[tuple[str, ...]]
    notes: str

    def error(self, row: int, column: int, cause: str) -> FormatError:
        name = repr(self.names[column]) if self.names[column] else column + 1
        return FormatError(self.path, self.lines[row], f"{self.columns[column][row]!r} in column {name} {cause}")


def find_table(
    path: Path,
    text: str,
    delimiter: str | None,
    decimal: str | None,
    header: bool | None,
    words: frozenset[str],
    number: int | None,
) -> Grid:
    """The table with this `number`, from 1, or the only one. `words` are the user's marks of missing values."""
    if declared := re.match(r'"?sep=(.)"?.*', text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = delimiter or _delimiter(path, text, decimal, words)
    rows = _rows(path, text, delimiter)
    data = [_is_data(row.cells, words) for row in rows]
    if True not in data:
        raise FormatError(path, None, "there is no table of numbers in it")
    tables, notes = _tables(path, rows, data, header)
    if len(tables) > 1 and number is None:
        starts = ", ".join(str(body[0].line) for _, body in tables[:_TABLES_SHOWN])
        raise FormatError(
            path, None, f"it holds {len(tables)} tables, at lines {starts}; choose one with table=1, 2..."
        )
    if number is not None and _checks.whole("table", number) > len(tables):
        raise FormatError(path, None, f"there is no table {number}: it holds {len(tables)}")
    above, body = tables[(number or 1) - 1]
    if len(body) > 1 and _TOTAL.fullmatch(body[-1].cells[0]):
        warn(f"{path}, line {body[-1].line}: the row {body.pop().cells[0]!r} is left out")
    names = _header(path, above, body, header)
    return _grid(path, delimiter, names, body, notes)


def _rows(path: Path, text: str, delimiter: str, most: int | None = None) -> list[Row]:
    """The first `most` rows that are not empty, or all of them."""
    if delimiter == " ":
        text = re.sub(r"^[ \t]+|[ \t]+$", "", text, flags=re.MULTILINE).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    clean = trimmed if re.search("['=\ufeff\u200b]", text) else str.strip
    try:
        rows = (Row(reader.line_num, list(map(clean, cells))) for cells in reader)
        return list(islice((row for row in rows if any(row.cells)), most))
    except csv.Error as error:
        raise FormatError(path, reader.line_num, f"{error}; is a quote left open?") from None


def _is_data(cells: list[str], words: frozenset[str]) -> bool:
    """Whether a row is one of numbers. Most values after any labels are enough, so a mistyped one can be named."""
    if cells[0].startswith("#") and not is_missing(cells[0], words):
        return False
    if len(cells) > 2 and is_number(cells[-1]) and is_number(cells[len(cells) // 2]):
        return True
    filled = [cell for cell in cells if cell]
    given = [is_number(cell) for cell in cells[len(cells) > 1 :] if not is_missing(cell, words)]
    if not given:
        marked = len(filled) > 1 or is_missing(filled[0], words)
        return marked or is_number(filled[0]) or (len(cells) > 1 and bool(re.fullmatch(r"[\d/.: T-]+", filled[0])))
    return 2 * sum(given) >= len(given) or (given[-1] and len(given) <= _SHORT_ROW)


def _delimiter(path: Path, text: str, decimal: str | None, words: frozenset[str]) -> str:
    """The first delimiter that gives nearly as many rows of numbers as any does."""
    head = "\n".join(islice(text.split("\n", _SAMPLE_LINES), _SAMPLE_LINES))[:_SAMPLE_CHARACTERS]
    scores = {}
    for mark in [mark for mark in _DELIMITERS if mark in head] + [_NO_DELIMITER]:
        try:
            rows = [row.cells for row in _rows(path, head, mark, _SAMPLE)]
        except FormatError:
            continue
        whole = [cells for cells in rows if (len(cells) > 1 or mark == _NO_DELIMITER) and _is_data(cells, words)]
        scores[mark] = sum(any(map(is_number, cells)) for cells in whole)
    most = max(scores.values(), default=0)
    best = next((mark for mark, score in scores.items() if score >= _NEARLY_AS_MANY * most and score), ",")
    if best in ", " and scores.get(_NO_DELIMITER, 0) >= scores.get(best, 0) > 0:  # 1,5 is one number or two
        rows = [row.cells for row in _rows(path, head, best, _SAMPLE)]
        first = next(k for k, cells in enumerate(rows) if _is_data(cells, words))
        if first and len(rows[first - 1]) == len(rows[first]):
            return best
        if (first and len(rows[first - 1]) == 1) or decimal == best:
            return _NO_DELIMITER
        if best == "," and decimal is None:
            raise FormatError(
                path,
                None,
                f"{','.join(rows[first])!r} could be one number or several; give decimal=',' or delimiter=','",
            )
    return best


def _tables(
    path: Path, rows: list[Row], data: list[bool], header: bool | None
) -> tuple[list[tuple[list[Row], list[Row]]], str]:
    """Each table as the text above it and its rows, and then all the text. A repeated header starts no new table."""
    widest = max(len(row.cells) for row, is_data in zip(rows, data, strict=True) if is_data)
    tables: list[tuple[list[Row], list[Row]]] = []
    text: list[Row] = []
    notes = []
    for k, row in enumerate(rows):
        titled = not tables and data[k] and widest > 2 and _is_title(rows[k : k + 3], data[k : k + 3], widest)
        if not data[k] or titled:
            notes.append(" ".join(row.cells))
            text += [row] * (not row.cells[0].startswith("#") or not tables)
            continue
        repeated = tables and len(text) == 1 and text[0].cells in [each.cells for each in tables[-1][0][-1:]]
        if not tables or (text and not repeated):
            if tables and len(text) == 1 and text[0].line == tables[-1][1][-1].line + 1 == row.line - 1:
                raise FormatError(path, text[0].line, f"{_shown(text[0])} is in the table, but is not a row of numbers")
            tables.append((text, []))
        tables[-1][1].append(row)
        text = []
    last = tables[-1][1][-1]
    for row in text[:1]:
        filled = [cell for cell in row.cells if cell]
        if row.line == last.line + 1 and (len(filled) == widest or filled[0][0].isdigit()):
            raise FormatError(path, row.line, f"{_shown(row)} follows the table, but is not a row of numbers")
    return tables, "\n".join(notes)


def _is_title(rows: list[Row], data: list[bool], widest: int) -> bool:
    """Whether the first of these rows is a short line such as "Year, 2024", which a header follows."""
    return sum(map(bool, rows[0].cells)) <= min(2, widest - 1) and False in data[1:]


def _shown(row: Row) -> str:
    return repr(", ".join(row.cells)[:QUOTED])


def _header(path: Path, above: list[Row], body: list[Row], header: bool | None) -> Row | None:
    """The row that names the columns, if any. A header of numbers is taken out of `body`."""
    if header is False:
        return None
    width = max(len(row.cells) for row in body[:_SAMPLE])
    used = sum(any(row.cells[k] for row in body[:_SAMPLE] if k < len(row.cells)) for k in range(width))
    full = [row for row in above[-2:] if sum(map(bool, row.cells)) >= max(used - 1, min(used, 2))]
    if len(body) > 1 and _counts_columns(body[0].cells):
        first, rest = body[0].cells, [row.cells for row in body[1:_SAMPLE]]
        corner = not is_number(first[0]) and (not first[0] or all(is_number(cells[0]) for cells in rest))
        fractions = any(not cell.lstrip("-").isdigit() for cells in rest for cell in cells[1:] if is_number(cell))
        if not (full and full[-1].line == body[0].line - 1):
            if corner or header or (fractions and len(first) > 2):
                return body.pop(0)
            if len(first) > 2:
                raise FormatError(path, body[0].line, f"{_shown(body[0])} could be names or data; give header")
    if not full or full[-1] is not above[-1]:
        if above and above[-1].line == body[0].line - 1 and sum(map(bool, above[-1].cells)) > 1:
            return above[-1]
        return body.pop(0) if header and len(body) > 1 else None
    names = full[-1].cells
    if len(full) == 2 and full[0].line == full[1].line - 1:
        if any(map(is_number, names)) or re.match(r"\d+\W\d", names[0]):
            raise FormatError(path, full[1].line, f"{_shown(full[1])} is neither a header nor a row of numbers")
        if len(set(names[1:])) < len(names[1:]) or all(not cell or cell[0] in "([" for cell in names):  # units
            return full[0]
    return full[-1]


def _counts_columns(cells: list[str]) -> bool:
    """Whether all but the first are whole numbers in a row, from 0 or 1 or a year."""
    rest = [cell for cell in cells[1:] if cell]
    if not rest or not all(cell.isascii() and cell.isdigit() and len(cell) <= _MOST_DIGITS for cell in rest):
        return False
    numbers = list(map(int, rest))
    return all(b == a + 1 for a, b in pairwise(numbers)) and (numbers[0] <= 2 or numbers[0] in YEARS)


def _grid(path: Path, delimiter: str, header: Row | None, body: list[Row], notes: str) -> Grid:
    """The rows turned into columns, once their lengths are checked. Columns with no name and no value are dropped."""
    width = len(body[0].cells)
    names = [" ".join(name.split()) for name in header.cells] if header else [""] * width
    if names[0].startswith("#"):
        names = [names[0][1:].strip(), *names[1:]] if names[0] != "#" or len(names) == width else names[1:]
    if len(names) == width - 1 and all(len(row.cells) == width for row in body) and any(row.cells[-1] for row in body):
        if all(is_number(row.cells[0]) and not row.cells[0].isdigit() for row in body):
            raise FormatError(path, body[0].line, f"this row has {width} cells, but the header has {width - 1}")
        names.insert(0, "")  # as R writes row labels
    while len(names) > width and not names[-1]:
        names.pop()
    for row in body:
        if len(row.cells) < len(names) or any(row.cells[len(names) :]):
            if len(row.cells) < len(names) and not any(names[len(row.cells) :]) and header:
                row.cells.extend([""] * (len(names) - len(row.cells)))
                continue
            where = "the header" if header else f"line {body[0].line}"
            raise FormatError(path, row.line, f"this row has {len(row.cells)} cells, but {where} has {len(names)}")
    columns = list(zip(*(row.cells for row in body), strict=False))[: len(names)]
    kept = [k for k, column in enumerate(columns) if names[k] or any(column)]
    lines = [row.line for row in body]
    return Grid(
        path, delimiter, [names[k] for k in kept], header and header.line, lines, [columns[k] for k in kept], notes
    )
