import functools
import itertools
import math

import numpy as np
import pytest
from scipy import optimize, stats

import stochcore as sc
from stochcore import risk
from stochcore._problem.problem import in_cost_sense
from stochcore.risk._mean_risk import negated

from support.cases import random_case

WEIGHTS, PROFITS, LEVELS = np.array([[2, 3, 4, 5], [6, 1, 3, 2]]), np.array([16, 19, 23, 28]), (5, 10, 15)
FIXTURE = [
    (None, -59.3333),
    (risk.ExcessProbability(target=-50, aversion=30), -49.3333),
    (risk.CVaR(tail=0.2), -99.1111),
    (risk.ExpectedExcess(target=-50), -56.2222),
    (risk.Semideviation(), -52.1111),
]


def knapsack(sense="min"):
    """The example of Schultz, Stougie and van der Vlerk (1998)."""
    model, sign = sc.Model(sense=sense), 1 if sense == "min" else -1
    first, second = model.stage(), model.stage()
    x, y = first.var("x", 2, ub=5, integer=True), second.var("y", 4, ub=1, integer=True)
    second.subject_to(WEIGHTS @ y <= second.random("z", sc.Discrete(LEVELS), 2) - x)
    first.objective, second.objective = -sign * np.array([1.5, 4]) @ x, -sign * PROFITS @ y
    return model.build()


@functools.cache
def costs_at(x):
    picks = np.array(list(itertools.product((0, 1), repeat=4)))
    rooms = np.array(list(itertools.product(LEVELS, repeat=2))) - x
    return np.array(
        [-1.5 * x[0] - 4 * x[1] - (picks @ PROFITS)[(picks @ WEIGHTS.T <= room).all(axis=1)].max() for room in rooms]
    )


@pytest.mark.parametrize(("measure", "optimum"), FIXTURE)
def test_the_chapters_fixture_three_ways(measure, optimum):
    evaluator = measure or np.mean
    assert min(evaluator(costs_at(x)) for x in itertools.product(range(6), repeat=2)) == pytest.approx(
        optimum, abs=1e-4
    )
    for method, sense in itertools.product(("extensive", "dual-decomposition", "auto"), ("min", "max")):
        sign = 1 if sense == "min" else -1
        problem = knapsack(sense).with_risk(negated(measure) if measure and sign < 0 else measure)
        result = sc.solve(problem, method)
        assert (result.status, sign * result.objective) == ("optimal", pytest.approx(optimum, abs=1e-4))
        assert evaluator(costs_at(tuple(result.x))) == pytest.approx(sign * result.objective)
        assert all(step.lower - 1e-4 <= sign * optimum <= step.upper + 1e-4 for step in result.history)
        assert sc.evaluate(problem, result.x).objective == pytest.approx(result.objective)
    assert sc.assess.wait_and_see(knapsack()).mean == pytest.approx(-67.6667, abs=1e-4)


def test_measures_by_hand():
    losses, chances = [1.0, 2, 4, 9], [0.4, 0.2, 0.3, 0.1]
    assert risk.ExcessProbability(target=2).risk(losses, chances) == pytest.approx(0.4)
    assert risk.ExpectedExcess(target=2).risk(losses, chances) == pytest.approx(0.6 + 0.7)
    assert risk.CVaR(tail=0.2).risk(losses, chances) == pytest.approx(6.5)
    assert risk.Semideviation(aversion=0.5)(losses, chances) == pytest.approx(2.9 + 0.5 * (0.33 + 0.61))
    assert risk.CVaR(tail=0.2, aversion=3)(losses) == pytest.approx(4 * risk.MeanCVaR(weight=0.75, tail=0.2)(losses))
    measure = risk.Semideviation(aversion=0.7)
    assert measure.reweight(np.array(losses), np.array(chances)) @ losses == pytest.approx(measure(losses, chances))


@pytest.mark.parametrize("seed", range(8))
def test_convex_measures_agree_across_methods(problem_of, seed):
    case = random_case(
        seed,
        random=("rhs", "costs", "technology", "constant"),
        branches=12,
        complete=seed % 4 > 0,
        noise=0.5,
        maximize=seed % 2 == 1,
    )
    problem, level = problem_of(case), case.optimum()
    for measure in (
        risk.CVaR(tail=0.3, aversion=2),
        risk.ExpectedExcess(target=level if math.isfinite(level) else 0),
        risk.Semideviation(aversion=0.8),
    ):
        whole, by_cuts = (sc.solve(problem.with_risk(measure), method) for method in ("extensive", "lshaped"))
        assert (by_cuts.status, by_cuts.objective) == (whole.status, pytest.approx(whole.objective, rel=2e-6, abs=1e-6))
        if whole.x is not None:
            first = case.factor * (case.scenarios[0].cost[: len(whole.x)] @ whole.x)
            costs = (first + case.second_stage(whole.x)) * case.factor
            assert in_cost_sense(problem, measure)(costs, case.probabilities) * case.factor == pytest.approx(
                whole.objective, abs=1e-6
            )


