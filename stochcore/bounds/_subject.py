"""What a moment bound is about: a problem at a decision, or a function under a distribution."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from stochcore import _checks
from stochcore._errors import InputError, NotApplicableError
from stochcore._prepare import checked_decision
from stochcore._problem.distributions import Discrete, affine_form, as_distribution, is_distribution
from stochcore._problem.problem import Problem, program_of, with_program
from stochcore._problem.product_distribution import Drawn, Marginal, ProductDistribution, Table
from stochcore._problem.requirements import ADVICE, Requirements
from stochcore._problem.stage_dependence import Chain, StagewiseIndependent
from stochcore._recourse.outside_solver import OutsideStageSolver
from stochcore._types import Floats, Ints
from stochcore.bounds._cell import Corners
from stochcore.bounds._round_off import NEGLIGIBLE_WEIGHT
from stochcore.bounds._saddle import CONCAVE, CONVEX, Roles, SecondStage, saddle_obstacle, slopes
from stochcore.bounds._support import Support
from stochcore.kernels._stage_data import Request
from stochcore.kernels._stage_solver import OPTIMAL

_NEEDS = Requirements(two_stages=True, continuous_recourse=True, normalized=True)
_MOST_LISTED = 10**7  # scenarios that are listed to find the moments of a function of them; more would fill the memory


@dataclass(frozen=True, kw_only=True, eq=False)
class DiscreteMeasure:
    """Finitely many points, under which the mean is a bound.

    Attributes:
        points: One a row. A problem's random value that sets both costs and other entries is there twice.
        probabilities: Those of the points.
        problem: The problem under this measure, whose optimum is a bound on the same side. None for a function, or
            if the measure gives a bound only at the decision that it was made for.
    """

    points: Floats
    probabilities: Floats
    problem: Problem | None = field(repr=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class MomentBounds:
    """Bounds on a function's mean, or on the value of a decision in its problem's own sense, first stage included.

    A side that the method does not give is infinite, and has no measure. With no decision, both are infinite.
    """

    lower: float
    upper: float
    lower_measure: DiscreteMeasure | None = field(repr=False)
    upper_measure: DiscreteMeasure | None = field(repr=False)


Side = tuple[float, DiscreteMeasure | None]  # one bound, and the measure that gives it


class Subject:
    """A cost to minimize, which is convex in the components `used[CONVEX]` and concave in `used[CONCAVE]`.

    `name` is that of the bound, for messages. `has_costs` is false for a problem with no decision, which gets measures
    but no values.
    """

    used: tuple[Ints, Ints]
    has_costs = True

    def __init__(
        self, name: str, distribution: ProductDistribution, offset: Floats | None = None, matrix: Any = None
    ) -> None:
        self.name, self._distribution, self._offset, self._matrix = name, distribution, offset, matrix

    @cached_property
    def support(self) -> Support:
        return Support(self._distribution, self._offset, self._matrix)

    def at_mean(self) -> Corners:
        if any(isinstance(b, Drawn) or (isinstance(b, Marginal) and not b.has_mean) for b in self._distribution.blocks):
            raise NotApplicableError(
                f"{self.name} needs the mean, which is not known for this distribution; take a sample"
            )
        mean = self._distribution.mean()
        if self._offset is not None:
            mean = self._offset + self._matrix @ mean
        return Corners(mean[None], np.ones(1), mean[None])

    @property
    def is_saddle(self) -> bool:
        return all(map(len, self.used))

    def only_role(self) -> int:
        """The role that all components have. A saddle function is refused."""
        if self.is_saddle:
            raise NotApplicableError(
                f"{self.name} needs a function that is convex, or concave, in all that is random, and this one is a "
                "saddle function; cross_moment and mean_covariance bound those"
            )
        return CONCAVE if len(self.used[CONCAVE]) else CONVEX

    def require_decision(self) -> None:
        if not self.has_costs:
            raise InputError(f"{self.name} needs a decision here, since its measure depends on it")

    def costs(self, convex: Floats, concave: Floats) -> Floats:
        """The cost at outcomes whose convex and concave parts come from the rows of two tables."""
        raise NotImplementedError

    def tangent(self, convex: Floats, concave: Floats, role: int) -> tuple[float, Floats] | None:
        """The cost at one such outcome and its slope in a role's components, or None if it is not finite."""
        raise NotImplementedError

    def measure(self, convex: Floats, concave: Floats, weights: Floats, universal: bool) -> DiscreteMeasure:
        """The measure on such outcomes. It is `universal` if it gives a bound at every decision."""
        raise NotImplementedError

    def bounds(self, lower: Side | None = None, upper: Side | None = None) -> MomentBounds:
        lower, upper = lower or (-math.inf, None), upper or (math.inf, None)
        return MomentBounds(lower=lower[0], upper=upper[0], lower_measure=lower[1], upper_measure=upper[1])

    def side(self, role: int, corners: Corners, universal: bool = True) -> Side:
        """The bound that takes a role's part from the vertices: the upper for the convex role, else the lower."""
        kept = (corners.weights > NEGLIGIBLE_WEIGHT) | (role == CONVEX and self._keeps_impossible())
        vertices, weights, centers = (part[kept] for part in corners)
        parts, nothing = (vertices, centers) if role == CONVEX else (centers, vertices), (math.inf, -math.inf)[role]
        measure = self.measure(*parts, weights / weights.sum(), universal)
        costs = self.costs(*parts) if self.has_costs else np.array([nothing])
        if np.isinf(costs).any():
            return (math.inf if costs.max() == math.inf else -math.inf), measure
        return float(measure.probabilities @ costs), measure

    def _keeps_impossible(self) -> bool:
        """Whether corners of no weight must stay, because outcomes of probability zero still have to be met."""
        return False


