"""The ways of getting a message to a host: a thread, any pool, and Dask."""

from __future__ import annotations

import asyncio
import contextlib
import time
import uuid
from abc import ABC, abstractmethod
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any

from stochcore._cluster.host import Actor, Host, end, serve_in_pool
from stochcore._errors import InputError
from stochcore._threads import in_background, thread_count

Futures = set[Future[bytes]]
_PATIENCE = 5.0  # seconds for a scheduler to answer: more suit a slow one, and fewer notice a dead one sooner


class Workers(ABC):
    threads: list[int]  # for each worker

    @abstractmethod
    def submit(self, worker: int, data: bytes) -> Future[bytes]: ...

    def wait(self, pending: dict[Future[bytes], int]) -> tuple[Futures, Futures]:
        """For a moment at most. Returns the futures that have a reply, and those that never will."""
        done = wait(pending, 0.1, FIRST_COMPLETED).done
        lost = {future for future in done if future.cancelled() or self._is_loss(future.exception())}
        return done - lost, lost

    def _is_loss(self, error: BaseException | None) -> bool:
        return isinstance(error, BrokenExecutor)

    @abstractmethod
    def close(self) -> None: ...


class Local(Workers):
    def __init__(self) -> None:
        self._host, self._closed = Host(), False

    def submit(self, worker: int, data: bytes) -> Future[bytes]:
        return in_background(lambda: self._host.serve(data, lambda: self._closed))

    def close(self) -> None:
        self._closed = True


class PoolWorkers(Workers):
    def __init__(self, executor: Executor, threads: int | None) -> None:
        self._executor, self._run, self._latest = executor, uuid.uuid4().hex, dict[int, Future[bytes]]()
        count = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None) or thread_count(None)
        self.threads = [threads or 1] * count

    def submit(self, worker: int, data: bytes) -> Future[bytes]:
        try:
            future = self._executor.submit(serve_in_pool, self._run, data)
        except BrokenExecutor as error:
            (future := Future()).set_exception(error)
        except RuntimeError as error:
            raise InputError(f"the executor takes no work: {error}") from None
        self._latest[worker] = future
        return future

    def close(self) -> None:
        end(self._run)
        for future in self._latest.values():
            future.cancel()
            with contextlib.suppress(RuntimeError):
                self._executor.submit(end, self._run)


class DaskWorkers(Workers):
    """An actor on each worker that is there at the start."""

    def __init__(self, client: Any, threads: int | None) -> None:
        self._client, self._run = client, uuid.uuid4().hex
        if client.asynchronous:
            raise InputError("executor must be a Dask Client that is not asynchronous")
        patience = time.monotonic() + 2 * _PATIENCE
        while (present := self._present()) == {} and time.monotonic() < patience:
            time.sleep(0.1)
        if not present:
            raise InputError(f"the Dask scheduler {'does not answer' if present is None else 'has no workers'}")
        self._addresses, self.threads = list(present), [threads or own for own in present.values()]
        self._starts = [client.submit(Actor, self._run, actor=True, workers=[at], pure=False) for at in present]
        self._actors: dict[int, Any] = {}  # each lives for as long as its start is held
        self._latest: dict[int, Future[bytes]] = {}
        self._checked = time.monotonic()

    def _present(self) -> dict[str, int] | None:
        try:
            return dict(sorted(self._client.nthreads(callback_timeout=_PATIENCE).items()))
        except (OSError, AttributeError, RuntimeError):
            return None

    def submit(self, worker: int, data: bytes) -> Future[bytes]:
        async def call() -> bytes:
            if worker not in self._actors:
                with self._client.as_current():  # or else the actor would go through the default client
                    self._actors[worker] = await self._client.gather(self._starts[worker], asynchronous=True)
            return await self._actors[worker].serve(data)

        self._latest[worker] = asyncio.run_coroutine_threadsafe(call(), self._client.loop.asyncio_loop)
        return self._latest[worker]

    def wait(self, pending: dict[Future[bytes], int]) -> tuple[Futures, Futures]:
        done, lost = super().wait(pending)
        if not done and time.monotonic() > self._checked + 1:
            present, self._checked = self._present() or {}, time.monotonic()
            lost |= {f for f, worker in pending.items() if worker >= 0 and self._addresses[worker] not in present}
        return done, lost

    def _is_loss(self, error: BaseException | None) -> bool:
        return isinstance(error, OSError | RuntimeError) or type(error).__name__.endswith(
            ("KilledWorker", "CancelledError")
        )

    def close(self) -> None:
        if any([future.cancel() for future in self._latest.values()]):  # noqa: C419
            with contextlib.suppress(Exception):
                telling = self._client.run(end, self._run, on_error="ignore", asynchronous=True)
                asyncio.run_coroutine_threadsafe(telling, self._client.loop.asyncio_loop).result(0.5)
        self._starts, self._actors = [], {}
