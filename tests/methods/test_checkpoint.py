import functools
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import stochcore as sc

from support import jobs

FIXTURES = Path(__file__).parents[1] / "fixtures"
posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX signals and limits")


def news():
    return sc.examples.newsvendor(demand=stats.uniform(0, 90))


def hydro():
    return sc.examples.hydro_thermal(stages=8, outcomes=3)


@functools.cache
def extensive(problem):
    return functools.cache(lambda: sc.solve(problem(), "extensive").objective)


# The problem, its optimum, the tolerance, and an iteration in mid-run.
RUNS = {
    "lshaped": (jobs.sample, extensive(jobs.sample), 1e-6, 5),
    "saa": (jobs.sample, extensive(jobs.sample), 2e-3, 1),
    "sd": (news, lambda: 60.0, 1e-2, 300),
    "sddp": (hydro, extensive(hydro), 1e-5, 8),
    "nested": (hydro, extensive(hydro), 1e-6, 3),
}


def stopped(name, path):
    problem, _, tol, middle = RUNS[name]
    return sc.solve(
        problem(), name, tol=tol, confidence=0.999, checkpoint=path, callback=lambda step: step.iteration == middle
    )


def resumed(name, path):
    problem, optimum, tol, _ = RUNS[name]
    result, value = sc.solve(problem(), name, tol=tol, confidence=0.999, checkpoint=path), optimum()
    assert result.status == "optimal"
    assert result.lower - 1e-7 * value <= value <= result.upper + 1e-7 * value
    return result


@pytest.mark.parametrize("name", RUNS)
def test_a_run_goes_on_from_where_it_stopped(tmp_path, name):
    first = stopped(name, tmp_path / "run")
    assert first.status == "interrupted"
    second = resumed(name, tmp_path / "run")
    assert second.history[0].lower >= first.lower - 1e-7 * abs(first.lower)
    whole, again = resumed(name, None), resumed(name, tmp_path / "run")
    assert (
        again.counters["resolved"] + again.counters["bunched"] < whole.counters["resolved"] + whole.counters["bunched"]
    )
    assert os.listdir(tmp_path) == ["run"]


@pytest.mark.parametrize("name", RUNS)
def test_keeping_a_checkpoint_does_not_change_the_result(tmp_path, name):
    kept, plain = resumed(name, tmp_path / "run"), resumed(name, None)
    assert (kept.lower, kept.upper) == (plain.lower, plain.upper)


@pytest.mark.parametrize("name", ["lshaped", "saa", "sd", "sddp"])
def test_version_1_still_opens(tmp_path, name):
    problem = sc.read(FIXTURES / "stall.smps")
    shutil.copy(FIXTURES / f"checkpoint-v1-{name}.npz", tmp_path / "run")
    result = sc.solve(problem, name, checkpoint=tmp_path / "run")
    assert result.lower - 1e-6 <= sc.solve(problem, "extensive").objective <= result.upper + 1e-6
    assert result.status == "optimal"
    assert result.history[0].lower == pytest.approx(result.lower)
    assert result.iterations < 8


@pytest.mark.parametrize(
    ("problem", "method", "options", "cause"),
    [
        (lambda: jobs.network().sample(300, seed=2), "lshaped", {"confidence": 0.999}, "of another problem"),
        (jobs.sample, "saa", {"confidence": 0.999}, "the method 'lshaped', not 'saa'"),
        (jobs.sample, sc.methods.LShaped(idle=3), {"confidence": 0.999}, "the idle None, not 3"),
        (jobs.sample, "lshaped", {"confidence": 0.999, "seed": 5}, "the seed 0, not 5"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path, problem, method, options, cause):
    stopped("lshaped", path := tmp_path / "run")
    before = path.read_bytes()
    with pytest.raises(sc.FormatError, match=cause):
        sc.solve(problem(), method, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_another_file_is_refused_and_kept(tmp_path):
    (path := tmp_path / "notes").write_text("mine")
    with pytest.raises(sc.FormatError, match="not a whole stochcore-checkpoint"):
        sc.solve(sc.examples.farmer(), checkpoint=path)
    assert path.read_text() == "mine"


def test_what_cannot_be_done_is_said_before_solving(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(sc.FormatError, match="cannot be written"):
        sc.solve(sc.examples.farmer(), checkpoint=tmp_path / "file" / "run", callback=pytest.fail)
    with pytest.raises(sc.NotApplicableError, match=r"ph keeps no checkpoint\. Methods that do: lshaped"):
        sc.solve(sc.examples.farmer(), "ph", checkpoint=tmp_path / "run")


@posix
def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path):
    import resource

    stopped("lshaped", path := tmp_path / "run")
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.warns(sc.StochcoreWarning, match="cannot be written"):
            resumed("lshaped", path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (before, ["run"])


def _endless(name, path, always_writes):
    """A process that is in its run, with a checkpoint on disk."""
    script = f"""
import sys
sys.path[:0] = {[str(Path(__file__).parents[1]), str(Path(__file__).parent)]!r}
from test_checkpoint import RUNS, sc, time
from stochcore.methods._checkpoint import Checkpoint
def go_on(step):
    if step.iteration == 1:
        print(flush=True)
    time.sleep(0 if {always_writes} else 60)
if {always_writes}:
    Checkpoint.write_if_due = lambda self: [self._write() for _ in range(10)]
sc.solve(RUNS[{name!r}][0](), {name!r}, tol=1e-9, confidence=0.999, checkpoint={str(path)!r}, callback=go_on)
time.sleep(60)
"""
    process = subprocess.Popen([sys.executable, "-P", "-c", script], stdout=subprocess.PIPE)
    assert process.stdout.readline() == b"\n"
    return process


@posix
@pytest.mark.parametrize("trial", range(20))
def test_after_a_kill_at_any_moment_the_run_resumes_to_the_right_answer(tmp_path, trial):
    name = ["lshaped", "saa", "sd", "sddp"][trial % 4]
    with _endless(name, tmp_path / "run", always_writes=True) as process:
        time.sleep(np.random.default_rng(trial).uniform(0, 0.3))
        process.kill()
    assert (tmp_path / "run").exists()
    resumed(name, tmp_path / "run")
    assert os.listdir(tmp_path) == ["run"]


@posix
def test_sigterm_writes_the_checkpoint_and_then_ends_the_process(tmp_path):
    with _endless("lshaped", tmp_path / "run", always_writes=False) as process:
        (tmp_path / "run").unlink()
        process.terminate()
    assert process.returncode == -signal.SIGTERM
    assert (tmp_path / "run").exists()
    resumed("lshaped", tmp_path / "run")
