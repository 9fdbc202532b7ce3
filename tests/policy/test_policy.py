import json
import math
import os
import pickle
import signal
import zipfile

import numpy as np
import pytest
from scipy import stats

import stochcore as sc
from stochcore._cli import run
from stochcore.methods import SDDP

from support.data import ROOT
from support.plans import Plan

CVAR = sc.risk.MeanCVaR(weight=0.5, tail=0.2)
KINDS = [
    ("noise", "lag"),
    ("markov", "noise", "old-rhs"),
    ("ar", "ar-bounds", "ranges"),
    ("ar-costs", "technology", "markov"),
]


@pytest.mark.parametrize("uses", KINDS)
def test_deciding_stage_by_stage_over_the_tree_is_worth_the_optimum(uses):
    plan = Plan(0, uses, sense="max")
    result = sc.solve(plan.problem(), tol=1e-9)
    names = [
        name
        for name, used in zip(("regime", "noise", "ar"), ("markov" in uses, "noise" in uses, plan.has_ar), strict=True)
        if used
    ]

    def value(t, past, step):
        total = step.objective
        for now, chance in plan.children(past) if t + 1 < plan.stages else ():
            seen = {name: x for name, x in zip(("regime", "noise", "ar"), now, strict=True) if name in names}
            total += chance * value(t + 1, [*past, now], result.policy.decide(t + 1, dict(step.state), seen))
        return total

    first = result.policy.decide("stage1")
    assert value(0, [(0.0, 0.0, 0.0)] * 2, first) == pytest.approx(plan.optimum())
    assert first.objective + first.future == pytest.approx(result.objective)
    np.testing.assert_allclose(first.variables["make"], result.first_stage["make"])


@pytest.mark.parametrize("uses", KINDS)
@pytest.mark.all_cores
def test_simulated_paths_have_the_right_mean_and_replay_as_history(uses):
    result = sc.solve(Plan(0, uses).problem())
    drawn = result.policy.simulate(3000, confidence=0.999, threads=1)
    assert drawn.lower <= result.objective <= drawn.upper
    assert drawn.variables["stock"].shape == drawn.duals["balance"].shape == (3000, 4, 2)
    replayed = result.policy.simulate(paths=drawn.random, record=["stock"], threads=2)
    np.testing.assert_allclose(replayed.stage_objectives, drawn.stage_objectives, atol=1e-9)
    assert (list(replayed.variables), replayed.duals) == (["stock"], {})


def test_a_dual_is_the_slope_of_the_stage_and_its_future():
    policy = sc.solve(sc.examples.hydro_thermal(stages=4, outcomes=5)).policy
    state, inflow = {"volume": [5.0, 3, 2]}, np.array([9.0, 7, 8])
    here, there = (
        policy.decide("month2", state, {"inflow": seen}) for seen in (inflow, inflow + np.array([1e-4, 0, 0]))
    )
    slope = (there.objective + there.future - here.objective - here.future) / 1e-4
    assert here.duals["water"][0] == pytest.approx(slope, rel=1e-4)
    assert slope < 0
    assert policy.simulate(3).variables.to_pandas("volume").shape == (12, 3)


def test_a_problem_from_files_names_its_observations_after_their_entries(tmp_path):
    sc.write(sc.examples.shipping_twice(points=2), tmp_path)
    policy = sc.solve(sc.read(tmp_path)).policy
    second = policy.decide(1, {"shipped": 70, "stored": 30}, {"outlet": 76})
    assert second.variables["bought@stage2" if "bought@stage2" in second.variables else "bought"] == pytest.approx(6)


def stocking(law, most=None):
    model, stock = sc.Model(), 0
    for t in range(3):
        stage = model.stage()
        left, bought = stage.var("left"), stage.var("bought", ub=most)
        stage.subject_to(left == stock + bought - (stage.random("demand", law) if t else 0), name="balance")
        stage.objective, stock = (1 + t) * bought + 0.3 * left, left
    return model.build()


def test_out_of_sample_paths_and_the_paired_test():
    low, high = stocking(sc.Discrete([1, 3])), stocking(stats.uniform(4, 4))
    timid, bold = sc.solve(low).policy, sc.solve(high.sample(20, sampler="lhs")).policy
    found = sc.assess.compare(timid, bold, paths=high, samples=2000)
    means = [policy.simulate(2000, paths=high) for policy in (timid, bold)]
    assert 0 < found.lower < found.estimate == pytest.approx(means[0].mean - means[1].mean)
    assert 4 <= means[0].random["demand"].min() < means[0].random["demand"].max() <= 8
    assert sc.assess.compare(timid, bold).upper < 0
    assert sc.assess.compare(timid, timid) == sc.assess.Difference(estimate=0, lower=0, upper=0, confidence=0.95)


def test_a_stage_with_no_solution_is_named_or_counted():
    policy = sc.solve(stocking(sc.Discrete([1, 3]), most=4)).policy
    history = {"demand": [[1, 1], [1, 40]]}
    with pytest.raises(sc.StageError, match=r"path 1, stage 'stage3'.*demand = 40.*left = .*conflict are balance"):
        policy.simulate(paths=history)
    with pytest.raises(sc.StageError, match="demand = 40"):
        policy.decide(2, {"left": 0}, {"demand": 40})
    found = policy.simulate(paths=history, infeasible="count")
    assert (found.failures, found.mean, np.isnan(found.stage_objectives).sum()) == (1, math.inf, 1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda policy: policy.decide(3), "numbered from 0"),
        (lambda policy: policy.decide(1, {}, {"demand": 1}), "no value for the part of the state 'left'"),
        (lambda policy: policy.decide(1, {"left": 1}, {"demmand": 1}), "did you mean 'demand'"),
        (lambda policy: policy.decide(1, {"left": 1}, {"demand": np.nan}), "NaN"),
        (lambda policy: policy.simulate(paths={"demand": [[1, 2, 3]]}), "each of its 2 stages"),
        (lambda policy: policy.simulate(record=["lef"]), "did you mean 'left'"),
        (lambda policy: policy.simulate(paths=sc.examples.farmer()), "same random values"),
        (lambda policy: sc.solve(stocking(sc.Discrete([1, 4])), start=policy), "another problem"),
        (lambda policy: sc.assess.compare(policy, None), "two policies"),
    ],
)
def test_bad_calls(call, cause):
    with pytest.raises(sc.InputError, match=cause):
        call(sc.solve(stocking(sc.Discrete([1, 3]))).policy)


