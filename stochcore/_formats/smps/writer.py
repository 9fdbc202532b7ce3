"""Writing a problem as SMPS, or its extensive form as MPS, in free format and with every digit."""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from stochcore._errors import NotApplicableError
from stochcore._files.text import write_texts
from stochcore._formats.smps.layout import Layout, number, usable_names
from stochcore._formats.smps.locate import split_name
from stochcore._formats.smps.stoch_writer import stoch_lines
from stochcore._problem.extensive import extensive_form, extensive_obstacle
from stochcore._problem.linear import Terms
from stochcore._problem.problem import Problem, program_of
from stochcore._problem.product_distribution import ProductDistribution
from stochcore._problem.program import Program
from stochcore._problem.stage_dependence import StagewiseIndependent
from stochcore.risk import Chance, CVaRLimit


def write_smps(problem: Problem, path: str) -> None:
    """Write the core, time and stoch files, and a `.smps` file that lists them."""
    for measure in filter(None, problem.risk):
        raise NotApplicableError(f"SMPS cannot hold the risk measure {measure!r}; write problem.with_risk(None)")
    target = Path(path)
    if target.is_dir() or path.endswith(("/", os.sep)):
        folder, stem = target, target.resolve().name
    else:
        folder, stem = target.parent, split_name(target)[0]
    layout, name = Layout(problem), usable_names([problem.name or stem])[0]
    contents = {
        ".cor": chain([f"NAME          {name}"], _core_lines(layout), ["ENDATA"]),
        ".tim": chain([f"TIME          {name}"], _time_lines(layout, program_of(problem)), ["ENDATA"]),
        ".sto": chain(
            [f"STOCH         {name}"],
            _limit_lines(layout, program_of(problem)),
            stoch_lines(layout, program_of(problem).process),
            ["ENDATA"],
        ),
    }
    files = {folder / (stem + suffix): lines for suffix, lines in contents.items()}
    write_texts({**files, folder / f"{stem}.smps": [file.name for file in files]})


def write_mps(problem: Problem, path: str) -> None:
    """Write the extensive form. A copy of a later stage's column or row has its node's number after an `@`."""
    program = program_of(problem)
    if obstacle := extensive_obstacle(program):
        raise NotApplicableError(f"MPS cannot hold the problem: {obstacle}")

    def copies(names: Sequence[str], span: Callable[[int], slice], count: int) -> list[str]:
        own = [
            f"{name}@{node}" if stage else name
            for stage, nodes in enumerate(program.process.nodes)
            for node in range(int(nodes))
            for name in names[span(stage)]
        ]
        return own + [f"risk@{k}" for k in range(count - len(own))]

    lp = extensive_form(program)
    whole = Program(
        core=lp,
        terms=Terms.of([]),
        process=StagewiseIndependent((ProductDistribution(),)),
        column_starts=np.array([0, lp.columns]),
        row_starts=np.array([0, lp.rows]),
        column_names=copies(program.column_names, program.columns_of, lp.columns),
        row_names=copies(program.row_names, program.rows_of, lp.rows),
        stage_names=("whole",),
    )
    name = usable_names([problem.name or Path(path).stem])[0]
    lines = _core_lines(Layout(Problem(whole, sense=problem.sense)))
    write_texts({Path(path): chain([f"NAME          {name}"], lines, ["ENDATA"])})


def _limit_lines(layout: Layout, program: Program) -> list[str]:
    """The CHANCE and ICC sections of the stoch file."""
    sections: dict[str, list[str]] = defaultdict(list)
    for limit in program.limits:
        rows = [] if isinstance(limit, CVaRLimit) else program.rows_named(limit.constraints).tolist()
        if isinstance(limit, CVaRLimit) or (limit.joint and len(rows) > 1):
            raise NotApplicableError(f"SMPS holds limits only on single rows, and not {limit!r}")
        section, code, level = (
            ("CHANCE", "G", limit.probability) if isinstance(limit, Chance) else ("ICC", "L", limit.limit)
        )
        sections[section] += [f" {code}  LIMITS  {layout.rows[row]}  {number(level)}" for row in rows]
    return [line for section, records in sections.items() for line in (section, *records)]


def _core_lines(layout: Layout) -> Iterator[str]:
    lp = layout.program
    if layout.sign < 0:
        yield from ("OBJSENSE", "    MAX")
    yield from ("ROWS", f" N  {layout.objective}")
    yield from (f" {kind}  {name}" for kind, name in zip(layout.row_types, layout.rows, strict=True))
    yield from _column_lines(layout)

    yield "RHS"
    if lp.offset:
        yield f"    {layout.rhs_set}  {layout.objective}  {number(-layout.sign * lp.offset)}"
    rows = list(zip(layout.row_types, layout.rows, lp.row_lower.tolist(), lp.row_upper.tolist(), strict=True))
    for kind, name, lower, upper in rows:
        yield f"    {layout.rhs_set}  {name}  {number(upper if kind == 'L' else lower)}"
    ranges = [(name, upper - lower) for kind, name, lower, upper in rows if kind == "G" and upper != math.inf]
    if ranges:
        yield "RANGES"
        yield from (f"    {layout.range_set}  {name}  {number(width)}" for name, width in ranges)

    yield "BOUNDS"
    for name, lower, upper, integer in zip(layout.columns, lp.column_lower, lp.column_upper, lp.integer, strict=True):
        if lower == -math.inf:
            yield f" {'FR' if upper == math.inf else 'MI'} {layout.bound_set}  {name}"
        elif lower != 0 or upper < 0:
            yield f" LO {layout.bound_set}  {name}  {number(lower)}"
        if upper != math.inf:
            yield f" UP {layout.bound_set}  {name}  {number(upper)}"
        elif integer and lower != -math.inf:  # some readers take an integer column without bounds for binary
            yield f" PL {layout.bound_set}  {name}"


def _column_lines(layout: Layout) -> Iterator[str]:
    lp, matrix = layout.program, layout.program.matrix.tocsc()
    random_rows = defaultdict(list)
    for row, column in layout.random_coefficients:
        random_rows[column].append(row)
    yield "COLUMNS"
    integer = False
    for column, name in enumerate(layout.columns):
        if lp.integer[column] != integer:
            integer = not integer
            yield f"    MARKER  'MARKER'  '{'INTORG' if integer else 'INTEND'}'"
        span = slice(matrix.indptr[column], matrix.indptr[column + 1])
        entries = dict.fromkeys(random_rows[column], 0.0)
        entries.update(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))
        if lp.cost[column] or not entries:
            yield f"    {name}  {layout.objective}  {number(layout.sign * lp.cost[column])}"
        yield from (f"    {name}  {layout.rows[row]}  {number(value)}" for row, value in sorted(entries.items()))
    if integer:
        yield "    MARKER  'MARKER'  'INTEND'"


def _time_lines(layout: Layout, program: Program) -> Iterator[str]:
    """The periods in the implicit form, which every reader knows, unless some stage has no row or column to name."""
    if np.diff(program.row_starts).all() and np.diff(program.column_starts).all():
        yield "PERIODS       IMPLICIT"
        for column, row, period in zip(program.column_starts, program.row_starts, layout.periods, strict=False):
            yield f"    {layout.columns[column]}  {layout.rows[row]}  {period}"
        return
    yield "PERIODS       EXPLICIT"
    yield from (f"    {period}" for period in layout.periods)
    for section, names, span in (
        ("ROWS", layout.rows, program.rows_of),
        ("COLUMNS", layout.columns, program.columns_of),
    ):
        yield section
        for stage, period in enumerate(layout.periods):
            yield from (f"    {name}  {period}" for name in names[span(stage)])
