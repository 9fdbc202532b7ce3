import itertools
import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import stochcore as sc
from stochcore import bounds

from support.cases import random_case

SADDLE = (bounds.cross_moment, bounds.first_moment, bounds.joint_moment, bounds.mean_covariance)
SMALL = {"rows": (1, 3), "columns": (3, 4), "branches": 25}


def ordered(*values):
    return all(a <= b + 1e-7 * (1 + min(abs(a), abs(b))) for a, b in itertools.pairwise(values))


@pytest.mark.parametrize("seed", range(12))
def test_the_chain_of_bounds_in_the_convex_case(problem_of, seed):
    case = random_case(seed, random=("rhs", "technology" if seed % 2 else "bounds"), **SMALL)
    problem, x = problem_of(case), case.point
    exact, covariance = case.optimum(x), bounds.mean_covariance(problem, x)
    uppers = [bounds.bernstein(problem, x, order=order).upper for order in (3, 2, 1)]
    assert ordered(bounds.jensen(problem, x).lower, covariance.lower, exact, *uppers)
    assert bounds.first_moment(problem, x).upper == pytest.approx(uppers[-1]) == covariance.upper
    box = bounds.edmundson_madansky(problem, x).upper
    assert ordered(exact, box, bounds.first_moment(problem, x, domain="box").upper)
    assert bounds.joint_moment(problem, x).upper == pytest.approx(box)


@pytest.mark.parametrize("seed", range(12))
def test_saddle_bounds_enclose_a_decision_and_their_problems_the_optimum(problem_of, seed):
    case = random_case(seed, random=("rhs", "costs", "constant"), maximize=seed % 2 == 1, **SMALL)
    problem, x = problem_of(case), case.point
    exact, optimum, found = case.optimum(x), case.optimum(), {bound: bound(problem_of(case), x) for bound in SADDLE}
    for each in found.values():
        assert ordered(each.lower, exact, each.upper)
    cross, first, joint, _ = found.values()
    assert ordered(first.lower, cross.lower, cross.upper, first.upper)
    box, light = bounds.cross_moment(problem, x, domain="box"), bounds.edirisinghe_ziemba(problem, x)
    assert ordered(light.lower, box.lower, joint.lower, joint.upper, box.upper, light.upper)
    assert math.isinf(light.lower) != math.isinf(light.upper)
    for bound in (bounds.cross_moment, bounds.joint_moment, bounds.mean_covariance):
        free = bound(problem)
        assert (free.lower, free.upper) == (-math.inf, math.inf)
        assert ordered(sc.solve(free.lower_measure.problem).lower, optimum, sc.solve(free.upper_measure.problem).upper)
        assert sc.evaluate(free.lower_measure.problem, x).mean == pytest.approx(found[bound].lower)


def market(law):
    """One random value is both the price and the demand."""
    model = sc.Model(sense="max")
    first, second = model.stage(), model.stage()
    order = first.var("order", ub=10)
    level = second.random("level", law)
    sold = second.var("sold", ub=level)
    second.subject_to(sold <= order)
    first.objective, second.objective = -2 * order, level * sold
    return model.build()


def test_a_component_with_both_roles_is_duplicated():
    problem, exact = market(stats.uniform(1, 4)), -6 + (26 / 3 + 24) / 4
    for bound in SADDLE:
        found = bound(problem, [3])
        assert found.lower < exact < found.upper
        assert found.lower_measure.points.shape[1] == 2
    # (6.32), with the mean 3 and the second moment 31/3.
    centers = (5 * 3 - 31 / 3) / 2, (31 / 3 - 3) / 2
    assert bounds.cross_moment(problem, [3]).upper == pytest.approx(-6 + (1 * centers[0] + 5 * 3) / 2)
    assert bounds.edirisinghe_ziemba(problem, [3]).upper == pytest.approx(bounds.cross_moment(problem, [3]).upper)
    assert bounds.first_moment(problem, [3]).lower_measure.problem is None


