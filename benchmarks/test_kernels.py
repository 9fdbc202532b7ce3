"""Kernels beside NumPy: `pytest benchmarks`. These need no data files."""

import numpy as np
import pytest

from stochcore.kernels import accumulate_cuts
from stochcore.kernels._outcomes import Tables

RNG = np.random.default_rng(0)


@pytest.mark.benchmark(group="cuts of 100,000 scenarios that share 500 duals, in 100 groups")
@pytest.mark.parametrize("by", ["stochcore", "numpy"])
def test_cut_accumulation(benchmark, by):
    count, groups = 100_000, 100
    duals, technology = RNG.normal(size=(500, 90)), RNG.normal(size=(90, 60))
    choice, grouping = RNG.integers(500, size=count), np.arange(count) * groups // count
    probabilities, constants = np.full(count, 1 / count), RNG.normal(size=count)

    def numpy():
        weights = np.bincount(grouping * 500 + choice, probabilities, groups * 500).reshape(groups, 500)
        return np.bincount(grouping, probabilities * constants), -(weights @ duals) @ technology

    def ours():
        return accumulate_cuts(duals, probabilities, constants, technology, groups=grouping, choice=choice)

    np.testing.assert_allclose(benchmark(numpy if by == "numpy" else ours)[1], numpy()[1], atol=1e-12)


@pytest.mark.benchmark(group="4,000 draws from 100 tables")
@pytest.mark.parametrize("by", ["stochcore", "numpy"])
def test_table_look_up(benchmark, by):
    values, weights = RNG.normal(size=(100, 7, 1)), RNG.dirichlet(np.ones(7), 100)
    tables, uniforms = Tables(list(values), list(weights), range(100), 100), RNG.random((4000, 100))

    def numpy():
        columns = zip(values, weights.cumsum(axis=1), uniforms.T, strict=True)
        return np.hstack([table[np.searchsorted(sums, u, side="right")] for table, sums, u in columns])

    def ours():
        outcomes = np.empty_like(uniforms)
        tables.look_up(uniforms, outcomes)
        return outcomes

    np.testing.assert_array_equal(benchmark(numpy if by == "numpy" else ours), numpy())
