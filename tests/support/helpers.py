"""Paths, and running things as a user would."""

import functools
import os
import shutil
import signal
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import settings

WINDOWS = sys.platform == "win32"
if WINDOWS:
    import windows

ROOT = Path(__file__).parents[2]
SUPPORT = Path(__file__).parent
#: Public benchmark files and sample inputs, if they are beside the checkout.
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not (SHARED / "instances").is_dir(), reason="no benchmark files")

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}")
needs_mpi = pytest.mark.skipif(
    not (MPIEXEC and find_spec("mpi4py")) and not os.environ.get("CSPLINK_REQUIRE_MPI"),
    reason="MPI is not installed",
)
needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
sees_processes = pytest.mark.skipif(
    sys.platform not in ("linux", "win32"), reason="cannot list a process's children"
)
#: For `os.kill`, to end a process with no warning. On Windows the number becomes its exit status.
KILL = 9


def not_on_windows(reason):
    return pytest.mark.skipif(WINDOWS, reason=reason)


needs_warm_process = not_on_windows("processors start cold: there is no warm process")


def quick():
    """False under the long profile, which adds the slowest cases of each kind."""
    return settings.default.derandomize


def examples(factor):
    """So many times the profile's number of examples."""
    return settings(max_examples=max(int(settings.default.max_examples * factor), 1))


def conclusive(factor):
    """`examples`, for a test that rejects the cases it cannot decide: so many must be decided.

    Hypothesis alone gives up quietly, and passes, when it has rejected too many.
    """

    def decorate(test):
        wanted, check = examples(factor), test.hypothesis.inner_test
        decided = 0

        @functools.wraps(check)
        def counted(*args, **kwargs):
            nonlocal decided
            check(*args, **kwargs)
            decided += 1

        test.hypothesis.inner_test = counted
        test = wanted(test)

        def enough():
            test()
            assert decided >= wanted.max_examples, f"only {decided} cases were decided"

        return enough

    return decorate


def command(*args, ranks=None):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, *map(str, args)]


def python(*args, ranks=None, **options):
    return subprocess.run(
        command(*args, ranks=ranks), capture_output=True, text=True, timeout=100, **options
    )


def start(*args, ranks=None):
    """In a process group of its own, as a terminal's job is. On Windows, on its own console."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    own = {"creationflags": subprocess.CREATE_NO_WINDOW} if WINDOWS else {"start_new_session": True}
    return subprocess.Popen(command(*args, ranks=ranks), text=True, **own, **pipes)


def press_ctrl_c(process):
    """As at a terminal: a process from `start` hears it, and so do those that it started."""
    if WINDOWS:
        windows.press_ctrl_c(process.pid)
    else:
        os.killpg(process.pid, signal.SIGINT)


def leaves(error):
    if isinstance(error, BaseExceptionGroup):
        return [leaf for part in error.exceptions for leaf in leaves(part)]
    return [error]


def _stat(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None


def alive(pid):
    if WINDOWS:
        return windows.alive(pid)
    if sys.platform != "linux":
        state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
        return state.strip()[:1] not in (b"", b"Z")
    return (stat := _stat(pid)) is not None and stat[0] != "Z"


def children(pid):
    if WINDOWS:
        return windows.children(pid)
    pids = (int(name) for name in os.listdir("/proc") if name.isdigit())
    return [child for child in pids if (stat := _stat(child)) and int(stat[1]) == pid]


def cpu_seconds(pid):
    if WINDOWS:
        return windows.cpu_seconds(pid)
    stat = _stat(pid)
    return (int(stat[11]) + int(stat[12])) / os.sysconf("SC_CLK_TCK") if stat else 0


def eventually(condition, seconds=30):
    """For what other OS processes do, where there is no virtual time to use."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"not within {seconds} s"
        time.sleep(0.01)
    return found


def block_until(path):
    deadline = time.monotonic() + 20
    while not path.exists():
        assert time.monotonic() < deadline, "the other processor was held up"
        time.sleep(0.005)
