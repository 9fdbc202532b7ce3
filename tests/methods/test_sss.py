import itertools
import math

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import stochcore as sc
from stochcore.bounds._cell import Cell
from stochcore.methods import SSS

from support.cases import random_case

PURE = SSS(passes=False)


@pytest.mark.parametrize("seed", range(10))
def test_bounds_tighten_around_the_optimum_with_each_split(problem_of, seed):
    options = {"rows": (1, 2), "columns": (3, 4), "branches": 60, "complete": seed % 3 > 0, "noise": 0.6}
    case = random_case(seed, random=("rhs", "costs", "technology"), **options)
    result, optimum = sc.solve(problem_of(case), SSS(splits=1, passes=False)), case.optimum()
    assert result.status == ("optimal" if math.isfinite(optimum) else "infeasible")
    assert result.counters["splits"] <= result.iterations
    assert all(step.lower - 1e-7 <= optimum <= step.upper + 1e-7 for step in (*result.history, result))


@pytest.mark.parametrize("flat", [False, True])
def test_no_split_loses_a_scenario_or_weakens_a_measure(flat):
    rng = np.random.default_rng(0)
    points = rng.integers(0, 3, (400, 2)) @ rng.normal(size=(2, 4)) + 1e6 if flat else rng.lognormal(size=(400, 4))
    chances, bounds = rng.dirichlet(np.ones(400)), []
    cells = [Cell.around(points, chances)]
    assert len(cells[0].corners.weights) == (3 if flat else 5)

    def function(rows):
        return np.abs(rows - points.mean(axis=0)).max(axis=1)

    while True:
        vertices, weights, centers = map(np.concatenate, zip(*(cell.corners for cell in cells), strict=True))
        np.testing.assert_allclose([weights @ vertices, weights @ centers], [chances @ points] * 2, rtol=1e-11)
        bounds.append((weights @ function(centers), weights @ function(vertices)))
        assert bounds[-1][0] - 1e-6 <= chances @ function(points) <= bounds[-1][1] + 1e-6
        if (cell := next((cell for cell in cells if not cell.exact), None)) is None:
            break
        cells.remove(cell)
        cells += cell.split(*rng.choice(len(cell.corners.weights), 2, replace=False))
    assert sorted(np.concatenate([cell.members for cell in cells])) == list(range(400))
    assert all(after[1] <= before[1] + 1e-6 for before, after in itertools.pairwise(bounds))
    assert bounds[-1][0] == pytest.approx(bounds[-1][1], abs=1e-6)


def test_an_infeasible_vertex_means_more_splits():
    model = sc.Model()
    first, second = model.stage(), model.stage()
    needs, x = np.random.default_rng(0).normal(size=(300, 2)), first.var("x", 2)
    second.subject_to(second.random("need", sc.Discrete(needs)) <= x)
    first.objective = x.sum()
    result = sc.solve(model.build(), PURE)
    assert (result.history[0].upper, result.status) == (math.inf, "optimal")
    assert result.x == pytest.approx(needs.max(axis=0))


@pytest.mark.all_cores
def test_the_asset_allocation_matches_an_exact_solve_on_any_threads():
    problem = sc.examples.asset_allocation(fee=0.0025).sample(30_000)
    optimum, (one, two) = (
        sc.solve(problem, "lshaped").objective,
        (sc.solve(problem, "sss", tol=0.0025, threads=k) for k in (1, 2)),
    )
    assert (one.status, one.confidence, one.scope) == ("optimal", 1, "problem")
    assert one.lower <= optimum <= one.upper
    assert (one.lower, one.upper, one.counters) == (two.lower, two.upper, two.counters)
    assert one.objective == pytest.approx(sc.evaluate(problem, one.x).mean, rel=1e-12)
    with pytest.raises(sc.NotApplicableError, match="continuous distribution; take a sample"):
        sc.solve(sc.examples.asset_allocation(), "sss")


