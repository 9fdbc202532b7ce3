"""The entries of the core that a stoch file can address."""

import math
from typing import NamedTuple

from stochcore._formats.smps.core_file import FREE_ROW, OBJECTIVE, CoreFile
from stochcore._formats.smps.source import Source, as_number
from stochcore._formats.smps.time_file import TimeFile
from stochcore._problem.linear import HUGE

_BOUND_CODES = {"UP": "UP", "UI": "UP", "LO": "LO", "LI": "LO", "FX": "FX"}


class Entry(NamedTuple):
    """One number of the core, and the stage that it belongs to."""

    code: str  # COLUMN (a cost or a coefficient), RHS, RANGES, UP, LO or FX
    row: int
    column: int
    stage: int
    label: str


class Entries:
    """Turns the leading fields of stoch records into entries."""

    def __init__(self, source: Source, core: CoreFile, time: TimeFile) -> None:
        self._source, self._core, self._time = source, core, time
        self._known: dict[tuple[str, ...], Entry | None] = {}

    def is_record(self, fields: list[str]) -> bool:
        """Whether the fields read as a column, a row and a value, even if the column is named like a code."""
        core = self._core
        named = len(fields) >= 3 and fields[0] in core.columns and fields[1] in core.rows
        return named and as_number(fields[2]) is not None

    def split(self, fields: list[str]) -> tuple[Entry | None, list[str]]:
        """The entry that a record starts with (None in a dropped row), and the remaining fields."""
        if len(fields) < 3:
            raise self._source.malformed(fields, "a column or set, a row and a value")
        if fields[0].upper() in _BOUND_CODES and not self.is_record(fields):
            named = len(fields) > 3 and (fields[2] in self._core.columns or fields[1] not in self._core.columns)
            at = 2 if named else 1
            return self._bound(_BOUND_CODES[fields[0].upper()], fields[at]), fields[at + 1 :]
        return self.find(fields[0], fields[1]), fields[2:]

    def find(self, name: str, row_name: str) -> Entry | None:
        """The entry of a column or set in a row, or None if the row is dropped."""
        try:
            return self._known[name, row_name]
        except KeyError:
            entry = self._known[name, row_name] = self._resolve(name, row_name)
            return entry

    def core_value(self, entry: Entry) -> float:
        """The entry's value in the core, with `HUGE` for an infinity."""
        core = self._core
        if entry.code == "COLUMN":
            return core.entries.get((entry.row, entry.column), 0.0)
        if entry.code in ("RHS", "RANGES"):
            value = (core.rhs if entry.code == "RHS" else core.ranges).get(entry.row, 0.0)
        else:
            value = (core.upper if entry.code == "UP" else core.lower)[entry.column]
        return math.copysign(HUGE, value) if math.isinf(value) else value

    def value(self, entry: Entry, token: str, mode: str) -> float:
        """The value that a record gives the entry."""
        value = self._source.number(token, infinite=True)
        if math.isinf(value):
            ranged = entry.row in self._core.ranges
            side = self._core.row_types[entry.row] if entry.code == "RHS" and entry.row >= 0 else entry.code
            if mode != "REPLACE" or ranged or side not in (("L", "UP") if value > 0 else ("G", "LO")):
                raise self._source.error(f"{entry.label} cannot be infinite")
            return math.copysign(HUGE, value)
        if mode == "REPLACE":
            return value
        constant, factor = self.affine(entry, mode)
        return constant + factor * value

    def affine(self, entry: Entry, mode: str) -> tuple[float, float]:
        """The constant and the factor that turn a number in the file into the entry's value."""
        if mode == "REPLACE":
            return 0.0, 1.0
        value = self.core_value(entry)
        if abs(value) == HUGE:
            raise self._source.error(f"{mode} cannot apply to {entry.label}, which is infinite in the core")
        return (value, 1.0) if mode == "ADD" else (0.0, value)

    def _bound(self, code: str, name: str) -> Entry:
        column = self._core.column(name, self._source)
        return Entry(code, -1, column, int(self._time.column_stages[column]), f"the {code} bound of {name!r}")

    def _resolve(self, name: str, row_name: str) -> Entry | None:
        source, core, time = self._source, self._core, self._time
        code = self._code(name)
        row = core.row(row_name, source)
        if row == FREE_ROW:
            return None
        if code != "COLUMN":
            if code == "RANGES" and row == OBJECTIVE:
                raise source.error("the objective cannot have a range")
            stage = len(time.names) - 1 if row == OBJECTIVE else int(time.row_stages[row])
            what = "right-hand side" if code == "RHS" else "range"
            return Entry(code, row, -1, stage, f"the {what} of {row_name!r}")
        column = core.columns[name]
        stage = int(time.column_stages[column])
        if row == OBJECTIVE:
            return Entry(code, row, column, stage, f"the cost of {name!r}")
        if time.row_stages[row] < stage:
            raise source.error(f"row {row_name!r} cannot use column {name!r}, which belongs to a later period")
        return Entry(code, row, column, int(time.row_stages[row]), f"the coefficient of {name!r} in {row_name!r}")

    def _code(self, name: str) -> str:
        """What the first field of a record names: a COLUMN, the RHS or the RANGES.

        Files often spell the set differently from the core. But a name that does not look like a set's may be a
        mistyped column, and taking it for the right-hand side would change the problem.
        """
        core, word = self._core, name.upper()
        for section in ("RHS", "RANGES"):
            if name in core.sets[section] and name in core.columns:
                raise self._source.error(f"{name!r} is both a column and a set of {section} in the core")
            if name in core.sets[section][1:]:
                raise self._source.error(f"{name!r} is not the core's first set of {section}, which alone is used")
        if name in core.columns:
            return "COLUMN"
        for section in ("RHS", "RANGES"):
            if word in (known.upper() for known in core.sets[section]):
                return section
        if word.startswith(("RHS", "RIGHT")) or word == "B":
            return "RHS"
        if word.startswith(("RANGE", "RNG")):
            return "RANGES"
        raise self._source.unknown("column or set", name, [*core.columns, *core.sets["RHS"]])
