import math
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import stochcore as sc
from stochcore._policy.rules import Decider, InnerRules
from stochcore._policy.valuation import control_variate_costs, path_costs, unfold
from stochcore._recourse.graph_solver import GraphSolver
from stochcore.kernels._stage_data import Request
from stochcore.methods import SDDP, Nested

from support.plans import USES, Plan

SEEDS = range(int(os.environ.get("STOCHCORE_SEEDS", "14")))
CVAR = sc.risk.MeanCVaR(weight=0.6, tail=0.3)


def some_plan(seed):
    rng = np.random.default_rng(seed)
    uses = (USES[seed % len(USES)], *(use for use in USES if rng.random() < 0.35))
    everything = {"markov", "noise"} <= set(uses)
    return Plan(seed, uses, 3 if everything else 4, complete=seed % 3 > 0, sense=("min", "max")[seed % 2])


@pytest.mark.parametrize("risk", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_every_dependence_matches_scipy(seed, risk):
    plan = some_plan(seed)
    problem, optimum = plan.problem().with_risk(CVAR if risk else None), plan.optimum(0.6 * risk, 0.3)
    for method in ("extensive", "nested", Nested(groups=3), SDDP(share=seed % 2 == 0, select=seed % 4 < 2)):
        result = sc.solve(problem, method, tol=1e-8)
        assert result.status == ("optimal" if math.isfinite(optimum) else "infeasible")
        assert result.objective == pytest.approx(optimum, rel=1e-7)
        assert all(step.lower - 1e-7 <= optimum <= step.upper + 1e-7 for step in result.history)


@pytest.mark.parametrize("seed", SEEDS[:10])
def test_passes_alone_reach_the_optimum_and_never_pass_it(seed):
    plan = some_plan(seed)
    problem, optimum = plan.problem(), plan.optimum()
    result = sc.solve(
        problem, SDDP(exact=False, groups=1 + seed % 2, stall=None), tol=0, callback=lambda step: step.iteration == 150
    )
    bound = result.lower if plan.sense == "min" else result.upper
    assert bound == pytest.approx(optimum, rel=1e-5)
    assert plan.sign * bound <= plan.sign * optimum + 1e-8


def test_some_plans_need_feasibility_cuts():
    results = [sc.solve(some_plan(seed).problem(), "nested") for seed in range(14)]
    assert sum(result.status == "optimal" and result.counters["feasibility_cuts"] > 0 for result in results) >= 2


@pytest.mark.parametrize("uses", [("markov", "noise"), ("ar", "ar-costs", "technology")])
@pytest.mark.parametrize("sense", ["min", "max"])
def test_two_stages_with_risk_by_every_method(uses, sense):
    plan = Plan(1, uses, stages=2, sense=sense)
    problem, optimum = plan.problem().with_risk(CVAR), plan.optimum(0.6, 0.3)
    for method in ("auto", "lshaped", "nested", "sddp"):
        result = sc.solve(problem, method)
        assert result.objective == pytest.approx(optimum, rel=2e-6)
        assert sc.evaluate(problem, result.x).objective == pytest.approx(result.objective, rel=1e-9)
    assert sc.solve(problem, "lshaped", start=result).objective == pytest.approx(optimum, rel=2e-6)
    drawn = sc.evaluate(problem, result.x, samples=20_000, confidence=0.999)
    assert drawn.lower <= result.objective <= drawn.upper < drawn.lower + 0.05 * abs(optimum)
    for refused in (
        lambda: sc.solve(problem, "sd"),
        lambda: sc.Recourse(problem),
        lambda: sc.assess.evpi(problem),
        lambda: sc.assess.gap(problem, result.x),
        lambda: sc.write(problem, "unwritten"),
    ):
        with pytest.raises(sc.NotApplicableError, match="risk measure MeanCVaR"):
            refused()


class Worst(sc.risk.Measure):
    def reweight(self, losses, probabilities):
        return np.arange(len(losses)) == losses.argmax()


def test_a_measure_of_the_users_and_one_for_each_stage():
    plan = Plan(2, ("markov", "noise"), stages=3, sense="max")
    problem = plan.problem()
    assert sc.solve(problem.with_risk(Worst())).objective == pytest.approx(plan.optimum(1, 1e-3))
    mixed = [
        sc.solve(problem.with_risk([None, each]), method).objective
        for each, method in ((Worst(), "sddp"), (sc.risk.MeanCVaR(weight=1, tail=1e-3), "extensive"))
    ]
    assert plan.optimum(1, 1e-3) + 0.1 < mixed[0] < plan.optimum() - 0.1
    assert mixed[0] == pytest.approx(mixed[1])
    with pytest.raises(sc.NotApplicableError, match=r"cannot honor the risk measure Worst.*nested, sddp"):
        sc.solve(problem.with_risk(Worst()), "extensive")

    class Broken(Worst):
        def reweight(self, losses, probabilities):
            return 2 * probabilities

    with pytest.raises(sc.InputError, match=r"Broken\.reweight returned sum to 2"):
        sc.solve(problem.with_risk(Broken()))


def test_mean_cvar_by_its_definition():
    losses, chances = np.array([4.0, 1, 9, 2]), np.array([0.3, 0.4, 0.1, 0.2])
    cvar = min(u + chances @ (losses - u).clip(0) / 0.3 for u in losses)
    assert CVAR(losses, chances) == pytest.approx(0.4 * chances @ losses + 0.6 * cvar)
    for bad in ({"weight": 1.1, "tail": 0.1}, {"weight": 0.5, "tail": 0}):
        with pytest.raises(sc.InputError, match="must lie"):
            sc.risk.MeanCVaR(**bad)


@pytest.mark.parametrize("uses", [("noise",), ("markov", "noise"), ("noise", "old-costs")])
def test_the_inner_bound_holds_for_the_policy_that_is_returned(uses):
    plan = Plan(3, uses, stages=3 if "markov" in uses else 4)
    problem, optimum = plan.problem().with_risk(CVAR), plan.optimum(0.6, 0.3)
    for iterations in (2, 60):
        result = sc.solve(problem, SDDP(exact=False), tol=1e-9, iterations=iterations)
        policy = result.policy
        assert isinstance(policy._contents.rules, InnerRules)
        value, _ = unfold(Decider(policy._contents.graph, policy._contents.rules))
        assert result.lower - 1e-7 <= optimum <= value + 1e-7 <= result.upper + 2e-7
        assert (result.confidence, list(policy.decide(0).variables["make"])) == (
            1,
            pytest.approx(result.first_stage["make"]),
        )
    assert result.gap < 0.02


def test_with_many_states_risk_gets_no_upper_bound():
    result = sc.solve(sc.examples.hydro_thermal(reservoirs=9, stages=8).with_risk(CVAR), iterations=5)
    assert (result.upper, result.objective, result.confidence) == (math.inf, math.inf, 1)
    assert "no upper bound" in result.message
    assert result.lower > 0
    assert result.policy.simulate(10).failures == 0


def test_both_estimators_of_a_policy_have_its_exact_mean():
    policy = sc.solve(
        sc.examples.hydro_thermal(stages=5, outcomes=6), "sddp", callback=lambda step: step.iteration == 2
    ).policy
    decider = Decider(policy._contents.graph, policy._contents.rules)
    drawn = policy._contents.graph.chain.draw(4000, np.random.default_rng(0))
    plain, steady, exact = path_costs(decider, *drawn), control_variate_costs(decider, *drawn)[0], unfold(decider)[0]
    assert all(abs(costs.mean() - exact) < 3.5 * stats.sem(costs) for costs in (plain, steady))
    assert steady.std() < plain.std()


def test_intervals_of_a_finite_problem_cover_the_policy():
    problem, held = sc.examples.hydro_thermal(stages=5, outcomes=6), 0
    optimum = sc.solve(problem, tol=1e-9).objective
    for seed in range(30):
        result = sc.solve(problem, SDDP(exact=False), seed=seed, tol=0.02)
        value, _ = unfold(Decider(result.policy._contents.graph, result.policy._contents.rules))
        assert (result.status, result.confidence) == ("optimal", 0.95)
        held += result.lower - 1e-6 <= optimum and value <= result.upper + 1e-6
    assert held >= 28


@pytest.mark.parametrize("importance", [False, True])
def test_a_continuous_law_is_bounded_for_the_true_problem(importance):
    problem = sc.examples.shipping_twice(points=None)
    result = sc.solve(problem, SDDP(importance=importance), tol=2e-3)
    assert (result.status, result.scope, result.confidence) == ("optimal", "problem", 0.95)
    assert result.lower <= 152.5 <= result.upper
    single = sc.solve(problem, SDDP(replications=1, samples=10, importance=importance), tol=1e-6)
    assert (single.status, single.scope, single.confidence) == ("optimal", "sample", 1)
    assert single.objective == pytest.approx(152.5, abs=2)


def test_importance_samples_are_unbiased_and_steadier_with_rare_costs():
    model = sc.Model()
    for t in range(3):
        stage = model.stage()
        loss = stage.var("loss")
        stage.subject_to(loss >= (stage.random("shock", stats.expon()) - 3 if t else 0))
        stage.objective = 100 * loss
    lowers = {
        flag: [
            sc.solve(model.build(), SDDP(samples=30, replications=1, sampler="iid", importance=flag), seed=seed).lower
            for seed in range(15)
        ]
        for flag in (False, True)
    }
    assert abs(np.mean(lowers[True]) - 200 * math.exp(-3)) < 3.5 * stats.sem(lowers[True])
    assert np.std(lowers[True]) < np.std(lowers[False]) / 2


def test_adjusted_cuts_save_work_under_additive_dependence():
    problem = sc.examples.multiperiod_portfolio(assets=4, factors=2, stages=3, persistence=0.5)
    optimum = sc.solve(problem, "extensive", tol=1e-9).objective
    shared, apart = (
        sc.solve(problem, SDDP(exact=False, share=flag), tol=0, callback=lambda s: s.iteration == 10)
        for flag in (True, False)
    )
    assert optimum - 1e-7 <= shared.upper < apart.upper
    assert sc.solve(problem, "sddp").objective == pytest.approx(optimum, rel=2e-6)


@pytest.mark.all_cores
def test_cuts_are_the_same_on_any_threads_and_vector_path():
    program = """
import hashlib, sys, stochcore as sc
problem = sc.examples.hydro_thermal(persistence=0.3)
result = sc.solve(problem, sc.methods.SDDP(paths=3), iterations=40, threads=int(sys.argv[1]))
cuts = b"".join(cuts.tobytes() for _, cuts in result.policy._contents.learned)
print(result.lower, result.upper, hashlib.sha256(cuts).hexdigest())
"""
    runs = [
        subprocess.run(
            [sys.executable, "-P", "-c", program, threads],
            env={**os.environ, "STOCHCORE_PORTABLE": portable},
            capture_output=True,
            check=True,
        ).stdout
        for threads, portable in ("10", "20", "21")
    ]
    assert len(set(runs)) == 1


def test_the_three_ways_to_stop():
    assert sc.solve(sc.examples.hydro_thermal(stages=6), SDDP(exact=False), tol=0.01).status == "optimal"
    # Samples of two outcomes leave a gap that no training closes.
    problem, ends = sc.examples.shipping_twice(points=None), {}
    for stall, paired in ((10, False), (None, True), (None, False)):
        result = sc.solve(problem, SDDP(samples=2, sampler="iid", stall=stall, paired=paired), tol=0.02, iterations=900)
        assert result.lower <= 152.5 <= result.upper
        ends[stall, paired] = result.status
    assert list(ends.values()) == ["stalled", "stalled", "iteration_limit"]


def test_selection_keeps_the_model_at_every_visited_state():
    result = sc.solve(sc.examples.hydro_thermal(stages=8), "sddp", iterations=1)
    solver, rng = GraphSolver(result.policy._contents.graph.stages), np.random.default_rng(0)
    for _ in range(300):
        solver.forward_and_backward(rng.random((1, 8)))
        solver.commit(True)
    (_, kept), (_, points), (_, every) = (
        solver.compiled.contents(2),
        solver.compiled.contents(2, "points"),
        solver.cuts()[2],
    )
    points[:, 0] = 1
    heights = kept @ points.T
    assert np.isclose(heights, heights.max(axis=0), rtol=1e-9, atol=1e-6).any(axis=1).all()
    assert len(kept) < len(every) == len(points)
    np.testing.assert_allclose((kept @ points.T).max(axis=0), (every @ points.T).max(axis=0), rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize("options", [{"reservoirs": 2}, {"reservoirs": 30}])
def test_lazy_cuts_give_what_highs_gives_with_all_of_them(options):
    result = sc.solve(
        sc.examples.hydro_thermal(stages=4, **options),
        SDDP(groups=2, exact=False),
        tol=0,
        callback=lambda s: s.iteration == 80,
    )
    layers, rules = result.policy._contents.graph, result.policy._contents.rules
    layer, (models, cuts), outcomes = layers.stages[1], rules.cuts[1], layers.nodes_by_stage[1].outcomes
    states = np.random.default_rng(0).random((len(outcomes), 1)) * layers.staging.subproblems[0].state_bounds[1]
    decider = Decider(layers, rules)
    for warm in (False, True):
        found = decider.decide(1, np.zeros(len(states), np.int32), states, outcomes, warm=warm)
        by_highs = [
            layer.outside_solver().solve(Request(*pair, tuple(cuts[models == g] for g in range(3)))).value
            for pair in zip(states, outcomes, strict=True)
        ]
        np.testing.assert_allclose(found.values, by_highs, rtol=1e-8, atol=1e-5)
    assert decider.counts()["highs"] == 0


def test_free_states_and_negative_costs_need_no_bound():
    model, position = sc.Model(), 0
    for t in range(4):
        stage = model.stage()
        moved = stage.var("position", lb=None)
        target = stage.random("target", sc.Discrete([-300, 100, 5000])) if t else 0
        stage.objective = stage.piecewise("moving", moved - position, [-1, 0, 1], [2, 0, 2]) + stage.piecewise(
            "miss", moved - target, [-1, 0, 1], [-40, -43, -42]
        )
        position = moved
    assert sc.solve(model.build(), "nested").objective == pytest.approx(sc.solve(model.build(), "extensive").objective)


def test_an_infeasible_problem_names_the_stage_the_outcome_the_state_and_the_rows():
    model = sc.Model()
    first, second, third = (model.stage(name) for name in ("may", "june", "july"))
    water = second.var("water", ub=5)
    second.subject_to(water <= first.var("saved"))
    used = third.var("used")
    third.subject_to(used <= water, name="supply")
    third.subject_to(used >= third.random("need", sc.Discrete([1, 7])), name="demand")
    result = sc.solve(model.build())
    assert (result.status, result.policy) == ("infeasible", None)
    assert all(part in result.message for part in ("'july'", "need = 7", "water = ", "supply, demand"))


def test_a_tree_in_a_model_beside_a_second_chain(tmp_path):
    paths, chances = np.array([[1.0, 2], [1, 5], [3, 4]]), [0.2, 0.3, 0.5]
    tree, price = (
        sc.ScenarioTree.from_paths(paths, chances),
        sc.MarkovChain.by_stage([[1, 3], [2]], [[0.5, 0.5], [[1], [1]]]),
    )
    model = sc.Model()
    stages = [model.stage() for _ in range(5)]
    stages[0].var("idle")
    cost = [stages[t].random("price", price) for t in (1, 4)]
    need = [stages[t].random("need", tree) for t in (1, 3)]
    early, late = stages[2].var("early"), stages[4].var("late")
    stages[4].subject_to(early + late >= need[0] + need[1])
    stages[2].objective, stages[4].objective = cost[0] * early, cost[1] * late
    problem = model.build()
    sc.write(problem, tmp_path)
    optimum = 0.5 * (0.5 * 6 + 0.5 * 7) + 0.5 * 2 * (0.6 + 1.8 + 3.5)
    assert [
        sc.solve(each, method).objective for each in (problem, sc.read(tmp_path)) for method in ("nested", "extensive")
    ] == pytest.approx([optimum] * 4)
    assert problem.scenarios == 6


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sc.MarkovChain([1, 2], [[0.5, 0.4], [0, 1]], initial=0), "from 0 sum to 0.9"),
        (lambda: sc.MarkovChain([1, 2], np.eye(3), initial=0), "leads from 2 states"),
        (lambda: sc.MarkovChain([1, 2], np.eye(2), initial=2), "numbered from 0"),
        (lambda: sc.ScenarioTree([[0, 1]], [[0.5, 0.5]], [[1, 2]]), "a parent from 0 to 0"),
        (lambda: sc.Autoregressive(np.eye(3), stats.norm([0, 0]), initial=0), "noise has 2 components"),
        (lambda: sc.Autoregressive([0.5, 0.1], stats.norm(), initial=[1, 2, 3]), "initial has shape"),
        (lambda: sc.examples.farmer().with_risk([CVAR, CVAR]), "or 1 of them"),
        (lambda: SDDP(select="no"), "true or false"),
        (lambda: sc.Model(discount=1.1), "discount"),
    ],
)
def test_bad_input(make, cause):
    with pytest.raises(sc.InputError, match=cause):
        make()
