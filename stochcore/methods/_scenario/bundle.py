"""A proximal bundle method for the Lagrangian dual (Kiwiel 1990), with a model of its own for each scenario."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochcore._solvers.proximal import solve_sparse
from stochcore._types import Floats
from stochcore.methods._scenario.subproblems import Found, Subproblems

_MOST_SOLUTIONS = 400  # for each scenario


class Step(NamedTuple):
    """New prices and the gain that the model promises; and a mixture of solutions that nearly agree on average."""

    prices: Floats
    gain: float
    x: Floats
    probabilities: Floats


class Bundle:
    """Every solution that a subproblem has had is a cut on its dual function, in any box that holds the solution.

    Prices on the first stage average to zero. Those on any later slot, whose mean has to be at most 0, are the same for
    all scenarios and not negative.
    """

    def __init__(self, parts: Subproblems) -> None:
        self._parts = parts
        self._owner, self._x, self._costs = np.empty(0, np.int64), np.empty((0, parts.mass.shape[1])), np.empty(0)
        self._seen, self._clock = np.empty(0, np.int64), 0

    def add(self, found: Found) -> None:
        self._clock += 1
        solved = np.flatnonzero(np.isfinite(found.costs))
        table = np.vstack([np.column_stack([solved, found.x[solved]]), np.column_stack([self._owner, self._x])])
        costs, seen = (
            np.append(found.costs[solved], self._costs),
            np.append(np.full(len(solved), self._clock), self._seen),
        )
        keys = np.ascontiguousarray(table.astype(np.float32) + 0).view(f"V{4 * table.shape[1]}")[:, 0]
        kept = np.sort(np.unique(keys, return_index=True)[1])[: _MOST_SOLUTIONS * len(found.costs)]
        self._owner, self._x, self._costs, self._seen = (
            table[kept, 0].astype(np.int64),
            table[kept, 1:],
            costs[kept],
            seen[kept],
        )

    def step(self, center: Found, sizes: Floats, unit: float, weight: float, recent: int) -> Step | None:
        """`sizes` and `unit` are typical of the columns and of the gain. Solutions of `recent` rounds always count."""
        parts, (count, width), own = self._parts, center.x.shape, len(self._parts.own)
        slack = 1e-9 * sizes[:own]
        inside = np.flatnonzero(
            ((self._x[:, :own] >= parts.box[0] - slack) & (self._x[:, :own] <= parts.box[1] + slack)).all(axis=1)
        )
        owner, x = self._owner[inside], self._x[inside]
        errors = (
            self._costs[inside] - center.costs[owner] + (center.slopes[owner] * (x - center.x[owner])).sum(axis=1)
        ).clip(0)
        order = np.lexsort([errors, owner])
        rank = np.arange(len(order)) - owner[order].searchsorted(owner[order])
        order = order[(rank < width + 4) | (self._seen[inside][order] > self._clock - recent)]
        owner, x, errors = owner[order], x[order], errors[order]

        # The columns are each scenario's change of prices, then the common change, then each scenario's gain.
        scaled, masses, common = (
            (x - np.append(parts.weights @ center.x[:, :own], np.zeros(width - own))) / sizes,
            parts.weights * count,
            count * own,
        )
        places = np.column_stack(
            [
                owner[:, None] * own + np.arange(own),
                np.tile(common + np.arange(width - own), (len(x), 1)),
                common + width - own + owner,
            ]
        )
        entries = (
            np.column_stack([-scaled, np.ones(len(x))]).ravel(),
            places.ravel(),
            np.arange(len(x) + 1) * (width + 1),
        )
        cuts = sparse.csr_array(entries, (len(x), common + width - own + count))
        balance = sparse.hstack(
            [sparse.kron(masses[None], sparse.eye_array(own)), sparse.csr_array((own, width - own + count))]
        )
        least = np.concatenate(
            [np.full(common, -np.inf), -(center.slopes[0] * sizes)[own:] / unit, np.full(count, -np.inf)]
        )
        found = solve_sparse(
            np.concatenate([weight * masses.repeat(own), np.full(width - own, weight * count), np.zeros(count)]),
            np.append(np.zeros(common + width - own), -masses),
            sparse.vstack([cuts, balance], format="csr"),
            (np.append(np.full(len(x), -np.inf), np.zeros(own)), np.append(errors / unit, np.zeros(own))),
            (least, np.full(len(least), np.inf)),
        )
        if found is None:
            return None
        change = np.hstack([found[0][:common].reshape(count, own), np.tile(found[0][common:-count], (count, 1))])
        prices = center.slopes + change * unit / sizes
        prices[:, :own] -= parts.weights @ prices[:, :own]
        prices[:, own:] = prices[:, own:].clip(0)
        probabilities = found[1][: len(x)] * (found[1][: len(x)] > 1e-5 * masses[owner])
        return Step(
            prices,
            unit * float(parts.weights @ found[0][-count:]),
            x[probabilities > 0],
            probabilities[probabilities > 0] / probabilities.sum(),
        )
