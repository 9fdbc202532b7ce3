"""Problems in files."""

import os
from pathlib import Path

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._formats.smps.reader import read_smps
from stochcore._formats.smps.writer import write_mps, write_smps
from stochcore._formats.sof.reader import find_sof, read_sof
from stochcore._problem.problem import Problem, require_problem

PROBABILITIES = ("normalize", "as-written")
FORMATS = ("smps", "mps")


def read(path: str | os.PathLike[str], *, probabilities: str = "normalize") -> Problem:
    """Read a problem in SMPS or in StochOptFormat.

    `path` is a folder, the files' common stem, any of the three files, a `.smps` file that lists them, or a
    `.sof.json` file. Any file may be gzipped.
    Probabilities are rescaled to sum to 1 unless `probabilities` is "as-written".
    Raises `FormatError`, which names the file, the line and the cause.
    """
    as_written = _checks.one_of("probabilities", probabilities, PROBABILITIES) == "as-written"
    graph = find_sof(Path(path_of(path)))
    return read_smps(path_of(path), as_written) if graph is None else read_sof(graph, as_written)


def write(problem: Problem, path: str | os.PathLike[str], *, format: str | None = None) -> None:
    """Write a problem as "smps", or its extensive form as "mps", which is the default if `path` ends in `.mps`.

    SMPS is `path` plus `.cor`, `.tim` and `.sto`, and a `.smps` file that lists the three. If `path` is a folder, the
    files go into it and take its name. Missing folders are made. Parameters are written at their current values.
    """
    target = path_of(path)
    if format is None:
        format = "mps" if target.lower().endswith(".mps") else "smps"
    (write_mps if _checks.one_of("format", format, FORMATS) == "mps" else write_smps)(require_problem(problem), target)


def path_of(path: object) -> str:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"expected a path, not {path!r}")
    return os.fsdecode(path)
