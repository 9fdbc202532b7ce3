"""What all pictures share."""

from typing import Any

from stochcore import _checks

MAIN, ACCENT, QUIET = "#1f5fa8", "#c8481f", "#6b7280"
LIGHT, PALE = "#a9c4e4", "#d6e3f3"  # tints of the main color, for areas


def axes_for(ax: Any, xlabel: str, ylabel: str) -> Any:
    """The given axes, or those of a new figure, with labels and the common style."""
    if ax is None:
        ax = _checks.optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set_xlabel(xlabel, parse_math=False)  # a label may be a user's name
    ax.set_ylabel(ylabel, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 7))
    ax.locator_params(axis="x", nbins=6)
    return ax


def count_along_x(ax: Any) -> None:
    """Put the ticks of the x axis at whole numbers only."""
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
