"""How large a table this process can hold."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from coblock import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def allowed_bytes() -> int:
    """The least of the machine's memory, its container's, and half the process's own limit."""
    limits = [sys.maxsize]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        # Libraries map much of a capped address space, and Arrow aborts if its parser runs out.
        limits += [
            resource.getrlimit(k)[0] // 2 for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limit for limit in limits if limit > 0)


@contextlib.contextmanager
def within_memory(source: str) -> Iterator[None]:
    """Running out of memory while reading `source` is a refusal of it."""
    try:
        yield
    except MemoryError:
        raise InputError(
            f"{source} is too large for the memory that there is. Split it into several files."
        ) from None
