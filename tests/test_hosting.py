"""Inside a long-lived program with threads: solves neither disturb each other nor keep memory."""

import gc
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import pytest

import stochcore as sc
from stochcore import _threads

from support import jobs
from support.data import SLOW

pytestmark = pytest.mark.all_cores


def test_solves_side_by_side_give_what_each_gives_alone():
    work = [job for name, job in jobs.JOBS.items() if SLOW or name not in ("saa", "gap", "nested")]
    alone, interval = [job(None)[0] for job in work], sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(8) as pool:
            assert list(pool.map(lambda job: job(None)[0], work * (10 if SLOW else 1))) == alone * (10 if SLOW else 1)
    finally:
        sys.setswitchinterval(interval)


def test_threads_may_share_a_problem_a_policy_and_an_oracle():
    problem, policy = jobs.sample(), sc.solve(jobs.hydro(), "sddp", iterations=10).policy
    x, oracle = sc.solve(problem).x, sc.Recourse(problem)

    def work(k):
        solved = sc.solve(problem, "lshaped", iterations=3).objective
        return solved, policy.simulate(200, seed=k).mean, policy.decide(0).objective, oracle(x * (1 + k / 8))[0]

    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(work, range(8)))
    for k, (*exact, value) in enumerate(together):
        *expected, its_value = work(k)
        assert (exact, value) == (expected, pytest.approx(its_value, rel=1e-9))


@pytest.mark.parametrize("method", ["extensive", "sddp", "saa", "ph", "dual-decomposition"])
def test_a_time_limit_stops_a_hard_integer_stage_for_good(method):
    """The second stage is a market split problem (Cornuejols and Dawande 1999), which would take hours."""
    weights, model = np.random.default_rng(0).integers(100, size=(6, 50)), sc.Model()
    x, stage = model.stage().var("x", ub=1, integer=True), model.stage()
    chosen, short, over = stage.var("chosen", 50, ub=1, integer=True), stage.var("short", 6), stage.var("over", 6)
    stage.subject_to(
        weights @ chosen + short - over == weights.sum(axis=1) // 2 + x + stage.random("d", sc.Discrete([0, 1]))
    )
    stage.objective = (short + over).sum()
    assert sc.solve(model.build(), method, time_limit=0.7).status == "time_limit"
    assert not wait(_threads._left_behind, 60).not_done


def in_use():
    """Python's objects, threads, open files, and resident megabytes."""
    gc.collect()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return len(gc.get_objects()), threading.active_count(), len(os.listdir("/proc/self/fd")), pages * 4096 / 1e6


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_solves_leave_nothing_behind():
    farmer, hydro = sc.examples.farmer(), sc.examples.hydro_thermal(stages=3, reservoirs=1, outcomes=3)
    pairs = [(farmer, method) for method in ("extensive", "lshaped", "sss", "ph")]
    pairs += [(farmer, sc.methods.SAA(samples=10, replications=2)), (jobs.sites(), "integer-lshaped")]
    pairs += [(hydro, method) for method in ("nested", "sddp", "dual-aggregation")]

    def solve(rounds):
        for seed in range(rounds):
            dear = [(farmer, sc.methods.SD(replications=1))] if seed % 10 == 0 else []
            for problem, method in pairs + dear:
                sc.solve(problem, method, iterations=1 + seed % 2, seed=seed)
        return in_use()

    before, after = solve(50 if SLOW else 2), solve(1100 if SLOW else 6)
    print("before", before, "after", after)
    allowed = (300, 8, 0, 20)
    assert all(late - early <= most for early, late, most in zip(before, after, allowed, strict=True))