def test_the_law_of_the_asset_allocation_is_that_of_the_table():
    returns = sc.assess.Clusters(
        sc.examples.asset_allocation().sample(2**16, sampler="sobol"), iterations=1
    )._partition.points
    np.testing.assert_allclose(returns.mean(axis=0) - 1, [0.110, 0.109, 0.108, 0.106, 0.070, 0.057], atol=1e-4)
    np.testing.assert_allclose(returns.std(axis=0), [0.169, 0.248, 0.208, 0.249, 0.069, 0.010], rtol=3e-3)
    np.testing.assert_allclose(np.corrcoef(returns.T)[4], [0.396, 0.296, 0.186, -0.015, 1, 0.303], atol=3e-3)


def shop(demands, chances=None):
    model = sc.Model(sense="max")
    price, (first, second) = model.parameter("price", 3.0), (model.stage(), model.stage())
    order = first.var("order", 2)
    sold = second.var("sold", 2, ub=second.random("demand", sc.Discrete(demands, chances)))
    second.subject_to(sold <= order)
    first.objective, second.objective = -order.sum(), price * sold.sum()
    return model.build()


DEMANDS = np.random.default_rng(1).uniform(5, 15, (800, 2))


def test_the_table_of_clusters():
    clusters = sc.assess.Clusters(shop(DEMANDS), PURE, tol=0.01)
    members = [DEMANDS[clusters.labels == k] for k in range(len(clusters))]
    assert 3 < len(clusters) < 100
    assert clusters.counts.tolist() == list(map(len, members))
    np.testing.assert_allclose(clusters.probabilities, clusters.counts / 800)
    np.testing.assert_allclose(clusters.means["demand"], [own.mean(axis=0) for own in members])
    np.testing.assert_allclose(clusters.diameters, [pdist(own).max(initial=0) for own in members])


def test_the_quick_test_bounds_the_problem_with_the_new_scenario():
    clusters = sc.assess.Clusters(shop(DEMANDS), tol=0.01)
    for demand, share, holds in ((clusters.means["demand"][2], 1 / 801, True), ([0.0, 60.0], 0.4, False)):
        found = clusters.test({"demand": demand}, probability=None if holds else share)
        wider = shop(np.vstack([DEMANDS, demand]), np.append(np.full(800, (1 - share) / 800), share))
        assert (found.cluster, found.holds) == (2 if holds else None, holds)
        assert (
            found.lower - 1e-9
            <= sc.evaluate(wider, clusters.result.x).mean
            <= sc.solve(wider).upper
            <= found.upper + 1e-4
        )


def test_a_sweep_keeps_the_partition():
    prices, clusters = [3.1, 3.2, 3.3, 6], sc.assess.Clusters(shop(DEMANDS), PURE, tol=0.002)
    before, results = clusters.labels, clusters.sweep("price", prices)
    fresh = [sc.solve(shop(DEMANDS).with_values(price=price), PURE, tol=0.002) for price in prices]
    for result, price in zip(results, prices, strict=True):
        assert (
            result.lower - 1e-9
            <= sc.solve(shop(DEMANDS).with_values(price=price), tol=1e-10).objective
            <= result.upper + 1e-9
        )
    assert all(len(set(before[clusters.labels == k])) == 1 for k in range(len(clusters)))
    assert 2 * sum(r.counters["splits"] for r in results) < sum(r.counters["splits"] for r in fresh)


def test_auto_takes_cells_only_where_passes_are_dear():
    rng, model = np.random.default_rng(0), sc.Model()
    first, second = model.stage(), model.stage()
    capacity, flow = first.var("capacity", 30), second.var("flow", (30, 30))
    demand = second.random("demand", sc.FactorModel(10, rng.normal(size=(30, 1)), sc.Discrete(rng.random(80_000))))
    second.subject_to(flow.sum(axis=1) <= capacity, flow.sum(axis=0) >= demand)
    first.objective, second.objective = capacity.sum(), (rng.random((30, 30)) * flow).sum()
    assert sc.solve(model.build(), tol=0.01).method == "sss"
    assert sc.solve(sc.examples.asset_allocation().sample(80_000), tol=0.01).method == "lshaped"
