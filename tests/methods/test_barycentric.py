import itertools
import math
import pickle

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import stochcore as sc
from stochcore.methods import Barycentric
from stochcore.methods._barycentric import corrections

from support.plans import Plan


def encloses(result, optimum, slack=1e-7):
    return all(step.lower - slack <= optimum <= step.upper + slack for step in (*result.history, result))


def store(shocks, stages=3, curved=None, sense="min", sensitivity=20.0):
    """Buy at an autoregressive price and meet an autoregressive demand, which `curved` passes through functions."""
    model, stock, sign = sc.Model(sense=sense), 0.0, 1 if sense == "min" else -1
    process = sc.Autoregressive([[0.6, 0], [0, 0.5]], shocks, initial=[0.1, -0.2])
    for t in range(stages):
        stage = model.stage()
        price, demand = stage.random("level", process) if t else (0.0, 0.0)
        if curved == "convex":
            price, demand = (
                stage.convex("price", np.exp, price),
                stage.convex("demand", np.exp, demand, sensitivity=sensitivity),
            )
        elif curved == "concave":
            price, demand = stage.concave(
                "both", concave, np.stack([price, demand]) if t else [0, 0], sensitivity=sensitivity
            )
        bought, short, kept = stage.var("bought", ub=2.5), stage.var("short"), stage.var("kept", ub=3)
        spilled = stage.var("spilled")
        stage.subject_to(kept == stock + bought + short - spilled - 1.5 - demand)
        stage.objective, stock = sign * ((1 + price) * bought + 4 * short + 0.3 * kept + 3 * spilled), kept
    return model.build()


def concave(x):
    return -np.exp(-x) + 1


def shocks_of(seed, count=7):
    rng = np.random.default_rng(seed)
    return sc.Discrete(rng.normal(0, 0.5, (count, 2)), rng.dirichlet(np.full(count, 3)))


@pytest.mark.parametrize("refine", ["node", "edge"])
@pytest.mark.parametrize("curved", [None, "convex", "concave"])
@pytest.mark.parametrize("seed", range(3))
def test_discrete_problems_are_enclosed_and_closed_on(seed, curved, refine):
    problem = store(shocks_of(seed), curved=curved, sense=("min", "max")[seed % 2])
    optimum, result = sc.solve(problem, "extensive").objective, sc.solve(problem, Barycentric(refine=refine))
    assert (result.status, result.scope, result.confidence) == ("optimal", "problem", 1)
    assert result.history[0].gap > 0.01
    assert encloses(result, optimum)


def test_functions_of_random_values_by_every_method():
    values, chances = np.array([[-0.5, 0.3], [0.2, -0.4], [0.6, 0.7]]), np.array([0.3, 0.3, 0.4])
    for stages in (2, 3):
        level, paths = np.array([0.1, -0.2]), []
        for picks in itertools.product(range(3), repeat=stages - 1):
            paths.append(
                list(itertools.accumulate(values[list(picks)], lambda a, b: [0.6, 0.5] * a + b, initial=level))[1:]
            )
        weights = [math.prod(pick) for pick in itertools.product(chances, repeat=stages - 1)]
        tree, model, stock = sc.ScenarioTree.from_paths(np.exp(paths), weights), sc.Model(), 0.0
        for t in range(stages):
            stage = model.stage()
            price, demand = stage.random("level", tree) if t else (1.0, 1.0)
            bought, short, kept, spilled = (
                stage.var(n, ub=u) for n, u in zip("bskp", (2.5, None, 3, None), strict=True)
            )
            stage.subject_to(kept == stock + bought + short - spilled - 1.5 - demand)
            stage.objective, stock = (1 + price) * bought + 4 * short + 0.3 * kept + 3 * spilled, kept
        optimum, problem = sc.solve(model.build()).objective, store(sc.Discrete(values, chances), stages, "convex")
        for method in ("extensive", "nested", "sddp", *(("lshaped", "sss") if stages == 2 else ())):
            assert sc.solve(pickle.loads(pickle.dumps(problem)), method).objective == pytest.approx(optimum)
        drawn = sc.solve(problem, "nested").policy.simulate(3000, confidence=0.999)
        assert drawn.lower <= optimum <= drawn.upper


