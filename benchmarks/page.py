"""docs/benchmarks.md: the benchmarks' docstrings, each above the table that it printed."""

import inspect
import os
import platform
import re
from collections import Counter
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from benchmarks.common import ROOT

PAGE = ROOT / "docs" / "benchmarks.md"
OPENING = """\
# Benchmarks

```text
pip install ".[bench]"
python -m benchmarks [NAME ...]    # writes this page; with names, only those tables
pytest benchmarks                  # the smaller kernels beside NumPy
```

{machines}

A shared machine's speed drifts by up to a third, so each ratio comes from one run, and times are medians where a run is
short. The problems are public ones, found through `STOCHCORE_DATA`; 20term, ssn, storm, LandS and gbd are those of
Linderoth, Shapiro and Wright (2006). `network` is `sc.examples.network_capacity(nodes=40)`; without the public
problems, the benchmarks that can do so run on it alone. [`losses`](#losses) shows where stochcore is the slower one.
"""


def machine() -> str:
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = next(iter(re.findall(r"model name\s*: (.*)", info)), platform.machine())
    traits = "".join(f", {word}" for flag, word in (("avx2", "AVX2"), ("hypervisor", "virtual")) if flag in info)
    packages = (f"{name} {'.'.join(version(name).split('.')[:2])}" for name in ("highspy", "PySCIPOpt", "NumPy"))
    return f"{os.cpu_count()} cores ({name}{traits}), with {', '.join(packages)}"


class Table(NamedTuple):
    rows: str
    machine: str


def tables_of(page: str) -> dict[str, Table]:
    (usual,) = re.findall(r"^The machine: (.*)\.$", page, re.MULTILINE)
    others = re.findall(r"^For (.*), it was (.*)\.$", page, re.MULTILINE)
    machines = {name: other for names, other in others for name in re.findall(r"`(\w+)`", names)}
    sections = re.findall(r"^### `(\w+)`\n(.*?)(?=^#|\Z)", page, re.MULTILINE | re.DOTALL)
    rows = {name: "".join(re.findall(r"^\|.*\n", text, re.MULTILINE)) for name, text in sections}
    return {name: Table(own, machines.get(name, usual)) for name, own in rows.items()}


def render(modules: Iterable[ModuleType], tables: dict[str, Table]) -> str:
    (usual, _), *others = Counter(table.machine for table in tables.values()).most_common()
    lines = [f"The machine: {usual}."]
    for other, _ in others:
        names = ", ".join(f"`{name}`" for name in sorted(tables) if tables[name].machine == other)
        lines.append(f"For {names}, it was {other}.")
    parts = [OPENING.format(machines="\n".join(lines))]
    for module in modules:
        title, _, rest = inspect.getdoc(module).partition("\n")
        parts.append(f"## {title.rstrip('.')}\n{rest}".rstrip() + "\n")
        for name in (name for name in module.RUNS if name in tables):
            parts.append(f"### `{name}`\n\n{inspect.getdoc(module.RUNS[name])}\n\n{tables[name].rows}")
    return "\n".join(parts)
