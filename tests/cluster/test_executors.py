"""Real clusters of processes, on loopback."""

import functools
import json
import logging
import multiprocessing
import os
import shutil
import signal
import socket
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest

import stochcore as sc
from stochcore._cli import run

from support import jobs

pytestmark = pytest.mark.all_cores
posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX signals or MPICH")


@functools.cache
def on_threads(name):
    return jobs.JOBS[name](None)[0]


def same_as_on_threads(name, found):
    answer, counters = found
    assert answer == on_threads(name)
    assert counters is None or counters["bytes_received"] > 0


def local_cluster(workers):
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    return distributed.LocalCluster(n_workers=workers, threads_per_worker=1, silence_logs=logging.CRITICAL, **options)


@pytest.fixture(scope="module")
def client():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with local_cluster(3) as cluster, cluster.get_client() as client:
            yield client


@pytest.mark.xdist_group("dask")
class TestDask:
    @pytest.mark.parametrize("name", jobs.JOBS)
    def test_the_result_is_that_of_threads(self, client, name):
        same_as_on_threads(name, jobs.JOBS[name](client))

    def test_bytes_in_an_iteration_do_not_grow_with_the_scenarios(self, client):
        def traffic(scenarios, iterations):
            problem, method = jobs.network().sample(scenarios), sc.methods.LShaped(lanes=3, groups=6)
            counters = sc.solve(problem, method, iterations=iterations, executor=client).counters
            return counters["bytes_sent"] + counters["bytes_received"]

        few, many = (traffic(scenarios, 6) - traffic(scenarios, 2) for scenarios in (300, 6000))
        assert 0 < many <= 1.02 * few

    def test_the_command_line(self, client):
        words = ["solve", "example:newsvendor", "--json", "--dask", client.scheduler.address]
        done = subprocess.run([sys.executable, "-Pm", "stochcore", *words], capture_output=True, check=True, timeout=99)
        spread, alone = json.loads(done.stdout), sc.solve(sc.examples.newsvendor())
        assert (spread["lower"], spread["upper"], done.stderr) == (alone.lower, alone.upper, b"")
        assert spread["counters"]["bytes_sent"] > 0

    def test_a_limit_stops_the_workers_and_leaves_them_usable(self, client):
        assert sc.solve(jobs.network(), "saa", tol=1e-7, time_limit=0.5, executor=client).status == "time_limit"
        same_as_on_threads("lshaped", jobs.JOBS["lshaped"](client))

    @posix
    @pytest.mark.parametrize("name", ["lshaped", "sddp", "saa"])
    def test_a_killed_worker_leaves_valid_bounds(self, client, name):
        problem = sc.examples.hydro_thermal(stages=8, outcomes=3) if name == "sddp" else jobs.sample()
        optimum = sc.solve(problem, "nested" if name == "sddp" else "extensive").objective
        method = {"lshaped": sc.methods.LShaped(lanes=3), "sddp": sc.methods.SDDP(paths=3)}.get(name, name)
        client.wait_for_workers(3)
        victim, tol = min(client.run(os.getpid).items())[1], 2e-3 if name == "saa" else 1e-5

        def kill(step):
            if step.iteration == (1 if name == "saa" else 3):
                os.kill(victim, signal.SIGKILL)

        with pytest.warns(sc.StochcoreWarning, match="a worker was lost"):
            result = sc.solve(problem, method, tol=tol, confidence=0.999, executor=client, callback=kill)
        assert (result.status, result.counters["workers_lost"]) == ("optimal", 1)
        assert result.lower - 1e-6 * optimum <= optimum <= result.upper + 1e-6 * optimum
        assert result.gap <= tol


def mpiexec(ranks, *words):
    beside = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    local = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo", "UCX_TLS": "self,sm"}
    command = [shutil.which("mpiexec", path=beside), "-launcher", "fork", "-localhost", "127.0.0.1", "-n", str(ranks)]
    command += [sys.executable, "-P", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, env=os.environ | local)


@posix
def test_every_mpi_rank_gets_the_result_of_threads(tmp_path):
    done = mpiexec(2, jobs.__file__, tmp_path)
    assert done.returncode == 0, done.stderr
    for rank in range(2):
        answers = json.loads((tmp_path / f"rank{rank}.json").read_text())
        for name in jobs.JOBS:
            same_as_on_threads(name, answers[name])


@posix
def test_the_command_line_under_mpi_speaks_once():
    done = mpiexec(3, "-m", "stochcore", "solve", "example:newsvendor", "--mpi", "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["upper"] == sc.solve(sc.examples.newsvendor()).upper
    failed = mpiexec(2, "-m", "stochcore", "solve", "missing", "--mpi")
    assert (failed.returncode, failed.stderr.count("no such file")) == (2, 1)


@pytest.fixture(scope="module", params=["threads", "processes"])
def pool(request):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(3) if request.param == "threads" else ProcessPoolExecutor(2, spawn) as executor:
        yield executor


@pytest.mark.xdist_group("pools")
@pytest.mark.parametrize("name", ["evaluate", "lshaped", "saa", "sd", "nested", "dual-decomposition"])
def test_any_executor_gives_bounds_that_agree(pool, name):
    (answer, counters), expected = jobs.JOBS[name](pool), on_threads(name)
    assert counters["bytes_received"] > 0
    if name == "evaluate":
        assert answer == pytest.approx(expected)
    else:
        assert answer[0] == "optimal"
        assert max(answer[3], expected[3]) <= min(answer[4], expected[4]) + 1e-7 * abs(expected[4])


def test_what_is_no_executor_is_refused():
    with pytest.raises(sc.InputError, match="executor must be a Dask Client"):
        sc.solve(sc.examples.farmer(), executor=4)


@pytest.mark.filterwarnings("ignore")
def test_a_scheduler_that_does_not_answer_is_an_error(capsys, monkeypatch):
    monkeypatch.setattr("stochcore._cli.cluster._PATIENCE", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        assert run(["solve", "example:farmer", "--dask", f"127.0.0.1:{mute.getsockname()[1]}"]) == 2
    assert "no Dask scheduler answers" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("module", "flags", "extra"),
    [
        ("distributed", ["--dask", "127.0.0.1:1"], "dask"),
        ("mpi4py.MPI", ["--mpi"], "mpi"),
        ("matplotlib", ["--report", "a"], "plot"),
    ],
)
def test_a_missing_extra_names_the_command(capsys, monkeypatch, module, flags, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert run(["solve", "example:farmer", *flags]) == 1
    out, err = capsys.readouterr()
    assert (out, f"pip install 'stochcore[{extra}]'" in err) == ("", True)
