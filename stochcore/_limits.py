"""Limits on size. Most follow from the memory that this process may use."""

import contextlib
import os
import sys
from pathlib import Path

from stochcore._errors import InputError

# Larger limits would admit larger inputs, but let a damaged file take more time and memory before it is refused.
MOST_STAGES = 10_000
MOST_NESTING = 100  # of the brackets in a JSON file
MOST_NODES = 10**6  # of a policy graph, each counted once for every stage that it can be in

_ASSUMED_MEMORY = 16 * 2**30  # bytes, where the system does not say how many there are
_READING_GROWTH = 25  # the memory that reading a file takes at most, as a multiple of its size
_UNCHECKED_NUMBERS = 2**20  # so few always fit, and asking the system for its limits would slow small calls down
_BYTES_PER_NUMBER = 24  # the number itself, and two working copies
_NUMBERS_PER_TERM = 5  # a term of a model has three keys, a value and an owner


def memory_limit() -> int:
    """The bytes that may be used: the least of the machine's memory, a container's limit, and the process's own."""
    limits = []
    if sys.platform != "win32":
        import resource

        limits += [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=_ASSUMED_MEMORY)


def largest_text() -> int:
    """The size in bytes of the largest text file that can be read."""
    return memory_limit() // _READING_GROWTH


def excess(numbers: float, what: str) -> str | None:
    """Why so many numbers do not fit in memory, or None if they do. `what` names them."""
    if numbers < _UNCHECKED_NUMBERS or _BYTES_PER_NUMBER * numbers <= memory_limit():
        return None
    return f"{what} would not fit in the {memory_limit() / 1e9:.1f} GB of memory that there are"


def require_room(numbers: float, what: str) -> None:
    """Raise `InputError` unless so many numbers fit in memory."""
    if cause := excess(numbers, what):
        raise InputError(cause)


def excess_of_stages(stages: int) -> str | None:
    """Why a problem cannot have so many stages, or None if it can."""
    return f"a problem can have at most {MOST_STAGES:,} stages" if stages > MOST_STAGES else None


def require_terms(terms: float, what: str) -> None:
    """Raise `InputError` unless so many terms of a model fit in memory."""
    require_room(_NUMBERS_PER_TERM * terms, what)
