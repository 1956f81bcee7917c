"""How much memory the search may use."""

import functools
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from .._problem.errors import InputError

_DEFAULT, _LEAST = 3 << 29, 1 << 20
_CONTAINER = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _memory_and_address_space() -> tuple[int, int]:
    if sys.platform == "win32":
        import ctypes

        # MEMORYSTATUSEX: its own size, then total and free memory, page file and address space.
        status = (ctypes.c_uint64 * 8)(64)
        if not ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            raise ctypes.WinError()
        return status[1], status[5]
    import resource

    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return memory, resource.getrlimit(resource.RLIMIT_AS)[0]


@functools.cache
def _available() -> int:
    """The least of the machine's memory, its container's, and half of our address space."""
    memory, address_space = _memory_and_address_space()
    limits = [memory, address_space // 2]
    for path in _CONTAINER:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def affordable_processors() -> int:
    """How many processors could each have the full default."""
    return _available() // 2 // _DEFAULT


def memory_each(limit: object, processors: int) -> int:
    """A processor's share of a limit such as "500M", "2GB" or a number of bytes."""
    if limit is None:
        return min(_DEFAULT, _available() // 2 // processors)
    match = re.fullmatch(r"(\d{1,20}(?:\.\d{1,20})?) ?(?:([KMGT])I?)?B?", str(limit).upper())
    size = float(match[1]) * 1024 ** " KMGT".index(match[2] or " ") if match else 0
    if size < _LEAST:
        raise InputError(
            f"the memory limit must be a size of 1M or more, such as 500M or 2G, not {limit!r}"
        )
    return min(int(size), _available() * 3 // 4) // processors
