import dataclasses
import pickle

import numpy as np
import pytest

import stochcore as sc

from support import shop
from support.cases import random_case

SAMPLERS = ["iid", "lhs", "sobol", "antithetic"]


def demands(problem):
    """Each scenario's demand, as the sales of a full shop show it."""
    return sc.Recourse(problem).costs([90.0]) / -3


def test_immutable_and_picklable(uniform):
    farmer = sc.examples.farmer()
    sc.solve(farmer, "lshaped")
    with pytest.raises(dataclasses.FrozenInstanceError):
        farmer.sense = "max"
    copy = pickle.loads(pickle.dumps(farmer))
    with pytest.raises(ValueError, match="read-only"):
        copy._program.core.cost[0] = 0
    assert sc.solve(copy).objective == pytest.approx(-108390)
    assert np.array_equal(demands(pickle.loads(pickle.dumps(uniform)).sample(5)), demands(uniform.sample(5)))


def test_a_product_stays_implicit(folder_of):
    rows = range(400)
    core = shop.CORE.replace("COLUMNS", "".join(f" L R{i}\n" for i in rows) + "COLUMNS")
    lines = "".join(f"\n RHS R{i} {k} 0.1" for i in rows for k in range(10))
    problem = sc.read(folder_of(core, shop.TIME, shop.stoch("INDEP DISCRETE" + lines)))
    assert problem.scenarios == 10**400
    assert "1.0e+400 scenarios" in repr(problem)
    assert len(pickle.dumps(problem)) < 300_000
    assert problem.sample(7).scenarios == 7
    assert sc.evaluate(problem, [20.0], samples=10).mean == -40
    with pytest.raises(sc.NotApplicableError, match="too many"):
        sc.solve(problem, "lshaped")


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_samples_follow_the_law_and_the_seed(folder_of, sampler):
    problem = sc.read(folder_of(shop.CORE, shop.TIME, shop.STOCH))
    drawn = demands(problem.sample(4001, seed=1, sampler=sampler))
    assert np.unique(drawn, return_counts=True)[1] / 4001 == pytest.approx([0.25, 0.5, 0.25], abs=0.025)
    assert np.array_equal(drawn, demands(problem.sample(4001, seed=1, sampler=sampler)))
    assert not np.array_equal(drawn, demands(problem.sample(4001, seed=2, sampler=sampler)))


@pytest.mark.parametrize("sampler", ["lhs", "sobol"])
def test_stratified_samplers_hit_every_stratum(uniform, sampler):
    assert sorted(np.floor(demands(uniform.sample(64, sampler=sampler)))) == list(range(64))


def test_antithetic_draws_come_in_pairs(uniform):
    assert demands(uniform.sample(10, sampler="antithetic")).reshape(5, 2).sum(axis=1) == pytest.approx([64] * 5)


def test_a_sampled_newsvendor_nears_its_closed_form(uniform):
    result = sc.solve(uniform.sample(3000, sampler="lhs"))
    assert result.x == pytest.approx([64 * 2 / 3], abs=0.05)
    assert result.objective == pytest.approx(-128 / 3, abs=0.01)


def test_sampling_a_tree_keeps_its_shape(problem_of):
    case = random_case(1, stages=3, branches=3)
    problem = problem_of(case)
    assert problem.sample(2, seed=3).scenarios <= 2
    assert sc.solve(problem.sample(10**5, sampler="lhs")).objective == pytest.approx(case.optimum(), rel=1e-3)


def test_sampling_refuses_probabilities_that_are_off(folder_of):
    folder = folder_of(shop.CORE, shop.TIME, shop.STOCH.replace("0.5", "0.49"))
    problem = sc.read(folder, probabilities="as-written")
    for attempt in (lambda: problem.sample(5), lambda: sc.evaluate(problem, [20.0], samples=5)):
        with pytest.raises(sc.NotApplicableError, match="do not sum to 1"):
            attempt()


@pytest.mark.parametrize(("count", "sampler"), [(0, "iid"), (2.5, "iid"), (5, "latin"), (10**18, "iid")])
def test_bad_samples(count, sampler):
    with pytest.raises(sc.InputError, match="sampl"):
        sc.examples.farmer().sample(count, sampler=sampler)
