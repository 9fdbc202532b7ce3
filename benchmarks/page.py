"""docs/benchmarks.md: the benchmarks' docstrings, each above the table that it printed."""

import inspect
import os
import platform
import re
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from types import ModuleType

from benchmarks.common import ROOT

PAGE = ROOT / "docs" / "benchmarks.md"
OPENING = """\
# Benchmarks

```text
pip install ".[bench]"
python -m benchmarks [NAME ...]    # writes this page; with names, only those tables
pytest benchmarks                  # the smaller kernels beside NumPy
```

The machine: {machine}.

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


def tables_of(page: str) -> dict[str, str]:
    sections = re.findall(r"^### `(\w+)`\n(.*?)(?=^#|\Z)", page, re.MULTILINE | re.DOTALL)
    return {name: "".join(re.findall(r"^\|.*\n", text, re.MULTILINE)) for name, text in sections}


def render(modules: Iterable[ModuleType], tables: dict[str, str], hardware: str) -> str:
    parts = [OPENING.format(machine=hardware)]
    for module in modules:
        title, _, rest = inspect.getdoc(module).partition("\n")
        parts.append(f"## {title.rstrip('.')}\n{rest}".rstrip() + "\n")
        for name in (name for name in module.RUNS if name in tables):
            parts.append(f"### `{name}`\n\n{inspect.getdoc(module.RUNS[name])}\n\n{tables[name]}")
    return "\n".join(parts)
