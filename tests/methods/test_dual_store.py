"""The bounds that stochastic decomposition builds from stored duals."""

from dataclasses import replace

import numpy as np
import pytest

import stochcore as sc
from stochcore._problem.stage_dependence import StagewiseIndependent
from stochcore._recourse.recourse_solver import RecourseSolver
from stochcore.methods._run import Run
from stochcore.methods._sd.algorithm import SDAlgorithm
from stochcore.methods._sd.duals import DualStore
from stochcore.methods._sd.feasibility import FeasibleSet

from support.cases import random_case

PARTS = [("rhs",), ("rhs", "bounds", "constant"), ("rhs", "technology"), ("rhs", "costs", "bounds", "technology")]


def filled(program, x, cache_bytes):
    engine = RecourseSolver(program.stage(1), program.process, 1, reported=np.arange(program.stage(1).lp.rows))
    store = DualStore(engine.stage, engine.center, cache_bytes, 1)
    for outcome in program.process.outcomes(0, program.scenarios)[0]:
        store.add_outcome(outcome)
        solved = engine.solve_here(x, outcome[None])
        store.add_dual(solved.duals[solved.choice[0]], solved.values[0], x)
    return store


def values_of(store, duals, outcomes, x):
    return store.bounds(duals, outcomes) @ np.append(1, x)


@pytest.mark.parametrize("random", PARTS)
@pytest.mark.parametrize("cache_bytes", [0, 8000, 10**9])
def test_bounds_are_tight_where_made_and_valid_everywhere(problem_of, random, cache_bytes):
    case = random_case(2, branches=100, random=random, bounded=False, penalty=100.0, noise=0.5)
    for scenario in case.scenarios:
        scenario.lower = scenario.lower.clip(-50)
        scenario.cost = np.where(np.isinf(scenario.upper), np.abs(scenario.cost), scenario.cost)
    store, everything = filled(problem_of(case)._program, case.point, cache_bytes), np.arange(100, dtype=np.int32)
    chosen, mean = store.best(case.point, everything)
    np.testing.assert_allclose(
        values_of(store, chosen, everything, case.point), case.second_stage(case.point), atol=1e-2
    )
    elsewhere = case.point + np.random.default_rng(0).normal(size=len(case.point))
    table = np.array([values_of(store, np.full(100, v, np.int32), everything, elsewhere) for v in range(store.duals)])
    assert (table <= case.second_stage(elsewhere) + 1e-6).all()
    np.testing.assert_allclose(table[store.best(elsewhere, everything)[0], everything], table.max(axis=0), atol=1e-2)
    assert mean @ np.append(1, elsewhere) == pytest.approx(table[chosen, everything].mean())
    assert store.table.nbytes <= cache_bytes
    assert store.duals < 100 or "costs" in random


def test_a_huge_dual_turns_the_cache_to_single_precision(problem_of):
    case = random_case(2, branches=100, random=("rhs",), bounded=False, penalty=100.0, noise=0.5)
    program, rng, everything = problem_of(case)._program, np.random.default_rng(0), np.arange(100, dtype=np.int32)
    store = filled(program, case.point, 10**9)
    store.best(case.point, everything)
    assert store.coarse
    for scale, value in [(1.0, 0.0)] * 200 + [(1e7, -1e12)]:
        store.add_dual(scale * rng.normal(size=program.stage(1).lp.rows), value, case.point)
    exact, _ = store.best(case.point, everything)
    assert not store.coarse
    values = (
        values_of(store, duals, everything, case.point) for duals in (store.best(case.point, everything)[0], exact)
    )
    np.testing.assert_allclose(*values, atol=1e-3)


def test_the_model_stays_below_the_sample_mean_with_negative_costs():
    farmer = sc.examples.farmer()
    run = Run(program=farmer._program, tol=0.01, atol=None, threads=1)
    engine = RecourseSolver(
        run.program.stage(1), run.program.process, 1, reported=np.arange(run.program.stage(1).lp.rows)
    )
    store = DualStore(engine.stage, engine.center, 10**6, 1)
    algorithm = SDAlgorithm(run, FeasibleSet(run, engine), store, np.zeros(3), np.random.default_rng(0))
    algorithm.step(1.0)
    assert not algorithm.passes_bootstrap(100.0)
    for _ in range(300):
        algorithm.step(1.0)
    shares = np.unique(store.outcomes.round(6), axis=0, return_counts=True)[1][::-1] / len(store)
    for x in (algorithm.incumbent, *np.random.default_rng(1).uniform(0, 160, (5, 3))):
        mean = run.program.first_stage.value(x) + shares @ sc.Recourse(farmer).costs(x)
        assert algorithm.model(x) <= mean + 1e-6
    sampled = replace(farmer, _program=replace(run.program, process=StagewiseIndependent.listing(store.outcomes)))
    assert sc.evaluate(sampled, algorithm.incumbent).mean == pytest.approx(sc.solve(sampled).objective, rel=1e-3)
    assert len(algorithm.model.origins) <= 30
    assert algorithm.passes_bootstrap(1e5)
