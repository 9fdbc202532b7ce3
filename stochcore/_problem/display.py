"""Problems and results in plain words and as HTML. Every name is escaped."""

import math
from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np

from stochcore._problem.names import values_by_group
from stochcore._problem.program import Program, format_count

# How much a notebook shows. More tells more, but fills the screen.
_SHOWN_VALUES = 20  # of a decision
_SHOWN_STAGES, _FIRST_STAGES, _LAST_STAGES = 12, 8, 2  # of a longer problem, only the first and the last are shown

_ENDINGS = {
    "optimal": "The run met its tolerance.",
    "iteration_limit": "The run stopped at a limit on its effort, before it met its tolerance.",
    "time_limit": "The run stopped at its time limit, before it met its tolerance.",
    "stalled": "The run stopped making progress before it met its tolerance.",
    "interrupted": "The run was interrupted.",
    "infeasible": "No decision meets the constraints in every scenario.",
    "unbounded": "The objective can be improved without limit.",
}


def table(rows: Iterable[Iterable[object]], head: Iterable[str] = ()) -> str:
    def line(cells: Iterable[object], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(str(x))}</{tag}>' for x in cells) + "</tr>"

    return "<table>" + (line(head, "th") if head else "") + "".join(line(row, "td") for row in rows) + "</table>"


def in_words(result: Any) -> str:
    """What a result's bounds mean."""
    words = [_ENDINGS.get(result.status, "")]
    if result.status not in ("infeasible", "unbounded"):
        what = "the best possible objective" + (" and the value of this decision" if result.x is not None else "")
        sure = "" if result.confidence == 1 else f"With {100 * result.confidence:g}% confidence, "
        verb, lower, upper = "are" if result.x is not None else "is", f"{result.lower:,.8g}", f"{result.upper:,.8g}"
        place = f"between {lower} and {upper}" if lower != upper else lower
        if math.isinf(result.gap):
            place = f"at least {lower}" if result.lower > -math.inf else f"at most {upper}"
        claim = f"{sure}{what} {verb} {place}."
        known = result.lower > -math.inf or result.upper < math.inf
        words.append(claim[0].upper() + claim[1:] if known else "There are no bounds yet.")
        if result.x is None:
            words.append("No decision was found.")
        elif lower != upper and math.isfinite(result.gap):
            words.append(f"So no decision is better by more than {result.upper - result.lower:,.3g}.")
    if result.scope != "problem":
        words.append(f"This is about a {result.scope} of the problem, not the whole of it.")
    if result.infeasibility:
        words.append(
            f"The probability of an outcome that the decision cannot meet is at most {result.infeasibility:.2g}."
        )
    return " ".join([*words, f"Note: {result.message}." if result.message else ""]).strip()


def decision_html(result: Any, most: int) -> str:
    """A table of the decision's first `most` values that are not zero."""
    if result.x is None:
        return ""
    rows = [
        (name + suffix, f"{x:,.8g}")
        for name, group, part in values_by_group(result.first_stage)
        for suffix, x in zip(group.suffixes(), np.ravel(part).tolist(), strict=True)
        if x
    ]
    hidden = (("more", len(rows) - most), ("at zero", len(result.x) - len(rows)))
    notes = ", ".join(f"{count:,} {what}" for what, count in hidden if count > 0)
    return table(rows[:most], ("variable", "value")) + (f"<p>Not shown: {notes}.</p>" if notes else "")


def facts_html(result: Any) -> str:
    facts = [
        ("status", result.status),
        ("objective", f"{result.objective:,.10g}"),
        ("gap", f"{result.gap:.2g}"),
        ("method", f"{result.method}, in {result.seconds:.2f} s"),
        ("iterations", f"{result.iterations:,}"),
    ]
    return table(facts)


def result_html(result: Any) -> str:
    return f"<div><p>{escape(in_words(result))}</p>{facts_html(result)}{decision_html(result, _SHOWN_VALUES)}</div>"


def problem_html(problem: Any, program: Program) -> str:
    """A line about the problem, and a table of the sizes of its program's stages."""
    rows = []
    for stage, name in enumerate(program.stage_names):
        own, columns = program.rows_of(stage), program.columns_of(stage)
        sizes = columns.stop - columns.start, program.core.integer[columns].sum(), own.stop - own.start
        rows.append((name, *(f"{size:,}" for size in (*sizes, program.process.dimensions[stage]))))
    if len(rows) > _SHOWN_STAGES:
        rows = [*rows[:_FIRST_STAGES], ("...",) * len(rows[0]), *rows[-_LAST_STAGES:]]
    risk = ", ".join(dict.fromkeys(repr(each) for each in (*problem.risk, *problem.limits) if each))
    text = f"{problem.sense}imize, over {format_count(problem.scenarios)} scenarios" + (risk and f", with {risk}")
    head = ("stage", "variables", "integers", "constraints", "random values")
    return f"<div><p><b>{escape(problem.name or 'Problem')}</b>: {escape(text)}</p>{table(rows, head)}</div>"
