"""A fingerprint sees every change of data and of a user's function, and no change in the last bits."""

import numpy as np
import pytest
from scipy import stats

import stochcore as sc
from stochcore._policy.fingerprint import fingerprint
from stochcore._policy.sketch import Sketch

CLAIMS = sc.Discrete([10, 50, 1000], [0.6, 0.37, 0.03])


def sketch_of(values):
    sketch = Sketch()
    sketch.data(values)
    return sketch.fingerprint()


@pytest.mark.parametrize("count", [1, 100, 10**6])
def test_a_sketch_tells_last_bits_from_changes(count):
    rng = np.random.default_rng(count)
    values = np.append(rng.lognormal(0, 9, count), [1e9, 1.0, 2.0, 0.0, np.inf])
    own = sketch_of(values)
    for ulps in (rng.integers(-8, 9, len(values)), 8, -8):
        assert own.matches(sketch_of(values * (1 + ulps * 2.0**-52)))
    for place, value in ((-5, 1e9 + 1), (-4, -1), (-3, -2), (-2, 1e-300), (-1, -np.inf), (0, values[0] * 2)):
        assert not own.matches(sketch_of(np.where(np.arange(len(values)) == place % len(values), value, values)))
    assert not own.matches(sketch_of(values[np.r_[: count + 1, count + 2, count + 1, -2, -1]]))


@pytest.mark.parametrize("saved", [None, 3, "ab", [], {}, {"sums": 1}, {"sums": "zz"}, {"sums": "00"}])
def test_a_damaged_fingerprint_matches_nothing(saved):
    assert not sketch_of([1.0]).matches_header(saved)


def insurance(law=CLAIMS, function=None, *, stages=2, size=None, cap=1e9, integer=False):
    model = sc.Model()
    first = model.stage()
    cover = first.var("cover", ub=cap, integer=integer)
    first.objective = 0.01 * cover
    for _ in range(stages - 1):
        stage = model.stage()
        loss, paid = stage.random("loss", law, size).sum(), stage.var("paid")
        stage.subject_to(cover + paid >= (stage.convex("claim", function, loss) if function else loss), name="met")
        stage.subject_to(paid <= 1e6, name="cash")
        stage.objective = 2 * paid
    return model.build()


def above(deductible):
    return lambda values: np.maximum(values - deductible, 0)


class Tail(sc.risk.Measure):
    def __init__(self, tail):
        self.inner = sc.risk.MeanCVaR(weight=0.5, tail=tail)

    def reweight(self, losses, probabilities):
        return self.inner.reweight(losses, probabilities)


def own_law(kink):
    class Kinked(stats.rv_continuous):
        def _ppf(self, q):
            return q + np.maximum(q - kink, 0)

        def _stats(self):
            return 0.5, 0.1, None, None

    return Kinked(a=0, b=2, name="uniform")()


def with_fee(stage):
    model = sc.Model()
    stages = model.stage(), model.stage()
    stages[1].objective = stages[1].var("y", lb=stages[1].random("d", CLAIMS))
    stages[stage].objective += 5
    return model.build().with_limits(sc.risk.CVaRLimit(tail=0.1, limit=1e4))


