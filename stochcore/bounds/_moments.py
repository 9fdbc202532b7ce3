"""Bounds from moments. Formula numbers are those of Edirisinghe (2011)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from stochcore import _checks
from stochcore._errors import InputError, NotApplicableError
from stochcore._problem.problem import Problem, require_problem
from stochcore._types import Ints
from stochcore.bounds._cell import Corners
from stochcore.bounds._enclosing_simplex import Simplex
from stochcore.bounds._polyhedra import domain_of, extreme_measure, separable_lower
from stochcore.bounds._saddle import CONCAVE, CONVEX
from stochcore.bounds._subject import DecisionSubject, MomentBounds, Side, Subject, subject_of
from stochcore.bounds._support import MOST_DEGREE, require_few

Target: TypeAlias = Problem | Callable[[Any], Any]
Places: TypeAlias = Sequence[int] | bool

_NO_VARIANCE = 1e-24  # on a support of length 1; below this, formula 6.52 divides round-off, and Jensen's bound is used
_BISECTIONS = 40  # each takes five values of the function, and halves the error in the place of the best bound


def jensen(subject: Target, given: Any = None, *, concave: Places = ()) -> MomentBounds:
    """The value at the mean, which is below the mean of a convex function (Edirisinghe 2011, formula 6.11).

    The distribution may be unbounded.
    """
    found = subject_of("jensen", subject, given, concave)
    return _one_side(found, 1 - found.only_role(), found.at_mean())


def edmundson_madansky(subject: Target, given: Any = None, *, concave: Places = ()) -> MomentBounds:
    """The mean over the corners of the support's box, which is above the mean of a convex function.

    This is formula 6.13 of Edirisinghe (2011). The corners' weights come from joint moments, so the components may
    depend on each other.
    """
    found = subject_of("edmundson_madansky", subject, given, concave)
    role = found.only_role()
    return _one_side(found, role, found.support.box_corners(found.used[role]))


def first_moment(
    subject: Target, given: Any = None, *, concave: Places = (), domain: Any = "simplex", gradient: Any = None
) -> MomentBounds:
    """The best bounds that hold for every distribution on a polyhedron that has this mean.

    They are formula 6.12 and Propositions 6.2.2 and 6.2.3 of Edirisinghe (2011). `domain` is "simplex" for one that
    encloses the support, "box", or an array of vertices. For a saddle function it may be a tuple of those, for the
    convex and the concave part; and a function's `gradient` is needed.
    """
    return _on_polyhedra(subject_of("first_moment", subject, given, concave, gradient), domain, cross=False)


def cross_moment(
    subject: Target, given: Any = None, *, concave: Places = (), domain: Any = "simplex", gradient: Any = None
) -> MomentBounds:
    """As `first_moment`, but also given the mean of each product of a convex and a concave component.

    On simplices these are the barycentric measures (Edirisinghe 2011, formulas 6.29 and 6.30), which need no decision
    and no gradient.
    """
    return _on_polyhedra(subject_of("cross_moment", subject, given, concave, gradient), domain, cross=True)


def joint_moment(subject: Target, given: Any = None, *, concave: Places = ()) -> MomentBounds:
    """The bounds on the support's box from all joint moments of first order.

    They are formulas 6.34 and 6.35 of Edirisinghe (2011).
    """
    found = subject_of("joint_moment", subject, given, concave)
    return found.bounds(*(found.side(role, found.support.box_corners(found.used[role])) for role in (CONCAVE, CONVEX)))


def edirisinghe_ziemba(problem: Problem, x: Any) -> MomentBounds:
    """A lower bound on a decision's cost, from one LP whose size is linear in the number of random costs.

    This is Proposition 6.2.6 of Edirisinghe (2011), on the box of the random costs. For a problem that maximizes it is
    an upper bound.
    """
    found = DecisionSubject("edirisinghe_ziemba", require_problem(problem), x)
    return found.bounds(lower=(separable_lower(found), None))


def mean_covariance(
    subject: Target, given: Any = None, *, concave: Places = (), domain: Any = "simplex"
) -> MomentBounds:
    """The bounds from means and covariances on one simplex around all components (Edirisinghe 2011, formula 6.48).

    `domain` may give the simplex's vertices.
    """
    found = subject_of("mean_covariance", subject, given, concave)
    corners = found.support.simplex_corners(*_joint_simplex(found, domain))
    return found.bounds(found.side(CONCAVE, corners), found.side(CONVEX, corners))


def bernstein(
    subject: Target, given: Any = None, *, order: int = 2, concave: Places = (), domain: Any = "simplex"
) -> MomentBounds:
    """The bound of Dokov and Morton on a simplex, which is above the mean of a convex function.

    This is formula 6.59 of Edirisinghe (2011). A higher `order` tightens it.
    """
    found = subject_of("bernstein", subject, given, concave)
    role, support, (components, simplex) = found.only_role(), found.support, _joint_simplex(found, domain)
    count = len(simplex.vertices)
    if _checks.whole("order", order) > MOST_DEGREE:
        raise InputError(f"order must be at most {MOST_DEGREE}, not {order}")
    require_few(math.comb(count + order - 1, order), f"order {order} on a simplex of {count} vertices")
    picks = np.array(list(itertools.combinations_with_replacement(range(count), order)))
    at_mean = simplex.slopes @ (support.mean[components] - simplex.center) + simplex.at_center
    if order <= 2:
        products = simplex.slopes @ support.covariance[np.ix_(components, components)] @ simplex.slopes.T
        means = at_mean[picks].prod(axis=1) + (products[picks[:, 0], picks[:, 1]] if order == 2 else 0)
    else:
        points, weights = support.listed()
        coordinates = simplex.slopes @ (points[:, components] - simplex.center).T + simplex.at_center[:, None]
        means = np.array([coordinates[pick].prod(axis=0) @ weights for pick in picks])
    ways = [math.factorial(order) // math.prod(map(math.factorial, np.bincount(pick))) for pick in picks]
    lattice = support.embedded(components, simplex.vertices[picks].mean(axis=1))
    return _one_side(found, role, Corners(lattice, ways * means.clip(0), lattice))


def dokov_morton(subject: Target, given: Any = None, *, concave: Places = ()) -> MomentBounds:
    """A bound from the mean and variance of one random number, which is below the mean of a convex function.

    This is formula 6.55 of Edirisinghe (2011).
    """
    found = subject_of("dokov_morton", subject, given, concave)
    found.require_decision()
    role, support, (components, simplex) = found.only_role(), found.support, _joint_simplex(found, "simplex")
    if len(simplex.vertices) > 2:
        raise NotApplicableError(f"dokov_morton needs one random number, and there are {len(simplex.vertices) - 1}")
    corners = support.simplex_corners(components, simplex)
    slope, sign = simplex.slopes[-1], 1 if role == CONVEX else -1
    variance = float(slope @ support.covariance[np.ix_(components, components)] @ slope)
    if not variance > _NO_VARIANCE:
        return _one_side(found, 1 - role, corners.collapsed())

    def best(end: int) -> Side:
        """The bound from one end of the support.

        Places are distances from the mean toward that end, which is at `reach`. The other end is at `-back`.
        """
        reach, back = corners.weights[1 - end], corners.weights[end]
        step = corners.vertices[end] - corners.vertices[1 - end]
        near, far = -variance / reach, variance / back  # (6.52)

        def side(places: list[float], weights: list[float]) -> Side:
            points = support.mean + np.outer(places, step)
            return found.side(1 - role, Corners(points, np.array(weights), points), universal=False)

        def pair(t: float) -> tuple[Side, Side]:
            """Two bounds whose weaker one holds. The first falls as t grows and the second rises, so t is bisected."""
            two_points = side([-variance / t, far], [far, variance / t])
            three_points = side([near, 0, t], [far, -near * (1 - far / t), -near * far / t])
            return two_points, three_points

        low, high = far, reach
        for _ in range(_BISECTIONS):
            falling, rising = pair(middle := (low + high) / 2)
            low, high = (middle, high) if sign * falling[0] > sign * rising[0] else (low, middle)
        return min(pair(low), key=lambda each: sign * each[0])

    bound = min(best(0), best(1), key=lambda each: sign * each[0])
    return found.bounds(lower=bound) if role == CONVEX else found.bounds(upper=bound)


def _one_side(found: Subject, role: int, corners: Corners) -> MomentBounds:
    """The upper bound from the corners for the convex role, or the lower bound for the concave one."""
    side = found.side(role, corners)
    return found.bounds(upper=side) if role == CONVEX else found.bounds(lower=side)


def _joint_simplex(found: Subject, given: Any) -> tuple[Ints, Simplex]:
    """All the components that the cost depends on, and one simplex around them."""
    components = np.union1d(*found.used)
    simplex = domain_of(found.support, components, given).simplex
    if simplex is None:
        raise InputError(f"the domain of {found.name} must be a simplex")
    return components, simplex


def _on_polyhedra(found: Subject, given: Any, cross: bool) -> MomentBounds:
    """Both bounds on a domain for each role: in closed form where there is one, and otherwise by an LP."""
    paired = isinstance(given, tuple) and found.is_saddle
    if found.is_saddle and not (isinstance(given, str) or (paired and len(given) == 2)):
        raise InputError("the domain of a saddle function is 'simplex', 'box', or a tuple of two domains")
    domains = [domain_of(found.support, found.used[r], given[r] if paired else given) for r in (CONVEX, CONCAVE)]

    def side(role: int) -> Side:
        components, _, simplex = domains[role]
        if simplex is None or (found.is_saddle and not cross):
            return extreme_measure(found, role, domains, cross)
        return found.side(role, found.support.simplex_corners(components, simplex))

    return found.bounds(side(CONCAVE), side(CONVEX))
