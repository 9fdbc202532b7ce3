import math

import pytest

import stochcore as sc

from support import shop

TRUE_GAP = shop.uniform_cost(35) - shop.uniform_cost(128 / 3)


@pytest.fixture
def flat(folder_of):
    """Minimize the mean of w * x for x in [-1, 1] and a standard normal w: every decision is optimal."""
    core = "NAME F\nROWS\n N C\n E R\nCOLUMNS\n X R 1\n Y C 1 R -1\nBOUNDS\n LO B X -1\n UP B X 1\n FR B Y\nENDATA\n"
    time = "TIME F\nPERIODS\n X C ONE\n Y R TWO\nENDATA\n"
    return sc.read(folder_of(core, time, shop.stoch("INDEP NORMAL\n X R 0 1")))


@pytest.mark.parametrize(
    "options",
    [{"procedure": name} for name in ("multiple", "single", "two", "jackknife")] + [{"sampler": "sobol"}],
    ids=str,
)
def test_limits_cover_a_known_gap(uniform, options):
    gaps = [sc.assess.gap(uniform, [35], samples=256, replications=5, groups=2, seed=k, **options) for k in range(12)]
    assert sum(gap.upper >= TRUE_GAP for gap in gaps) >= 10
    assert sum(gap.estimate for gap in gaps) / 12 == pytest.approx(TRUE_GAP, rel=0.35)


def test_quasi_random_points_tighten_the_limit(uniform):
    plain, sobol = (sc.assess.gap(uniform, [35], samples=256, sampler=sampler) for sampler in ("iid", "sobol"))
    assert sobol.upper - TRUE_GAP < (plain.upper - TRUE_GAP) / 10


def test_the_known_bias_and_its_removal_by_the_jackknife(flat):
    bias = math.sqrt(2 / (math.pi * 20))
    assert sc.assess.gap(flat, [0], samples=20, replications=200).estimate == pytest.approx(bias, rel=0.15)
    assert (
        sc.assess.gap(flat, [0], procedure="jackknife", order=0.5, groups=2, samples=20, replications=200).estimate
        < bias / 3
    )


def test_the_sequential_procedure_stops_when_it_knows(uniform):
    good = sc.assess.sequential_gap(uniform, [42.6], atol=0.02, sampler="iid", replications=8)
    assert good.upper <= 0.02
    assert good.samples > 100
    bad = sc.assess.sequential_gap(uniform, [35], atol=0.02, replications=8)
    assert bad.upper >= TRUE_GAP
    assert bad.samples < 12_800


@pytest.mark.all_cores
def test_threads_and_sense_do_not_matter(folder_of, uniform):
    core = shop.CORE.replace("ROWS", "OBJSENSE MAX\nROWS").replace("COST      1.0", "COST -1").replace("-3.0", "3")
    profit = sc.read(folder_of(core, shop.TIME, shop.UNIFORM))
    assert sc.assess.gap(profit, [35], replications=6, threads=1) == sc.assess.gap(
        uniform, [35], replications=6, threads=2
    )


@pytest.mark.parametrize("procedure", ["multiple", "two", "jackknife"])
def test_an_infeasible_decision_has_an_infinite_gap(folder_of, procedure):
    problem = sc.read(folder_of(shop.MUST_SELL, shop.TIME, shop.STOCH))
    assert sc.assess.gap(problem, [25], procedure=procedure, samples=40, replications=2).upper == math.inf


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1, 2], {}, "length 2"),
        ([200], {}, "row BUDGET"),
        ([1], {"procedure": "single", "sampler": "lhs"}, "independent draws"),
        ([1], {"procedure": "many"}, "unknown procedure"),
        ([1], {"procedure": "jackknife", "order": 0}, "order"),
    ],
)
def test_bad_arguments(uniform, x, options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.assess.gap(uniform, x, **options)
