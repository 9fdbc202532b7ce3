import itertools
import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stochcore.kernels._outcomes import Tables

SHAPES = st.lists(st.tuples(st.integers(1, 6), st.integers(0, 3)), min_size=1, max_size=4)


def tables(shapes, rng):
    values = [rng.normal(size=shape) for shape in shapes]
    weights = [rng.random(size) ** 4 * (rng.random(size) < 0.7) for size, _ in shapes]
    weights = [w / w.sum() if w.any() else np.full(len(w), 1 / len(w)) for w in weights]
    positions = np.cumsum([0, *(width for _, width in shapes)])
    return values, weights, Tables(values, weights, positions[:-1], positions[-1]), positions[-1]


@given(SHAPES, st.integers(0, 10**6))
def test_enumeration_matches_itertools(shapes, seed):
    rng = np.random.default_rng(seed)
    values, weights, packed, dimension = tables(shapes, rng)
    expected = [np.concatenate(rows) for rows in itertools.product(*values)]
    start = int(rng.integers(len(expected)))
    outcomes, probabilities = np.empty((len(expected) - start, dimension)), np.empty(len(expected) - start)
    packed.enumerate(start, outcomes, probabilities)
    np.testing.assert_array_equal(outcomes, expected[start:])
    np.testing.assert_allclose(probabilities, [math.prod(row) for row in itertools.product(*weights)][start:])


@given(SHAPES, st.integers(0, 10**6))
def test_look_up_matches_searchsorted(shapes, seed):
    rng = np.random.default_rng(seed)
    values, weights, packed, dimension = tables(shapes, rng)
    uniforms = np.vstack([rng.random((200, len(shapes))), np.zeros(len(shapes)), np.ones(len(shapes))])
    outcomes = np.empty((len(uniforms), dimension))
    packed.look_up(uniforms, outcomes)
    rows = [
        np.minimum(np.searchsorted(w.cumsum(), u, side="right"), np.flatnonzero(w)[-1])
        for w, u in zip(weights, uniforms.T, strict=True)
    ]
    np.testing.assert_array_equal(outcomes, np.hstack([v[k] for v, k in zip(values, rows, strict=True)]))
