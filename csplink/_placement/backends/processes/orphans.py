"""The programs that a processor started, which end if it is killed.

A process group of its own would cut them off from the terminal and from Ctrl-C. So on Linux the
warm process adopts every orphan, and reaps it when it exits. It knows whose it is by a *mark*:
the value of a resource limit that Linux does not use, which passes through every fork and exec.
Elsewhere, those that still descend from a processor are looked up just before it is killed.
"""

import ctypes
import os
import resource
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress

_PR_SET_CHILD_SUBREAPER = 36
_RLIMIT_LOCKS = 10  # not enforced since Linux 2.4.25
_LIST_PROCESSES = "/bin/ps", "-A", "-o", "pid=", "-o", "ppid="
LIBC = ctypes.CDLL(None)
ADOPTS = sys.platform == "linux"


def adopt() -> None:
    if ADOPTS:
        LIBC.prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def mark_descendants(mark: int) -> None:
    """Mark this processor and its descendants. Failing that, adopt its orphans itself."""
    if ADOPTS:
        with suppress(OSError, ValueError):
            resource.setrlimit(_RLIMIT_LOCKS, (mark, resource.RLIM_INFINITY))
        if mark_of(os.getpid()) != mark:
            adopt()


def mark_of(pid: int) -> int | None:
    with suppress(OSError, ValueError), open(f"/proc/{pid}/limits", "rb") as file:
        for line in file:
            if line.startswith(b"Max file locks"):
                return int(line.split()[3])
    return None


def kill(pid: int) -> None:
    """Kill a child of ours. Its programs go with it, or are left for `kill_all`."""
    for member in [pid] if ADOPTS else _frozen_descendants(pid):
        with suppress(OSError):
            os.kill(member, signal.SIGKILL)


def _frozen_descendants(pid: int) -> set[int]:
    """It and its descendants. Each is stopped when it is found, so that it starts no more."""
    tree: set[int] = set()
    found = {pid}
    with suppress(OSError, subprocess.SubprocessError):
        while found:
            tree |= found
            for member in found:
                with suppress(OSError):
                    os.kill(member, signal.SIGSTOP)
            table = subprocess.check_output(_LIST_PROCESSES, timeout=5)
            pairs = (map(int, line.split()) for line in table.splitlines())
            found = {child for child, parent in pairs if parent in tree} - tree
    return tree


def children() -> set[int]:
    found: set[int] = set()
    if ADOPTS:
        with suppress(OSError):
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)  # raises if it has none
            found = {pid for pid in _candidates() if _parent_of(pid) == os.getpid()}
    return found


def _candidates() -> list[int]:
    try:
        found: list[int] = []
        for thread in os.listdir("/proc/self/task"):
            with open(f"/proc/self/task/{thread}/children", "rb") as file:
                found += map(int, file.read().split())
    except OSError:  # not every kernel has that file
        return [int(name) for name in os.listdir("/proc") if name.isdigit()]
    return found


def _parent_of(pid: int) -> int | None:
    try:
        with open(f"/proc/{pid}/stat", "rb") as file:
            return int(file.read().rpartition(b")")[2].split()[1])
    except (OSError, IndexError):
        return None


def kill_all(doomed: Callable[[], set[int]]) -> None:
    """Kill our children that are *doomed*, and then theirs, which have become ours."""
    immune: set[int] = set()
    while victims := doomed() - immune:
        for pid in victims:
            try:
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)
            except OSError:  # it is another user's
                immune.add(pid)