def vendor(law):
    model = sc.Model(sense="max")
    first, second = model.stage(), model.stage()
    order, sold = first.var("order"), second.var("sold", ub=second.random("demand", law))
    second.subject_to(sold <= order)
    first.objective, second.objective = -order, 3 * sold
    return model.build()


GRID = 100 * (np.arange(20_000) + 0.5) / 20_000
SAMPLED = [
    risk.CVaR(tail=0.2),
    risk.MeanCVaR(weight=0.5, tail=0.2),
    risk.ExpectedExcess(target=40, aversion=2),
    risk.ExcessProbability(target=10, aversion=50),
]


@functools.cache
def _on_costs(measure):
    return in_cost_sense(vendor(stats.uniform()), measure)


def profit(measure, order):
    return -_on_costs(measure)(order - 3 * np.minimum(order, GRID))


@pytest.mark.parametrize("measure", SAMPLED, ids=lambda measure: type(measure).__name__)
def test_saa_bounds_the_true_problem(measure):
    optimum = max(profit(measure, order) for order in np.arange(0, 100, 0.25))
    result = sc.solve(vendor(stats.uniform(0, 100)).with_risk(measure), tol=0.05, confidence=0.999)
    assert (result.method, result.status, result.scope, len(result.x)) == ("saa", "optimal", "problem", 1)
    assert result.lower <= profit(measure, result.x[0]) <= optimum + 1e-3
    assert optimum <= result.upper


@pytest.mark.parametrize("measure", [*SAMPLED, risk.Semideviation()], ids=lambda measure: type(measure).__name__)
def test_sampled_values_hold(measure):
    found = sc.evaluate(vendor(stats.uniform(0, 100)).with_risk(measure), [50], samples=40_000, confidence=0.999)
    assert found.lower <= profit(measure, 50) <= found.upper < found.lower + 8


def test_some_samples_bound_only_themselves():
    problem = vendor(stats.uniform(0, 100))
    for other in (problem.with_risk(risk.Semideviation()), problem.with_limits(risk.CVaRLimit(tail=0.5, limit=50))):
        result = sc.solve(other)
        assert (result.method, result.status, result.scope, result.confidence) == ("saa", "optimal", "sample", 1)


def test_the_frontier_trades_mean_for_risk():
    points = sc.assess.frontier(vendor(sc.Discrete(GRID[::200])), risk.CVaR(tail=0.1), [0, 0.3, 1, 5])
    assert all(a.mean > b.mean and a.risk < b.risk for a, b in itertools.pairwise(points))
    assert all(point.mean + point.aversion * point.risk == pytest.approx(point.result.objective) for point in points)
    steps = sc.assess.frontier(knapsack(), risk.ExcessProbability(target=-50), [0, 30], method="dual-decomposition")
    assert steps[1].mean + 30 * steps[1].risk == pytest.approx(-49.3333, abs=1e-4)


NEEDS, YIELDS = np.random.default_rng(0).uniform(1, 5, (8, 2)), np.random.default_rng(1).uniform(0.5, 1.5, (8, 2))


def stock(ub=None, yields=False):
    model = sc.Model()
    first, second = model.stage(), model.stage()
    x, data = first.var("x", 2, ub=ub), second.random("data", sc.Discrete(np.stack([NEEDS, YIELDS], axis=1)))
    second.subject_to((data[1] if yields else 1) * x >= data[0], name="cover")
    first.objective = x @ [1, 2]
    return model.build()


@pytest.mark.parametrize("yields", [False, True])
def test_chance_constraints_match_enumeration(yields):
    needs, problem = NEEDS / (YIELDS if yields else 1), stock(yields=yields)
    joint = min(needs[list(kept)].max(axis=0) @ [1, 2] for kept in itertools.combinations(range(8), 6))
    assert sc.solve(problem.with_limits(risk.Chance("cover", probability=0.75))).objective == pytest.approx(joint)
    single = problem.with_limits(risk.Chance("cover", probability=0.7, joint=False))
    assert sc.solve(single).x == pytest.approx(np.sort(needs, axis=0)[5])
    assert sc.solve(problem.with_limits(risk.Chance("cover[1]", probability=0.5))).x == pytest.approx(
        [needs[:, 0].max(), np.sort(needs[:, 1])[3]]
    )
    assert sc.evaluate(single, sc.solve(single).x).objective == pytest.approx(sc.solve(single).objective)
    assert sc.evaluate(single, [1, 1]).objective == math.inf


