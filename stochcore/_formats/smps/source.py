"""One SMPS file as a stream of records that knows where it is."""

import math
from collections.abc import Collection, Iterator
from pathlib import Path

from stochcore._checks import suggestion
from stochcore._errors import FormatError
from stochcore._files.text import read_text
from stochcore._problem.linear import INFINITE

# The spans of the six fields of fixed MPS, the columns between them, and the span that must be blank after them.
_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_GAPS = (3, 12, 13, 22, 23, 36, 37, 38, 47, 48)
_MARGIN = slice(61, 72)

_QUOTED_NAME, _QUOTED_RECORD = 40, 80  # characters that a message shows; more would bury the cause


def as_number(token: str) -> float | None:
    """The token's value if it is a number, Fortran's D exponent included."""
    if "_" in token:
        return None
    try:
        return float(token)
    except ValueError:
        try:
            return float(token.lower().replace("d", "e"))
        except ValueError:
            return None


class Source:
    """The lines of one file. Iterating gives the fields of each record.

    With `fixed` set, they are cut at the columns of fixed MPS, and not at blanks.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines = read_text(path).split("\n")
        self.fixed = False
        self.line = 0  # the number of the record last given out
        self.warnings: list[str] = []

    def __iter__(self) -> Iterator[list[str]]:
        self.line, self.warnings = 0, []
        for number, text in enumerate(self.lines, 1):
            fields = text.split()
            if not fields or fields[0][0] == "*":
                continue
            if self.fixed and text[0] == " " and _fits_columns(text):
                fields = [field for start, stop in _FIELDS if (field := text[start:stop].strip())]
            self.line = number
            yield fields

    def has_blanks_in_names(self) -> bool:
        """Whether the file is laid out in fixed columns, with a blank inside some field."""
        records = [text for text in self.lines if text.startswith(" ") and len(text.split()) > 1]
        return all(map(_fits_columns, records)) and any(
            " " in text[start:stop].strip() for text in records for start, stop in _FIELDS
        )

    @property
    def indented(self) -> bool:
        return self.lines[self.line - 1][0].isspace()

    def error(self, cause: str, line: int | None = None) -> FormatError:
        return FormatError(self.path, line or self.line or None, cause)

    def warn(self, cause: str, line: int | None = None) -> None:
        """Keep a warning, to be issued once the whole problem has been read."""
        self.warnings.append(str(self.error(cause, line)))

    def malformed(self, fields: list[str], expected: str) -> FormatError:
        """The error for a line that is neither a known header nor a record of the current section."""
        if self.line == len(self.lines):
            return self.error(f"the file ends in the middle of a record; expected {expected}")
        if not self.indented and all(as_number(field) is None for field in fields[1:]):
            return self.error(f"unknown section {fields[0][:_QUOTED_NAME]!r}")
        return self.error(f"expected {expected}, found {' '.join(fields)[:_QUOTED_RECORD]!r}")

    def unknown(self, what: str, name: str, known: Collection[str]) -> FormatError:
        return self.error(f"unknown {what} {name!r}{suggestion(name, known)}")

    def truncated(self) -> FormatError:
        return self.error("the file ends without ENDATA, so it may be cut short" if self.line else "the file is empty")

    def number(self, token: str, infinite: bool = False) -> float:
        """The token's value. Only a bound or a right-hand side may be `infinite`."""
        value = as_number(token)
        if value is None:
            hint = "; the decimal mark must be a point" if as_number(token.replace(",", ".")) is not None else ""
            raise self.error(f"expected a number, found {token!r}{hint}")
        if not abs(value) < INFINITE:
            if math.isnan(value):
                raise self.error(f"{token!r} is not a number (NaN)")
            if not infinite:
                raise self.error(f"{token!r} counts as infinite, which only a bound may be")
            return math.copysign(math.inf, value)
        return value


def _fits_columns(text: str) -> bool:
    return "\t" not in text and not text[_MARGIN].strip() and all(text[at : at + 1] in ("", " ") for at in _GAPS)
