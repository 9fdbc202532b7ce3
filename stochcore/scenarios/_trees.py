"""The forward construction of a tree from paths (Heitsch and Römisch 2011, Algorithm 7.1)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochcore import _checks
from stochcore._errors import InputError, warn
from stochcore._problem.processes import ScenarioTree, checked_paths, level_of
from stochcore._threads import run_tasks
from stochcore._types import Floats, Ints, Sparse
from stochcore.scenarios._costs import MATRIX_BYTES, Metric, Scale, TransportCosts, scaled
from stochcore.scenarios._reduction import distinct
from stochcore.scenarios._selection import Forward

_MOST_ENUMERATED = 16  # pasts in a node whose subsets are all tried; each one more doubles the time
_SHARE_TOL = 1e-12  # of the search for the worst share of a larger node; an error in it would lower the upper bound
_TINY = 1e-300  # stands in for zero where it is divided by

# Each stretch gets one thread, and several run side by side, if there are enough of them and they stay within these.
# Very many stretches make tasks too short to pay, and very large ones would keep Ctrl-C waiting.
_MOST_SIDE_BY_SIDE, _MOST_SIDE_BY_SIDE_WORK = 1000, 2e9


class BuiltTree(ScenarioTree):
    """A tree from `build_tree`, with one step for each step of the paths.

    Attributes:
        distance: The distance between the paths and the tree, of the order that was asked for.
        tolerance: The distance that `tol` allowed.
        assignment: For each path, the number of the scenario that stands for it.
    """

    def __init__(
        self, values: Floats, weights: Floats, cuts: Ints, centers: list[Ints], distance: float, tolerance: float
    ) -> None:
        self.distance, self.tolerance = distance, tolerance
        self._weights, self._cuts, self._repeats = weights, cuts, False
        self._nodes: list[Ints] = []  # of each path, in each stretch between branchings
        self._stretches: list[tuple[Ints, Floats, Floats]] = []
        nodes = np.zeros(len(values), np.int64)
        for center, (start, stop) in zip(centers, pairwise(cuts.tolist()), strict=True):
            first, nodes, parents, probabilities = level_of(nodes, center, weights)
            self._stretches.append((parents, probabilities, values[center[first], start:stop]))
            self._nodes.append(nodes)
        self.assignment = nodes

    @property
    def steps(self) -> int:
        return int(self._cuts[-1])

    def by_stretch(self) -> ScenarioTree:
        """The same tree with one step from each place in `branch_at` to the next. A value holds all its steps'."""
        return ScenarioTree(*zip(*self._stretches, strict=True))

    def _stretch_of(self, step: int) -> int:
        return int(self._cuts.searchsorted(step, "right")) - 1

    def _level(self, step: int) -> tuple[Ints, Floats, Floats]:
        stretch = self._stretch_of(step)
        parents, probabilities, values = self._stretches[stretch]
        if within := step - self._cuts[stretch]:
            parents, probabilities = np.arange(len(parents)), np.ones(len(parents))
        return parents, probabilities, values[:, within]

    def _at(self, step: int) -> tuple[Floats, Sparse]:
        parents, probabilities, values = self._level(step)
        return values, sparse.csr_array((probabilities, (parents, np.arange(len(parents)))))


