"""Running a command on Dask or MPI."""

import asyncio
import logging
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from stochcore import _checks
from stochcore._cluster import spread
from stochcore._errors import InputError

_PATIENCE = 5  # seconds to wait for a scheduler; longer suits a busy one, but delays the error for a wrong address


def on_cluster(command: Callable[[Namespace], int], arguments: Namespace) -> int:
    """Run a command with the executor that its options ask for.

    Under MPI only rank 0 runs the command, so the other ranks need no files and print nothing.
    """

    def run(executor: Any) -> int:
        return spread(
            executor, arguments.threads, lambda cluster: command(Namespace(**vars(arguments), executor=cluster))
        )

    if "dask" not in arguments:
        return command(arguments)
    if arguments.dask is not None:
        with _client(arguments.dask) as client:
            return run(client)
    if not arguments.mpi:
        return run(None)
    world = _world()
    try:
        status = run(world)
    except BaseException:
        if not world.rank:
            raise
    return 0 if world.rank else status


def _client(address: str) -> Any:
    distributed = _checks.optional("distributed", "dask")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)

    async def greet() -> None:
        """Connect once beforehand, because a client would wait for ever on a port that is open but silent."""
        secured = distributed.Security().get_connection_args("client")
        await (await distributed.comm.connect(address, **secured)).close()

    try:
        asyncio.run(asyncio.wait_for(greet(), _PATIENCE))
        return distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, TimeoutError):
        raise InputError(f"no Dask scheduler answers at {address} within {_PATIENCE} seconds") from None
    except ValueError as error:
        raise InputError(f"{address!r} is no address of a Dask scheduler: {error}") from None


def _world() -> Any:
    try:
        return _checks.optional("mpi4py.MPI", "mpi").COMM_WORLD
    except RuntimeError:
        raise InputError("mpi4py finds no MPI library; use the system's own, or pip install mpich") from None
