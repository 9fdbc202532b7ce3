"""Models as users write them, whose right values are known by hand: big-Ms, real magnitudes and ordinary mistakes."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linprog

import stochcore as sc
from stochcore._solvers import integers


def encloses(result, value, slack=1e-6):
    return result.lower - slack * abs(value) <= value <= result.upper + slack * abs(value)


def fixed_charge(big, early, law=None):
    """Open at 10 and serve at 1, or pay 6 a unit of a demand from 1 to 5: 13 if opened early, and else 12."""
    model = sc.Model()
    first, second = model.stage(), model.stage()
    first.var("x", ub=0)
    stage = first if early else second
    opened = stage.var("open", ub=1, integer=True)
    served, short = second.var("served"), second.var("short")
    second.subject_to(served + short >= second.random("d", law or sc.Discrete([1, 2, 3, 4, 5])))
    second.subject_to(served <= big * opened, name="link")
    second.objective = served + 6 * short
    stage.objective += 10 * opened
    return model.build()


@pytest.mark.parametrize("big", [1e9, 1e16])
@pytest.mark.parametrize("method", ["auto", "lshaped", "dual-decomposition", "sddp", "saa", "sss"])
def test_a_big_m_on_a_first_stage_switch(big, method):
    result = sc.solve(fixed_charge(big, early=True), method)
    assert (result.status, result.x[1], encloses(result, 13)) == ("optimal", 1, True)


@pytest.mark.parametrize("method", ["extensive", "dual-decomposition", "sddp"])
def test_a_big_m_in_integer_recourse(method):
    problem = fixed_charge(1e9, early=False)
    assert sc.solve(problem, method).objective == pytest.approx(12)
    assert sc.evaluate(problem, [0]).mean == pytest.approx(12)


@pytest.mark.parametrize("big", [1e9, 1e13])
@pytest.mark.parametrize("early", [True, False])
def test_a_big_m_that_nothing_tightens(big, early):
    """A sampling function has no range, so the compiled search and the masters meet the coefficient as it is."""
    problem = fixed_charge(big, early, sc.Sampler(lambda rng, n: rng.integers(1, 6, n)))
    result = sc.solve(problem, tol=0.05, confidence=0.999)
    assert (result.status, encloses(result, 13 if early else 12)) == ("optimal", True)
    assert encloses(sc.evaluate(problem, result.x, samples=2000, confidence=0.999), 13 if early else 12)


def test_a_big_m_that_is_not_branched_on_to_the_end_is_named(monkeypatch):
    model = sc.Model()
    first, second = model.stage(), model.stage()
    opened, made, kept = first.var("open", 2, ub=1, integer=True), first.var("made", 2), second.var("kept")
    first.subject_to(made <= 1e12 * opened, name="link")
    second.subject_to(kept == made.sum() - second.random("d", sc.Discrete([1, 3])))
    first.objective = np.array([5, 7]) @ opened
    assert sc.solve(model.build(), "extensive").objective == 5
    monkeypatch.setattr(integers, "_MOST_NODES", 1)
    result = sc.solve(model.build(), "extensive")
    assert (result.status, encloses(result, 5)) == ("stalled", True)
    assert "coefficient of open[0] in link[0]" in result.message


@pytest.mark.parametrize("bound", [1e8, 1e14, None])
def test_a_chance_constraint_over_loosely_bounded_variables(bound):
    weights = np.random.default_rng(0).uniform(0.5, 2, (10, 2))
    subsets = itertools.combinations(range(10), 8)
    right = min(linprog([-1, -1], weights[list(kept)], np.ones(8)).fun for kept in subsets)
    model = sc.Model()
    first, second = model.stage(), model.stage()
    x = first.var("x", 2, ub=bound)
    first.objective = -x.sum()
    second.subject_to(second.random("w", sc.Discrete(weights)) @ x <= 1, name="fits")
    result = sc.solve(model.build().with_limits(sc.risk.Chance("fits", probability=0.8)))
    assert (result.status, encloses(result, right)) == ("optimal", True)
    assert (weights @ result.x <= 1 + 1e-7).sum() >= 8


@pytest.mark.parametrize("unit", [1e-8, 1e8, 1e12])
@pytest.mark.parametrize("method", ["auto", "lshaped", "dual-decomposition", "sddp"])
def test_lumpy_plants_in_any_unit(unit, method):
    size, price = np.array([2.8, 2.7, 2.6]) * unit, np.array([2.8, 4.2, 5.1]) * unit
    model = sc.Model()
    first, second = model.stage(), model.stage()
    plants = first.var("plants", 3, ub=4, integer=True)
    demand = second.random("d", sc.Discrete(np.array([7.2, 2.2, 5.2, 14.3, 13.6]) * unit))
    first.objective = price @ plants
    second.objective = second.simple_recourse("gap", size @ plants, demand, shortage=4, surplus=0.5)
    result = sc.solve(model.build(), method)
    assert (result.x.tolist(), result.objective / unit) == ([4, 0, 0], pytest.approx(17.5))


@pytest.mark.parametrize("method", ["extensive", "lshaped", "nested", "ph"])
@pytest.mark.parametrize("entry", [1e-12, 1e16])
def test_coefficients_far_from_one(method, entry):
    model = sc.Model()
    plan, use = model.stage(), model.stage()
    bought, short = plan.var("bought", ub=1e3 / entry), use.var("short")
    use.subject_to(entry * bought + short >= use.random("need", sc.Discrete([1.0, 2.0, 3.0])))
    plan.objective, use.objective = entry * bought, 10 * short
    result = sc.solve(model.build(), method)
    assert (result.objective, result.x[0] * entry) == pytest.approx((3, 3), rel=1e-3)


@pytest.mark.parametrize("method", ["extensive", "dual-decomposition"])
def test_a_large_constant_hides_no_excess_and_no_gap(method):
    model = sc.Model()
    first, second = model.stage(), model.stage()
    x, y = first.var("x", ub=100), second.var("y", ub=100)
    second.subject_to(x + y >= second.random("d", sc.Discrete([0, 40], [0.8, 0.2])))
    first.objective, second.objective = x + 1e9, 3 * y
    problem = model.build().with_risk(sc.risk.ExcessProbability(aversion=1e5, target=1e9 + 60))
    assert sc.evaluate(problem, [0]).objective - 1e9 == pytest.approx(20_024)
    assert sc.solve(problem, method).objective - 1e9 == pytest.approx(36, abs=0.01)
    assert sc.risk.ExcessProbability(target=1e9 + 60).risk([1e9, 1e9 + 120]) == 0.5


@pytest.mark.parametrize("law", [sc.Discrete([[0.15], [-0.05]]), sc.FactorModel([0.05], [[0.1]], sc.Discrete([1, -1]))])
@pytest.mark.parametrize("fee", [0, 4])
def test_a_limit_on_cvar_counts_all_that_the_second_stage_states(law, fee):
    """The worst half is -0.05 x - fee >= -10. The first stage's own constant does not count."""
    model = sc.Model(sense="max")
    first, second = model.stage(), model.stage()
    x, charge = first.var("x", ub=1000), model.parameter("fee", 0.0)
    first.objective, second.objective = 100, (second.random("r", law) * x).sum() - charge
    result = sc.solve(model.build().with_values(fee=fee).with_limits(sc.risk.CVaRLimit(tail=0.5, limit=-10)))
    assert (result.x[0], result.objective) == pytest.approx((200 - 20 * fee, 110 - 2 * fee))