def build_tree(
    paths: ArrayLike,
    *,
    tol: float,
    order: float = 2,
    branch_at: Sequence[int] | None = None,
    probabilities: ArrayLike | None = None,
    taper: float = 0.2,
    norm: float = 2,
    scale: Scale = None,
    threads: int | None = None,
) -> BuiltTree:
    """Bundle an array of paths by steps by dimensions into a tree, one step after another.

    This is the forward construction of Heitsch and Römisch (2011, Algorithm 7.1).

    Args:
        paths: The first step may be the same in all of them, and is then the root.
        tol: The distance allowed, as a share of the distance to the best single path. With 0, only paths that have
            been equal so far share a node.
        order: The distance is the mean sum over the steps of `norm` to this power, and then the root of that.
        branch_at: The steps, from 0, at which paths may part; by default all.
        probabilities: Of the paths; by default equal.
        taper: From 0 to 1: how much more of the tolerance goes to early steps than to late ones.
        norm: As in `reduce`.
        scale: As in `reduce`; numbers may differ by step.
        threads: By default every core. The tree does not depend on it.
    """
    values, weights = checked_paths(paths, probabilities)
    metric, count, steps = Metric.checked(order, norm, threads), *values.shape[:2]
    tol = _checks.non_negative("tol", _checks.finite("tol", tol))
    if _checks.non_negative("taper", taper) > 1:
        raise InputError(f"taper must lie between 0 and 1, not {taper!r}")
    starts = _starts(branch_at, steps)
    table = scaled(values if values.ndim > 2 else values[..., None], scale, weights).reshape(count, -1)
    cuts, width = np.union1d(starts, [0, steps]), table.shape[1] // steps
    is_small = count**2 * table.shape[1] < _MOST_SIDE_BY_SIDE_WORK
    side_by_side = metric.threads > 1 and 2 * metric.threads < len(cuts) < _MOST_SIDE_BY_SIDE and is_small

    def costs_in(k: int) -> TransportCosts:
        own = replace(metric, threads=1) if side_by_side else metric
        return TransportCosts(table[:, cuts[k] * width : cuts[k + 1] * width], width, own, MATRIX_BYTES / len(cuts))

    stretches = run_tasks(costs_in, len(cuts) - 1, threads=metric.threads if side_by_side else 1)
    alone = [costs.errors_within(costs.everyone, np.array([0, count]), weights) for costs in stretches]
    metric.distance(np.sum(alone, axis=0).max())  # it raises if the costs have overflowed
    allowed = tol**metric.order * np.sum(alone, axis=0).min()
    rooted = 0 not in starts or not alone[0].any()
    forced = alone[0].min() if rooted else 0.0
    if forced > allowed:
        warn(f"the paths differ before they may part, by more than tol allows: {metric.distance(forced):.6g}")
    # The schedule (7.27), for the stages from 2 on. It is cut down if the steps before them have taken its margin.
    stages = len(stretches) + (not rooted)
    shares = (1 + taper * (0.5 - np.arange(2, stages + 1) / stages)) / stages
    budgets = shares * min(allowed, max(allowed - forced, 0) / max(shares.sum(), _TINY))
    clusters, centers, error = np.zeros(count, np.int64), [], 0.0
    for costs, budget in zip(stretches, [np.inf] * rooted + budgets.tolist(), strict=True):
        selection = Forward(costs, weights, clusters)
        while selection.error > budget and selection.add():
            pass
        centers.append(selection.center)
        clusters, error = np.unique(selection.center, return_inverse=True)[1], error + selection.error
    return BuiltTree(values, weights, cuts, centers, metric.distance(error), metric.distance(allowed))


def _starts(branch_at: Sequence[int] | None, steps: int) -> Ints:
    if branch_at is None:
        return np.arange(steps)
    if not np.iterable(branch_at):
        raise InputError(f"branch_at must be a list of steps, not {branch_at!r}")
    starts = np.array([_checks.whole("a step in branch_at", step, 0) for step in branch_at], np.int64)
    if starts.max(initial=0) >= steps:
        raise InputError(f"branch_at holds {starts.max()}, but the {steps} steps are numbered from 0")
    return starts


def filtration_distance(paths: ArrayLike, tree: BuiltTree, *, order: float = 2) -> float:
    """How much information the tree hides that the paths reveal (Heitsch and Römisch 2011, formula 7.9).

    It is the sum over the steps of the most that a decision between -1 and 1, made from a path's own past, can differ
    from its mean at the tree's node. It is 0 if the two reveal the same, and for order 2 at most 1 a step. It is exact
    where no node holds over 16 distinct pasts, and otherwise an upper bound.
    """
    from scipy.optimize import minimize_scalar

    if not isinstance(tree, BuiltTree):
        raise InputError(f"filtration_distance needs a tree from build_tree, not {type(tree).__name__}")
    values, order = checked_paths(paths, None)[0], Metric.checked(order, 2, 1).order
    if values.shape[:2] != (len(tree.assignment), tree.steps):
        raise InputError(f"the tree was built from {len(tree.assignment)} paths of {tree.steps} steps, not from these")

    def spread(share: Floats) -> Floats:
        """The maximum is at a decision of +1 on this share of a node, and -1 on the rest."""
        return 2**order * (share * (1 - share) ** order + (1 - share) * share**order)

    most = -minimize_scalar(lambda share: -spread(share), bounds=(0, 0.5), options={"xatol": _SHARE_TOL}).fun
    pasts, total = np.zeros(len(values), np.int64), 0.0
    for step in range(tree.steps):
        first, pasts = distinct(np.column_stack([pasts, values[:, step].reshape(len(values), -1)]))
        mass, nodes, power = np.bincount(pasts, tree._weights), tree._nodes[tree._stretch_of(step)][first], 0.0
        for node in np.flatnonzero(np.bincount(nodes[mass > 0]) > 1):
            own, sums = mass[(nodes == node) & (mass > 0)], np.zeros(1)
            if len(own) > _MOST_ENUMERATED:
                power += own.sum() * most
                continue
            for each in own[1:] / own.sum():
                sums = np.append(sums, sums + each)
            power += own.sum() * spread(sums.clip(max=1)).max()
        total += power ** (1 / order)
    return float(total)
