"""One round of bound propagation, against a plain twin."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochcore.kernels._propagate import Propagator
from stochcore.kernels._structures import IntervalColumns, IntervalRows


def others(entry, box, j, pick):
    """The sum of a row's terms but the j-th, each at its least or most."""
    terms = [
        pick(0 if a == 0 or x == 0 else a * x for a in ends for x in bounds)
        for ends, bounds in zip(entry, box, strict=True)
    ]
    return sum(terms[:j] + terms[j + 1 :])


def twin(entry, side, hard, cost, box):
    """`entry` is rows by columns by ends, and the others have their ends last too."""
    firm, box = box, box.copy()
    for i in np.flatnonzero(hard):
        for j, room in enumerate([side[i, 1] - others(entry[i], box, j, min) for j in range(len(box))]):
            if entry[i, j, 0] > 0:
                box[j, 1] = min(box[j, 1], (room / entry[i, j]).max())
            elif entry[i, j, 1] < 0:
                box[j, 0] = max(box[j, 0], (room / entry[i, j]).min())
    for sign, near in ((1, 0), (-1, 1)):
        before = box.copy()
        for j in np.flatnonzero((sign * cost >= 0).all(axis=1)):
            needed = max(sign * firm[j, near], sign * before[j, near])
            for i in np.flatnonzero((sign * entry[:, j] < 0).any(axis=1)):
                room, own = side[i, 0] - others(entry[i], before, j, max), sign * entry[i, j]
                needed = max(needed, (room / own).max() if (own < 0).all() else np.inf)
            if np.isfinite(needed):
                box[j, 1 - near] = sign * min(sign * box[j, 1 - near], needed)
    return box


@given(st.integers(0, 10**6))
def test_a_round_matches_the_twin(seed):
    rng, rows, columns = np.random.default_rng(seed), 4, 5
    entry = rng.normal(size=(rows, columns, 1)) + rng.choice([0, 0.5], (rows, columns, 1)) * [0, 1]
    entry *= rng.random((rows, columns, 1)) < 0.6
    side, cost = np.sort(rng.uniform(0, 4, (rows, 2))), np.sort(rng.normal(0.5, 1, (columns, 2)))
    box = np.column_stack([rng.choice([0, -3, -np.inf], columns), rng.choice([5, 50, np.inf], columns)])
    hard, (i, j) = rng.random(rows) < 0.8, np.nonzero(entry.any(axis=2))
    found = box.T.copy()
    starts = i.searchsorted(np.arange(rows + 1))
    inequalities = IntervalRows(starts, j.copy(), entry[i, j].T.copy(), side.T.copy(), hard.view(np.uint8))
    variables = IntervalColumns(cost.T.copy(), box.T.copy(), np.zeros(columns, np.uint8))
    propagator = Propagator(inequalities, variables, found)
    propagator.round(True)
    assert not propagator.crossed  # the origin is feasible
    assert pytest.approx(twin(entry, side, hard, cost, box), rel=1e-9, abs=1e-9) == found.T