def test_closed_forms_for_a_function_of_one_number():
    law, exact = stats.beta(2, 3, scale=4), stats.beta(2, 3, scale=4).expect(np.exp)
    mean, variance = law.mean(), law.var()
    assert bounds.jensen(np.exp, law).lower == pytest.approx(math.exp(mean))
    assert bounds.jensen(np.exp, stats.norm(1, 2)).lower == pytest.approx(math.e)
    assert bounds.edmundson_madansky(np.exp, law).upper == pytest.approx(1 - mean / 4 + mean / 4 * math.exp(4))
    points = np.array([mean - variance / (4 - mean), mean + variance / mean])
    second = bounds.mean_covariance(np.exp, law)
    assert second.lower == pytest.approx(np.exp(points) @ [1 - mean / 4, mean / 4])
    assert second.lower_measure.points == pytest.approx(points)
    assert second.lower + 0.01 < bounds.dokov_morton(np.exp, law).lower < exact
    steps = np.arange(10)
    assert bounds.bernstein(np.exp, law, order=9).upper == pytest.approx(
        stats.betabinom(9, 2, 3).pmf(steps) @ np.exp(steps * 4 / 9)
    )
    for bound in (bounds.jensen, bounds.dokov_morton, bounds.bernstein, bounds.first_moment):
        flipped = bound(lambda v: -np.exp(v), law, concave=True)
        assert (-flipped.upper, -flipped.lower) == pytest.approx((bound(np.exp, law).lower, bound(np.exp, law).upper))


@pytest.mark.parametrize("seed", range(15))
def test_dokov_morton_is_below_every_law_with_those_moments(seed):
    rng = np.random.default_rng(seed)
    points, chances, kinks = np.array([0, *rng.random(4), 1]), rng.dirichlet(np.ones(6)), rng.random((2, 1 + seed % 3))

    def function(v):
        return np.abs(np.subtract.outer(v, kinks[0])) @ kinks[1]

    grid = np.concatenate([np.linspace(0, 1, 2001), points, kinks[0]])
    least = optimize.linprog(
        function(grid), A_eq=[grid**k for k in range(3)], b_eq=[chances @ points**k for k in range(3)]
    )
    law = sc.Discrete(points, chances)
    assert ordered(bounds.mean_covariance(function, law).lower, bounds.dokov_morton(function, law).lower, least.fun)


def saddle(v):
    return special.logsumexp(v[:2]) + v[0] * v[2] - v[2] ** 2


def saddle_gradient(v):
    return np.append(special.softmax(v[:2]) + np.array([v[2], 0]), v[0] - 2 * v[2])


def test_first_moment_bounds_solve_the_moment_problem():
    data = np.random.default_rng(0).random((30, 3))
    square, ends = np.array([[0, 0], [0, 1], [1, 0], [1.5, 1.5]]), [0, 1]
    options = {"concave": [2], "domain": (square, ends), "gradient": saddle_gradient}
    inside = [w @ square for w in itertools.product(range(13), repeat=4) if sum(w) == 12]
    grid = np.array([[*point / 12, level] for point in inside for level in np.linspace(0, 1, 21)])
    values = np.array([saddle(point) for point in grid])
    for bound, pairs in ((bounds.first_moment, []), (bounds.cross_moment, [(0, 2), (1, 2)])):
        rows, targets = (
            np.vstack([np.ones(len(p)), p.T, *(p[:, i] * p[:, j] for i, j in pairs)]) for p in (grid, data)
        )
        duals = (optimize.linprog(-targets.mean(axis=1), rows.T, s * values, bounds=(None, None)) for s in (1, -1))
        least, most = (-s * dual.fun for s, dual in zip((1, -1), duals, strict=True))
        found = bound(saddle, data, **options)
        assert ordered(least - 2e-3, found.lower, least, most, found.upper, most + 2e-3)


