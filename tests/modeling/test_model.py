import math
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stochcore as sc

from support.cases import RANDOM_PARTS, random_case


def stated(case):
    """A two-stage case, with all of the second stage's data random."""
    model, factor, base = sc.Model(sense="max" if case.maximize else "min"), case.factor, case.scenarios[0]
    first, second = model.stage(), model.stage()
    own, rows = case.column_stage == 1, case.row_stage == 1
    parts = [(s.cost[own], s.matrix[rows], s.rhs[rows], s.lower[own], s.upper[own], s.constant) for s in case.scenarios]
    table = np.array([np.concatenate([np.ravel(part) for part in each]) for each in parts])
    finite = np.isfinite(table[0])
    random = second.random("data", sc.Discrete(np.where(finite, table, 0), case.probabilities))
    random = random + np.where(finite, 0, table[0])
    ends = np.cumsum([0, *map(np.size, parts[0])])
    cost, matrix, rhs, lower, upper, constant = (
        random[a:b].reshape(np.shape(part)) for a, b, part in zip(ends, ends[1:], parts[0], strict=False)
    )
    x = first.var("x", (~own).sum(), lb=base.lower[~own], ub=base.upper[~own], integer=case.integer[~own])
    y = second.var("y", own.sum(), lb=lower, ub=upper, integer=case.integer[own])
    for stage, left, right, mine in (
        (first, base.matrix[~rows][:, ~own] @ x, base.rhs[~rows], ~rows),
        (second, matrix @ np.concatenate([x, y]), rhs, rows),
    ):
        stage.subject_to(left >= right - case.below[mine], right + case.above[mine] >= left)
    first.objective, second.objective = factor * base.cost[~own] @ x, factor * (cost @ y + constant)
    return model.build()


@pytest.mark.parametrize("seed", range(12))
def test_random_models_match_scipy_and_read_back(seed, tmp_path):
    case = random_case(seed, random=(*RANDOM_PARTS, "constant"))
    case.maximize = seed % 2 == 1
    problem, optimum = stated(case), case.optimum()
    sc.write(problem, tmp_path / "p")
    for each, method in ((problem, "extensive"), (problem, "lshaped"), (sc.read(tmp_path / "p"), "extensive")):
        assert sc.solve(each, method).objective == pytest.approx(optimum, rel=2e-6, abs=1e-7)


def test_the_farmer_as_a_maximum():
    model = sc.Model(sense="max")
    spring, autumn = model.stage(), model.stage()
    acres = spring.var("acres", 3)
    spring.subject_to(acres.sum() <= 500)
    spring.objective = -np.array([150, 230, 260]) @ acres
    crop = autumn.random("crop", sc.Discrete(np.outer([1.2, 1, 0.8], [2.5, 3, 20]), [1 / 3] * 3))
    surplus = crop * acres - [200, 240, 0]
    curves = [([-1, 0, 1], [-238, 0, 170]), ([-1, 0, 1], [-210, 0, 150]), ([0, 6000, 6001], [0, 216_000, 216_010])]
    autumn.objective = sum(autumn.piecewise(f"income{k}", surplus[k], *curve) for k, curve in enumerate(curves))
    result = sc.solve(model.build())
    assert result.objective == pytest.approx(108_390)
    np.testing.assert_allclose(result.first_stage["acres"], [170, 80, 250])


def inventory(periods, lag=1):
    """Orders arrive after `lag` stages, and are paid for at a price that is known only then."""
    model, orders, stock = sc.Model(), [], 0
    for t in range(periods):
        stage = model.stage(f"t{t}")
        orders.append(stage.var("order", ub=3))
        if t >= lag:
            demand, price = stage.random("market", sc.Discrete([[1, 1], [3, 2]], [0.25, 0.75]))
            left, short = stage.var("left"), stage.var("short")
            stage.subject_to(left - short == stock + orders[t - lag] - demand, name="balance")
            stage.objective, stock = price * orders[t - lag] + 5 * short + 0.5 * left, left
    return model.build()