def test_each_term_of_an_objective_stays_in_its_stage():
    model = sc.Model(sense="max")
    a, b, c = model.stage(), model.stage(), model.stage()
    x, demand = a.var("x", ub=4), b.random("d", sc.Discrete([5, 6]))
    y = b.var("y", ub=demand)
    b.subject_to(y <= x)
    c.subject_to(c.var("z") <= demand)
    a.objective, b.objective, c.objective = 1 - x, 8 * y + 100 + 2 * x, 1000 + 3 * demand
    policy = sc.solve(model.build()).policy
    for record in (None, ()):
        assert policy.simulate(paths={"d": np.array([5, 6])}, record=record).stage_objectives == pytest.approx(
            np.array([[-3, 140, 1015], [-3, 140, 1018]])
        )
    first = policy.decide(0)
    second = policy.decide(1, first.state, {"d": 6})
    third = policy.decide(2, second.state)
    found = [(each.objective, each.future) for each in (first, second, third)]
    assert np.array(found) == pytest.approx(np.array([(-3, 1156.5), (140, 1018), (1018, 0)]))


def uncapped(stages, shortage=1.0, revenue=False):
    """Capacity costs 1 and saves `shortage` a stage, for demands of 1, 2 or 3: build 3."""
    model = sc.Model()
    first = model.stage()
    first.objective = capacity = first.var("capacity")
    for _ in range(stages):
        stage = model.stage()
        demand = stage.random("demand", sc.Discrete([1, 2, 3]))
        if revenue:  # a free variable, so that no bound on the cost-to-go can be read off
            gap, excess = stage.var("gap", lb=None), stage.var("excess", lb=None)
            stage.subject_to(gap + excess >= demand - capacity, gap - excess >= demand - capacity)
            stage.subject_to(gap + excess >= 0, gap - excess >= 0)
            stage.objective = shortage * gap
        else:
            short = stage.var("short")
            stage.subject_to(capacity + short >= demand)
            stage.objective = shortage * short
    return model.build()


