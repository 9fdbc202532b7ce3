"""Stated models as SMPS and as MPS."""

import json

import highspy
import numpy as np
import pytest
from scipy import stats

import stochcore as sc
from stochcore._cli import run

from support.cases import random_case


def by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 1e-9)
    highs.readModel(str(path))
    highs.run()
    return highs.getObjectiveValue()


@pytest.mark.parametrize("seed", range(6))
def test_highs_reads_the_extensive_form(seed, problem_of, tmp_path):
    case = random_case(seed, stages=2 + seed % 2, random=("rhs", "bounds", "costs", "technology", "constant"))
    case.maximize, case.integer[0] = seed > 2, seed % 3 == 0
    sc.write(problem_of(case), tmp_path / "whole.mps")
    assert by_highs(tmp_path / "whole.mps") == pytest.approx(case.optimum())


def test_highs_reads_the_bounds_of_integer_columns_as_we_do(tmp_path):
    lower, upper = [0, 0, 0, 2, -3, -np.inf, -np.inf, -np.inf], [np.inf, 1, 0, np.inf, -1, np.inf, 4, -2]
    model = sc.Model()
    for stage in (model.stage(), model.stage()):
        stage.subject_to(stage.var("x", 8, lb=lower, ub=upper, integer=True).sum() <= 9)
    sc.write(model.build(), tmp_path / "whole.mps")
    sc.write(model.build(), tmp_path / "parts")
    (tmp_path / "core.mps").write_text((tmp_path / "parts.cor").read_text())
    core = sc.read(tmp_path / "parts.smps")._program.core  # a warning would fail the test
    assert (core.column_lower.tolist(), core.column_upper.tolist()) == (lower * 2, upper * 2)
    for name in ("whole.mps", "core.mps"):
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(tmp_path / name))
        assert (highs.getLp().col_lower_, highs.getLp().col_upper_) == (lower * 2, upper * 2)


def test_the_command(tmp_path, capsys):
    assert run(["convert", "example:farmer", str(tmp_path / "farm.mps")]) == 0
    assert by_highs(tmp_path / "farm.mps") == pytest.approx(-108_390)
    assert run(["convert", "example:newsvendor", str(tmp_path / "news.mps")]) == 2
    assert "--samples N" in capsys.readouterr().err
    assert run(["convert", "example:newsvendor", str(tmp_path / "news"), "--samples", "9", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["scenarios"] == 9
    assert sc.solve(sc.read(tmp_path / "news")).objective == sc.solve(sc.examples.newsvendor().sample(9)).objective
    assert not (tmp_path / "news.mps").exists()


def stocking(law):
    model = sc.Model()
    first, second = model.stage(), model.stage()
    demand = second.random("demand", law)
    second.random("unused", stats.weibull_min(2))
    second.objective = second.simple_recourse("gap", first.var("x", demand.shape), demand, shortage=3, surplus=1)
    return model.build()


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(loc=[3, 4], scale=2),
        stats.uniform(1, 2),
        stats.expon(scale=2),
        stats.gamma(a=3, scale=0.5),
        stats.lognorm(0.3, scale=2),
        stats.beta(2, 5),
        sc.MultivariateNormal([2, 3], [[1, 0.5], [0.5, 2]]),
        sc.FactorModel([1, 2], [[1], [2]], stats.uniform(), noise=stats.norm(0, 0.3)),
        sc.Independent(stats.norm(2), sc.Discrete([1, 4])),
    ],
)
def test_continuous_laws_read_back(law, tmp_path):
    problem = stocking(law)
    sc.write(problem, tmp_path)
    x = np.full(len(problem.first_stage_names), 2.0)
    ours, theirs = (sc.evaluate(each, x, samples=32_000, sampler="lhs").mean for each in (problem, sc.read(tmp_path)))
    assert ours == pytest.approx(theirs, rel=0.01)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (stats.weibull_min(2), "scipy.stats.weibull_min"),
        (stats.poisson(2), "scipy.stats.poisson"),
        (stats.gamma(2, loc=1), "this loc or scale"),
        (sc.MultivariateLognormal([0], [[1]]), "lognormal"),
        (sc.Sampler(lambda rng, count: rng.random(count)), "a user's sampler"),
    ],
)
def test_what_smps_cannot_hold_is_refused_by_name(law, cause, tmp_path):
    with pytest.raises(sc.NotApplicableError, match=f"'demand'.*{cause}.*sample"):
        sc.write(stocking(law), tmp_path / "p")
    assert not list(tmp_path.iterdir())


def test_an_entry_that_depends_on_two_stages_is_written_as_a_tree(tmp_path):
    model = sc.Model()
    x, second, third = model.stage().var("x"), model.stage(), model.stage()
    early, late = (stage.random("shock", sc.Discrete([1, 2, 4])) for stage in (second, third))
    third.objective = third.simple_recourse("gap", x + second.var("y", ub=1), early + late, shortage=3, surplus=1)
    sc.write(model.build(), tmp_path)
    assert sc.solve(sc.read(tmp_path)).objective == pytest.approx(sc.solve(model.build()).objective)
