import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from stochcore.kernels._duals import DualTable
from stochcore.kernels._select import screened_columns
from stochcore.kernels._stage_solver import AffineMap
from stochcore.kernels._structures import SideTerms, TechnologyTerms

SEEDS = st.integers(0, 10**6)


def screened(points, gradients, offsets, rows, threads=1):
    """A dual here is its own gradient, and then a serial number."""
    width = points.shape[1]
    table = DualTable(
        center=np.zeros(width),
        columns=0,
        linear=AffineMap(sparse.eye_array(width, width + 1)),
        data_map=AffineMap(sparse.csr_array((0, width))),
        sides=SideTerms(np.arange(width), np.zeros(width), np.ones(width)),
        technology=TechnologyTerms([], [], [], []),
        most_bytes=10**9,
    )
    for k in range(max(len(points), len(gradients))):
        if k < len(points):
            table.add_outcome(points[k])
        if k < len(gradients):
            table.add_dual(np.append(gradients[k], k), 0.0, np.empty(0))
    screened_columns(table, offsets[::-1].copy(), rows.astype(np.int32), threads)  # choices are remembered
    return screened_columns(table, offsets, rows.astype(np.int32), threads)


@given(SEEDS, st.integers(1, 300), st.integers(1, 19), st.sampled_from([0, 1, 30, 10**4, 10**9]))
def test_screening_finds_the_exact_argmax_with_ties_and_any_scales(seed, duals, width, spread):
    rng = np.random.default_rng(seed)
    points, gradients = rng.integers(-9, 9, (7, width)) * 1.0, rng.integers(-3, 3, (duals, width)) * 1.0
    gradients[rng.integers(duals)] *= rng.choice([1, 2**12])
    offsets, rows = rng.integers(-spread, spread + 1, duals) * 1.0, rng.integers(7, size=rng.integers(9))
    best, products, _ = screened(points, gradients, offsets, rows)
    exact = points[rows] @ gradients.T
    np.testing.assert_array_equal(best, (exact + offsets).argmax(axis=1))
    np.testing.assert_array_equal(products, exact[np.arange(len(rows)), best])


@pytest.mark.all_cores
def test_screening_works_out_few_products_on_any_number_of_threads():
    rng = np.random.default_rng(0)
    points, gradients, offsets = rng.normal(size=(2000, 9)), rng.normal(size=(3100, 9)), rng.normal(size=3100)
    best, _, examined = screened(points, gradients, offsets, np.arange(2000), threads=2)
    np.testing.assert_array_equal(best, (points @ gradients.T + offsets).argmax(axis=1))
    assert 2000 <= examined < 2100


@given(SEEDS, st.integers(0, 3), st.integers(0, 2), st.integers(0, 4))
def test_bounds_match_numpy(seed, n, priced, terms):
    rng, count, width, rows = np.random.default_rng(seed), 20, 3, 4
    linear, data_map = rng.normal(size=(n + 2 + priced + 5, rows)), rng.normal(size=(3 * priced, width))
    component, sign, weight = sides = rng.integers(width, size=5), rng.choice([-1, 1], 5), rng.normal(size=5)
    technology = TechnologyTerms(
        *rng.integers([[2], [max(n, 1)], [width]], size=(3, terms * (n > 0))),
        rng.normal(size=terms * (n > 0)),
    )
    center, outcomes, duals = rng.normal(size=width), rng.normal(size=(count, width)), rng.normal(size=(count, rows))
    values, x, maps = rng.normal(size=count), rng.normal(size=n), map(sparse.csr_array, (linear, data_map))
    maps = dict(zip(("linear", "data_map"), map(AffineMap, maps), strict=True))
    table = DualTable(
        center=center, columns=n, sides=SideTerms(*sides), technology=technology, most_bytes=10**6, **maps
    )
    for k in range(count):
        table.add_outcome(outcomes[k])
        assert [table.add_dual(duals[k], values[k], x) for _ in range(2)] == [k, k]

    slopes, on_random, used, multipliers = np.split(duals @ linear.T, np.cumsum([n, 2, priced]), axis=1)
    gradients = (weight * multipliers * (multipliers * sign > 0)) @ np.eye(width)[component]
    cost, lower, upper = np.split((outcomes @ data_map.T)[:, None], 3, axis=2)
    products = (outcomes - center) @ gradients.T + ((cost - used) * np.where(cost > used, lower, upper)).sum(axis=2)
    slopes = np.tile(slopes, (count, 1, 1))
    for place, column, part, size in zip(*technology, strict=True):
        slopes[:, :, column] -= size * np.outer((outcomes - center)[:, part], on_random[:, place])
    constants = values - np.diag(products + slopes @ x)
    s, v = rng.integers(count, size=(2, 9), dtype=np.int32)
    expected = np.column_stack([constants[v] + products[s, v], slopes[s, v]])
    np.testing.assert_allclose(table.bounds(v, s), expected, atol=1e-10)
    np.testing.assert_allclose(table.mean_bound(v, s, products[s, v][:4]), expected.mean(axis=0), atol=1e-10)
    np.testing.assert_allclose(table.offsets(x), constants + duals @ linear[:n].T @ x, atol=1e-10)
    np.testing.assert_allclose(table.block(s), products[s], atol=1e-4)
    table.refine()
    np.testing.assert_allclose(table.table[:count, :count], products, atol=1e-4)
    with pytest.raises(ValueError, match="out of range"):
        table.bounds(v + count, s)
