"""Where the test workers fill the cores, each keeps to one. Handing work to a thread on a busy core is slow."""

import contextlib
import os
import threading

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def keep_to_cores(everywhere):
    """It binds every Python thread, and so also the threads and processes that they start."""
    if not CORES or int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "0")) < len(CORES):
        return
    own = CORES[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % len(CORES)]
    for thread in threading.enumerate():
        with contextlib.suppress(ProcessLookupError):  # it has just ended
            os.sched_setaffinity(thread.native_id or 0, CORES if everywhere else [own])