def test_the_bounds_fail_without_their_corrections(monkeypatch):
    model = sc.Model()
    first, second = model.stage(), model.stage()
    supply = second.convex("supply", np.exp, second.random("shock", sc.Discrete([-1, 0, 0.3, 1])), sensitivity=2)
    second.objective = 2 * second.var("change", lb=None)
    second.subject_to(second.objective / 2 + supply + first.var("x", ub=0) == 0)
    optimum = -2 * np.exp([-1, 0, 0.3, 1]).mean()
    assert encloses(sc.solve(model.build(), "barycentric", iterations=1), optimum)
    monkeypatch.setattr(corrections, "corrections", lambda program: [])
    with pytest.raises(sc.SolverError, match="contradicts"):
        sc.solve(model.build(), "barycentric", iterations=1)


@pytest.mark.parametrize("seed", range(6))
def test_lags_ranges_and_incomplete_recourse(seed):
    plan = Plan(
        seed, ("noise", "ar", "ar-costs", "ar-bounds", "old-rhs", "old-costs", "lag", "ranges"), 3, seed % 2 == 0
    )
    plan.noise, plan.probabilities = np.random.default_rng(seed).uniform(-1, 1, 4), np.array([0.3, 0.2, 0.5, 0.0 + 0])
    result = sc.solve(plan.problem(), "barycentric")
    assert result.status == ("optimal" if math.isfinite(plan.optimum()) else "infeasible")
    assert encloses(result, plan.optimum(), 1e-6)


def vendor(law, price=lambda values: 3, demand=lambda values: values):
    model = sc.Model(sense="max")
    first, second = model.stage(), model.stage()
    order, values = first.var("order", ub=30), second.random("values", law)
    sold = second.var("sold", lb=-50, ub=demand(values))
    second.subject_to(sold <= order)
    first.objective, second.objective = -1 * order, price(values) * sold
    return model.build()


@pytest.mark.parametrize(
    ("law", "true", "scope"),
    [
        (stats.norm(10, 2), stats.truncnorm(-2, 2, 10, 2), "truncation"),
        (stats.Normal(mu=10, sigma=2), stats.truncnorm(-2, 2, 10, 2), "truncation"),
        (stats.triang(0.3, 5, 10), stats.triang(0.3, 5, 10), "problem"),
    ],
)
def test_a_newsvendor_has_its_closed_form(law, true, scope):
    order = true.ppf(2 / 3)
    optimum = -order + 3 * (true.expect(lambda d: d, ub=order) + order / 3)
    trees = sc.assess.BarycentricTrees(vendor(law), Barycentric(radius=2), tol=1e-5)
    assert (trees.result.status, trees.result.scope) == ("optimal", scope)
    assert encloses(trees.result, optimum)
    low, high = (end["order"] for end in trees.ranges())
    assert order - 0.1 < low <= order <= high < order + 0.1
    assert [trees.contains([x]) for x in (low - 1e-3, low + 1e-3, order, high + 1e-3, 99)] == [
        False,
        True,
        True,
        False,
        False,
    ]
    assert sc.solve(trees.lower).objective - 1e-7 <= optimum <= sc.solve(trees.upper).objective + 1e-7


@pytest.mark.parametrize("correlation", [0, -0.5, 1])
def test_correlated_price_and_demand_match_quadrature(correlation):
    law = sc.MultivariateNormal([3, 10], [[0.25, correlation], [correlation, 4]])
    result = sc.solve(vendor(law, lambda v: v[0], lambda v: v[1]), Barycentric(radius=2), tol=1e-4)
    scale = math.sqrt(1 - correlation**2)

    def price_and_mass(z):
        """Given the demand's standard value, the integrals of the price and of 1 over the truncated prices."""
        if not scale:
            return 3 + 0.5 * z, 1
        a, b = (-2 - correlation * z) / scale, (2 - correlation * z) / scale
        mass = stats.norm.cdf(b) - stats.norm.cdf(a)
        return (3 + 0.5 * correlation * z) * mass + 0.5 * scale * (stats.norm.pdf(a) - stats.norm.pdf(b)), mass

    z = np.linspace(-2, 2, 20_001)
    prices, masses = (part * stats.norm.pdf(z) for part in price_and_mass(z))
    best = optimize.minimize_scalar(
        lambda x: x - integrate.simpson(prices * np.minimum(x, 10 + 2 * z)) / integrate.simpson(masses), bounds=(6, 14)
    )
    assert result.status == "optimal"
    assert encloses(result, -best.fun, 1e-6)


