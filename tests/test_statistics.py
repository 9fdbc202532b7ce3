import numpy as np
import pytest
from scipy import stats

from stochcore._statistics import Moments, RiskBudget, probability_limit


def test_moments_add_up():
    values = np.random.default_rng(0).lognormal(size=100) + 1e6
    total = sum((Moments.of(part) for part in np.split(values, [0, 3, 40])), Moments())
    assert (total.count, total.mean, total.standard_error) == pytest.approx((100, values.mean(), stats.sem(values)))
    assert total.skewness == pytest.approx(stats.skew(values) * 0.99**1.5, rel=1e-6)


def test_the_margin_allows_for_a_long_tail():
    summaries = [Moments.of(row) for row in np.random.default_rng(0).exponential(size=(4000, 30))]
    short = np.mean([m.mean + stats.t.ppf(0.95, 29) * m.standard_error < 1 for m in summaries])
    assert np.mean([m.mean + m.margin(0.05, 1) < 1 for m in summaries]) < 0.08 < short


def test_looks_never_spend_more_than_the_risk():
    budget = RiskBudget(0.9)
    assert 0.099 < sum(budget.spend(k % 3 == 0) for k in range(40)) <= 0.1


def test_chance_limit_matches_scipy():
    expected = stats.binomtest(3, 50, alternative="less").proportion_ci(0.9).high
    assert probability_limit(3, 50, 0.9) == pytest.approx(expected)
