"""How many cores there are, and each processor's share for its numerical libraries."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_OPENMP = "OMP_NUM_THREADS"  # which the others fall back on
_THREAD_COUNTS = (
    _OPENMP,
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_NUMEXPR_MOST = 64  # it refuses more

#: On a processor, the variables that its caller chose, and not the user.
given: dict[str, str] = {}


def allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def core_count(cores: set[int] | None = None, root: Path = Path("/")) -> int:
    """How many of *cores*, by default ours, a container's CPU quota lets us keep busy."""
    return min([len(cores or allowed_cores()), *_quotas(root)])


@functools.cache  # reading the cgroup files takes a tenth of a small run's time
def _quotas(root: Path) -> list[int]:
    return list(_read_quotas(root))


def _read_quotas(root: Path) -> Iterator[int]:
    """Yield the CPU quotas, in cores, of our cgroup and its ancestors."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        group = PurePosixPath(path.lstrip("/"))
        for mount in {controllers, "cpu"} if controllers else {""}:
            for level in (group, *group.parents):
                folder = root / "sys/fs/cgroup" / mount / level
                with suppress(OSError, ValueError):  # no such file, or "max"
                    text = " ".join((folder / name).read_text() for name in files)
                    quota, period = map(int, text.split())
                    if quota > 0 and period > 0:
                        yield math.ceil(quota / period)


def thread_limits(sharers: int, cores: set[int] | None = None) -> dict[str, str]:
    """The variables that give one of so many *sharers* its share, less any that the user set."""
    users = {name for name in _THREAD_COUNTS if os.environ.get(name) not in (None, given.get(name))}
    if _OPENMP in users:
        return {}
    ours = int(given[_OPENMP]) if given else core_count(cores)
    share = max(1, min(ours // sharers, len(allowed_cores())))
    limits = dict.fromkeys(_THREAD_COUNTS, share)
    limits["NUMEXPR_NUM_THREADS"] = min(share, _NUMEXPR_MOST)
    return {name: str(count) for name, count in limits.items() if name not in users}