class FunctionSubject(Subject):
    """A user's function of an outcome."""

    def __init__(
        self, name: str, function: Callable[[Any], Any], distribution: Any, concave: Any, gradient: Any
    ) -> None:
        if distribution is None:
            raise InputError(f"{name} needs a distribution, or an array of outcomes, after the function")
        if is_distribution(distribution):
            given = as_distribution(distribution, "the distribution")
        else:
            given = Discrete(distribution)
        blocks, offset, matrix = affine_form(given)
        super().__init__(name, ProductDistribution(blocks), offset, matrix)
        self._function, self._gradient, self._shape = function, gradient, given.shape
        self._concave = np.zeros(len(offset), dtype=bool)
        try:
            self._concave[concave if isinstance(concave, bool) else list(concave)] = True
        except (IndexError, TypeError):
            raise InputError(f"concave must be true, or places among the {len(self._concave)} components") from None
        self.used = np.flatnonzero(~self._concave), np.flatnonzero(self._concave)

    def _call(self, function: Any, point: Floats) -> Floats:
        argument = point.reshape(self._shape).copy()[()]
        return _checks.real_array(f"the value at {argument}", function(argument), infinite=True).ravel()

    def costs(self, convex: Floats, concave: Floats) -> Floats:
        values = [self._call(self._function, point) for point in np.where(self._concave, concave, convex)]
        if any(len(value) != 1 for value in values):
            raise InputError(f"the function must return one number, not {len(values[0])}")
        return np.concatenate(values)

    def tangent(self, convex: Floats, concave: Floats, role: int) -> tuple[float, Floats] | None:
        if self._gradient is None:
            raise InputError(f"{self.name} searches over this saddle function, and needs its gradient=")
        cost = float(self.costs(convex[None], concave[None])[0])
        slope = self._call(self._gradient, np.where(self._concave, concave, convex))
        if slope.shape != convex.shape:
            raise InputError(f"the gradient must return {len(convex)} numbers, not {len(slope)}")
        return (cost, slope[self.used[role]]) if np.isfinite(np.append(slope, cost)).all() else None

    def measure(self, convex: Floats, concave: Floats, weights: Floats, universal: bool) -> DiscreteMeasure:
        points = np.where(self._concave, concave, convex).reshape(-1, *self._shape)
        return DiscreteMeasure(points=points, probabilities=weights, problem=None)


class DecisionSubject(Subject):
    """The total cost of a first-stage decision in a two-stage problem."""

    def __init__(self, name: str, problem: Problem, x: Any) -> None:
        program = program_of(problem)
        if obstacle := _NEEDS.obstacle(program) or saddle_obstacle(program):
            raise NotApplicableError(f"{name} does not apply: {obstacle}")
        distribution = program.distribution
        if isinstance(program.process, Chain):
            if program.scenarios > _MOST_LISTED:
                raise NotApplicableError(f"{name} needs the moments of a function of random values; {ADVICE}")
            distribution = ProductDistribution((Table(*program.process.outcomes(0, int(program.scenarios))),))
        super().__init__(name, distribution)
        self._problem, self.roles, self.has_costs = problem, Roles(program), x is not None
        self.used, self.x = self.roles.used, np.empty(0) if x is None else checked_decision(problem, x)

    @cached_property
    def second(self) -> SecondStage:
        mean, extent = self._distribution.mean(), self._distribution.extent()
        ends = np.array([mean, self._distribution.median(), extent, 2 * mean - extent])
        return SecondStage(self.roles, self.roles.join(ends, ends))

    @property
    def first_cost(self) -> float:
        return program_of(self._problem).first_stage.value(self.x)

    def costs(self, convex: Floats, concave: Floats) -> Floats:
        return self.first_cost + self.second.costs(self.x, self.roles.join(convex, concave))

    @cached_property
    def _outside_solver(self) -> OutsideStageSolver:
        return OutsideStageSolver(self.second.recourse.stage, self.second.recourse.center)

    def tangent(self, convex: Floats, concave: Floats, role: int) -> tuple[float, Floats] | None:
        outcome = self.roles.join(convex[None], concave[None])
        found = self._outside_solver.solve(Request(self.x, outcome[0]))
        if found.status != OPTIMAL:
            return None
        slope = slopes(self.second.recourse.stage, outcome, self.x[None], found.x[None], found.duals[None])[0]
        return self.first_cost + found.value, slope[self.roles.places[role, self.used[role]]]

    def measure(self, convex: Floats, concave: Floats, weights: Floats, universal: bool) -> DiscreteMeasure:
        points, problem = self.roles.join(convex, concave), None
        if universal:
            program = self.roles.program(StagewiseIndependent.listing(points, weights))
            problem = with_program(self._problem, program, same_random_vector=points.shape == convex.shape)
        return DiscreteMeasure(points=points, probabilities=weights, problem=problem)

    def bounds(self, lower: Side | None = None, upper: Side | None = None) -> MomentBounds:
        if self._problem.sense == "max":
            lower, upper = (side and (0.0 - side[0], side[1]) for side in (upper, lower))
        return super().bounds(lower, upper)

    def _keeps_impossible(self) -> bool:
        return not all(table.probabilities.all() for table in self._distribution.tables)


def subject_of(name: str, subject: Any, given: Any, concave: Any = (), gradient: Any = None) -> Subject:
    if isinstance(subject, Problem):
        if (concave if isinstance(concave, bool) else np.size(concave)) or gradient is not None:
            raise InputError("concave and gradient are for a function; a problem's follow from its data")
        return DecisionSubject(name, subject, given)
    if not callable(subject):
        raise InputError(
            f"{name} takes a Problem and a decision, or a function and a distribution, not {type(subject).__name__}"
        )
    return FunctionSubject(name, subject, given, concave, gradient)
