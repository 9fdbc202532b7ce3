import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochcore import InputError
from stochcore.kernels import dual_argmax
from stochcore.kernels._argmax import paired_products
from stochcore.kernels._select import screened_columns
from stochcore.methods._sd.cache import ProductCache


@given(st.integers(0, 10**6), st.integers(0, 9), st.integers(1, 700), st.sampled_from([np.float32, np.float64]))
def test_matches_numpy_with_ties_and_infeasible_duals(seed, outcomes, duals, dtype):
    rng = np.random.default_rng(seed)
    products, offsets = rng.integers(-30, 30, (outcomes, duals)).astype(dtype), rng.integers(-9, 9, duals)
    products[rng.random(products.shape) < rng.random()] = -np.inf
    np.testing.assert_array_equal(dual_argmax(products, offsets), (products + offsets).argmax(axis=1))


def screened(points, gradients, offsets, rows, threads=1):
    exact = points @ gradients.T
    cache = ProductCache(lambda i, j: exact[i, j], 10**9, coarse=True)
    for k in range(max(exact.shape)):
        if k < len(points):
            cache.add_outcome(k)
        if k < len(gradients):
            cache.add_dual()
    return screened_columns(cache.table, cache.unit, points, gradients, offsets, rows.astype(np.int32), threads)


@given(st.integers(0, 10**6), st.integers(1, 300), st.integers(1, 19), st.sampled_from([0, 1, 30, 10**4, 10**9]))
def test_screening_finds_the_exact_argmax_with_ties_and_any_scales(seed, duals, width, spread):
    rng = np.random.default_rng(seed)
    points, gradients = rng.integers(-9, 9, (7, width)) * 1.0, rng.integers(-3, 3, (duals, width)) * 1.0
    gradients[rng.integers(duals)] *= rng.choice([1, 2**12])
    offsets, rows = rng.integers(-spread, spread + 1, duals) * 1.0, rng.integers(7, size=rng.integers(9))
    best, products, _ = screened(points, gradients, offsets, rows)
    exact = points[rows] @ gradients.T
    np.testing.assert_array_equal(best, (exact + offsets).argmax(axis=1))
    np.testing.assert_array_equal(products, exact[np.arange(len(rows)), best])


def test_screening_works_out_few_products_on_any_number_of_threads():
    rng = np.random.default_rng(0)
    points, gradients, offsets = rng.normal(size=(2000, 9)), rng.normal(size=(3100, 9)), rng.normal(size=3100)
    best, _, examined = screened(points, gradients, offsets, np.arange(2000), threads=2)
    np.testing.assert_array_equal(best, (points @ gradients.T + offsets).argmax(axis=1))
    assert 2000 <= examined < 2100


@given(st.integers(0, 10**6), st.integers(0, 7))
def test_paired_products_match_numpy(seed, width):
    rng = np.random.default_rng(seed)
    left, right, rows = (
        rng.normal(size=(4, width)),
        rng.normal(size=(4, width)),
        rng.integers(4, size=(2, 9), dtype=np.int32),
    )
    np.testing.assert_allclose(
        paired_products(left, rows[0], right, rows[1]), (left[rows[0]] * right[rows[1]]).sum(axis=1), atol=1e-12
    )


def test_threads_and_the_portable_path_agree_with_numpy():
    program = """
import numpy as np
from stochcore.kernels import dual_argmax
rng = np.random.default_rng(0)
for dtype in (np.float32, np.float64):
    products, offsets = rng.integers(99, size=(2001, 2003)).astype(dtype), rng.integers(9, size=2003)
    assert np.array_equal(dual_argmax(products, offsets, threads=2), (products + offsets).argmax(axis=1))
"""
    for portable in "01":
        environment = {**os.environ, "STOCHCORE_PORTABLE": portable}
        assert subprocess.run([sys.executable, "-P", "-c", program], env=environment).returncode == 0


@pytest.mark.parametrize(
    ("products", "offsets"),
    [
        (np.zeros((3, 2)).T, np.zeros(3)),
        (np.zeros((2, 3), dtype=int), np.zeros(3)),
        (np.zeros((2, 0)), np.zeros(0)),
        (np.zeros((2, 3)), np.zeros(2)),
        (np.zeros((2, 3)), [0, np.nan, 0]),
    ],
)
def test_bad_arrays(products, offsets):
    with pytest.raises(InputError):
        dual_argmax(products, offsets)
