"""Placing lanes of work on threads, or on other processes. A `WorkerPool` does both.

Whatever owns lanes is a `Resident`: it has a copy on each worker, built once from a recipe. A task is a pickled call in
which residents and problem data stand as keys. A lane always goes to the same worker, and so meets its own bases again.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, TypeVar

from stochcore import _checks
from stochcore._cluster.coordinator import Cluster, gained
from stochcore._cluster.host import Resident
from stochcore._cluster.worker_pool import Job, WorkerPool
from stochcore._cluster.workers import DaskWorkers, PoolWorkers, Workers
from stochcore._errors import InputError

__all__ = ["Cluster", "Job", "Resident", "WorkerPool", "gained", "spread"]

T = TypeVar("T")


def spread(executor: Any, threads: int | None, work: Callable[[Cluster | None], T]) -> T:
    """Call `work` with the executor's cluster. Under MPI that is on rank 0, and every rank gets what it returns."""
    if executor is None or isinstance(executor, Cluster):
        return work(executor)
    threads = None if threads is None else _checks.whole("threads", threads)

    def on(workers: Workers) -> T:
        try:
            return work(Cluster(workers))
        finally:
            workers.close()

    packages = {kind.__module__.split(".")[0] for kind in type(executor).__mro__}
    if isinstance(executor, Executor):
        return on(PoolWorkers(executor, threads))
    if "distributed" in packages and hasattr(executor, "submit"):
        return on(DaskWorkers(executor, threads))
    if "mpi4py" in packages and hasattr(executor, "Dup"):
        from stochcore._cluster.mpi import on_all_ranks

        return on_all_ranks(executor, threads, on)
    kinds = "a Dask Client, an MPI communicator or a concurrent.futures.Executor"
    raise InputError(f"executor must be {kinds}, not {type(executor).__name__}")
