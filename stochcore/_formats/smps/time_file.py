"""The time file: which stage each row and column belongs to."""

import numpy as np

from stochcore._formats.smps.core_file import CoreFile
from stochcore._formats.smps.source import Source
from stochcore._limits import excess_of_stages


class TimeFile:
    """The stages' names, and the stage of each row and column in the core's order."""

    def __init__(self, source: Source, core: CoreFile) -> None:
        self.names: dict[str, int] = {}
        self.row_stages = np.full(len(core.row_names), -1)
        self.column_stages = np.full(len(core.columns), -1)
        self._source, self._core = source, core
        periods, assignments = self._records()
        if not periods:
            raise source.error("there are no periods")
        if assignments:
            self._explicit(periods, assignments)
        else:
            self._implicit(periods)

    def _records(self) -> tuple[list[tuple[int, list[str]]], list[tuple[int, str, list[str]]]]:
        """The records under PERIODS, and those under ROWS and COLUMNS with their section. Each has its line."""
        source, section = self._source, None
        periods: list[tuple[int, list[str]]] = []
        assignments: list[tuple[int, str, list[str]]] = []
        for fields in source:
            word = fields[0].upper()
            if word in ("TIME", "NAME") and section is None:
                continue
            if word == "ENDATA" and len(fields) <= 2:
                return periods, assignments
            if (word == "PERIODS" and len(fields) <= 2) or (word in ("ROWS", "COLUMNS") and len(fields) == 1):
                section = word
            elif section is None:
                raise source.malformed(fields, "TIME or PERIODS")
            elif section == "PERIODS":
                periods.append((source.line, fields))
            else:
                assignments.append((source.line, section, fields))
        raise source.truncated()

    def _add(self, words: list[str]) -> None:
        name = " ".join(words)
        if name in self.names:
            raise self._source.error(f"period {name!r} is declared twice")
        if cause := excess_of_stages(len(self.names) + 1):
            raise self._source.error(cause)
        self.names[name] = len(self.names)

    def _implicit(self, periods: list[tuple[int, list[str]]]) -> None:
        """Each period is given by its first column and row, and runs to the next period's in the core's order."""
        source, core = self._source, self._core
        last_row = last_column = 0
        for stage, (source.line, fields) in enumerate(periods):
            if len(fields) < 3:
                raise source.malformed(fields, "a stage's first column, its first row and its name")
            self._add(fields[2:])
            column, row = core.column(fields[0], source), core.row(fields[1], source)
            if stage == 0:
                column = row = 0
            elif row < 0:
                row = core.rows_before[fields[1]]
            if row < last_row or column < last_column:
                what = f"row {fields[1]!r}" if row < last_row else f"column {fields[0]!r}"
                raise source.error(f"{what} comes before the start of the previous period in the core file")
            self.row_stages[row:] = self.column_stages[column:] = stage
            last_row, last_column = row, column

    def _explicit(self, periods: list[tuple[int, list[str]]], assignments: list[tuple[int, str, list[str]]]) -> None:
        """Each row and column is given its period by name."""
        source, core = self._source, self._core
        for source.line, fields in periods:
            self._add(fields)
        for source.line, section, fields in assignments:
            if len(fields) < 2:
                raise source.malformed(fields, "a name and its period")
            period = " ".join(fields[1:])
            if period not in self.names:
                raise source.unknown("period", period, self.names)
            stages = self.row_stages if section == "ROWS" else self.column_stages
            index = core.row(fields[0], source) if section == "ROWS" else core.column(fields[0], source)
            if index >= 0:
                if stages[index] not in (-1, self.names[period]):
                    raise source.error(f"{fields[0]!r} is given a second period")
                stages[index] = self.names[period]
        for what, names, stages in (
            ("row", core.row_names, self.row_stages),
            ("column", list(core.columns), self.column_stages),
        ):
            for index in np.flatnonzero(stages < 0).tolist():
                raise source.error(f"{what} {names[index]!r} is given no period")
