"""Bounds that take a linear program. Formula and proposition numbers are those of Edirisinghe (2011)."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._problem.linear import LinearProgram
from stochcore._problem.magnitudes import cost_unit
from stochcore._solvers import solve_once, solver_for
from stochcore._types import Floats, Ints
from stochcore.bounds._cell import Corners
from stochcore.bounds._enclosing_simplex import Simplex
from stochcore.bounds._round_off import LEAST_RELATIVE_UNIT, LEAST_UNIT, TINY, units_for
from stochcore.bounds._saddle import CONCAVE, CONVEX
from stochcore.bounds._subject import DecisionSubject, Side, Subject
from stochcore.bounds._support import Support, require_few

_MOST_HULL_DIMENSIONS = 10  # the faces of a convex hull, and the time to find them, grow exponentially with this

# Relative to a domain's size, a thinner direction counts as flat, and an outcome may lie this far outside. More would
# forgive vertices that are rounded more coarsely, and accept domains on which the bound does not quite hold.
_DOMAIN_SLACK = 1e-9

# These end the cutting planes. Every round's value is a bound, so stopping sooner is quicker and only less tight.
_MOST_ROUNDS = 200
_LEAST_VIOLATION = 2e-9  # of a new tangent, in scaled costs; it is just above the LP solver's tolerance
_LEAST_MASS = 1e-12  # of a vertex, for it to get a new tangent
_TANGENT_DIGITS = 12  # tangents that agree to so many decimals are the same

# Where the cost is infinite, a tangent is tried at these shares of the way out from the mean. More shares find a
# tighter tangent, and take more solves.
_TANGENT_SHARES = (1, 0.99, 0.9, 0.5, 0)


class Domain(NamedTuple):
    """A polyhedron around some components. `vertices` are whole outcomes."""

    components: Ints
    vertices: Floats
    simplex: Simplex | None


def domain_of(support: Support, components: Ints, given: Any) -> Domain:
    """The domain that `given` asks for: "simplex", "box", or vertices, which must enclose the support."""
    is_simplex = isinstance(given, str) and _checks.one_of("domain", given, ("simplex", "box")) == "simplex"
    if is_simplex or not len(components):
        simplex = support.simplex(components)
        return Domain(components, support.embedded(components, simplex.vertices), simplex)
    if isinstance(given, str):
        return Domain(components, support.box_corners(components).vertices, None)
    vertices = _checks.real_array("domain", given)
    vertices = vertices[:, None] if vertices.ndim == 1 else vertices
    if vertices.ndim != 2 or vertices.shape[1] != len(components) or not len(vertices):
        raise InputError(
            f"domain must have a row of {len(components)} numbers for each vertex, not shape {vertices.shape}"
        )
    return _checked_domain(support, components, vertices)


def _checked_domain(support: Support, components: Ints, vertices: Floats) -> Domain:
    """The convex hull of a user's vertices, once the support is seen to lie in their plane and within each face."""
    center = vertices.mean(axis=0)
    scale = np.maximum(np.ptp(vertices, axis=0), LEAST_RELATIVE_UNIT * np.abs(vertices).max(axis=0) + LEAST_UNIT)
    _, sizes, axes = np.linalg.svd(np.linalg.qr((vertices - center) / scale, "r"))
    rank = int((sizes > _DOMAIN_SLACK).sum())
    local = (vertices - center) / scale @ axes[:rank].T
    if len(vertices) == rank + 1:
        faces = np.linalg.inv(np.insert(local, rank, 1, axis=1)).T
    elif rank <= 1:
        faces = np.array([[1, -local.min()], [-1, local.max()]]) if rank else np.ones((1, 1))
    elif rank <= _MOST_HULL_DIMENSIONS:
        from scipy.spatial import ConvexHull  # slow to import, so only on demand

        faces = -ConvexHull(local).equations
    else:
        raise InputError(f"in over {_MOST_HULL_DIMENSIONS} dimensions, domain must be a simplex or 'box'")
    slopes = np.vstack([faces[:, :-1] @ axes[:rank], axes[rank:], -axes[rank:]]) / scale
    least = support.lowest(slopes, components) + slopes @ (support.mean[components] - center)
    least[: len(faces)] += faces[:, -1]
    if least.min() < -_DOMAIN_SLACK:
        raise InputError("the domain does not enclose every outcome")
    given_simplex = Simplex(vertices, center, slopes[: len(faces)], faces[:, -1]) if len(vertices) == rank + 1 else None
    return Domain(components, support.embedded(components, vertices), given_simplex)


