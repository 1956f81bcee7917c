"""Paths, and running things as a user would. Processors import this, so it imports no pytest."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

WINDOWS = sys.platform == "win32"
if WINDOWS:
    import windows

ROOT = Path(__file__).parents[2]
SUPPORT = Path(__file__).parent
#: Public benchmark files and sample inputs, if they are beside the checkout.
SHARED = ROOT.parent / "shared"

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}")
#: For `os.kill`, to end a process with no warning. On Windows the number becomes its exit status.
KILL = 9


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


@contextlib.contextmanager
def new_path():
    """Windows cannot open a NamedTemporaryFile again, or remove a file that is still mapped."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        yield os.path.join(folder, "file")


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