@pytest.mark.parametrize("revenue", [False, True])
def test_an_uncapped_capacity_is_bounded(revenue):
    result = sc.solve(uncapped(30, revenue=revenue))
    assert (result.status, result.objective) == ("optimal", pytest.approx(3, abs=0.03))
    result = sc.solve(uncapped(2, 5, revenue))
    assert (result.method, result.policy.decide(0).variables["capacity"]) == ("nested", pytest.approx(3))


def reservoir(stages, penalty, discount=1.0):
    """The problem, and its optimum by dynamic programming over whole volumes."""
    inflows, future, water, use = [14, 20, 45], np.zeros(101), np.arange(150)[:, None], np.arange(41)
    for t in reversed(range(stages)):
        now = (10 + 3 * (t % 3)) * np.minimum(40 - use, 25) + penalty * np.maximum(15 - use, 0)
        best = np.where(use <= water, now + discount * future[np.clip(water - use, 0, 100)], np.inf).min(axis=1)
        future = np.mean([best[w : w + 101] for w in (inflows if t else [20])], axis=0)
    model, before = sc.Model(discount=discount), 50
    for t in range(stages):
        stage = model.stage()
        inflow = stage.random("inflow", sc.Discrete(inflows)) if t else 20
        volume, used, spilt = stage.var("volume", ub=100), stage.var("used", ub=40), stage.var("spilt")
        burnt, shed = stage.var("burnt", ub=25), stage.var("shed")
        stage.subject_to(volume + used + spilt == before + inflow, used + burnt + shed == 40)
        stage.objective, before = (10 + 3 * (t % 3)) * burnt + penalty * shed, volume
    return model.build(), future[50]


@pytest.mark.parametrize(
    ("stages", "penalty", "discount"), [(24, 1e12, 1), (24, 1e9, 1), (150, 1e3, 0.6), (300, 1e6, 0.9)]
)
def test_a_large_penalty_or_a_long_discount_is_bounded(stages, penalty, discount):
    problem, optimum = reservoir(stages, penalty, discount)
    result = sc.solve(problem, iterations=60, confidence=0.999)
    assert encloses(result, optimum)
    assert result.lower > 0.98 * optimum
    assert "unbounded" not in result.message


@pytest.mark.parametrize("method", ["extensive", "lshaped", "nested", "sddp", "saa", "ph", "sss", "dual-decomposition"])
def test_a_status_names_its_cause(method):
    def message(conflict):
        model = sc.Model(sense="max")
        now, later = model.stage(), model.stage()
        make, idle, sold = now.var("make"), now.var("idle"), later.var("sold")
        now.subject_to(idle <= 7, name="harmless")
        if conflict:
            now.subject_to(make <= 30, name="capacity")
            now.subject_to(make >= 50, name="contract")
        later.subject_to(sold <= make)
        later.objective = later.random("price", sc.Discrete([2, 3])) * sold - make
        return sc.solve(model.build(), method).message

    assert message(False).endswith("the objective improves without limit as make rises, sold rises")
    assert message(True).endswith("are capacity, contract")


def newsvendor(demands):
    model = sc.Model()
    first, second = model.stage(), model.stage()
    x, y = first.var("x"), second.var("y")
    second.subject_to(x + y >= second.random("d", sc.Discrete(demands)))
    first.objective, second.objective = x, 4 * y
    return model.build()


@pytest.mark.parametrize("method", ["auto", "nested", "sddp"])
def test_the_cuts_of_a_sample_are_no_bound_for_the_problem(method):
    demands = np.arange(30) ** 2 / 10
    problem, right = newsvendor(demands), min(v + 4 * np.maximum(demands - v, 0).mean() for v in demands)
    for seed in (0, 14, 17, 22):
        rough = sc.solve(problem, sc.methods.SDDP(samples=10), seed=seed, iterations=5)
        for start in (rough, rough.policy):
            result = sc.solve(problem, method, start=start)
            assert (result.scope, result.lower, result.upper) == ("problem", pytest.approx(right), pytest.approx(right))


def test_a_function_of_many_failures_lists_none_of_their_scenarios(monkeypatch):
    monkeypatch.setattr("stochcore._limits.memory_limit", lambda: 10**9)
    k = np.arange(30)
    right = min(v + 2 * stats.binom.pmf(k, 29, 0.1) @ np.maximum(k**2 - v, 0) for v in k**2)
    model = sc.Model()
    first, second = model.stage(), model.stage()
    x, y = first.var("x"), second.var("y")
    failures = second.random("f", sc.Discrete([0, 1], [0.9, 0.1]), 29).sum()
    second.subject_to(x + y >= second.convex("damage", np.square, failures))
    first.objective, second.objective = x, 2 * y
    assert encloses(sc.solve(model.build(), tol=0.05, confidence=0.999), right)
    with pytest.raises(sc.InputError, match="a list of all the scenarios would not fit"):
        model.build()._program.process.tree()
    assert math.isfinite(sc.assess.scenario(model.build(), [1], 2**28).objective)
