"""Methods over a folder of problems, each run in a process of its own."""

import importlib.util
import json
import math
import subprocess
import sys
import time
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import stochcore as sc
from stochcore import _checks
from stochcore._cli import report
from stochcore._cli.commands import Exit
from stochcore._cli.page import drawn
from stochcore._errors import warn
from stochcore._files.document import to_json
from stochcore._files.text import check_writable, drafts_of, write_csv
from stochcore._formats import problems_in
from stochcore.methods._choice import METHODS
from stochcore.plot._results import slowness

_FOUND = ("status", "objective", "lower", "upper", "gap", "confidence", "scope", "iterations", "seconds")
_COLUMNS = ("problem", "method", "ran", *_FOUND, "process_seconds", "message")
_FACTORS = (1, 2, 4, 10)  # of the best time; the printed table counts the problems that are solved within each

# A process is killed after this multiple of the time limit, plus some seconds for starting and reading. Less would
# kill slow but sound runs, and more would let one that hangs hold up the rest.
_OVERRUN, _GRACE = 1.5, 20
_LEAST_SECONDS = 1e-3  # shorter times count as this, since their ratios would be noise
_MESSAGE_LENGTH = 500  # characters kept from the end of a failed run's error output, so that the CSV stays readable


def bench(arguments: Namespace) -> Exit:
    names = [name for given in arguments.method or ["auto"] for name in given.split(",")]
    methods = [_checks.one_of("method", name, ("auto", *METHODS)) for name in dict.fromkeys(names)]
    limit, folder, output = _checks.positive("time_limit", arguments.time_limit), arguments.folder, arguments.output
    _checks.whole("seed", arguments.seed, 0)
    _checks.whole("threads", 1 if arguments.threads is None else arguments.threads)
    _checks.non_negative("tol", arguments.tol or 0)
    check_writable(output)
    picture, problems = _picture_path(arguments), problems_in(folder)
    given = {name: getattr(arguments, name) for name in ("time_limit", "tol", "seed", "threads", "probabilities")}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items() if value is not None]
    rows = []
    for name, path in problems.items():
        for method in methods:
            row = {"problem": name, "method": method, **_run(path, method, flags, _OVERRUN * limit + _GRACE)}
            rows.append(row)
            write_csv(output, [_COLUMNS, *([row.get(column) for column in _COLUMNS] for row in rows)])
            print(f"{name}, {method}: {row['status']}, {row['process_seconds']:.1f} s", file=sys.stderr)
    seconds = {method: [_time_to_solve(row) for row in rows if row["method"] == method] for method in methods}
    if picture is not None:
        with drafts_of() as draft:
            draft(picture).write_bytes(drawn(partial(sc.plot.performance_profile, seconds), picture.suffix[1:]))
    table = [["method", "solved", *(f"within {factor}x" for factor in _FACTORS)]]
    for method, ratios in zip(methods, slowness(seconds), strict=True):
        counts = [str((ratios <= factor).sum()) for factor in _FACTORS]
        table.append([method, f"{(ratios < math.inf).sum()} of {len(ratios)}", *counts])
    print(to_json({"runs": rows}) if arguments.json else report.table(table))
    return Exit.DONE


def _time_to_solve(row: dict[str, Any]) -> float:
    """A run's seconds, or infinity if it ended without a definite answer."""
    is_solved = row["status"] in ("optimal", "infeasible", "unbounded")
    return max(row["seconds"], _LEAST_SECONDS) if is_solved else math.inf


def _picture_path(arguments: Namespace) -> Path | None:
    """Where to draw the performance profile, or None if none was asked for and matplotlib is missing."""
    if arguments.profile is None and not importlib.util.find_spec("matplotlib"):
        warn("the profile is not drawn, which needs matplotlib: pip install 'stochcore[plot]'")
        return None
    _checks.optional("matplotlib", "plot")
    path = arguments.profile or arguments.output.with_suffix(".png")
    _checks.one_of("picture format", path.suffix[1:].lower(), ("png", "svg", "pdf"))
    check_writable(path)
    return path


def _run(path: Path, method: str, flags: list[str], patience: float) -> dict[str, Any]:
    """Solve one problem in a new process, which is killed after `patience` seconds, and return its row of the CSV."""
    command = [sys.executable, "-P", "-m", "stochcore", "solve", str(path.absolute()), "--json", "--method", method]
    started = time.monotonic()
    try:
        done = subprocess.run([*command, *flags], capture_output=True, text=True, errors="replace", timeout=patience)
    except subprocess.TimeoutExpired:
        row = {"status": "killed", "message": f"it was still running after {patience:g} s"}
    else:
        try:
            found = json.loads(done.stdout)
            row = {name: found[name] for name in (*_FOUND, "message")} | {"ran": found["method"]}
        except ValueError:
            said = " ".join(done.stderr.rpartition("stochcore: error: ")[2].split())[-_MESSAGE_LENGTH:]
            status = "refused" if done.returncode == Exit.BAD_INPUT else "failed"
            row = {"status": status, "message": said or f"it ended with the status {done.returncode}"}
    return row | {"process_seconds": round(time.monotonic() - started, 3)}
