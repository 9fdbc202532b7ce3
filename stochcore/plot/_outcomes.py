"""Pictures of many outcomes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._policy.simulation import Simulation
from stochcore._problem.names import Names
from stochcore._problem.problem import random_values_of
from stochcore._problem.processes import ScenarioTree
from stochcore._types import Floats
from stochcore.assess._clusters import Clusters, partition_of
from stochcore.plot._axes import ACCENT, LIGHT, MAIN, PALE, QUIET, axes_for, count_along_x
from stochcore.risk import CVaR

_MOST_DOTS = 20_000  # more scenarios are thinned out, since they would draw slowly and hide each other
_DOTS_AREA, _DOT_SIZES = 8000, (2, 16)  # in square points: the dots share the first, within the limits of the second
_BINS = (20, 60)  # the limits on a histogram's bins; more show finer detail and more noise
_EDGE_MARGIN = 1e-6  # relative; it widens a histogram's range, so that equal values still get bins of some width


def distribution(
    values: ArrayLike,
    probabilities: ArrayLike | None = None,
    *,
    tail: float = 0.05,
    sense: str = "min",
    label: str = "objective",
    ax: Any = None,
) -> Any:
    """A histogram of outcomes with their mean, their worst `tail` and its mean, the CVaR.

    High values are the bad ones if `sense` is "min". The probability of an infinite value is stated, and the rest is
    drawn.
    """
    sign = 1.0 if _checks.one_of("sense", sense, ("min", "max")) == "min" else -1.0
    measure, given = CVaR(tail=tail), _checks.real_array("values", values, infinite=True)
    if given.ndim != 1 or not len(given):
        raise InputError(f"values must be a list of numbers, not an array of shape {given.shape}")
    masses = _checks.probabilities_of("probabilities", probabilities, len(given))
    kept = np.isfinite(given) & (masses > 0)
    ax = axes_for(ax, label, "probability")
    if lost := masses[~kept].sum():
        ax.set_title(
            f"Not shown, nor in the means: {100 * lost:.3g}% with no finite value", color=ACCENT, size="medium"
        )
    if not kept.any():
        return ax
    given, masses = given[kept], masses[kept]
    order, shares = np.argsort(-sign * given, kind="stable"), masses / masses.sum()
    worst = np.empty(len(given))  # the part of each probability that lies in the tail
    worst[order] = np.diff(np.minimum(shares[order].cumsum(), tail), prepend=0) * masses.sum()
    margin = _EDGE_MARGIN * np.abs(given).max() or 0.5
    edges = np.linspace(given.min() - margin, given.max() + margin, int(np.clip(np.sqrt(len(given)), *_BINS)) + 1)
    names = [f"worst {100 * tail:g}%", "the rest"]
    ax.hist([given] * 2, edges, weights=[worst, masses - worst], stacked=True, color=[ACCENT, LIGHT], label=names)
    for value, name, color in (
        (shares @ given, "mean", MAIN),
        (sign * measure.risk(sign * given, shares), "CVaR", ACCENT),
    ):
        ax.axvline(value, color=color, linestyle="--", linewidth=1.2, label=f"{name} {value:,.6g}")
    ax.legend(framealpha=0.85, edgecolor="none")
    return ax


def fan(paths: Simulation | ArrayLike, *, label: str | None = None, ax: Any = None) -> Any:
    """The median and the central 50% and 90% of an array of paths by stages, or of a simulation's stage objectives.

    NaN, as after a stage with no solution, is left out.
    """
    if isinstance(paths, Simulation):
        paths, label = paths.stage_objectives, label or "stage objective"
    try:
        table = np.asarray(paths, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or not table.size:
        raise InputError("fan takes a Simulation, or an array of paths by stages; pick one entry of a larger array")
    columns = [column[np.isfinite(column)] for column in table.T]
    levels = np.array([np.quantile(x, [0.05, 0.25, 0.5, 0.75, 0.95]) if len(x) else [np.nan] * 5 for x in columns]).T
    ax, stages = axes_for(ax, "stage", label or "value"), np.arange(len(columns))
    ax.plot(stages, levels[2], color=MAIN, label="median")
    for k, color, name in ((0, PALE, "90% of paths"), (1, LIGHT, "50% of paths")):
        ax.fill_between(stages, levels[k], levels[4 - k], color=color, linewidth=0, label=name)
    count_along_x(ax)
    ax.legend(frameon=False)
    return ax


def tree(tree: ScenarioTree, *, component: int = 0, label: str = "value", ax: Any = None) -> Any:
    """One component of a tree's values by step. A branch is thicker the likelier it is."""
    if not isinstance(tree, ScenarioTree):
        raise InputError(f"tree takes a ScenarioTree, not {type(tree).__name__}")
    tables = [values.reshape(len(values), -1) for values in tree.values]
    _component(component, min(table.shape[1] for table in tables))
    ax, probabilities = axes_for(ax, "step", label), np.ones(1)
    lines = _checks.optional("matplotlib.collections", "plot").LineCollection
    for step, (parents, given, table) in enumerate(zip(tree.parents, tree.probabilities, tables, strict=True)):
        probabilities, at, values = probabilities[parents] * given, np.full(len(parents), step), table[:, component]
        if step:
            ends = np.column_stack([at - 1, tables[step - 1][parents, component], at, values]).reshape(-1, 2, 2)
            ax.add_collection(lines(ends, linewidths=0.3 + 4 * np.sqrt(probabilities), color=MAIN, alpha=0.6))
        ax.scatter(at, values, 4 + 60 * probabilities, MAIN, linewidths=0, zorder=3)
    count_along_x(ax)
    return ax


def cells(clusters: Clusters, *, components: Sequence[int] | None = None, ax: Any = None) -> Any:
    """The scenarios by cluster and the outline of each cell, in one or two random values: by default the first."""
    if not isinstance(clusters, Clusters):
        raise InputError(f"cells takes an assess.Clusters, not {type(clusters).__name__}")
    observed, partition = random_values_of(clusters.problem), partition_of(clusters)
    components = range(len(observed.offset))[:2] if components is None else components
    if np.shape(components) not in ((1,), (2,)):
        raise InputError(f"components must be a list of one or two numbers, not {components!r}")
    chosen = [_component(k, len(observed.offset)) for k in components]
    names, stride = [*(Names(observed.groups)[k] for k in chosen), "cluster"], len(partition.points) // _MOST_DOTS + 1

    def placed(points: Floats, cluster: Any) -> Floats:
        return np.column_stack([observed.at(points)[:, chosen], np.broadcast_to(cluster, len(points))])[:, :2]

    ax, labels = axes_for(ax, names[0], names[1]), clusters.labels[::stride]
    dots = placed(partition.points[::stride], labels)
    sizes = np.clip(_DOTS_AREA / len(dots), *_DOT_SIZES)
    ax.scatter(*dots.T, sizes, labels % 10, cmap="tab10", vmin=0, vmax=9, linewidths=0, zorder=3)
    ax.margins(0.2)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # a simplex may reach far past its points
    for number, cell in enumerate(partition.cells):
        ax.fill(*_hull(placed(cell.corners.vertices, number)).T, fill=False, edgecolor=QUIET, linewidth=0.7)
    return ax


def _component(number: int, count: int) -> int:
    if _checks.whole("a component", number, 0) >= count:
        raise InputError(f"there is no component {number}: the {count} are numbered from 0")
    return number


def _hull(points: Floats) -> Floats:
    from scipy.spatial import ConvexHull, QhullError  # slow to import, so only on demand

    try:
        return points[ConvexHull(points).vertices]
    except QhullError:  # they are in a line
        return points