@pytest.mark.parametrize("sides", [3, 4, 5])
def test_polygons_cover_the_stated_share(sides):
    problem = vendor(sc.MultivariateNormal([5, 5], np.eye(2)), demand=lambda v: v[0])
    model = sc.Model()
    model.stage().var("x")
    second = model.stage()
    second.objective = second.var("y", 2, lb=second.random("z", stats.norm(), 2)).sum()
    share = 1 - sides / math.pi * integrate.quad(lambda a: math.exp(-2 / math.cos(a) ** 2), 0, math.pi / sides)[0]
    result = sc.solve(model.build(), Barycentric(radius=2, sides=sides), atol=1e-6)
    assert (result.status, result.message) == (
        "optimal",
        f"the truncated normal distribution keeps {share:.2%} of the paths",
    )
    assert encloses(result, 0)
    assert "95.45%" in sc.solve(problem, Barycentric(radius=2, sides=sides)).message  # one direction matters


def test_splitting_by_node_needs_a_smaller_tree():
    problem = store(sc.Independent(sc.Discrete([0.0]), stats.uniform(-1, 2)), stages=4)
    by_node, by_edge = (sc.solve(problem, Barycentric(refine=refine), tol=0.002) for refine in ("node", "edge"))
    assert by_node.status == by_edge.status == "optimal"
    assert max(by_node.lower, by_edge.lower) <= min(by_node.upper, by_edge.upper)
    assert by_node.counters["nodes"] < by_edge.counters["nodes"]


def test_the_account_agrees_with_sampling():
    problem = sc.examples.non_maturing_account(stages=2)
    result, sampled = sc.solve(problem, Barycentric(radius=4.5), tol=0.005), sc.solve(problem, "saa", tol=0.005)
    assert (result.status, result.scope) == ("optimal", "truncation")
    assert max(result.lower, sampled.lower) <= min(result.upper, sampled.upper)
    capped = sc.solve(sc.examples.non_maturing_account(), Barycentric(nodes=3000))
    assert (capped.status, "over 3,000 nodes" in capped.message) == ("iteration_limit", True)


def wrongly_curved():
    model = sc.Model()
    first, second = model.stage(), model.stage()
    second.subject_to(first.var("x") >= second.convex("wave", np.sin, second.random("z", stats.uniform(0, 3))))
    return model.build()


def many_needs(count, law=None):
    model = sc.Model()
    x, stage = model.stage().var("x"), model.stage()
    stage.subject_to(*(x >= stage.random(f"need{k}", law or sc.Discrete([1, 2, 4])) for k in range(count)))
    stage.objective = x
    return model.build()


@pytest.mark.parametrize(
    ("problem", "error", "cause"),
    [
        (
            lambda: vendor(stats.expon()),
            sc.NotApplicableError,
            "only a normal distribution, and the distribution of 'values'",
        ),
        (lambda: Plan(0, ("technology",)).problem(), sc.NotApplicableError, "technology matrix is random"),
        (lambda: Plan(0, ("markov",)).problem(), sc.NotApplicableError, "Markov chain"),
        (lambda: store(shocks_of(0), 3, "convex", sensitivity=None), sc.NotApplicableError, "'demand'.*sensitivity="),
        (lambda: store(shocks_of(0), 14), sc.NotApplicableError, "2,391,484 nodes, and the option nodes allows"),
        (lambda: many_needs(30), sc.NotApplicableError, "1,073,741,825 nodes"),
        (lambda: many_needs(31), sc.NotApplicableError, "31 independent random parts"),
        (lambda: many_needs(100), sc.NotApplicableError, "100 independent random parts"),
        (wrongly_curved, sc.InputError, "'wave' is not convex"),
    ],
)
def test_refusals(problem, error, cause):
    with pytest.raises(error, match=cause):
        sc.solve(problem(), "barycentric")


def test_a_method_that_would_refuse_for_size_is_not_offered():
    with pytest.raises(sc.NotApplicableError, match=r"Methods that do apply: (?!.*barycentric)"):
        sc.solve(many_needs(31), "extensive")
    with pytest.raises(sc.NotApplicableError, match="starts with 6 cells, and the option nodes allows 3"):
        sc.solve(many_needs(2, stats.norm(9, 1)), sc.methods.Barycentric(sides=8, nodes=3))


def test_bad_functions():
    model = sc.Model()
    first, second = model.stage(), model.stage()
    x, z = first.var("x"), second.random("z", sc.Discrete([-1, 1]))
    for argument in (x, second.convex("once", np.exp, z)):
        with pytest.raises(sc.InputError, match="no variable, parameter or other such function"):
            second.convex("bad", np.exp, argument)
    second.subject_to(x >= second.concave("root", np.sqrt, z))
    with pytest.raises(sc.InputError, match="'root' has no finite value at -1"):
        sc.solve(model.build())