def inventory_by_recursion(periods):
    def best(t, stock):
        def cost(order, demand, price):
            left = stock + order - demand
            return price * order + 5 * max(-left, 0) + 0.5 * max(left, 0) + best(t + 1, max(left, 0))

        return min(0.25 * cost(order, 1, 1) + 0.75 * cost(order, 3, 2) for order in range(4)) if t < periods else 0

    return best(1, 0)


@pytest.mark.parametrize("periods", [2, 3, 5])
def test_many_stages_match_dynamic_programming(periods, tmp_path):
    problem = inventory(periods)
    sc.write(problem, tmp_path)
    for each in (problem, sc.read(tmp_path)):
        assert sc.solve(each).objective == pytest.approx(inventory_by_recursion(periods))


def test_a_lag_of_two_stages_and_a_late_price():
    problem = inventory(3, lag=2)
    assert (sc.solve(problem).objective, problem.scenarios) == (pytest.approx(3 * 1.75 + 0.25), 2)
    assert sc.assess.wait_and_see(problem).mean == pytest.approx(0.25 * 1 + 0.75 * 6)


def test_one_stage_and_empty_stages():
    model = sc.Model()
    stage = model.stage()
    x = stage.var("x", 2, lb=[1, 2.5], integer=True)
    stage.objective = x.sum() + 1
    assert sc.solve(model.build()).objective == 5
    last = model.stage()
    last.subject_to(x[0] >= last.random("need", sc.Discrete([2, 4])))
    assert [sc.solve(model.build(), method).objective for method in ("extensive", "lshaped")] == [8, 8]
    model = sc.Model()
    model.stage()
    stage = model.stage()
    stage.objective = stage.var("y", lb=stage.random("need", sc.Discrete([2, 4])))
    assert [sc.solve(model.build(), method).objective for method in ("extensive", "lshaped")] == [3, 3]


def shop(parameter):
    model = sc.Model(sense="max")
    names = ("cost", "room", "most", "scale", "weight", "fee", "price")
    cost, room, most, scale, weight, fee, price = (parameter(model, name) for name in names)
    first, second = model.stage(), model.stage()
    x = first.var("x", 2, ub=most)
    first.subject_to(weight @ x <= room)
    first.objective = -cost @ x - fee
    noise = second.random("noise", sc.Discrete([[1, 2], [3, 1], [2, 4]]))
    sold = second.var("sold", 2, ub=scale * noise + 1)
    second.subject_to(sold <= weight * noise * x)
    second.objective = (price * noise) @ sold
    return model.build()


def test_parameters_match_a_rebuild_wherever_they_stand():
    before = {"cost": [1, 2], "room": 9, "most": [5, 5], "scale": 0, "weight": [1, 1], "fee": 0, "price": [3, 4]}
    problem = shop(lambda model, name: model.parameter(name, before[name]))
    for seed in range(5):
        rng = np.random.default_rng(seed)
        values = {name: rng.uniform(0.5, 4, np.shape(value)) for name, value in before.items()}
        changed, rebuilt = (
            pickle.loads(pickle.dumps(problem)).with_values(values),
            shop(lambda _, name, v=values: v[name]),
        )
        assert sc.solve(changed, "lshaped").objective == pytest.approx(sc.solve(rebuilt).objective)
    assert (changed.with_values(room=1).parameters["fee"], problem.parameters["room"]) == (values["fee"], 9)
    sample = problem.sample(7)
    assert sample.with_values(cost=0)._program.process is sample._program.process
    for bad, cause in (({"rom": 1}, "did you mean 'room'"), ({"cost": [1, 2, 3]}, "shape"), ({"fee": np.nan}, "NaN")):
        with pytest.raises(sc.InputError, match=cause):
            problem.with_values(**bad)