LONG = sc.Discrete(np.arange(5000.0), np.append(np.full(4999, 1 / 4999), 0))
STORMS = sc.MarkovChain([1, 2, 900], [[0.5, 0.5, 0], [0.5, 0.5 - 1e-9, 1e-9], [1, 0, 0]], initial=0)
CHANGES = {
    "a large bound": (lambda x: insurance(cap=x), 1e9, 1e9 + 1),
    "a huge bound": (lambda x: insurance(cap=x), 1e12, 1e12 + 1),
    "integrality": (lambda x: insurance(integer=x), False, True),
    "an outcome": (lambda x: insurance(sc.Discrete([1, x])), 1e9, 1e9 + 1),
    "all outcomes doubled": (lambda x: insurance(sc.Discrete([x, 3 * x])), 1.0, 2.0),
    "all means doubled": (lambda x: insurance(stats.norm([x, 3 * x])), 1.0, 2.0),
    "all spreads doubled": (lambda x: insurance(stats.norm(0, [x, 3 * x])), 1.0, 2.0),
    "a covariance doubled": (lambda x: insurance(sc.MultivariateNormal([0, 0], x * np.eye(2))), 1.0, 4.0),
    "a function doubled": (lambda x: insurance(function=lambda v: x * v), 1.0, 2.0),
    "a small outcome": (lambda x: insurance(sc.Discrete([x, 1e15])), 1e-6, 2e-6),
    "a tiny probability": (lambda x: insurance(sc.Discrete([1, 2], [1, x])), 1e-60, 2e-60),
    "a SciPy parameter": (lambda x: insurance(stats.norm(x, 5)), 1e9, 1e9 + 1),
    "a SciPy family": (lambda x: insurance(x(3)), stats.gamma, stats.poisson),
    "a newer law": (lambda x: insurance(stats.Normal(mu=x, sigma=5)), 1e9, 1e9 + 1),
    "a far truncation": (lambda x: insurance(stats.truncate(stats.Normal(), ub=x)), 5, 5.5),
    "a histogram": (lambda x: insurance(stats.rv_histogram(([1e6, 1], [0, 1, x]), density=False)), 2, 3),
    "a user's law": (lambda x: insurance(own_law(x)), 0.99999, 0.999999),
    "a correlation": (lambda x: insurance(sc.MultivariateNormal([0, 0], [[1, x], [x, 1]])), 0.5, 0.5 + 1e-8),
    "a lognormal": (lambda x: insurance(sc.MultivariateLognormal([0, 0], [[1, x], [x, 1]])), 0.5, -0.5),
    "a function at a listed value": (lambda x: insurance(function=above(x)), 100, 800),
    "a function, slightly": (lambda x: insurance(function=above(x)), 800, 800.00001),
    "a function at an impossible row": (lambda x: insurance(LONG, above(x), stages=4), 4998.5, 4998.6),
    "a function in a rare Markov state": (lambda x: insurance(STORMS, above(x), stages=40), 100, 800),
    "a function of many failures": (lambda x: insurance(stats.bernoulli(0.01), above(x), size=60), 58, 59),
    "a function in a far tail": (lambda x: insurance(stats.norm(), above(x)), 5, 5.1),
    "a function of a lagged value": (
        lambda x: insurance(sc.Autoregressive(0.9, CLAIMS, initial=0), above(x), stages=30),
        9000,
        9100,
    ),
    "a function with a domain": (lambda x: insurance(stats.norm(4), lambda v: -np.log(v + x)), 0, 0.1),
    "a sampler": (lambda x: insurance(sc.Sampler(lambda rng, n: rng.normal(size=n).clip(max=x))), 3.4, 3.5),
    "a sampler's rare event": (lambda x: insurance(sc.Sampler(lambda rng, n: x * (rng.random(n) < 1e-7))), 1, 2),
    "a sampler's rare choice": (
        lambda x: insurance(sc.Sampler(lambda rng, n: rng.choice([0, 1, x], n, p=[0.5, 0.5 - 1e-7, 1e-7]))),
        5,
        6,
    ),
    "a measure": (lambda x: insurance().with_risk(sc.risk.MeanCVaR(weight=0.5, tail=x)), 1e-7, 1e-8),
    "a user's measure": (lambda x: insurance().with_risk(Tail(x)), 1e-7, 1e-8),
    "a limit's rows": (lambda x: insurance().with_limits(sc.risk.Chance(x, probability=0.9)), "met", "cash"),
    "the stage of a limited cost": (with_fee, 0, 1),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_seen(name):
    build, before, after = CHANGES[name]
    own = fingerprint(build(before)._program)
    assert own.matches(fingerprint(build(before)._program))
    assert not own.matches(fingerprint(build(after)._program))
    if isinstance(before, float):
        assert own.matches(fingerprint(build(np.nextafter(before, 0))._program))


def test_the_cuts_of_another_function_are_not_used():
    earlier = sc.solve(insurance(function=above(100)), "nested")
    result = sc.solve(insurance(function=above(800)), "nested", start=earlier)
    assert (result.lower, result.upper) == pytest.approx((2, 2))


def test_nor_those_of_a_function_whose_variables_have_changed_since(tmp_path):
    def claim(values):
        return np.maximum(values - deductible, 0)

    deductible = 100
    earlier = sc.solve(insurance(function=claim), "nested")
    deductible = 800
    problem = insurance(function=claim)
    result = sc.solve(problem, "nested", start=earlier)
    assert (result.lower, result.upper) == pytest.approx((2, 2))
    with pytest.raises(sc.InputError, match="made for another problem"):
        sc.solve(problem, start=earlier.policy)
    earlier.policy.save(tmp_path / "policy")
    with pytest.raises(sc.FormatError, match="made for another problem"):
        sc.Policy.load(tmp_path / "policy", problem)


def test_a_sampler_with_randomness_of_its_own_still_matches_itself():
    own = np.random.default_rng(0)
    program = insurance(sc.Sampler(lambda rng, n: own.random(n)))._program
    assert fingerprint(program).matches(fingerprint(program))


def test_a_huge_law_is_not_listed():
    sizes = []

    def claim(values):
        sizes.append(values.size)
        return values**2

    fingerprint(insurance(CLAIMS, claim, size=200)._program)
    assert 1000 < sum(sizes) < 10_000
