"""Lanes on MPI ranks. Every rank makes the same call: rank 0 leads and also works, and the others serve it."""

from __future__ import annotations

import contextlib
import pickle
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from mpi4py import MPI

from stochcore._cluster.host import Host
from stochcore._cluster.workers import Futures, Local, Workers
from stochcore._errors import SolverError

T = TypeVar("T")


def _until(ready: Callable[[], bool], seconds: float = float("inf")) -> None:
    """MPI's own waits spin, which would take a core from a rank that works."""
    started = time.monotonic()
    while not ready() and (waited := time.monotonic() - started) < seconds:
        time.sleep(min(waited / 20, 0.002))


class _Ranks(Workers):
    def __init__(self, comm: Any, threads: int | None) -> None:
        self._comm, self._local, self.threads = comm, Local(), [threads or 1] * comm.size
        self._owed: list[tuple[int, Future[bytes]]] = []  # in the order of asking

    def submit(self, worker: int, data: bytes) -> Future[bytes]:
        if worker == 0:
            return self._local.submit(0, data)
        self._comm.send(data, worker)
        self._owed.append((worker, Future()))
        return self._owed[-1][1]

    def _collect(self) -> None:
        while self._owed and self._comm.iprobe(status=(status := MPI.Status())):
            place = [rank for rank, _ in self._owed].index(status.source)
            reply = self._comm.recv(source=status.source)
            self._owed.pop(place)[1].set_result(reply)

    def wait(self, pending: dict[Future[bytes], int]) -> tuple[Futures, Futures]:
        def some_is_done() -> bool:
            self._collect()
            return any(future.done() for future in pending)

        if own := [future for future, worker in pending.items() if worker == 0]:
            wait(own, 0.1)
        _until(some_is_done, 0 if own else 0.1)
        return {future for future in pending if future.done()}, set()

    def close(self) -> None:
        self._local.close()
        for rank in range(1, self._comm.size):
            self._comm.send(None, rank)
        while self._owed:
            self._collect()
            time.sleep(0.001)


def on_all_ranks(world: Any, threads: int | None, lead: Callable[[Workers], T]) -> T:
    comm = world.Dup()
    try:
        if comm.rank:
            _serve(comm)
            outcome = pickle.loads(comm.bcast(None))
        else:
            try:
                outcome = lead(_Ranks(comm, threads))
            except BaseException as error:
                outcome = error
            comm.bcast(_for_others(outcome))
    finally:
        comm.Free()
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome


def _for_others(outcome: Any) -> bytes:
    try:
        with contextlib.suppress(ImportError):
            import cloudpickle

            return cloudpickle.dumps(outcome)
        return pickle.dumps(outcome)
    except Exception as error:
        return pickle.dumps(SolverError(f"rank 0 cannot pass on its result: {error}"))


def _serve(comm: Any) -> None:
    """Ctrl-C is for rank 0 to act on."""
    host = Host()
    while True:
        with contextlib.suppress(KeyboardInterrupt):
            _until(lambda: comm.iprobe(0))
            if (data := comm.recv(source=0)) is None:
                return
            try:
                reply = host.serve(data, lambda: comm.iprobe(0))
            except KeyboardInterrupt as error:
                reply = pickle.dumps(error)
            comm.send(reply, 0)
