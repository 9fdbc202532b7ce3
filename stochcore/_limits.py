"""Limits on size. Most follow from the memory that this process may use."""

import contextlib
import os
import sys
from pathlib import Path

from stochcore._errors import InputError

MOST_STAGES = 10_000
MOST_NESTING = 100  # of JSON
MOST_NODES = 10**6  # of a policy graph, each counted once for every stage that it can be in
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


def largest_text() -> int:
    """In bytes. Reading a file takes up to 25 times its size."""
    return memory_limit() // 25


def excess(numbers: float, what: str) -> str | None:
    """Why so many numbers do not fit, with room for two working copies; or None."""
    if numbers < 2**20 or 24 * numbers <= memory_limit():
        return None
    return f"{what} would not fit in the {memory_limit() / 1e9:.1f} GB of memory that there are"


def require_room(numbers: float, what: str) -> None:
    if cause := excess(numbers, what):
        raise InputError(cause)


def excess_of_stages(stages: int) -> str | None:
    return f"a problem can have at most {MOST_STAGES:,} stages" if stages > MOST_STAGES else None


def require_terms(terms: float, what: str) -> None:
    """A term of a model takes five numbers."""
    require_room(5 * terms, what)