def test_integrated_chance_constraints_and_their_files(tmp_path):
    problem = stock().with_limits(risk.IntegratedChance("cover", limit=0.3))
    assert (NEEDS - sc.solve(problem).x).clip(0).mean(axis=0) == pytest.approx([0.3, 0.3])
    joint = sc.solve(stock().with_limits(risk.IntegratedChance("cover", limit=0.3, joint=True)))
    assert (NEEDS - joint.x).clip(0).max(axis=1).mean() == pytest.approx(0.3)
    mixed = stock().with_limits(risk.IntegratedChance("cover[0]", limit=0.3), risk.Chance("cover[1]", probability=0.5))
    sc.write(mixed, tmp_path / "mixed")
    assert sc.solve(sc.read(tmp_path / "mixed")).objective == pytest.approx(sc.solve(mixed).objective)
    with pytest.raises(sc.NotApplicableError, match="only on single rows"):
        sc.write(stock().with_limits(risk.Chance("cover", probability=0.5)), tmp_path / "joint")
    text = (tmp_path / "mixed.sto").read_text()
    for old, new, cause in (
        ("0.5\n", "1.5\n", "between 0 and 1"),
        ("LIMITS  cover[1]", "LIMITS  cover[7]", "no constraint"),
        (" G  LIM", " E  LIM", "G, a set"),
    ):
        (tmp_path / "mixed.sto").write_text(text.replace(old, new, 1))
        with pytest.raises(sc.FormatError, match=f"line 5: .*{cause}"):
            sc.read(tmp_path / "mixed")


def test_an_equality_may_be_missed_on_either_side():
    model = sc.Model(sense="max")
    first, second = model.stage(), model.stage()
    first.objective = x = first.var("x", lb=-20, ub=20)
    second.subject_to(x == second.random("level", sc.Discrete([1, 2, 6], [0.3, 0.5, 0.2])), name="match")
    assert sc.solve(model.build().with_limits(risk.Chance("match", probability=0.25))).x == pytest.approx([2])
    assert sc.solve(model.build().with_limits(risk.IntegratedChance("match", limit=2))).x == pytest.approx(
        [2 + 0.9 / 0.6]
    )
    assert sc.solve(model.build().with_limits(risk.Chance("match", probability=0.6))).status == "infeasible"


def test_a_cvar_limit_binds():
    demands = GRID[::500]
    problem = vendor(sc.Discrete(demands)).with_limits(risk.CVaRLimit(tail=0.9, limit=130))
    order = optimize.brentq(lambda x: -risk.CVaR(tail=0.9).risk(-3 * np.minimum(x, demands)) - 130, 0, 100)
    assert order > 70
    assert sc.solve(problem).x == pytest.approx([order])
    assert problem.limits == (risk.CVaRLimit(tail=0.9, limit=130),)


def free_yields():
    model = sc.Model()
    first, second = model.stage(), model.stage()
    second.subject_to(second.random("yield", sc.Discrete([-1, 1])) * first.var("x") >= 1, name="row")
    return model.build().with_limits(risk.Chance("row", probability=0.5))


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: risk.CVaR(tail=1), sc.InputError, "tail must lie strictly between"),
        (lambda: risk.Semideviation(aversion=1.1), sc.InputError, "at most 1"),
        (lambda: risk.ExpectedExcess(target=math.nan), sc.InputError, "target must be a finite"),
        (lambda: sc.solve(free_yields()), sc.NotApplicableError, "how far row can be violated.*bound the variables"),
        (
            lambda: sc.solve(knapsack().with_risk(risk.CVaR(tail=0.1)), "ph"),
            sc.NotApplicableError,
            "cannot honor the risk measure CVaR",
        ),
        (
            lambda: sc.solve(stock().with_risk(risk.ExcessProbability(target=1)), "lshaped"),
            sc.NotApplicableError,
            "dual-decomposition",
        ),
        (lambda: sc.solve(free_yields(), "lshaped"), sc.NotApplicableError, "cannot honor the limit Chance"),
        (lambda: sc.bounds.jensen(free_yields()), sc.NotApplicableError, "cannot honor the limit Chance"),
        (lambda: stock().with_limits(risk.Chance("covers", probability=0.5)), sc.InputError, "did you mean 'cover'"),
        (
            lambda: stock().with_limits(*[risk.Chance("cover", probability=0.5)] * 2),
            sc.InputError,
            "more than one limit",
        ),
        (lambda: sc.examples.hydro_thermal().with_risk(risk.CVaR(tail=0.1)), sc.NotApplicableError, "for two stages"),
    ],
)
def test_refusals(call, error, cause):
    with pytest.raises(error, match=cause):
        call()
