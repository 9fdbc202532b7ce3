"""The commands that start from tables."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import stochcore as sc
from stochcore import _checks
from stochcore._cli import report
from stochcore._cli.arguments import PORTFOLIO_MODELS
from stochcore._cli.commands import Exit, load_problem
from stochcore._files.document import to_json
from stochcore._files.text import check_writable
from stochcore._formats.paths import write_paths
from stochcore._formats.tables import located_table

_SMALLEST_SHOWN = 5e-7  # a smaller weight would print as zero, and is left out of the table
_TABLE_OPTIONS = ("delimiter", "decimal", "header", "index", "dayfirst", "missing", "encoding", "table")


def _table_options(arguments: Namespace) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in _TABLE_OPTIONS}
    return options | {"delimiter": "\t" if arguments.delimiter in ("\\t", "tab") else arguments.delimiter}


def tree(arguments: Namespace) -> Exit:
    if arguments.problem is not None and arguments.output is None:
        raise sc.InputError("--problem needs --output, the place for its SMPS files")
    if arguments.scenarios is not None and arguments.branch_at is not None:
        raise sc.InputError("--branch-at goes with --tol")
    if arguments.output is not None and arguments.problem is None:
        check_writable(Path(arguments.output))
    paths = sc.read_paths(*arguments.files, drop_missing=arguments.drop_missing, **_table_options(arguments))
    values, names = paths.values, paths.labels[2]
    if arguments.one_step:
        values = values.reshape(len(values), 1, -1)
        names = [step if len(names) == 1 else f"{name} {step}" for step in paths.labels[1] for name in names]
    if arguments.root:
        values = values.copy()
        values[:, 0] = paths.probabilities @ values[:, 0]
    shared = {"probabilities": paths.probabilities, "order": arguments.order, "threads": arguments.threads}
    shared["scale"] = "deviation" if arguments.scale else None
    made: sc.ScenarioTree
    if arguments.scenarios is None:
        made = built = sc.scenarios.build_tree(values, tol=arguments.tol, branch_at=arguments.branch_at, **shared)
        distance = built.distance
    else:
        kept = sc.scenarios.reduce(values, arguments.scenarios, **shared)
        made, distance = sc.ScenarioTree.from_paths(values[kept.indices], kept.probabilities), kept.distance
    if arguments.problem is not None:
        sc.write(load_problem(arguments).with_tree(made), arguments.output)
    elif arguments.output is not None:
        write_paths(Path(arguments.output), *made.paths(), names)
    nodes = [len(parents) for parents in made.parents]
    facts: dict[str, Any] = dict(zip(("paths", "steps", "dimensions"), values.shape, strict=True))
    facts |= {"scenarios": made.scenarios, "nodes": nodes if arguments.json else sum(nodes), "distance": distance}
    print(to_json(facts) if arguments.json else report.table([(name, f"{x:.10g}") for name, x in facts.items()]))
    return Exit.DONE


def portfolio(arguments: Namespace) -> Exit:
    given = {name: getattr(arguments, name) for names in PORTFOLIO_MODELS.values() for name in names}
    options = {name: value for name, value in given.items() if value is not None}
    for name in sorted(set(options) - set(PORTFOLIO_MODELS[arguments.model])):
        raise sc.InputError(f"--{name} does not go with --model {arguments.model}")
    table = located_table(arguments.file, **_table_options(arguments))
    if not arguments.drop_missing:
        table.require_complete("--drop-missing leaves out such periods")
    frame = table.frame.rename(columns=str)
    if arguments.kind == "prices" and frame.index.dtype.kind in "iM":
        frame = frame.sort_index(kind="stable")
    returns = sc.portfolio.as_returns(frame, arguments.kind, drop_missing=arguments.drop_missing)
    if arguments.model == "dominance":
        column = options.get("benchmark") and _checks.one_of("column", options["benchmark"], list(returns.columns))
        options["benchmark"] = returns.pop(column) if column else returns.mean(axis=1)
    found = getattr(sc.portfolio, arguments.model.replace("-", "_"))(returns, **options)
    facts = {"model": arguments.model, "periods": len(returns), "status": found.status}
    facts |= {name: getattr(found, name) for name in ("mean", "risk", "growth") if hasattr(found, name)}
    weights = None if found.weights is None else found.weights.to_dict()
    if arguments.json:
        print(to_json(facts | {"weights": weights}))
    else:
        known = {name: x for name, x in facts.items() if x == x}  # NaN is not equal to itself
        rows = [(name, f"{x:.6g}" if isinstance(x, float) else str(x)) for name, x in known.items()]
        rows += [(f"  {name}", f"{x:.6f}") for name, x in (weights or {}).items() if abs(x) > _SMALLEST_SHOWN]
        print(report.table(rows))
    return Exit.NO_SOLUTION if weights is None else Exit.DONE
