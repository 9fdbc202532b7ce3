import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochcore.kernels._structures import CostChange
from stochcore.kernels._transport import Points


def twin(table, width, norm, order):
    steps = table.reshape(len(table), -1, width)
    return (np.linalg.norm(steps[:, None] - steps, ord=norm or np.inf, axis=3) ** order).sum(axis=2)


@given(
    st.integers(1, 80),
    st.integers(1, 3),
    st.integers(1, 5),
    st.sampled_from([0, 1, 2]),
    st.sampled_from([1, 1.5, 2, 4]),
    st.booleans(),
)
def test_costs_errors_and_neighbours_match_numpy(count, steps, width, norm, order, stored):
    rng = np.random.default_rng(count)
    table = rng.normal(size=(count, steps * width + 3))[:, 2:-1]
    whole = twin(table, width, norm, order)
    points = Points(table, width, norm, order, whole if stored else None)
    own, others = rng.permutation(count)[: 1 + count // 2], rng.permutation(count)
    part, (weights, before, after) = whole[own][:, others], rng.exponential(size=(3, count))

    costs = np.empty(part.shape)
    points.costs(own, others, costs)
    np.testing.assert_allclose(costs, part, rtol=1e-13)

    errors = np.ones(len(own))
    points.errors(own, others, CostChange(weights, before, after), errors)
    changes = np.minimum(whole, after) - np.minimum(whole, before)
    np.testing.assert_allclose(errors, 1 + changes[own] @ weights, atol=1e-11)

    within = np.zeros(count)
    points.errors_within(others, np.array([[count // 2, count]]), CostChange(weights, None, after), within)
    half = others[count // 2 :]
    np.testing.assert_allclose(within[count // 2 :], np.minimum(whole, after)[half][:, half] @ weights[half])
    assert not within[: count // 2].any()

    which, least = np.empty((len(own), 2), np.int64), np.empty((len(own), 2))
    points.nearest(own, others, which, least)
    np.testing.assert_array_equal(which[:, :count], others[part.argsort(axis=1)[:, :2]])
    np.testing.assert_allclose(least[:, :count], np.sort(part)[:, :2], rtol=1e-13)


def test_a_point_out_of_range_is_refused():
    with pytest.raises(ValueError, match="no such point"):
        Points(np.zeros((3, 2)), 2, 2, 2).costs(np.array([3]), np.array([0]), np.empty((1, 1)))


def test_every_vector_path_rounds_alike():
    """Short lists take the AVX2 loop, and long ones the AVX-512 loop, where there is one."""
    program = """
import numpy as np
from stochcore.kernels._structures import CostChange
from stochcore.kernels._transport import Points
rng = np.random.default_rng(0)
for count in (21, 203):
    for order in (1, 2):
        everyone, out = np.arange(count), np.zeros(count)
        points = Points(rng.normal(size=(count, 7)), 7, 2, order)
        points.errors(everyone, everyone, CostChange(*9 * rng.random((3, count))), out)
        print(out.tolist())
"""
    portable, vector = (
        subprocess.check_output([sys.executable, "-P", "-c", program], env={**os.environ, "STOCHCORE_PORTABLE": flag})
        for flag in "10"
    )
    assert portable == vector
    assert portable.count(b"]") == 4
