import numpy as np
import pytest
from scipy import stats

import stochcore as sc
from stochcore.scenarios import fit_autoregressive, fit_factor_model, fit_markov_chain, sample_paths

MATRIX = np.array([[0.7, 0.3, 0], [0.1, 0.6, 0.3], [0.2, 0, 0.8]])


@pytest.mark.parametrize("stationary", [False, True])
def test_a_chain_is_recovered_and_serves_sddp(stationary):
    paths = sample_paths(sc.MarkovChain([1, 5, 9], MATRIX, initial=[0.3, 0.3, 0.4]), 3, 6000)
    chain = fit_markov_chain(paths + np.random.default_rng(0).normal(0, 0.1, paths.shape), 3, stationary=stationary)
    assert chain.states[-1] == pytest.approx([1, 5, 9], abs=0.02)
    assert chain.transitions[-1].toarray() == pytest.approx(MATRIX, abs=0.04)
    model = sc.Model()
    model.stage().var("idle", ub=0)
    for _ in range(3):
        stage = model.stage()
        stage.objective = stage.var("bought", lb=stage.random("need", chain))
    assert sc.solve(model.build(), "sddp").objective == pytest.approx(paths.sum(axis=1).mean(), rel=0.005)


def test_a_chain_keeps_each_steps_mean():
    rng = np.random.default_rng(1)
    paths, weights = rng.lognormal(size=(200, 4, 2)), rng.dirichlet(np.ones(200))
    chain, chances = fit_markov_chain(paths, 5, probabilities=weights), np.ones(1)
    for step, (states, matrix) in enumerate(zip(chain.states, chain.transitions, strict=True)):
        chances = chances @ matrix
        assert chances @ states == pytest.approx(weights @ paths[:, step])
    assert fit_markov_chain([[1, 1, 2]], 9, stationary=True).transitions[1].toarray().tolist() == [[0.5, 0.5], [0, 1]]


@pytest.mark.parametrize("noise", ["residuals", "normal"])
def test_a_periodic_process_is_recovered_and_goes_on_from_the_end(noise):
    lags = np.random.default_rng(2).uniform(-0.3, 0.3, (3, 2, 2, 2))
    law = sc.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    truth = sc.Autoregressive.periodic(lags, [law] * 3, initial=0, intercept=[[1, 2], [3, 4], [5, 6]])
    series = sample_paths(truth, 6001, 1)[0]
    fitted = fit_autoregressive(series, 2, period=3, noise=noise)
    assert np.array(fitted.coefficients) == pytest.approx(np.roll(lags, -1, axis=0), abs=0.09)
    drawn = sample_paths(fitted, 1, 20_000)[:, 0]
    assert drawn.mean(axis=0) == pytest.approx([3, 4] + lags[1, 0] @ series[-1] + lags[1, 1] @ series[-2], abs=0.2)
    assert np.cov(drawn.T) == pytest.approx(np.array([[1, 0.5], [0.5, 1]]), abs=0.1)


def test_one_number_matches_a_regression():
    series = np.random.default_rng(3).normal(size=60).cumsum()
    fitted, line = fit_autoregressive(series, noise="normal"), stats.linregress(series[:-1], series[1:])
    assert (fitted.coefficients[0].item(), fitted.intercept[0].item()) == pytest.approx((line.slope, line.intercept))
    with pytest.raises(sc.InputError, match="too short"):
        fit_autoregressive(series, period=30)


def test_factor_models_keep_means_and_covariances():
    rng = np.random.default_rng(4)
    factors, loadings = rng.normal(size=(3000, 2)), rng.normal(size=(6, 2))
    data = 3 + factors @ loadings.T + rng.normal(0, 0.2, (3000, 6))
    assert fit_factor_model(data, factors).loadings.toarray() == pytest.approx(loadings, abs=0.02)
    for model in (
        fit_factor_model(data, 2),
        fit_factor_model(data, 6),
        fit_factor_model(data, factors, law="observed"),
    ):
        drawn = model.sample(2**15, sampler="sobol")
        assert drawn.mean(axis=0) == pytest.approx(data.mean(axis=0), abs=0.01)
        assert np.cov(drawn.T) == pytest.approx(np.cov(data.T), abs=0.05)
