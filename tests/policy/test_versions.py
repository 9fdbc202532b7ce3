"""Policies and checkpoints of every format version open, also where normal laws had other factors."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import stochcore as sc
from stochcore._files.arrays import load_arrays, save_arrays
from stochcore._policy.version1 import version1_hash
from stochcore._problem.problem import in_former_statement

from support.normals import covariances, laws, supply, weather

FIXTURES = Path(__file__).parents[1] / "fixtures"
SDDP = sc.methods.SDDP(samples=4, replications=1)
VALUES = {1: 105.70927596, 2: 105.42585324}  # what the first stage expected in the runs that wrote the files


def expected_by(policy):
    first = policy.decide(0)
    return first.objective + first.future


@pytest.mark.parametrize("version", VALUES)
def test_a_policy_opens_trains_on_and_is_saved_again(version, tmp_path):
    policy = sc.Policy.load(FIXTURES / f"policy-v{version}-normal.npz", weather())
    assert expected_by(policy) == pytest.approx(VALUES[version])
    trained = sc.solve(weather(), SDDP, start=policy, iterations=2).policy
    assert expected_by(trained) >= VALUES[version] - 1e-6
    trained.save(tmp_path / "policy")
    assert load_arrays(tmp_path / "policy", "stochcore-policy", 2)[0]["version"] == 2
    assert expected_by(sc.Policy.load(tmp_path / "policy", weather())) == pytest.approx(expected_by(trained))


@pytest.mark.parametrize("version", VALUES)
def test_a_checkpoint_resumes_again_and_again(version, tmp_path):
    shutil.copy(FIXTURES / f"checkpoint-v{version}-normal.npz", path := tmp_path / "run")
    for _ in range(2):
        assert expected_by(sc.solve(weather(), SDDP, checkpoint=path, iterations=1).policy) >= VALUES[version] - 1e-6
    with pytest.raises(sc.FormatError, match="of another problem"):
        sc.solve(weather().with_risk(sc.risk.MeanCVaR(weight=0.5, tail=0.5)), SDDP, checkpoint=path)


def test_a_later_version_is_refused(tmp_path):
    header, arrays = load_arrays(FIXTURES / "policy-v2-normal.npz", "stochcore-policy", 2)
    save_arrays(tmp_path / "policy", header | {"version": 3}, arrays)
    with pytest.raises(sc.FormatError, match="cannot read version 3"):
        sc.Policy.load(tmp_path / "policy", weather())


def solved_in_version_1(problem, method, path):
    """No fixture can hold eigenvectors for a repeated eigenvalue, since they depend on the processor."""
    former = in_former_statement(problem)
    result = sc.solve(former, method, checkpoint=path)
    header, arrays = load_arrays(path, "stochcore-checkpoint", 2)
    save_arrays(path, header | {"version": 1, "problem": version1_hash(former._program)}, arrays)
    return result


@pytest.mark.parametrize("name", list(laws(np.eye(2))))
def test_a_run_on_an_earlier_releases_sample_goes_on_with_a_warning(name, tmp_path):
    problem = supply(laws(covariances(4)["equal"])[name], 4).sample(30, seed=2).with_values(price=4)
    before = solved_in_version_1(problem, "lshaped", tmp_path / "run")
    with pytest.warns(sc.StochcoreWarning, match="the sample that an earlier release drew"):
        assert sc.solve(problem, "lshaped", checkpoint=tmp_path / "run").objective == pytest.approx(before.objective)
    with pytest.raises(sc.FormatError, match="of another problem"):
        sc.solve(problem.with_values(price=5), "lshaped", checkpoint=tmp_path / "run")


def test_a_tree_has_the_same_outcomes_in_both_statements(tmp_path):
    law = laws(covariances(4)["equal"])["normal"]
    problem = supply(law, 4, 3).sample(2).with_tree(sc.scenarios.sample_tree(law, [3, 3]))
    solved_in_version_1(problem, "nested", tmp_path / "run")
    resumed = sc.solve(problem, "nested", checkpoint=tmp_path / "run")
    assert resumed.objective == pytest.approx(sc.solve(problem, "extensive").objective)
