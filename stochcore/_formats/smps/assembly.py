"""Putting a core, its stages and its random entries together as a program."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from stochcore._formats.smps.core_file import OBJECTIVE, CoreFile
from stochcore._formats.smps.entries import Entry
from stochcore._formats.smps.time_file import TimeFile
from stochcore._problem.linear import Kind, LinearProgram, Terms, as_bounds
from stochcore._problem.program import Program
from stochcore._problem.stage_dependence import Process

_COLUMN_KINDS = {"LO": [Kind.COLUMN_LOWER], "UP": [Kind.COLUMN_UPPER], "FX": [Kind.COLUMN_LOWER, Kind.COLUMN_UPPER]}


@dataclass
class Setting:
    """An entry's value: a constant, plus a weight on some components, each given by stage and position.

    A range is set through the codes BELOW and ABOVE: how far the row's interval reaches from its right-hand side.
    """

    entry: Entry
    constant: float = 0.0
    weights: dict[tuple[int, int], float] = field(default_factory=dict)


def range_sides(row_type: str, value: float) -> tuple[float, float]:
    """How far a range lets a row go below and above its right-hand side."""
    below = row_type == "L" or (row_type == "E" and value < 0)
    return (abs(value), 0.0) if below else (0.0, abs(value))


def assemble(core: CoreFile, time: TimeFile, process: Process, settings: list[Setting]) -> Program:
    """The program, as a minimization with its rows and columns sorted by stage. Overwrites the core's values."""
    _check_staircase(core, time)
    rows, columns = len(core.row_names), len(core.columns)
    sign = -1.0 if core.maximize else 1.0
    sides = np.array([range_sides(kind, 0.0 if kind == "E" else math.inf) for kind in core.row_types]).reshape(-1, 2)
    for row, value in core.ranges.items():
        sides[row] = range_sides(core.row_types[row], value)
    for setting in settings:
        _set_constant(core, sides, setting)

    row_order = np.argsort(time.row_stages, kind="stable")
    column_order = np.argsort(time.column_stages, kind="stable")
    row_place, column_place = np.append(np.argsort(row_order), -1), np.append(np.argsort(column_order), -1)
    first_component = np.cumsum([0, *process.dimensions])
    terms = [
        (kind, row_place[s.entry.row], column_place[s.entry.column], first_component[stage] + at, factor * weight)
        for s in settings
        for kind, factor in _targets(s.entry, sides, sign)
        for (stage, at), weight in s.weights.items()
        if weight != 0
    ]

    places = np.array(list(core.entries), dtype=np.int64).reshape(-1, 2)
    values = np.array(list(core.entries.values()))
    in_rows = (places[:, 0] != OBJECTIVE) & (values != 0)
    in_cost = places[:, 0] == OBJECTIVE
    rhs = np.array([core.rhs.get(row, 0.0) for row in range(rows)])
    with np.errstate(invalid="ignore"):
        lower = np.where(np.isinf(sides[:, 0]), -np.inf, rhs - sides[:, 0])
        upper = np.where(np.isinf(sides[:, 1]), np.inf, rhs + sides[:, 1])
    lp = LinearProgram(
        cost=np.bincount(column_place[places[in_cost, 1]], sign * values[in_cost], columns).astype(float),
        matrix=sparse.csr_array(
            (values[in_rows], (row_place[places[in_rows, 0]], column_place[places[in_rows, 1]])), shape=(rows, columns)
        ),
        column_lower=as_bounds(np.array(core.lower))[column_order],
        column_upper=as_bounds(np.array(core.upper))[column_order],
        row_lower=as_bounds(lower)[row_order],
        row_upper=as_bounds(upper)[row_order],
        integer=np.array(core.integer)[column_order],
        offset=0.0 - sign * core.rhs.get(OBJECTIVE, 0.0),
    )
    stages = np.arange(len(time.names) + 1)
    column_names = list(core.columns)
    return Program(
        lp,
        Terms.of(terms),
        process,
        np.searchsorted(time.column_stages[column_order], stages),
        np.searchsorted(time.row_stages[row_order], stages),
        tuple(column_names[column] for column in column_order),
        tuple(core.row_names[row] for row in row_order),
        tuple(time.names),
    )


def _check_staircase(core: CoreFile, time: TimeFile) -> None:
    """Refuse a row that uses a column of a later period."""
    row_stages, column_stages = time.row_stages.tolist(), time.column_stages.tolist()
    for ((row, column), value), line in zip(core.entries.items(), core.entry_lines, strict=True):
        if row != OBJECTIVE and row_stages[row] < column_stages[column] and value != 0:
            periods = list(time.names)
            raise core.source.error(
                f"row {core.row_names[row]!r} of period {periods[row_stages[row]]!r} uses column "
                f"{list(core.columns)[column]!r} of the later period {periods[column_stages[column]]!r}",
                line,
            )


def _set_constant(core: CoreFile, sides: np.ndarray, setting: Setting) -> None:
    """Write the constant part of a random entry into the core, or into the `sides` of its row."""
    code, row, column = setting.entry[:3]
    if code == "COLUMN":
        core.entries[row, column] = setting.constant
    elif code == "RHS":
        core.rhs[row] = setting.constant
    elif code in ("BELOW", "ABOVE"):
        sides[row, int(code == "ABOVE")] = setting.constant
    else:
        for kind in _COLUMN_KINDS[code]:
            (core.lower if kind == Kind.COLUMN_LOWER else core.upper)[column] = setting.constant


def _targets(entry: Entry, sides: np.ndarray, sign: float) -> list[tuple[Kind, float]]:
    """The parts of the program that an entry moves, each with its factor."""
    if entry.code == "COLUMN":
        return [(Kind.COST, sign)] if entry.row == OBJECTIVE else [(Kind.MATRIX, 1.0)]
    if entry.code == "RHS":
        if entry.row == OBJECTIVE:
            return [(Kind.OFFSET, -sign)]
        both = zip((Kind.ROW_LOWER, Kind.ROW_UPPER), sides[entry.row], strict=True)
        return [(kind, 1.0) for kind, reach in both if reach != math.inf]
    if entry.code in ("BELOW", "ABOVE"):
        return [(Kind.ROW_LOWER, -1.0) if entry.code == "BELOW" else (Kind.ROW_UPPER, 1.0)]
    return [(kind, 1.0) for kind in _COLUMN_KINDS[entry.code]]
