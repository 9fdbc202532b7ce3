"""The correction terms that make the cost a saddle function of the curves' arguments.

They are those of Frauendorfer, Kuhn and Schürle (2011, Theorem 5.2). A curve is a convex or concave function of random
values, from `Stage.convex` or `Stage.concave`.

The cost is convex or concave in a curve's value. Adding a multiple of that value makes it monotone as well, in the
direction that keeps its shape in the argument. The same multiple of the value's mean is then taken off again.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stochcore._errors import InputError
from stochcore._problem.linear import Kind, Terms
from stochcore._problem.program import Program
from stochcore._problem.stage_dependence import CurvedComponents
from stochcore._types import Floats
from stochcore.bounds._saddle import CONCAVE, CONVEX, Roles
from stochcore.methods._barycentric.noise import Noise, chain_of

_BINS = 1024  # for the distribution of a curve's argument; more bracket its mean more tightly, in quadratic time

# A curve's stated shape is checked on a grid over its argument's range, for which a few bins are enough. A finer grid
# finds narrower faults. The slack is relative to the values, and keeps round-off from counting as one.
_RANGE_BINS, _SHAPE_POINTS, _SHAPE_SLACK = 32, 200, 1e-10


class Correction(NamedTuple):
    """The multiple of one of a curve's values that is added to the cost, in one role's copy of that value."""

    curve: CurvedComponents
    component: int
    role: int
    multiple: float


def corrections(program: Program) -> list[Correction]:
    """The corrections that a program needs. A multiple is infinite where nothing limits the slope."""
    found, terms, core = [], program.terms, program.core
    columns = np.array([core.column_lower, core.column_upper])
    columns[0, terms.of_kind(Kind.COLUMN_LOWER).column] = -np.inf
    columns[1, terms.of_kind(Kind.COLUMN_UPPER).column] = np.inf
    # What a unit of each entry can add to the cost: a column's value (5.12a), or a dual (5.12b).
    rates = np.tile([[-np.inf], [0.0]], len(terms))
    rates[:, np.isin(terms.kind, (Kind.ROW_LOWER, Kind.COLUMN_LOWER))] = [[0], [np.inf]]
    rates[:, terms.kind == Kind.OFFSET] = 1
    rates[:, terms.kind == Kind.COST] = columns[:, terms.of_kind(Kind.COST).column]
    rates = np.sort(rates * terms.weight, axis=0)
    for curve in chain_of(program).curves:
        for component in curve.components.tolist():
            for role in (CONVEX, CONCAVE):
                chosen = (terms.component == component) & ((terms.kind == Kind.COST) == (role == CONCAVE))
                low, high = rates[:, chosen].sum(axis=1).clip(-curve.sensitivity, curve.sensitivity)
                multiple = max(-low, 0) if (curve.curvature > 0) == (role == CONVEX) else -max(high, 0)
                found += [Correction(curve, component, role, float(multiple))] * bool(multiple)
    return found


def correction_obstacle(program: Program) -> str | None:
    for each in corrections(program):
        if np.isinf(each.multiple):
            return (
                f"it needs a limit on what a unit of {each.curve.name!r} can do to the objective; give its sensitivity="
            )
    return None


class Corrector:
    """Checks the curves' shapes, and adds the correction terms to the programs of the two trees."""

    def __init__(self, program: Program, noise: Noise, roles: Roles) -> None:
        found = corrections(program)
        self._terms = Terms.of([(Kind.OFFSET, -1, -1, roles.places[c.role, c.component], c.multiple) for c in found])
        for curve in noise.chain.curves:
            for component in curve.components.tolist():
                for role in (role for role, used in enumerate(roles.used) if component in used):
                    _check_shape(curve, _argument(noise, component, role, spread=True, bins=_RANGE_BINS)[0])
        self._means = np.zeros(2)  # of the sum of the terms: at least, and at most
        for curve, component, role, multiple in found:
            distributions = (_argument(noise, component, role, spread) for spread in (False, True))
            self._means += np.sort([multiple * (weights @ curve(points)) for points, weights in distributions])

    def applied(self, program: Program, role: int) -> Program:
        """The program of a role's tree with the terms added, and a safe bound on their mean taken off."""
        offset = program.core.offset - self._means[0 if role == CONVEX else 1]
        return replace(
            program, core=replace(program.core, offset=offset), terms=Terms.joined([program.terms, self._terms])
        )


def _check_shape(curve: CurvedComponents, arguments: Floats) -> None:
    grid = np.linspace(arguments.min(), arguments.max(), _SHAPE_POINTS)
    values = curve(grid)
    for k in np.flatnonzero(curve.curvature * np.diff(values, 2) < -_SHAPE_SLACK * np.abs(values).max()):
        shape = "convex" if curve.curvature > 0 else "concave"
        raise InputError(f"the function of {curve.name!r} is not {shape} near {grid[k + 1]:g}")


def _argument(noise: Noise, component: int, role: int, spread: bool, bins: int = _BINS) -> tuple[Floats, Floats]:
    """The distribution of a curve's argument, on a few points.

    They are more spread out than the argument if `spread`, and otherwise less, which brackets a convex function's mean.
    """
    points, weights = np.array([noise.base @ noise.response[:, component]]), np.ones(1)
    for span, parts in zip(noise.chain.spans, noise.parts, strict=True):
        for part in parts:
            direction = part.bases[role] @ noise.response[span, component]
            if direction.any():
                nodes, masses = map(np.concatenate, zip(*(region.nodes() for region in part.roots), strict=True))
                added, probabilities = _binned(nodes @ direction, masses / masses.sum(), spread, bins)
                sums = np.add.outer(points, added).ravel()
                points, weights = _binned(sums, np.outer(weights, probabilities).ravel(), spread, bins)
    return points, weights


def _binned(points: Floats, weights: Floats, spread: bool, bins: int) -> tuple[Floats, Floats]:
    """Each bin's mass goes to its two ends, or else to its mean. Either way the mean stays."""
    if len(points) <= bins + 1 or not np.ptp(points):
        return points, weights
    edges = np.linspace(points.min(), points.max(), bins + 1)
    places = (points - edges[0]) / (edges[-1] - edges[0]) * bins
    index = places.astype(np.int64).clip(max=bins - 1)
    if spread:
        upper = weights * (places - index)
        return edges, np.bincount(np.append(index, index + 1), np.append(weights - upper, upper)).astype(float)
    masses = np.bincount(index, weights).astype(float)
    return np.bincount(index, weights * points)[masses > 0] / masses[masses > 0], masses[masses > 0]
