"""Stratified samples, against the listed laws."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stochcore as sc
from stochcore._problem import strata as module
from stochcore._problem.product_distribution import Marginal, ProductDistribution, Table
from stochcore._problem.stage_dependence import Chain
from stochcore._problem.strata import Strata, phases


def failures(chances):
    return ProductDistribution(tuple(Table(np.array([[0.0], [1.0]]), np.array([1 - p, p])) for p in chances))


def mean_of(strata, cost, count, batches, seed=0, sampler="iid"):
    rng = np.random.default_rng(seed)
    samples = (strata.sample(count, sampler, rng, phase, batches) for phase in phases(batches, rng))
    return np.mean([weights @ cost(outcomes) for outcomes, weights in samples])


@given(st.integers(0, 10**6), st.integers(1, 300), st.sampled_from(["iid", "lhs", "antithetic"]))
def test_weights_are_positive_and_add_up_to_one(seed, count, sampler):
    rng = np.random.default_rng(seed)
    law = ProductDistribution(
        tuple(Table(rng.random((n, 1)), rng.dirichlet(np.full(n, 0.3))) for n in rng.integers(1, 9, 5))
    )
    outcomes, weights = Strata(law).sample(count, sampler, rng)
    assert (len(outcomes), weights.sum()) == (count, pytest.approx(1, abs=1e-12))
    assert (weights > 0).all()


@pytest.mark.parametrize("least", [1, 2, 3, 4])
def test_the_probability_of_several_failures_is_exact(least):
    found = mean_of(Strata(failures([1e-3] * 40)), lambda v: v.sum(axis=1) >= least, 64, 1)
    assert found == pytest.approx(stats.binom.sf(least - 1, 40, 1e-3), rel=1e-9)


@pytest.mark.parametrize("listed", [0, 50_000])
def test_each_outcome_gets_its_own_probability_on_average(monkeypatch, listed):
    monkeypatch.setattr(module, "_MOST_LISTED", listed)
    tables = [[0.9, 0.03, 0.07], [0.02, 0.5, 0.48], [0.95, 0.05], [0.01, 0.9, 0.09], [0.92, 0.08]]
    law = ProductDistribution(tuple(Table(np.arange(len(p), dtype=float)[:, None], np.array(p)) for p in tables))
    (everything, chances), code = law.outcomes(0, law.size), 3.0 ** np.arange(5)
    strata, rng, found = Strata(law), np.random.default_rng(0), np.zeros(243)
    for count in [40] * 300 + [40_000] * 10:
        outcomes, weights = strata.sample(count, "iid", rng)
        found += np.bincount((outcomes @ code).astype(int), weights * count, 243)
    assert found[(everything @ code).astype(int)] / found.sum() == pytest.approx(chances, rel=0.2, abs=1e-7)


def test_small_samples_are_unbiased_for_one_particular_pair():
    strata = Strata(failures(np.geomspace(1e-5, 1e-2, 12)))
    found = mean_of(strata, lambda v: v[:, 3] * v[:, 7], 40, 4000)
    assert found == pytest.approx(np.geomspace(1e-5, 1e-2, 12)[[3, 7]].prod(), rel=0.12)


def test_a_costly_pair_is_then_in_every_sample():
    strata, rng = Strata(failures([1e-3] * 20)), np.random.default_rng(0)
    drawn = strata.draw(4000, "iid", rng)
    outcomes = strata.events.paths(drawn.points)[0]
    focused = strata.focused(
        strata.leads_in(drawn, 1e6 * outcomes[:, 3] * outcomes[:, 7] * (outcomes.sum(axis=1) == 2))
    )
    assert list(focused.leads) == [(3, 7)]
    for each in (focused, pickle.loads(pickle.dumps(focused))):
        found = mean_of(each, lambda v: v[:, 3] * v[:, 7] * (v.sum(axis=1) == 2), 25, 1)
        assert found == pytest.approx(1e-6 * 0.999**18, rel=1e-9)


def test_a_poisson_count_and_an_outlier_in_a_long_table_are_events():
    values = np.append(np.random.default_rng(0).random(4999), 1e4)[:, None]
    law = ProductDistribution((Table(values, np.full(5000, 2e-4)), Marginal(stats.poisson(1e-5))))
    assert mean_of(Strata(law), lambda v: v[:, 0] > 2, 100, 1) == pytest.approx(2e-4)
    assert mean_of(Strata(law), lambda v: v[:, 1], 100, 1) == pytest.approx(1e-5, rel=1e-4)


def test_a_rare_markov_transition_is_an_event():
    model, chain = sc.Model(), sc.MarkovChain([0, 1, 5], [[0.5, 0.49999, 1e-5], [0.5, 0.5, 0], [0, 0, 1]], initial=0)
    model.stage().var("x")
    for _ in range(4):
        model.stage().random("weather", chain)
    process = Chain.of(model.build()._program.process)
    paths, chances = process.outcomes(0, int(process.nodes[-1]))
    found = mean_of(Strata(process), lambda v: v[:, -1] == 5, 4000, 4)
    assert found == pytest.approx(chances @ (paths[:, -1] == 5), rel=0.05)


def test_unseen_probability_is_that_of_the_patterns_and_rows_not_drawn():
    law, rng = failures([1e-2] * 12), np.random.default_rng(0)
    for stratified in (True, False):
        drawn = Strata(law).draw(200, "iid", rng, stratified=stratified)
        met = np.unique(Strata(law).events.paths(drawn.points)[0], axis=0).sum(axis=1)
        unseen = Strata(law).unseen([Strata(law).sightings(drawn, 200)], 200)
        assert unseen == pytest.approx(1 - (0.01**met * 0.99 ** (12 - met)).sum())
    long = Strata(ProductDistribution((Table(np.arange(1000.0)[:, None], np.full(1000, 1e-3)),)))
    assert long.unseen([long.sightings(long.draw(250, "lhs", rng), 250)], 250) == pytest.approx(0.75)


@pytest.mark.parametrize(("probability", "enough"), [(0.05, 10_000 / (0.05 * 0.95**2)), (0.01, 10 / 0.01**3)])
def test_a_sample_is_plain_only_if_it_meets_every_small_pattern_often(probability, enough):
    """The single events decide in the first case, and the three together in the second."""
    event = Table(np.array([[0.0], [1.0]]), np.array([1 - probability, probability]))
    strata = Strata(ProductDistribution((event,) * 3))
    assert strata.for_sample_of(int(0.99 * enough)) is strata
    assert not strata.for_sample_of(int(1.01 * enough))
