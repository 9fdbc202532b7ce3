"""A first-stage decision in a file."""

import re
from pathlib import Path
from typing import Any

from stochcore._checks import suggestion
from stochcore._errors import FormatError, InputError
from stochcore._files.document import load_json
from stochcore._files.text import QUOTED, read_text
from stochcore._formats.smps.source import as_number
from stochcore._prepare import checked_decision
from stochcore._problem.problem import Problem, program_of
from stochcore._problem.result_json import FORMAT, VERSION
from stochcore._types import Floats

_LONGEST_NAMED_LINE = 1000  # a longer line is a list of numbers, on which the search for a name would be slow


def read_decision(path: Path, problem: Problem) -> Floats:
    """Read a saved result, a JSON list or mapping, lines of a name and a value, or numbers in column order."""
    text, names = read_text(path), problem.first_stage_names
    values = _from_json(path, text) if text.lstrip().startswith(("{", "[")) else _from_lines(path, text, names)
    if isinstance(values, dict) and values.keys() != {group.name for group in program_of(problem).first_stage_groups}:
        for name in sorted(values.keys() - set(names)):
            raise FormatError(path, None, f"{name!r} is not a first-stage column{suggestion(name, names)}")
        for name in (name for name in names if name not in values):
            raise FormatError(path, None, f"there is no value for the first-stage column {name!r}")
        values = [values[name] for name in names]
    try:
        return checked_decision(problem, values)
    except InputError as error:
        raise FormatError(path, None, str(error)) from None


def _from_json(path: Path, text: str) -> Any:
    """The decision in a saved result, or else the list or mapping that the JSON holds."""
    data = load_json(path, text)
    if isinstance(data, dict) and data.get("format") == FORMAT:
        if data.get("version") != VERSION:
            raise FormatError(path, None, f"this release cannot read results of version {data.get('version')!r}")
        if data.get("first_stage") is None:
            raise FormatError(path, None, f"the result holds no decision; its status is {data.get('status')!r}")
        return data["first_stage"]
    return data["x"] if isinstance(data, dict) and isinstance(data.get("x"), list) else data


def _from_lines(path: Path, text: str, names: tuple[str, ...]) -> Any:
    """A mapping if the lines have names, and else a list of numbers."""
    trimmed = (line.replace('"', "").strip().rstrip(",; \t") for line in text.split("\n"))
    lines = [(k, line) for k, line in enumerate(trimmed, 1) if line[:1] not in ("", "#", "*")]
    known, named, numbers = set(names), {}, []
    for k, line in lines:
        pair = re.fullmatch(r"(.*[^\s,;=])[\s,;=]+([^\s,;=]+)", line) if len(line) < _LONGEST_NAMED_LINE else None
        name = pair[1] if pair else ""
        tokens = re.split(r"[\s,;]+", line)
        is_named = pair is not None and (name in known or (as_number(tokens[0]) is None and len(tokens) == 2))
        if is_named and name in named:
            raise FormatError(path, k, f"{name!r} is given twice")
        if not is_named and (len(lines) > 1 or ";" in line) and re.search(r"(^|[\s;])[-+]?\d+,\d+($|[\s;])", line):
            raise FormatError(path, k, f"{line!r} is ambiguous; the decimal mark must be a point")
        for token in [pair[2]] if pair and is_named else tokens:
            if (value := as_number(token)) is None:
                raise FormatError(
                    path, k, f"expected a number, or a column's name and a number, found {line[:QUOTED]!r}"
                )
            if is_named:
                named[name] = value
            else:
                numbers.append(value)
    if named and numbers:
        raise FormatError(path, None, "some values have names and some do not")
    # A file may start with the number of values that follow.
    counted = bool(numbers) and numbers[0] == len(numbers) - 1 and (len(numbers) != len(names) or path.suffix == ".sol")
    return named or numbers[counted:]
