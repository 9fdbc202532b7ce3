"""Results as text for people."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stochcore import Estimate, Problem, Result, Simulation
from stochcore._problem.program import format_count

_MOST_SHOWN = 200  # nonzero columns of a decision; more would scroll the bounds out of sight


def table(rows: Sequence[Sequence[str]]) -> str:
    """Rows of text, in columns that are aligned on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _count(number: int | float, noun: str) -> str:
    return f"{format_count(number)} {noun}{'' if number == 1 else 's'}"


def result(problem: Problem, found: Result) -> str:
    shape = f"{problem.sense}, {_count(problem.stages, 'stage')}, {_count(problem.scenarios, 'scenario')}"
    rows = [
        ("problem", f"{problem.name} ({shape})"),
        ("method", f"{found.method}, {_count(found.iterations, 'iteration')}, {found.seconds:.2f} s"),
        ("status", found.status + (f": {found.message}" if found.message else "")),
    ]
    if found.status in ("infeasible", "unbounded"):
        return table(rows)
    rows += [
        ("objective", "no decision was found" if found.x is None else f"{found.objective:.10g}"),
        ("lower bound", f"{found.lower:.10g}"),
        ("upper bound", f"{found.upper:.10g}"),
        ("gap", f"{found.gap:.2g}"),
    ]
    if found.confidence < 1:
        rows.append(
            ("confidence", f"{100 * found.confidence:g}% that both the optimum and the decision's value are inside")
        )
    if found.infeasibility:
        rows.append(
            ("infeasibility", f"the probability of an outcome that it cannot meet is at most {found.infeasibility:.2g}")
        )
    if found.scope != "problem":
        rows.append(("scope", f"these bounds are for the {found.scope}, not for the whole problem"))
    if found.x is None:
        return table(rows)
    shown = [(f"  {name}", f"{x:.10g}") for name, x in zip(problem.first_stage_names, found.x, strict=True) if x]
    zeros = len(found.x) - len(shown)
    lines = [table(rows), "", "decision" + (f" ({_count(zeros, 'column')} at zero not shown)" if zeros else "")]
    lines += [table(shown[:_MOST_SHOWN])] if shown else []
    if len(shown) > _MOST_SHOWN:
        lines.append(f"  and {len(shown) - _MOST_SHOWN} more; --json and --output give them all")
    return "\n".join(lines)


def assessment(found: Estimate | None, extras: dict[str, Any]) -> str:
    """The output of `evaluate`. `extras` has what each of its further options found, by the name of the option."""
    rows = [] if found is None else _estimate(found)
    for name, part in extras.items():
        sure = f"at {100 * part.confidence:g}% confidence"
        if name == "gap":
            size = f"{part.procedure}: {_count(part.replications, 'sample')} of {part.samples:,}"
            rows.append(("optimality gap", f"{part.estimate:.6g}, and at most {part.upper:.6g} {sure} ({size})"))
        elif name == "expected_value":
            rows.append(("expected-value problem", part.status if part.x is None else f"{part.objective:.10g}"))
        else:
            label, value = ("wait and see", part.mean) if name == "wait_and_see" else (name.upper(), part.estimate)
            limits = f" ({part.lower:.8g} to {part.upper:.8g} {sure})" if part.confidence < 1 else ""
            rows.append((label, f"{value:.10g}{limits}"))
    return table(rows)


def _estimate(found: Estimate) -> list[tuple[str, str]]:
    exact = found.confidence == 1
    rows = [("mean", f"{found.mean:.10g}")]
    if found.objective != found.mean:
        rows.append(("objective, with risk", f"{found.objective:.10g}"))
    if not exact:
        rows.append((f"{100 * found.confidence:g}% interval", f"{found.lower:.10g} to {found.upper:.10g}"))
    rows.append(("scenarios", f"{'all ' if exact else ''}{found.samples:,}{'' if exact else ' drawn'}"))
    if found.infeasible_share:
        rows.append(("infeasible", f"in {100 * found.infeasible_share:.3g}% of {'outcomes' if exact else 'draws'}"))
    elif not exact:
        rows.append(("infeasible", f"in no draw, so with a probability of at most {found.infeasibility:.2g}"))
    return [*rows, ("time", f"{found.seconds:.2f} s")]


def simulation(found: Simulation) -> str:
    quantiles = np.quantile(found.objectives, [0.05, 0.5, 0.95])
    rows = [
        ("paths", f"{len(found.objectives):,}"),
        ("mean", f"{found.mean:.10g}"),
        (f"{100 * found.confidence:g}% interval", f"{found.lower:.10g} to {found.upper:.10g}"),
        ("5%, 50% and 95% quantiles", ", ".join(f"{value:.8g}" for value in quantiles)),
    ]
    for what, values in (("mean", found.variables), ("mean dual", found.duals), ("mean", found.random)):
        means = {
            name: [part.mean(axis=0).tolist() for part in value] if isinstance(value, list) else value.mean(axis=0)
            for name, value in values.items()
        }
        rows += [(f"{what} of {name}", " ".join(str(mean).split())) for name, mean in means.items()]
    return table(rows)


def info(facts: dict[str, Any]) -> str:
    random = ", ".join(f"{count} in {sort}" for sort, count in facts["random"].items() if count)
    summary = [
        ("problem", facts["name"]),
        ("sense", facts["sense"]),
        ("stages", str(facts["stages"])),
        ("scenarios", format_count(facts["scenarios"])),
        ("random entries", random or "none"),
        ("methods", ", ".join(facts["methods"]) or "none as it stands; solve a sample of it, with --samples N"),
    ]
    sizes = [[str(value) for value in stage.values()] for stage in facts["sizes"]]
    return table(summary) + "\n\n" + table([["stage", "rows", "columns", "integers"], *sizes])
