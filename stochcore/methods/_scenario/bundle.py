"""A proximal bundle method for the Lagrangian dual (Kiwiel 1990), with a model of its own for each scenario."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochcore._solvers.quadratic import QuadraticSolution, solve_sparse
from stochcore._types import Floats, Ints
from stochcore.methods._cut_store import CutStore
from stochcore.methods._scenario.subproblems import ScenarioSolutions, ScenarioSubproblems

# More cuts give a better model, and a slower quadratic program.
_MOST_CUTS = 400  # that are stored, on average for each scenario
_SPARE_CUTS = 4  # that a step uses for each scenario, beyond one for each of its prices
_BOX_SLACK = 1e-9  # of a column's size; a solution this far outside a box still counts as in it
_LEAST_MULTIPLIER = 1e-5  # of a scenario's mass; an interior point method leaves smaller ones on slack cuts


class BundleStep(NamedTuple):
    """New prices, and the gain that the model promises there.

    The rows of `x` are solutions of subproblems. Mixed with `probabilities`, they nearly meet nonanticipativity.
    """

    prices: Floats
    gain: float
    x: Floats
    probabilities: Floats


class Bundle:
    """Every solution that a subproblem has had is a cut on its dual function, in any box that holds the solution.

    The cut's constant is the solution's cost, and its slope in the prices is the solution itself. Prices on the first
    stage average to zero. Those on any later slot, whose mean has to be at most 0, are the same for all scenarios and
    not negative.
    """

    def __init__(self, subproblems: ScenarioSubproblems) -> None:
        self._subproblems, self._cuts = subproblems, CutStore(subproblems.mass.shape[1])  # the newest come first
        self._round = 0

    def add(self, found: ScenarioSolutions) -> None:
        """Take in a round of solutions. Each replaces any older copy of itself. The oldest go if space runs out."""
        cuts, solved = self._cuts, np.flatnonzero(np.isfinite(found.costs))
        self._round += 1
        cuts.add(solved, found.costs[solved], found.x[solved], self._round)
        order = np.roll(np.arange(len(cuts)), len(solved))
        table = np.column_stack([cuts.groups, cuts.slopes])[order].astype(np.float32) + 0  # which turns -0 into 0
        keys = np.ascontiguousarray(table).view(f"V{table.itemsize * table.shape[1]}")[:, 0]
        distinct = np.sort(np.unique(keys, return_index=True)[1])
        cuts.keep(order[distinct[: _MOST_CUTS * len(found.costs)]])

    def step(
        self, center: ScenarioSolutions, sizes: Floats, unit: float, weight: float, recent: int
    ) -> BundleStep | None:
        """Maximize the model less a proximal term about the center's prices. Returns None if the solver fails.

        `sizes` and `unit` are typical of the columns and of the gain. Cuts of the `recent` last rounds are always used.
        """
        weights, own = self._subproblems.weights, len(self._subproblems.own)
        count = len(weights)
        scenarios, x, errors = self._select(center, sizes, recent)
        solved = self._solve_master(center, scenarios, x, errors / unit, sizes, unit, weight)
        if solved is None:
            return None
        own_changes, common_change, gains = np.split(solved.x, [count * own, len(solved.x) - count])
        change = np.hstack([own_changes.reshape(count, own), np.tile(common_change, (count, 1))])
        prices = center.slopes + change * unit / sizes
        prices[:, :own] -= weights @ prices[:, :own]  # the solver meets its rows only to a tolerance
        prices[:, own:] = prices[:, own:].clip(0)
        multipliers = solved.multipliers[: len(x)]
        multipliers = multipliers * (multipliers > _LEAST_MULTIPLIER * (weights * count)[scenarios])
        used = multipliers > 0
        return BundleStep(prices, unit * float(weights @ gains), x[used], multipliers[used] / multipliers.sum())

    def _select(self, center: ScenarioSolutions, sizes: Floats, recent: int) -> tuple[Ints, Floats, Floats]:
        """The scenarios, solutions and linearization errors of the cuts to use: the recent ones, and the tightest."""
        cuts, box, own = self._cuts, self._subproblems.box, len(self._subproblems.own)
        slack, decisions = _BOX_SLACK * sizes[:own], cuts.slopes[:, :own]
        inside = np.flatnonzero(((decisions >= box[0] - slack) & (decisions <= box[1] + slack)).all(axis=1))
        scenarios, x = cuts.groups[inside], cuts.slopes[inside]
        price_terms = (center.slopes[scenarios] * (x - center.x[scenarios])).sum(axis=1)
        errors = (cuts.constants[inside] - center.costs[scenarios] + price_terms).clip(0)
        order = np.lexsort([errors, scenarios])
        rank = np.arange(len(order)) - scenarios[order].searchsorted(scenarios[order])  # among its scenario's cuts
        is_recent = cuts.born[inside][order] > self._round - recent
        order = order[(rank < x.shape[1] + _SPARE_CUTS) | is_recent]
        return scenarios[order], x[order], errors[order]

    def _solve_master(
        self,
        center: ScenarioSolutions,
        scenarios: Ints,
        x: Floats,
        errors: Floats,
        sizes: Floats,
        unit: float,
        weight: float,
    ) -> QuadraticSolution | None:
        """The quadratic program of a step, with gains and `errors` in multiples of `unit`.

        Its columns are each scenario's change of first-stage prices, the common change of later prices, and each
        scenario's gain. Its rows are the cuts, and then the balance of each first-stage column's prices.
        """
        weights, own = self._subproblems.weights, len(self._subproblems.own)
        (count, width), cuts = center.x.shape, len(x)
        masses, later = weights * count, width - own
        first_common, first_gain = count * own, count * own + later

        mean = np.append(weights @ center.x[:, :own], np.zeros(later))
        entries = np.column_stack([-((x - mean) / sizes), np.ones(cuts)])
        own_columns = scenarios[:, None] * own + np.arange(own)
        common_columns = np.tile(first_common + np.arange(later), (cuts, 1))
        columns = np.column_stack([own_columns, common_columns, first_gain + scenarios])
        starts = np.arange(cuts + 1) * (width + 1)
        cut_rows = sparse.csr_array((entries.ravel(), columns.ravel(), starts), (cuts, first_gain + count))
        sums = sparse.kron(masses[None], sparse.eye_array(own))
        balance_rows = sparse.hstack([sums, sparse.csr_array((own, later + count))])
        sides = np.append(np.full(cuts, -np.inf), np.zeros(own)), np.append(errors, np.zeros(own))

        lower = np.full(first_gain + count, -np.inf)
        lower[first_common:first_gain] = -(center.slopes[0] * sizes)[own:] / unit  # later prices stay at least 0
        hessian = np.concatenate([weight * masses.repeat(own), np.full(later, weight * count), np.zeros(count)])
        cost = np.append(np.zeros(first_gain), -masses)
        matrix = sparse.vstack([cut_rows, balance_rows], format="csr")
        return solve_sparse(hessian, cost, matrix, sides, (lower, np.full(len(lower), np.inf)))
