"""How much memory this process may use."""

import contextlib
import os
import sys
from pathlib import Path

_UNKNOWN = 16 * 2**30


def memory_limit() -> int:
    """In bytes: the least of the machine's memory, a container's limit, and the process's own."""
    limits = []
    if sys.platform != "win32":
        import resource

        limits += [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=_UNKNOWN)