def extreme_measure(subject: Subject, role: int, domains: list[Domain], cross: bool) -> Side:
    """Propositions 6.2.2 and 6.2.3, with or without the cross moments (6.27), by cutting planes.

    Mass is put on pairs of vertices. What a vertex of `role` gets is then drawn to its mean in the other part, where
    the function is replaced by its tangents. So each round's optimum is a bound, and the last is the best one.
    """
    subject.require_decision()
    support, own, other = subject.support, domains[role], domains[1 - role]
    count, width, sign = len(own.vertices), len(other.vertices), -1.0 if role == CONVEX else 1.0
    require_few(count * width, "the product of these domains")
    moments, targets = _moment_rows(support, own, other, cross)
    # The LP has a column for the mass on each pair of vertices, and then one for the cost at each of the role's own.
    zeros, pair_columns = np.zeros(count * width), np.arange(count * width).reshape(count, width)
    no_bound = (-sign * math.inf, None)
    solver = solver_for(
        LinearProgram(
            np.append(zeros, np.ones(count)),
            sparse.csr_array(np.hstack([moments, np.zeros((len(moments), count))])),
            np.append(zeros, np.full(count, -np.inf)),
            np.full(len(zeros) + count, np.inf),
            *(targets, targets, np.zeros(len(zeros) + count, dtype=bool)),
        )
    )

    def plane(k: int, point: Floats) -> Floats | None:
        """A tangent's values at the other part's vertices, from `point` or else from nearer the mean."""
        for share in _TANGENT_SHARES if width > 1 else ():
            at = support.mean + share * (point - support.mean)
            convex, concave = (own.vertices[k], at) if role == CONVEX else (at, own.vertices[k])
            if found := subject.tangent(convex, concave, 1 - role):
                return sign * (found[0] + (other.vertices - at)[:, other.components] @ found[1])
        return None

    first = [plane(k, support.mean) for k in range(count)]
    planes = {k: values for k, values in enumerate(first) if values is not None}
    if width == 1:
        costs = subject.costs(own.vertices, own.vertices)
        planes = {k: sign * costs[k : k + 1] for k in np.flatnonzero(np.isfinite(costs)).tolist()}
    if len(planes) < count:
        return no_bound
    level = float(np.mean(list(planes.values())))
    unit, seen = float(np.abs(np.array(list(planes.values())) - level).max()) or 1.0, set()
    for _ in range(_MOST_ROUNDS):
        for k, values in planes.items():
            entries = (
                np.append((level - values) / unit, 1),
                (np.zeros(width + 1, int), np.append(pair_columns[k], len(zeros) + k)),
            )
            solver.add_rows(sparse.csr_array(entries, (1, len(zeros) + count)), np.zeros(1), np.full(1, np.inf))
            seen.add((k, values.round(_TANGENT_DIGITS).tobytes()))
        solution = solver.solve()
        if solution.status != "optimal":
            return no_bound
        masses = solution.x[: len(zeros)].reshape(count, width).clip(0)
        weights = masses.sum(axis=1)
        centers, planes = masses @ other.vertices / np.maximum(weights, TINY)[:, None], {}
        for k in np.flatnonzero(weights > _LEAST_MASS).tolist():
            new = plane(k, centers[k])
            if new is None or (k, new.round(_TANGENT_DIGITS).tobytes()) in seen:
                continue
            if masses[k] @ (new - level) / unit > solution.x[len(zeros) + k] + _LEAST_VIOLATION:
                planes[k] = new
        if not planes:
            break
    centers[weights <= _LEAST_MASS] = support.mean
    value, measure = subject.side(role, Corners(own.vertices, weights, centers), universal=False)
    return (value if value == math.inf == no_bound[0] else sign * (level + unit * solution.bound)), measure


def _moment_rows(support: Support, own: Domain, other: Domain, cross: bool) -> tuple[Floats, Floats]:
    """The conditions on the masses of pairs of vertices, in centered and scaled components."""
    units = units_for(np.vstack([own.vertices, other.vertices]), support.mean)
    a, b = (np.insert(((d.vertices - support.mean) / units)[:, d.components], 0, 1, axis=1) for d in (own, other))
    targets, wanted = np.zeros((a.shape[1], b.shape[1])), np.full((a.shape[1], b.shape[1]), cross)
    targets[1:, 1:] = (support.covariance / units / units[:, None])[np.ix_(own.components, other.components)]
    targets[0, 0] = wanted[0] = wanted[:, 0] = 1
    k, m = np.nonzero(wanted)
    return (a.T[k, :, None] * b.T[m, None, :]).reshape(len(k), -1), targets[k, m]


def separable_lower(subject: DecisionSubject) -> float:
    """Proposition 6.2.6, for rows and bounds of any kind.

    Each concave component gets two copies of the recourse, which meet the second stage at the two centers of its own
    interval (6.32). Every such pair averages to one common recourse.
    """
    subject.require_decision()
    support, stage, join = subject.support, subject.second.recourse.stage, subject.roles.join

    def at(convex: Floats, concave: Floats) -> LinearProgram:
        return stage.at(subject.x, join(convex[None], concave[None])[0])

    mean = at(support.mean, support.mean)
    copies, costs, pairs = [mean], [mean.cost], []
    for component in subject.used[CONCAVE]:
        corners = support.box_corners(np.array([component]))
        pairs.append([(len(copies) + k, weight) for k, weight in enumerate(corners.weights)])
        for vertex, weight, center in zip(*corners, strict=True):
            copies.append(at(center, vertex))
            costs.append(weight * (copies[-1].cost - mean.cost))
    links = np.zeros((len(pairs), len(copies)))
    for link, pair in zip(links, pairs, strict=True):
        link[[0, *(k for k, _ in pair)]] = [-1, *(weight for _, weight in pair)]
    blocks = [sparse.block_diag([lp.matrix for lp in copies]), sparse.kron(links, sparse.eye_array(mean.columns))]
    unit, zeros = cost_unit(np.concatenate(costs)), np.zeros(len(pairs) * mean.columns)
    whole = LinearProgram(
        np.concatenate(costs) / unit,
        sparse.vstack(blocks, format="csr"),
        np.concatenate([lp.column_lower for lp in copies]),
        np.concatenate([lp.column_upper for lp in copies]),
        np.concatenate([*(lp.row_lower for lp in copies), zeros]),
        np.concatenate([*(lp.row_upper for lp in copies), zeros]),
        np.zeros(len(copies) * mean.columns, dtype=bool),
    )
    return subject.first_cost + mean.offset + unit * solve_once(whole).bound