PROBLEMS = {
    "cuts": lambda: sc.examples.hydro_thermal(stages=8, persistence=0.4),
    "inner": lambda: sc.examples.hydro_thermal(stages=8, reservoirs=2).with_risk(CVAR),
    "sampled": lambda: stocking(stats.gamma(3)),
}


@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_saved_policy_decides_alike_and_trains_on(kind, tmp_path):
    result = sc.solve(PROBLEMS[kind](), "sddp", iterations=12, tol=1e-9)
    result.policy.save(tmp_path / "policy")
    loaded = sc.Policy.load(tmp_path / "policy", PROBLEMS[kind]())
    expected = result.policy.simulate(50).objectives
    for policy in (loaded, pickle.loads(pickle.dumps(result)).policy):
        np.testing.assert_array_equal(policy.simulate(50).objectives, expected)
    resumed = sc.solve(loaded.problem, start=loaded, iterations=1, tol=1e-9)
    assert resumed.lower >= result.lower or kind == "sampled"
    assert sum(len(cuts) for cuts, _ in resumed.policy._contents.learned) >= sum(
        len(cuts) for cuts, _ in loaded._contents.learned
    )
    assert os.listdir(tmp_path) == ["policy"]


def test_an_earlier_results_cuts_are_not_used_for_other_values():
    problem = sc.examples.hydro_thermal(stages=3)
    wet = problem.with_values(stored=problem.parameters["stored"] * 2)
    assert sc.solve(wet, start=sc.solve(problem)).objective == pytest.approx(
        sc.solve(wet, "extensive").objective, abs=1e-3
    )


@pytest.mark.parametrize("kind", ["cuts", "inner"])
def test_version_1_files_open(kind):
    problem = stocking(sc.Discrete([1, 3])).with_risk(CVAR if kind == "inner" else None)
    first = sc.Policy.load(ROOT / "tests" / "fixtures" / f"policy-v1-{kind}.npz", problem).decide(0)
    optimum = sc.solve(problem, "extensive").objective
    assert optimum - 1e-9 <= first.objective + first.future <= optimum * (1.02 if kind == "inner" else 1 + 1e-9)


def test_other_problems_and_damaged_files_are_refused(tmp_path):
    problem, path = stocking(sc.Discrete([1, 3])), tmp_path / "policy"
    sc.solve(problem).policy.save(path)
    for other in (
        stocking(sc.Discrete([1, 3.001])),
        stocking(sc.Discrete([1, 3], [0.4, 0.6])),
        problem.with_risk(CVAR),
        stocking(sc.Discrete([1, 3]), 9),
    ):
        with pytest.raises(sc.FormatError, match="another problem"):
            sc.Policy.load(path, other)
    whole, expected, refused = path.read_bytes(), sc.Policy.load(path, problem).simulate(9).objectives, 0
    for place in range(0, len(whole), 13):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 0x14]) + whole[place + 1 :]):
            path.write_bytes(damaged)
            try:  # a changed date in the archive does no harm
                np.testing.assert_array_equal(sc.Policy.load(path, problem).simulate(9).objectives, expected)
            except sc.FormatError:
                refused += 1
    assert refused > 1.5 * len(whole) / 13
    with zipfile.ZipFile(path, "w") as archive, archive.open("header.npy", "w") as member:
        np.save(member, np.array([{}], dtype=object))
    with pytest.raises(sc.FormatError, match="damaged"):
        sc.Policy.load(path, problem)


def test_ctrl_c_and_a_time_limit_keep_the_policy():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell turns it off for a job in the background
    problem = sc.examples.hydro_thermal(stages=24, reservoirs=8)
    stopped = sc.solve(
        problem, SDDP(), tol=1e-9, callback=lambda step: step.iteration == 3 and signal.raise_signal(signal.SIGINT)
    )
    assert (stopped.status, stopped.upper) == ("interrupted", math.inf)
    timed = sc.solve(problem, start=stopped, tol=1e-9, time_limit=2)
    assert timed.status == "time_limit"
    assert -math.inf < stopped.lower <= timed.lower < timed.policy.simulate(200).upper


def test_the_commands(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line):
        status = run([*line.split(), "--json"])
        captured = capsys.readouterr()
        return status, json.loads(captured.out) if captured.out else captured.err

    problem = "example:shipping-twice --cvar 0.5 0.2"
    _, solved = command(f"solve {problem} --policy p")
    assert solved["objective"] > 153
    assert command(f"solve {problem} --start p")[1]["objective"] == pytest.approx(solved["objective"])
    (tmp_path / "history.json").write_text('{"demand": [[70, 70], [90, 95]]}')
    status, found = command(f"simulate {problem} --policy p --paths history.json --record bought --output out.json")
    assert (status, found["samples"], np.shape(found["variables"]["bought"])) == (0, 2, (2, 2))
    assert json.loads((tmp_path / "out.json").read_text()) == found
    assert "another problem" in command("simulate example:shipping-twice --policy p")[1]
    assert "has no policy" in command("solve example:farmer --method lshaped --policy q")[1]
