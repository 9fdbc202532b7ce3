import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from stochcore import InputError
from stochcore.kernels import accumulate_cuts


def twin(duals, probabilities, constants, technology, groups, choice, entries, values):
    intercepts, slopes = np.zeros(groups.max() + 1), np.zeros((groups.max() + 1, technology.shape[1]))
    for s, probability in enumerate(probabilities):
        matrix = technology.copy()
        np.add.at(matrix, entries, values[s])
        intercepts[groups[s]] += probability * constants[s]
        slopes[groups[s]] -= probability * duals[choice[s]] @ matrix
    return intercepts, slopes


@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(1, 6), st.integers(0, 5), st.booleans())
def test_matches_numpy(seed, count, rows, random, as_sparse):
    rng = np.random.default_rng(seed)
    duals, technology = rng.normal(size=(3, rows)), rng.normal(size=(rows, 4))
    probabilities, constants = rng.random(count) * (rng.random(count) < 0.8), rng.normal(size=count)
    choice, values = rng.integers(3, size=count), rng.normal(size=(count, random))
    entries = (rng.integers(rows, size=random), rng.integers(4, size=random))
    for groups in (np.zeros(count, dtype=int), rng.integers(3, size=count), np.arange(count)):
        found = accumulate_cuts(
            *(duals, probabilities, constants, sparse.csc_array(technology) if as_sparse else technology),
            groups=groups,
            choice=choice,
            random_entries=entries,
            random_values=values,
        )
        expected = twin(duals, probabilities, constants, technology, groups, choice, entries, values)
        for got, want in zip(found, expected, strict=True):
            np.testing.assert_allclose(got, want, atol=1e-12)


def test_defaults_give_one_cut():
    intercepts, slopes = accumulate_cuts([[1, 0], [0, 2]], [0.5, 0.5], [10, 20], [[1, 2], [3, 4]])
    assert (intercepts.tolist(), slopes.tolist()) == ([15], [[-3.5, -5]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"duals": [1, 2]}, "duals has shape"),
        ({"duals": [[1j, 0], [0, 0]]}, "real numbers"),
        ({"probabilities": [1]}, "probabilities has shape"),
        ({"constants": [np.nan, 1]}, "NaN"),
        ({"technology": np.eye(3)}, "technology has shape"),
        ({"choice": [0, 2]}, "choice must lie"),
        ({"groups": [-1, 0]}, "groups must lie"),
        ({"groups": [0.5, 0]}, "integers"),
        ({"random_entries": ([0], [0])}, "go together"),
        ({"random_entries": ([0], [2]), "random_values": [[1], [1]]}, "random_entries must lie"),
    ],
)
def test_bad_arrays(change, message):
    arguments = {"duals": np.eye(2), "probabilities": [0.5, 0.5], "constants": [1, 1], "technology": np.eye(2)}
    with pytest.raises(InputError, match=message):
        accumulate_cuts(**arguments | change)
