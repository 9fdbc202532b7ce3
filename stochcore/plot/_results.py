"""Pictures of runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._problem.result import Result
from stochcore._types import Floats
from stochcore.plot._axes import ACCENT, MAIN, QUIET, axes_for, count_along_x

_MOST_MARKERS = 40  # a line with this many points gets no markers, since they would run together

# The first quarter of each bound is left out of view if it spans this many times the range of the rest. A smaller
# factor shows the end in more detail, and cuts off the start more often.
_ZOOM_FACTOR = 10


def bounds(result: Result, *, by: str = "iteration", ax: Any = None) -> Any:
    """A result's lower and upper bounds, by "iteration" or by "seconds". Very wide early ones are out of view."""
    if not isinstance(result, Result):
        raise InputError(f"bounds takes a Result, not {type(result).__name__}")
    end = result.iterations if _checks.one_of("by", by, ("iteration", "seconds")) == "iteration" else result.seconds
    rows = [(getattr(step, by), step.lower, step.upper) for step in result.history]
    steps = np.array([*rows, (end, result.lower, result.upper)], dtype=float)
    at, lower, upper = np.where(np.isfinite(steps), steps, np.nan).T
    ax = axes_for(ax, by, "objective")
    for values, name, color in ((upper, "upper bound", ACCENT), (lower, "lower bound", MAIN)):
        marker = "o" if np.isfinite(values).sum() < _MOST_MARKERS else None
        ax.plot(at, values, drawstyle="steps-post", color=color, marker=marker, markersize=4, label=name)
    ax.fill_between(at, lower, upper, step="post", color=QUIET, alpha=0.12, linewidth=0)
    known = [side[np.isfinite(side)] for side in (lower, upper)]
    late = np.concatenate([side[len(side) // 4 :] for side in known])
    if len(late) and 0 < _ZOOM_FACTOR * (width := np.ptp(late)) < np.ptp(np.concatenate(known)):
        ax.set_ylim(max(late.min() - 2 * width, ax.get_ylim()[0]), min(late.max() + 2 * width, ax.get_ylim()[1]))
    if by == "iteration":
        count_along_x(ax)
    ax.legend(frameon=False)
    return ax


def frontier(points: Sequence[Any], *, ax: Any = None) -> Any:
    """The mean against the risk, for what `assess.frontier` or `portfolio.frontier` returns."""
    try:
        table = np.array([(point.risk, point.mean) for point in points], dtype=float).reshape(-1, 2)
    except (AttributeError, TypeError):
        raise InputError("frontier takes a list of points, each with a mean and a risk") from None
    ax = axes_for(ax, "risk", "mean")
    ax.plot(*table[table[:, 0].argsort()].T, color=MAIN, marker="o", markersize=4)
    return ax


def slowness(seconds: Mapping[str, ArrayLike]) -> Floats:
    """Each method's time on each problem over the best there. It is infinite where the method failed."""
    if not isinstance(seconds, Mapping) or not seconds:
        raise InputError("seconds must map each method's name to its times")
    table = _checks.real_array("seconds", [np.ravel(times) for times in seconds.values()], infinite=True)
    if not table.size or (table <= 0).any():
        raise InputError("each method needs a time above 0 for every problem, and infinity where it failed")
    return table / np.where(np.isfinite(best := table.min(axis=0)), best, 1)


def performance_profile(seconds: Mapping[str, ArrayLike], *, ax: Any = None) -> Any:
    """The share of problems that each method solves within a factor of the best time (Dolan and Moré 2002).

    `seconds` has each method's time on every problem, which is infinite where it failed.
    """
    ratios = np.sort(slowness(seconds), axis=1)
    end = 2 * ratios[np.isfinite(ratios)].max(initial=1)
    ax = axes_for(ax, "time over the best time", "share of problems solved")
    for k, (name, own) in enumerate(zip(seconds, ratios, strict=True)):
        at = np.concatenate([[1], own[np.isfinite(own)], [end]])
        shares, style = own.searchsorted(at, "right") / len(own), ("-", "--", "-.", ":")[k % 4]
        ax.plot(at, shares, drawstyle="steps-post", linestyle=style, label=str(name))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, end), ylim=(-0.02, 1.02))
    for text in ax.legend(ax.lines[-len(ratios) :], list(map(str, seconds)), loc="lower right").get_texts():
        text.set_parse_math(False)
    return ax
