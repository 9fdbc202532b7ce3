import numpy as np
import pytest
from scipy import stats

import stochcore as sc
from stochcore.kernels import ordered_normal_sums

PUBLISHED = np.append([0.276, 0.558, 0.166], np.zeros(17))


def test_the_published_example():
    assert sc.bounds.worst_case_margin(PUBLISHED, sigma=4808.8, samples=100) == pytest.approx(1346.1, abs=0.05)
    assert sc.bounds.worst_case_margin(20, sigma=4808.8, samples=100) == pytest.approx(1346.1, abs=0.05)
    conservative = sc.bounds.conservative_margin(PUBLISHED, sigma=4808.8, samples=100, draws=2 * 10**6, seed=1)
    assert conservative == pytest.approx(1117.7, abs=1.5)


def test_closed_forms():
    options = {"sigma": 2.0, "samples": 4, "confidence": 0.9}
    one = np.eye(50)[7]
    assert sc.bounds.conservative_margin(one, **options) == pytest.approx(
        sc.bounds.worst_case_margin(one, **options), rel=0.005
    )
    assert sc.bounds.conservative_margin(np.full(25, 0.04), **options) == pytest.approx(
        stats.norm.ppf(0.9) / 5, rel=0.02
    )


@pytest.mark.parametrize("weights", [[1.0], [0.5, 0.3, 0, 0.2, 0, 0], [0, 0, -1.0], np.linspace(1, 0, 200)])
def test_the_kernel_matches_drawing_and_sorting(weights):
    twin = np.sort(np.random.default_rng(0).standard_normal((20_000, len(weights))))[:, ::-1] @ weights
    assert stats.ks_2samp(ordered_normal_sums(weights, draws=20_000, seed=1), twin).pvalue > 0.001


def test_the_kernel_matches_exact_quantiles_of_the_same_draws():
    exponentials = np.random.Generator(np.random.SFC64(3)).standard_exponential((1000, 3))
    exact = stats.norm.ppf(np.exp(-(exponentials / [5, 4, 3]).cumsum(axis=1))) @ [0.5, 0.3, 0.2]
    np.testing.assert_allclose(ordered_normal_sums([0.5, 0.3, 0.2, 0, 0], draws=1000, seed=3), exact, atol=2e-5)


@pytest.mark.parametrize(
    "change",
    [
        {"multipliers": [0.5, 0.2]},
        {"multipliers": [2, -1]},
        {"multipliers": []},
        {"sigma": -1},
        {"samples": 0},
        {"confidence": 1},
    ],
)
@pytest.mark.parametrize("margin", ["worst_case_margin", "conservative_margin"])
def test_bad_arguments(margin, change):
    with pytest.raises(sc.InputError, match=next(iter(change))):
        getattr(sc.bounds, margin)(**{"multipliers": [1.0], "sigma": 1, "samples": 1} | change)