def test_independent_mixed_and_flat_laws():
    law = sc.Independent(stats.triang(0.3), sc.Discrete([0, 2], [0.4, 0.6]), stats.uniform())
    grid = (np.arange(60) + 0.5) / 60
    quantiles = stats.triang.ppf(grid, 0.3)
    exact = sum(p * np.mean([saddle([a, b, grid]) for a in quantiles]) for b, p in ((0, 0.4), (2, 0.6)))
    for bound in (bounds.cross_moment, bounds.joint_moment, bounds.mean_covariance):
        found = bound(saddle, law, concave=[2])
        assert found.lower < exact < found.upper
    flat = sc.FactorModel([1, 2, 3], [[1.0], [-2.0], [0.0]], sc.Discrete([0, 0.2, 1]))
    exact = np.mean([special.logsumexp([1 + f, 2 - 2 * f, 3]) for f in (0, 0.2, 1)])
    found = bounds.mean_covariance(special.logsumexp, flat)
    assert len(found.upper_measure.points) == 2
    assert ordered(found.lower, bounds.dokov_morton(special.logsumexp, flat).lower, exact, found.upper)
    assert bounds.mean_covariance(np.exp, [2.0, 2.0]).upper == bounds.dokov_morton(np.exp, [2.0]).lower == math.exp(2)


def test_a_huge_product_law_needs_only_its_moments():
    problem = sc.examples.network_capacity(nodes=12)
    x = sc.solve(bounds.jensen(problem).lower_measure.problem).x
    found, estimate = bounds.mean_covariance(problem, x), sc.evaluate(problem, x, samples=2000)
    assert bounds.jensen(problem, x).lower < found.lower < estimate.lower < estimate.upper < found.upper


@pytest.mark.parametrize("chances", [[0.5, 0.5, 0], [0.4, 0.4, 0.2]])
def test_an_infeasible_vertex_gives_an_infinite_bound(chances):
    model = sc.Model()
    first, second = model.stage(), model.stage()
    second.subject_to(first.var("x") >= second.random("need", sc.Discrete([1, 2, 5], chances)))
    for bound in (*SADDLE, bounds.edmundson_madansky, bounds.bernstein):
        assert bound(model.build(), [4.9]).upper == math.inf
        assert bound(model.build(), [5]).upper == 0
    assert bounds.first_moment(model.build(), [4.9], domain="box").upper == math.inf


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: bounds.bernstein(np.exp, stats.norm()), sc.NotApplicableError, "not known to be bounded; truncate"),
        (lambda: bounds.jensen(np.exp, sc.Sampler(lambda rng, n: rng.random(n))), sc.NotApplicableError, "the mean"),
        (lambda: bounds.jensen(market(stats.uniform()), [1]), sc.NotApplicableError, "saddle function"),
        (
            lambda: bounds.joint_moment(sum, sc.Independent([sc.Discrete([0, 1])] * 17)),
            sc.NotApplicableError,
            "131,072 corners",
        ),
        (lambda: bounds.dokov_morton(sum, np.eye(3)), sc.NotApplicableError, "one random number"),
        (lambda: bounds.first_moment(saddle, np.eye(3), concave=[2]), sc.InputError, "gradient="),
        (lambda: bounds.first_moment(market(stats.uniform())), sc.InputError, "needs a decision"),
        (lambda: bounds.first_moment(np.exp, [0, 3], domain=[0, 2]), sc.InputError, "does not enclose"),
        (lambda: bounds.first_moment(sum, np.eye(2) * [1, 2], domain=np.eye(2)), sc.InputError, "does not enclose"),
        (lambda: bounds.mean_covariance(sum, np.eye(2), domain="box"), sc.InputError, "must be a simplex"),
        (lambda: bounds.jensen(np.exp, np.eye(2)), sc.InputError, "one number"),
        (lambda: bounds.jensen(sum, np.eye(2), concave=[2]), sc.InputError, "places among the 2"),
        (lambda: bounds.jensen(np.exp), sc.InputError, "needs a distribution"),
    ],
)
def test_refusals(call, error, cause):
    with pytest.raises(error, match=cause):
        call()


@pytest.mark.parametrize(
    ("options", "cause"), [({"random": ("recourse",)}, "recourse matrix"), ({"integers": (1,)}, "integer")]
)
def test_problems_that_are_no_saddle_functions(problem_of, options, cause):
    problem = problem_of(random_case(1, **options))
    for call in (
        lambda: bounds.mean_covariance(problem),
        lambda: sc.solve(problem, "sss"),
        lambda: sc.solve(problem, "barycentric"),
    ):
        with pytest.raises(sc.NotApplicableError, match=cause):
            call()
