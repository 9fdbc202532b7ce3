import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.spatial.distance import cdist

import stochcore as sc
from stochcore.scenarios import reduce


def transport(costs, here, there):
    rows = sparse.vstack(
        [sparse.kron(np.eye(len(here)), np.ones(len(there))), sparse.kron(np.ones(len(here)), np.eye(len(there)))]
    )
    return optimize.linprog(costs.ravel(), A_eq=rows, b_eq=np.append(here, there)).fun


def plain(costs, weights, n, method):
    def error(kept):
        return weights @ costs[:, kept].min(axis=1)

    kept = [] if method == "forward" else list(range(len(costs)))
    while len(kept) < n:
        kept.append(min(set(range(len(costs))) - set(kept), key=lambda u: error([*kept, u])))
    while len(kept) > n:
        kept.remove(min(kept, key=lambda u: error([k for k in kept if k != u])))
    return kept


@given(
    st.integers(2, 30),
    st.sampled_from([1, 3, 60]),
    st.sampled_from([1, 2, 3.5]),
    st.sampled_from([1, 2, np.inf]),
    st.sampled_from(["forward", "backward"]),
    st.floats(0, 1),
)
def test_the_picks_are_greedy_and_the_distance_is_the_true_one(count, width, order, norm, method, share):
    rng, n = np.random.default_rng(count), 1 + int(share * (count - 1))
    points, weights = rng.normal(size=(count, width)), rng.dirichlet(np.ones(count))
    found = reduce(points, n, probabilities=weights, order=order, norm=norm, method=method)
    costs = cdist(points, points, "minkowski", p=norm) ** order
    assert found.indices.tolist() == plain(costs, weights, n, method)
    assert found.distance**order == pytest.approx(transport(costs[:, found.indices], weights, found.probabilities))
    assert found.assignment.tolist() == costs[:, found.indices].argmin(axis=1).tolist()


def test_picks_stay_greedy_across_many_orders_of_magnitude():
    rng = np.random.default_rng(0)
    points = np.append(rng.normal(size=(40, 2)), 1e9 * rng.normal(size=(3, 2)), axis=0)
    weights = rng.dirichlet(np.ones(43))
    found = reduce(points, 12, probabilities=weights)
    costs, kept = cdist(points, points) ** 2, found.indices.tolist()
    for k in range(4, 12):
        assert kept[k] == (weights @ np.minimum(costs, costs[:, kept[:k]].min(axis=1)[:, None])).argmin()


@pytest.mark.parametrize("method", ["forward", "backward"])
def test_duplicates_merge_and_impossible_scenarios_go(method):
    found = reduce([0.0, 5, -0.0, 9, 5], 4, probabilities=[0.1, 0.2, 0.3, 0, 0.4], method=method)
    assert dict(zip(found.indices.tolist(), found.probabilities, strict=True)) == pytest.approx({0: 0.4, 1: 0.6})
    assert (found.distance, found.indices[found.assignment].tolist()) == (0, [0, 1, 0, 1, 1])


@pytest.mark.parametrize("width", [5, 64])
@pytest.mark.parametrize("method", ["forward", "backward"])
@pytest.mark.all_cores
def test_threads_change_nothing(width, method):
    points = np.random.default_rng(1).normal(size=(900, width))
    one, three = (reduce(points, 20, threads=threads, method=method) for threads in (1, 3))
    assert (one.indices.tolist(), one.distance) == (three.indices.tolist(), three.distance)
    assert one.distance**2 == pytest.approx((cdist(points, points[one.indices]) ** 2).min(axis=1).mean())


def test_scaling_makes_units_irrelevant():
    points = np.random.default_rng(2).normal(size=(50, 4, 2))
    same = reduce(points, 6, scale="deviation").indices.tolist()
    assert reduce(points * [1, 1e6], 6, scale="deviation").indices.tolist() == same
    assert reduce(points * [1, 8], 6, scale=[1, 8]).distance == reduce(points, 6).distance


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ([[1, 2], [3, 4], [5]], {}, r"\[2\] has length 1 and \[0\] has length 2"),
        ([[1, 2], [3, np.nan]], {}, r"NaN at \[1, 1\]"),
        ([1, 2], {"probabilities": [1.5, -0.5]}, "number 1 is -0.5"),
        ([1], {}, "n is 2, but there are only 1"),
        ([], {}, "at least one scenario"),
        ([1, 2], {"order": 0.5}, "order must be at least 1"),
        ([1, 2], {"norm": 3}, "norm must be"),
        ([1, 2], {"scale": 0}, "scale must be above 0"),
        ([1, 1e200], {}, "overflow"),
    ],
)
def test_bad_input_is_placed(points, options, message):
    with pytest.raises(sc.InputError, match=message):
        reduce(points, 2, **options)
