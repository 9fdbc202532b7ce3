"""`python -m benchmarks [NAME ...]` prints the tables of docs/benchmarks.md."""

import argparse
import sys

from benchmarks import cluster, coverage, exact, integers, modeling, moments, multistage, portfolio, sampled, scenarios
from benchmarks.common import DATA

RUNS = exact.RUNS | sampled.RUNS | coverage.RUNS | modeling.RUNS | multistage.RUNS | moments.RUNS | integers.RUNS
RUNS |= scenarios.RUNS | portfolio.RUNS | cluster.RUNS
WITHOUT_DATA = ("evaluate", "exact", "margin", *modeling.RUNS, *moments.RUNS, *scenarios.RUNS, *portfolio.RUNS)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(RUNS)}; by default all that can run"
    )
    names = parser.parse_args().names or list(RUNS if (DATA / "lsw").is_dir() else WITHOUT_DATA)
    if unknown := set(names) - set(RUNS):
        parser.error(f"unknown benchmark {unknown.pop()!r}")
    if set(names) - set(WITHOUT_DATA) and not (DATA / "lsw").is_dir():
        sys.exit(f"the public test problems are not in {DATA}; set STOCHCORE_DATA")
    for name in names:
        print(f"\n## {name}\n\n{RUNS[name].__doc__}\n")
        RUNS[name]()


if __name__ == "__main__":
    main()