@pytest.mark.parametrize("method", ["lshaped", "saa", "sd", "sampled-benders"])
def test_an_earlier_result_is_a_start_even_if_it_no_longer_fits(method):
    farmer = sc.examples.farmer()
    earlier, smaller, trials = sc.solve(farmer), farmer.with_values(land=400), []
    result = sc.solve(smaller, method, start=earlier, tol=0.05, callback=lambda step: trials.append(step.x))
    assert result.lower - 1e-6 <= sc.solve(smaller).objective <= result.upper + 1e-6
    if method == "lshaped":
        assert np.abs(trials[0] - earlier.x).sum() == pytest.approx(100)
        assert sc.solve(farmer.with_values(land=-1), method, start=earlier).status == "infeasible"
    with pytest.raises(sc.InputError, match="row land"):
        sc.solve(smaller, method, start=earlier.x)


def test_results_by_name_and_as_tables():
    model = sc.Model()
    stage = model.stage("now")
    need = model.parameter("need", pd.Series([1.0, 2, 3], list("abc")))
    grid = stage.var("grid", (2, 3), lb=[[1], [10]] * need, labels=[["low", "high"], "abc"])
    stage.objective = grid.sum() + stage.var("one", lb=7)
    later = model.stage()
    later.objective = later.var("y")
    problem = model.build().with_values(need=pd.Series([6.0, 5, 4], list("cba")))
    values = pickle.loads(pickle.dumps(sc.solve(problem))).first_stage
    assert (values["grid"].tolist(), values["one"]) == ([[4, 5, 6], [40, 50, 60]], 7)
    assert problem.first_stage_names[::3] == ("grid[low,a]", "grid[high,a]", "one")
    assert values.to_pandas("grid").loc["high", "b"] == 50
    assert values.to_pandas().iloc[4].tolist() == ["grid", "now", ("high", "b"), 50]
    assert sc.evaluate(problem, values).mean == 172


def test_size_does_not_depend_on_the_number_of_scenarios():
    def peak(outcomes, copies):
        law = sc.Discrete(np.arange(outcomes))
        tracemalloc.start()
        model = sc.Model()
        x, stage = model.stage().var("x", copies), model.stage()
        stage.objective = stage.simple_recourse("gap", x, stage.random("d", law, copies), shortage=2)
        problem, used = model.build(), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert problem.scenarios == outcomes**copies
        return used

    peak(2, 50)  # which loads the modules
    assert peak(100_000, 50) < 1.5 * peak(2, 50)


def test_a_utility_is_within_its_error_of_kellys_growth():
    for error in (1e-2, 1e-5):
        model = sc.Model(sense="max")
        bet, end = model.stage().var("bet", ub=0.9), model.stage()
        wealth = 1 + bet * end.random("gain", sc.Discrete([1, -1], [0.6, 0.4]))
        end.objective = end.utility("growth", wealth, math.log, lb=0.1, ub=2, error=error)
        assert -1e-9 <= 0.6 * math.log(1.2) + 0.4 * math.log(0.8) - sc.solve(model.build()).objective <= error


def test_a_convex_cost_goes_on_past_its_points():
    model = sc.Model()
    stage = model.stage()
    x = np.array([-4, 0.5, 1.5, 9])
    stage.objective = stage.piecewise("f", stage.var("x", 4, lb=x, ub=x), [0, 1, 2], [1, 0, 3]).sum()
    np.testing.assert_allclose(sc.solve(model.build()).first_stage["f"], [5, 0.5, 1.5, 24])


def test_simple_recourse_orders_the_critical_quantiles():
    model = sc.Model()
    x, stage = model.stage().var("x", 2), model.stage()
    demand = stage.random("demand", stats.randint(0, 100), 2)
    stage.objective = stage.simple_recourse("gap", x, demand, shortage=[2, 6], surplus=1)
    np.testing.assert_allclose(sc.solve(model.build()).x, [66, 85], atol=1e-6)
