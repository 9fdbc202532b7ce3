"""A result as one HTML page that needs no other file."""

import base64
import io
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

import stochcore as sc
from stochcore import _checks
from stochcore._files.text import write_texts
from stochcore._problem.display import decision_html, facts_html, in_words, problem_html
from stochcore._problem.names import groups_of
from stochcore._problem.problem import program_of, sign_of
from stochcore._problem.sampling import Purpose, stream
from stochcore._problem.stage_dependence import StagewiseIndependent
from stochcore._recourse.sweep import total_costs
from stochcore._threads import OutOfTime, thread_count

Picture = tuple[str, Callable[..., Any]]  # a caption, and what draws on `ax`

# More scenarios and paths make smoother pictures, and a slower report. With integers each one takes a MIP.
_SCENARIOS, _INTEGER_SCENARIOS = 5000, 500
_PATHS, _INTEGER_PATHS = 500, 100
_LEAST_SECONDS = 10  # the scenarios may take as long as the solve did, or this long if that is more

# These trade what the page shows against the size of its file.
_MOST_FANS = 4
_MOST_VALUES = 5000  # of the decision
_INCHES, _DPI = (6, 3.8), 160  # of a picture

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1, td, p { overflow-wrap: anywhere; }
h2 { margin-top: 2rem; font-size: 1.2rem; }
.summary { background: #eef3fa; border-left: 4px solid #1f5fa8; padding: .8rem 1rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
td, th { padding: .2rem 1.5rem .2rem 0; border-bottom: 1px solid #dde2ea; }
.scrolls { max-height: 26rem; overflow: auto; }
.pictures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 1.5rem; }
figure { margin: 0; }
img { width: 100%; }
figcaption, footer { color: #566070; font-size: .9rem; }
footer { margin-top: 2rem; }
"""


def write_page(path: Path, problem: sc.Problem, result: sc.Result, threads: int | None) -> None:
    title = escape(problem.name or "Result")
    figures = "".join(_figure(*picture) for picture in _pictures(problem, result, threads))
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body>",
        f'<h1>{title}</h1><p class="summary">{escape(in_words(result))}</p>{facts_html(result)}',
        ""
        if result.x is None
        else f'<h2>Decision</h2><div class="scrolls">{decision_html(result, _MOST_VALUES)}</div>',
        figures and f'<h2>Pictures</h2><div class="pictures">{figures}</div>',
        f'<h2>Problem</h2><div class="scrolls">{problem_html(problem, program_of(problem))}</div>',
        f"<footer>stochcore {sc.__version__}, seed {result.seed}</footer></body></html>",
    ]
    write_texts({path: lines})


def drawn(draw: Callable[..., Any], format: str) -> bytes:
    """The bytes of a picture's file, made without opening a window."""
    figure, data = _checks.optional("matplotlib.figure", "plot").Figure(_INCHES, layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(data, format=format, dpi=_DPI)
    return data.getvalue()


def _figure(caption: str, draw: Callable[..., Any]) -> str:
    data, text = base64.b64encode(drawn(draw, "png")).decode(), escape(caption)
    return f'<figure><img alt="{text}" src="data:image/png;base64,{data}"><figcaption>{text}</figcaption></figure>'


def _pictures(problem: sc.Problem, result: sc.Result, threads: int | None) -> Iterator[Picture]:
    if len(result.history) > 1 and result.status not in ("infeasible", "unbounded"):
        yield "The bounds after each iteration.", partial(sc.plot.bounds, result)
    if result.x is None or result.status == "interrupted" or not program_of(problem).process.normalized:
        return
    if result.policy is not None:
        yield from _of_policy(problem, result, threads)
    elif problem.stages == 2 and not problem.limits:
        yield from _of_decision(problem, result, threads)


def _of_decision(problem: sc.Problem, result: sc.Result, threads: int | None) -> Iterator[Picture]:
    """A histogram of a two-stage decision's objective, unless it would take longer than the solve did."""
    program, x = program_of(problem), np.asarray(result.x)
    process, count = program.process, _INTEGER_SCENARIOS if program.integer_recourse else _SCENARIOS
    which = f"all {program.scenarios:,}" if program.scenarios <= count else f"{count:,} fresh"
    if program.scenarios > count:
        process = StagewiseIndependent.listing(
            program.distribution.draw(count, "iid", stream(result.seed, Purpose.EVALUATE))
        )
    try:
        costs, probabilities = total_costs(
            program, x, process, thread_count(threads), time.monotonic() + max(_LEAST_SECONDS, result.seconds)
        )
    except OutOfTime:
        return
    draw = partial(sc.plot.distribution, sign_of(problem) * costs, probabilities, sense=problem.sense)
    yield f"The decision's objective in {which} scenarios.", draw


def _of_policy(problem: sc.Problem, result: sc.Result, threads: int | None) -> Iterator[Picture]:
    """A histogram of a policy's objective, and fan charts of the variables that every stage has."""
    program = program_of(problem)
    paths = _INTEGER_PATHS if program.core.integer.any() else _PATHS
    shapes = Counter(
        (group.name, group.shape) for group in groups_of(program.column_names, program.stage_names, slice(None))
    )
    names = [name for (name, _), stages in shapes.items() if stages == problem.stages > 2][:_MOST_FANS]
    found = result.policy.simulate(paths, record=names, infeasible="count", seed=result.seed, threads=threads)
    along = f"along {paths} fresh paths"
    yield f"The policy's objective {along}.", partial(sc.plot.distribution, found.objectives, sense=problem.sense)
    if problem.stages > 2:
        yield f"Each stage's objective {along}.", partial(sc.plot.fan, found)
    for name, values in found.variables.items():
        totals = values.reshape(paths, problem.stages, -1).sum(axis=2)
        label = f"total {name}" if values.ndim > 2 else name
        yield f"The {label} {along}.", partial(sc.plot.fan, totals, label=label)
