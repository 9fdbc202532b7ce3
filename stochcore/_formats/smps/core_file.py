"""The core file: MPS, fixed or free."""

import math
from collections.abc import Callable, Iterator

from stochcore._formats.smps.source import Source, as_number

_VALUED_BOUNDS = ("UP", "LO", "FX", "LI", "UI")
_PLAIN_BOUNDS = ("FR", "MI", "PL", "BV")
_UNSUPPORTED = ("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "INDICATORS", "LAZYCONS", "USERCUTS")
_NAMES_SHOWN = 3  # how many columns a warning lists

OBJECTIVE, FREE_ROW = -1, -2
"""What `CoreFile.rows` holds for rows of type N: the first, and the others, which are dropped."""


class CoreFile:
    """The contents of a core file, in the file's own order and sense."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.name = ""
        self.maximize = False
        self.rows: dict[str, int] = {}
        self.row_names: list[str] = []
        self.row_types: list[str] = []
        self.rows_before: dict[str, int] = {}  # for a row of type N, how many other rows precede it
        self.columns: dict[str, int] = {}
        self.integer: list[bool] = []
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.entries: dict[tuple[int, int], float] = {}  # by row and column, costs included
        self.entry_lines: list[int] = []
        self.rhs: dict[int, float] = {}
        self.ranges: dict[int, float] = {}
        self.sets: dict[str, list[str]] = {"RHS": [], "RANGES": [], "BOUNDS": []}  # only the first of each is used
        self._objective_name: str | None = None
        self._in_integers = False
        self._has_lower: set[int] = set()
        self._unbounded_integers: dict[str, int] = {}  # the first line of each marked column that has no bound yet
        self._parse()
        self._warn_of_unbounded_integers()

    def row(self, name: str, source: Source) -> int:
        try:
            return self.rows[name]
        except KeyError:
            raise source.unknown("row", name, self.rows) from None

    def column(self, name: str, source: Source) -> int:
        try:
            return self.columns[name]
        except KeyError:
            raise source.unknown("column", name, self.columns) from None

    def _parse(self) -> None:
        source = self.source
        sections: dict[str, Callable[[list[str]], None]] = {
            "OBJSENSE": self._sense,
            "OBJSENS": self._sense,
            "OBJNAME": self._objective,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": self._rhs,
            "RANGES": self._range,
            "BOUNDS": self._bound,
        }
        handler = None
        for fields in source:
            word = fields[0].upper()
            if word == "NAME" and handler in (None, self._sense):
                self.name = " ".join(fields[1:])
            elif len(fields) > 2 and handler is not None:
                handler(fields)
            elif word == "ENDATA":
                break
            elif word in sections and (len(fields) == 1 or as_number(fields[1]) is None or not source.indented):
                handler = sections[word]
                if word.startswith("OBJ") and len(fields) == 2:
                    handler(fields[1:])
            elif word in _UNSUPPORTED:
                raise source.error(f"the section {word} is not supported: the core must be a linear or integer program")
            elif handler is None:
                raise source.malformed(fields, "NAME or ROWS")
            else:
                handler(fields)
        else:
            raise source.truncated()
        if OBJECTIVE not in self.rows.values():
            raise source.error(f"there is no objective: no row of type N {self._objective_name or ''}".rstrip())
        if not self.columns:
            raise source.error("there are no columns")

    def _warn_of_unbounded_integers(self) -> None:
        """Readers of MPS disagree on whether a column between integer markers is binary unless it has a bound."""
        if not (names := list(self._unbounded_integers)):
            return
        shown = ", ".join(map(repr, names[:_NAMES_SHOWN]))
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        subject = f"column {shown} has" if len(names) == 1 else f"columns {shown}{more} have"
        bounds = (self.sets["BOUNDS"] or ["BND"])[0]
        self.source.warn(
            f"the integer {subject} no bounds, which here means from 0 up, but means binary to HiGHS and SCIP; "
            f"under BOUNDS, write 'PL {bounds} {names[0]}' for no upper bound or 'BV {bounds} {names[0]}' for binary",
            self._unbounded_integers[names[0]],
        )
        self.source.warnings.insert(0, self.source.warnings.pop())  # only a file's first few warnings are issued

    def _sense(self, fields: list[str]) -> None:
        if len(fields) != 1 or fields[0].upper() not in ("MIN", "MAX", "MINIMIZE", "MAXIMIZE"):
            raise self.source.malformed(fields, "MIN or MAX")
        self.maximize = fields[0].upper().startswith("MAX")

    def _objective(self, fields: list[str]) -> None:
        if len(fields) != 1 or self.rows:
            raise self.source.malformed(fields, "the objective's name, before ROWS")
        self._objective_name = fields[0]

    def _row(self, fields: list[str]) -> None:
        if len(fields) != 2 or fields[0].upper() not in ("N", "E", "L", "G"):
            raise self.source.malformed(fields, "a row type (N, E, L or G) and a name")
        kind, name = fields[0].upper(), fields[1]
        if name in self.rows:
            raise self.source.error(f"row {name!r} is declared twice")
        if kind == "N":
            self._objective_name = self._objective_name or name
            self.rows[name] = OBJECTIVE if name == self._objective_name else FREE_ROW
            self.rows_before[name] = len(self.row_names)
        else:
            self.rows[name] = len(self.row_names)
            self.row_names.append(name)
            self.row_types.append(kind)

    def _column(self, fields: list[str]) -> None:
        source = self.source
        if len(fields) not in (3, 5):
            raise source.malformed(fields, "a column, then one or two pairs of a row and a value")
        if fields[1] not in self.rows and fields[1].strip("'\"").upper() == "MARKER":
            marker = fields[2].strip("'\"").upper()
            if marker not in ("INTORG", "INTEND"):
                raise source.error(f"the marker {fields[2]} is not supported; expected INTORG or INTEND")
            self._in_integers = marker == "INTORG"
            return
        column = self.columns.setdefault(fields[0], len(self.columns))
        if column == len(self.integer):
            self.integer.append(self._in_integers)
            self.lower.append(0.0)
            self.upper.append(math.inf)
            if self._in_integers:
                self._unbounded_integers[fields[0]] = source.line
        for at in range(1, len(fields), 2):
            row, value = self.row(fields[at], source), source.number(fields[at + 1])
            if (row, column) in self.entries:
                raise source.error(f"column {fields[0]!r} has a second entry in row {fields[at]!r}")
            if row != FREE_ROW:
                self.entries[row, column] = value
                self.entry_lines.append(source.line)

    def _in_use(self, section: str, name: str | None) -> bool:
        """Whether a record belongs to the section's first set. One that names no set does."""
        names = self.sets[section]
        if name is not None and name not in names:
            names.append(name)
            if len(names) == 2:
                self.source.warn(f"{section} has more than one set; only the first, {names[0]!r}, is used")
        return name is None or name == names[0]

    def _pairs(self, section: str, fields: list[str], known: dict[int, float]) -> Iterator[tuple[int, float]]:
        """The rows and values of a record of RHS or RANGES, if its set is the one in use."""
        if not 2 <= len(fields) <= 5 or (len(fields) % 2 == 0 and as_number(fields[1]) is None):
            raise self.source.malformed(fields, "a set's name, then one or two pairs of a row and a value")
        used = self._in_use(section, fields[0] if len(fields) % 2 else None)
        for at in range(len(fields) % 2, len(fields), 2):
            row = self.row(fields[at], self.source)
            value = self.source.number(fields[at + 1], infinite=row != OBJECTIVE)
            if used and row != FREE_ROW:
                if known.get(row, value) != value:
                    raise self.source.error(f"row {fields[at]!r} has a second value in {section}")
                yield row, value

    def _rhs(self, fields: list[str]) -> None:
        for row, value in self._pairs("RHS", fields, self.rhs):
            if math.isinf(value) and self.row_types[row] != ("L" if value > 0 else "G"):
                raise self.source.error(f"row {self.row_names[row]!r} cannot meet a right-hand side of {value}")
            self.rhs[row] = value

    def _range(self, fields: list[str]) -> None:
        for row, value in self._pairs("RANGES", fields, self.ranges):
            if row == OBJECTIVE or math.isinf(self.rhs.get(row, 0)):
                raise self.source.error("neither the objective nor a row without a bound can have a range")
            self.ranges[row] = value

    def _bound(self, fields: list[str]) -> None:
        source, code = self.source, fields[0].upper()
        if code == "SC":
            raise source.error("semi-continuous columns (bound type SC) are not supported")
        if code in _VALUED_BOUNDS and len(fields) in (3, 4):
            names, value = fields[1:-1], source.number(fields[-1], infinite=True)
        elif code in _PLAIN_BOUNDS and len(fields) in (2, 3, 4):
            unnamed = len(fields) == 3 and fields[2] not in self.columns and as_number(fields[2]) is not None
            names, value = fields[1 : 2 if unnamed else 3], 0.0
        else:
            codes = ", ".join(_VALUED_BOUNDS + _PLAIN_BOUNDS)
            raise source.malformed(fields, f"a bound type ({codes}), a set's name, a column and a value")
        column = self.column(names[-1], source)
        if not self._in_use("BOUNDS", names[0] if len(names) == 2 else None):
            return
        self._unbounded_integers.pop(names[-1], None)
        lower = {"LO": value, "LI": value, "FX": value, "FR": -math.inf, "MI": -math.inf, "BV": 0.0}.get(code)
        upper = {"UP": value, "UI": value, "FX": value, "FR": math.inf, "PL": math.inf, "BV": 1.0}.get(code)
        if lower == math.inf or upper == -math.inf:
            raise source.error(f"column {names[-1]!r} cannot meet a bound of {value}")
        if lower is not None:
            self.lower[column] = lower
            self._has_lower.add(column)
        if upper is not None:
            self.upper[column] = upper
            if upper < 0 and column not in self._has_lower:
                self.lower[column] = -math.inf
                source.warn(f"column {names[-1]!r} has a negative upper bound and no lower one, so it is free below")
        self.integer[column] |= code in ("LI", "UI", "BV")
