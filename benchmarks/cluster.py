"""Clusters."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import stochcore as sc
from benchmarks.common import medians, print_row, problem_and_decision
from stochcore._cluster import Cluster

LATENCY, BANDWIDTH = 1e-3, 1e9  # seconds for each message, and bytes a second, at the caller


@contextlib.contextmanager
def _client(workers: int) -> Iterator[Any]:
    import distributed

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(
            n_workers=workers, threads_per_worker=1, silence_logs=logging.ERROR, **local
        ) as cluster,
        cluster.get_client() as client,
    ):
        yield client


def workers() -> None:
    """Dask workers of one thread each, on loopback. Times include sending the problem, but not starting them."""
    (ssn, _), (storm, x) = map(problem_and_decision, ("ssn", "storm"))
    tasks = {
        "`saa` on ssn, to a gap of 5%": partial(sc.solve, ssn, "saa", tol=0.05, threads=1),
        "`evaluate` on 200,000 scenarios of storm": partial(sc.evaluate, storm, x, samples=200_000, threads=1),
    }
    print_row("task", "one thread", "one worker", "two workers", "two over one", header=True)
    with _client(1) as one, _client(2) as two:
        for name, task in tasks.items():
            times = medians(*(partial(task, executor=client) for client in (None, one, two)), rounds=3)
            print_row(name, *(f"{seconds:.1f} s" for seconds in times), f"{times[1] / times[2]:.2f}x")


def traffic() -> None:
    """The bytes of one `lshaped` iteration on ssn, both ways, with 2 workers, 8 lanes and 64 cut groups."""
    print_row("scenarios", "once, for the problem", "each iteration", header=True)
    ssn, method = problem_and_decision("ssn")[0], sc.methods.LShaped(lanes=8, groups=64)
    with _client(2) as client:
        for count in (512, 4096, 16_384):
            short, long = (sc.solve(ssn.sample(count), method, iterations=k, executor=client).counters for k in (1, 5))
            each = sum(long[way] - short[way] for way in ("bytes_sent", "bytes_received")) / 4
            print_row(f"{count:,}", f"{short['bytes_sent']:,}", f"{each:,.0f}")


def _shares(task: Callable[..., Any], client: Any) -> tuple[float, list[tuple[float, int, int]]]:
    """The caller's own seconds; and for each round of messages, its seconds on one worker, its lanes and its bytes."""
    rounds, plain = [], Cluster.map

    def watched(cluster: Cluster, task: Any, inputs: Any, *arguments: Any, **options: Any) -> Any:
        started, before = time.perf_counter(), dict(cluster.counters)
        found = plain(cluster, task, inputs, *arguments, **options)
        sizes = (cluster.counters[way] - before[way] for way in ("bytes_sent", "bytes_received"))
        rounds.append((time.perf_counter() - started, len(inputs), *sizes))
        return found

    with mock.patch.object(Cluster, "map", watched):
        seconds = task(executor=client).seconds
    return seconds - sum(each[0] for each in rounds), rounds


def estimate() -> None:
    """An estimate, not a measurement: no large cluster was run.

    Each task is timed on one worker, round by round. A round's work is then shared evenly among as many workers as it
    has lanes. Each worker costs the caller 1 ms and its bytes at 1 GB/s, and the caller's own time stays. The last two
    columns have the task as it was timed, and then with 100 times the work in each lane.
    """
    (ssn, _), (storm, x) = map(problem_and_decision, ("ssn", "storm"))
    many = sc.methods.SAA(replications=64, lanes=64)
    tasks = {
        "`evaluate`, 1,024,000 of storm": partial(sc.evaluate, storm, x, samples=1_024_000, lanes=1024),
        "`lshaped`, 16,384 of ssn": partial(sc.solve, ssn.sample(16_384), sc.methods.LShaped(lanes=1024), tol=1e-4),
        "`saa` on ssn, 64 replications": partial(sc.solve, ssn, many, tol=0.05),
    }
    print_row("task", "one worker", "serial share", "rounds", "64 workers", "1,024 workers", header=True)
    with _client(1) as client:
        for name, task in tasks.items():
            own, rounds = _shares(task, client)
            seconds, lanes, sent, received = np.array(rounds).T
            cells = []
            for used in (np.minimum(lanes, count) for count in (64, 1024)):
                messages = (used * (LATENCY + sent / BANDWIDTH) + received / BANDWIDTH).sum()
                gains = ((own + k * seconds.sum()) / (own + messages + k * (seconds / used).sum()) for k in (1, 100))
                cells.append(", ".join(f"{gain:.0f}x" for gain in gains))
            whole = own + seconds.sum()
            print_row(name, f"{whole:.0f} s", f"{100 * own / whole:.1f}%", len(rounds), *cells)


RUNS = {run.__name__: run for run in (workers, traffic, estimate)}
