"""Problems in files."""

import contextlib
import os
from collections import Counter
from pathlib import Path

from stochcore import _checks
from stochcore._errors import FormatError
from stochcore._files.text import path_of
from stochcore._formats.smps.locate import locate, split_name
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


def problems_in(folder: Path) -> dict[str, Path]:
    """A file to read for each problem in a folder or below it, by the problem's name."""
    if not folder.is_dir():
        raise FormatError(folder, None, "no such folder")
    files = sorted(file for file in folder.rglob("*") if "/." not in f"/{file.relative_to(folder).as_posix()}")
    graphs = [file for file in files if file.is_file() and file.name.lower().endswith((".sof.json", ".sof.json.gz"))]
    lists, listed = [file for file in files if split_name(file)[1] == "list"], set[Path]()
    for file in lists:
        with contextlib.suppress(FormatError):
            listed.update(locate(file))
    chosen = sorted(
        [*graphs, *lists, *(file for file in files if split_name(file)[1] == "stoch" and file not in listed)]
    )
    if not chosen:
        raise FormatError(folder, None, "it holds no SMPS or StochOptFormat files")
    shares = Counter(file.parent for file in chosen)
    named = ((file.parent if shares[file.parent] == 1 and file.parent != folder else file, file) for file in chosen)
    return {name.relative_to(folder).as_posix(): file for name, file in named}
