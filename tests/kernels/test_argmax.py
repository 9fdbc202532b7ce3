import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochcore import InputError
from stochcore.kernels import dual_argmax


@given(st.integers(0, 10**6), st.integers(0, 9), st.integers(1, 700), st.sampled_from([np.float32, np.float64]))
def test_matches_numpy_with_ties_and_infeasible_duals(seed, outcomes, duals, dtype):
    rng = np.random.default_rng(seed)
    products, offsets = rng.integers(-30, 30, (outcomes, duals)).astype(dtype), rng.integers(-9, 9, duals)
    products[rng.random(products.shape) < rng.random()] = -np.inf
    np.testing.assert_array_equal(dual_argmax(products, offsets), (products + offsets).argmax(axis=1))


@pytest.mark.all_cores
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
