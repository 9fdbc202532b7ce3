"""The cells that simplicial sequential solution leaves, and what they are good for (Edirisinghe 2011, 6.5)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._problem.names import Values, flattened, values_by_name
from stochcore._problem.problem import Problem, bounds_in_own_sense, random_values_of, require_problem
from stochcore._problem.result import Result
from stochcore._types import Floats, Ints
from stochcore.bounds._cell import Corners
from stochcore.methods import SSS
from stochcore.methods._run import Run
from stochcore.methods._solve import solve
from stochcore.methods._sss.refinement import Partition, Refinement
from stochcore.risk._measures import risk_of

# In the test of a new scenario, the lower problem is solved to the tolerance over this. A finer solve takes longer, and
# a rougher one would use up the tolerance that is being tested.
_TEST_TOL_DIVISOR = 100
_DIAMETER_BLOCK = 16  # points whose distances are taken at once; more need fewer calls, and rule out fewer pairs


@dataclass(frozen=True, kw_only=True)
class _ResumableSSS(SSS):
    """An `SSS` that goes on from the partition in `kept`, and leaves its partition and its run there."""

    kept: dict[str, Any] = field(default_factory=dict)
    _tightens = False

    def _partition(self, run: Run) -> Partition:
        self.kept.update(partition=self.kept.get("partition") or Partition(run.program), run=run)
        return self.kept["partition"]


@dataclass(frozen=True, kw_only=True)
class NewScenario:
    """What one more scenario does to a decision.

    Attributes:
        cluster: The first cluster whose simplex holds it, or None.
        lower: With `upper`, encloses both the optimum and the decision's value once the scenario is added.
        upper: See `lower`.
        holds: Whether those bounds are still within the tolerance.
    """

    cluster: int | None
    lower: float
    upper: float
    holds: bool


class Clusters:
    """Solves a problem by `sss`, and keeps the partition of its scenarios. Other arguments are those of `solve`.

    `problem` and `result` are those of the latest solve. The tables have one item for each cluster.
    """

    def __init__(self, problem: Problem, method: SSS | None = None, **options: Any) -> None:
        if not isinstance(method, SSS | None):
            raise InputError(f"method must be a stochcore.methods.SSS, not {method!r}")
        self._method, self._options = _ResumableSSS(**vars(method or SSS())), options
        self.problem = require_problem(problem)
        self.result = solve(problem, self._method, **options)

    def resolve(self, values: Mapping[str, ArrayLike] | None = None, /, **more: ArrayLike) -> Result:
        """Solve again with some parameters changed, from the same decision and cells, splitting more as needed."""
        problem = self.problem.with_values(values, **more)
        self.problem, self.result = problem, solve(problem, self._method, **{**self._options, "start": self.result})
        return self.result

    def sweep(self, parameter: str, values: Iterable[ArrayLike]) -> list[Result]:
        """`resolve` for each value of one parameter in turn."""
        return [self.resolve({parameter: value}) for value in values]

    def __len__(self) -> int:
        return len(self._partition.cells)

    @property
    def labels(self) -> Ints:
        """Each scenario's cluster, or -1 if its probability is zero."""
        labels = np.full(len(self._partition.points), -1)
        for number, cell in enumerate(self._partition.cells):
            labels[cell.members] = number
        return labels

    @property
    def counts(self) -> Ints:
        """How many scenarios each cluster holds."""
        return np.array([len(cell.members) for cell in self._partition.cells])

    @property
    def probabilities(self) -> Floats:
        """Each cluster's probability."""
        return np.array([cell.corners.weights.sum() for cell in self._partition.cells])

    @property
    def means(self) -> Values:
        """Each cluster's mean of the random values, by name."""
        observed = random_values_of(self.problem)
        return values_by_name(
            observed.groups, observed.at(np.array([cell.corners.mean for cell in self._partition.cells]))
        )

    @property
    def diameters(self) -> Floats:
        """The largest Euclidean distance between two of a cluster's scenarios."""
        observed, points = random_values_of(self.problem), self._partition.points
        return np.array([_diameter(observed.at(points[cell.members])) for cell in self._partition.cells])

    def test(self, scenario: Mapping[str, ArrayLike], *, probability: float | None = None) -> NewScenario:
        """Whether the decision stays within the tolerance if a scenario is added (Edirisinghe 2011, section 6.5.1).

        The scenario is given by the names in `means`. By default it gets the probability 1 / (n + 1), beside n others.
        """
        x, partition, observed = self.result.x, self._partition, random_values_of(self.problem)
        if x is None:
            raise InputError(f"there is no decision to test; the status is {self.result.status!r}")
        point = observed.paths_for(flattened("random value", observed.groups, scenario)[None])
        share = _checks.probability(
            "probability", 1 / (len(partition.points) + 1) if probability is None else probability
        )
        old: Run = self._method.kept["run"]
        run, units = old.afresh(), old.program.units
        x = units.from_decision(x)
        refinement, (vertices, weights, centers) = Refinement(run, partition, self._method), partition.corners()
        corners = Corners(
            np.vstack([vertices, point]), np.append(weights * (1 - share), share), np.vstack([centers, point])
        )
        new = run.program.first_stage.value(x) + refinement.stage.costs(x, refinement.roles.join(point, point))[0]
        run.offer(x, risk_of(None, np.array([old.upper, new]), np.array([1 - share, share])))
        run.bound(min(refinement.solve_lower(corners, x, old.tol / _TEST_TOL_DIVISOR, None).lower, run.upper))
        lower, upper = bounds_in_own_sense(self.problem, units.objective(run.lower), units.objective(run.upper))
        holds = bool(run.upper < np.inf and run.within_tolerance)
        return NewScenario(cluster=partition.locate(point[0]), lower=lower, upper=upper, holds=holds)

    @property
    def _partition(self) -> Partition:
        return self._method.kept["partition"]

    def __repr__(self) -> str:
        return f"<Clusters: {len(self):,} of {self.problem!r}>"


def partition_of(clusters: Clusters) -> Partition:
    return clusters._partition


def _diameter(points: Floats) -> float:
    """The largest distance between two points.

    Two points are no further apart than the sum of their distances from the mean, which rules out most pairs.
    """
    from scipy.spatial.distance import cdist  # slow to import, so only on demand

    radii = np.linalg.norm(points - points.mean(axis=0), axis=1)
    order = np.argsort(-radii)
    points, radii, best = points[order], radii[order], 0.0
    for start in range(0, len(points), _DIAMETER_BLOCK):
        partners = points[start : np.count_nonzero(radii + radii[start] > best)]
        if not len(partners):
            break
        best = max(best, cdist(points[start : start + _DIAMETER_BLOCK], partners).max())
    return float(best)
