"""The caller's side.

A child reads its settings and its sockets from its standard input, and does nothing until then,
by which time it is in its job. It alone holds a *status* socket, which closes when it dies, and on
which a byte asks it to interrupt itself.

Links are TCP connections on the loopback interface. Windows resets those of a process that ends,
and a reset discards what the other side has yet to read. So the caller keeps a handle of each of
a child's sockets, and ends their streams in good order once the child is dead.
"""

import _winapi
import marshal
import msvcrt
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress

import trio

from ....._diagnosis.watchdog import Watchdog
from .. import interpreter
from . import child, jobs

assert sys.platform == "win32"

LAGS = True
SHORTAGES = ()  # no limit on sockets is the user's to raise
explain = os.strerror
_KILLED = 0x10000  # the status of a child that we kill, as in multiprocessing
_CRASHED = 0xC0000000  # and the least of those that the system gives
_RECORD = 1024  # bytes that are enough for a shared socket, or for the settings
_PROGRAM = (
    "import marshal, sys; sys.path[:] = marshal.load(sys.stdin.buffer);"
    f" from {child.__name__} import {child.main.__name__} as main; main()"
)


def _new_name() -> str:
    return f"csplink-{os.urandom(16).hex()}"


def pair() -> tuple[socket.socket, socket.socket]:
    """Make a socket pair and verify its peers, which older Pythons' `socketpair` does not."""
    near, far = socket.socketpair()
    with ExitStack() as unless_joined:
        for end, other in (near, far), (far, near):
            unless_joined.enter_context(end)
            end.setblocking(True)  # whatever the default timeout is
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if end.getpeername() != other.getsockname():
                raise ConnectionError("another program connected to a link as it was being made")
        unless_joined.pop_all()
    return near, far


class Server:
    """There is no warm process, so this only knows how to run Python."""

    def __init__(self) -> None:
        self.environment = interpreter.environment()

    def spawn(self, setup: int, streams: list[int]) -> subprocess.Popen[bytes]:
        # A virtual environment's python.exe runs the real one as its child, whose pid we need.
        python = getattr(sys, "_base_executable", sys.executable)
        venv = {} if python == sys.executable else {"__PYVENV_LAUNCHER__": sys.executable}
        return subprocess.Popen(
            [python, *interpreter.options(), "-c", _PROGRAM],
            stdin=setup,
            stdout=1 if 1 in streams else subprocess.DEVNULL,
            stderr=2 if 2 in streams else subprocess.DEVNULL,
            env=self.environment | venv,
            # A new process group ignores Ctrl-C, so its imports cannot be interrupted.
            creationflags=subprocess.CREATE_NEW_PROCESS_GROUP,
        )

    def is_up(self) -> bool:
        return True

    def release(self) -> None:
        pass


acquire = Server


class Child:
    """A processor's OS process. *link* is its end of the socket to the caller.

    `start` and `give` never have to wait, since the pipe has room for all that they write.
    """

    def __init__(self, server: Server, link: socket.socket) -> None:
        self._server = server
        self._cleanup = ExitStack()
        self._sockets = [self._cleanup.enter_context(link)]
        self._process: subprocess.Popen[bytes] | None = None
        self._owed = -1  # calls of `give`
        self.kill_requested = self.ended = False
        self.pid: int | None = None
        self.status: int | None = None

    def start(
        self, number: int, peers: list[int], slots: int | str, span: tuple[int, int], aside: bool
    ) -> Iterator[None]:
        """Run it. Then `give` it a socket for each of *peers*, in that order."""
        self._job = jobs.JobObject(job := _new_name())
        self._cleanup.callback(self._job.close)
        path, streams = [str(entry) for entry in sys.path], interpreter.streams()
        room = len(marshal.dumps(path)) + _RECORD * (4 + len(peers))
        theirs, ours = (msvcrt.open_osfhandle(end, 0) for end in _winapi.CreatePipe(None, room))
        self._setup = self._cleanup.enter_context(open(ours, "wb", 0))  # noqa: SIM115
        self._status, status = map(self._cleanup.enter_context, pair())
        with open(theirs, "rb", 0), status:
            process = self._server.spawn(theirs, list(streams))
            try:
                self._job.add(process._handle)  # type: ignore[attr-defined]
            except OSError:
                if process.poll() is None:
                    process.kill()
                    raise
            self._process, self.pid = process, process.pid
            deaf = signal.getsignal(signal.SIGINT) == signal.SIG_IGN
            self._tell(path)
            self._tell((number, peers, streams, slots, span, aside, job, deaf))
            self._share(status)
        self._share(self._sockets[0])
        self._owed = len(peers)
        yield from ()

    def give(self, sock: socket.socket) -> Iterator[None]:
        self._sockets.append(self._cleanup.enter_context(sock.dup()))
        self._share(sock)
        self._owed -= 1
        yield from ()

    def _share(self, sock: socket.socket) -> None:
        assert self._process is not None
        try:
            self._tell(sock.share(self._process.pid))
        except OSError:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(1)
                return  # it has died, as `exit_reason` will say
            raise

    def _tell(self, value: object) -> None:
        with suppress(OSError):  # it has died
            self._setup.write(marshal.dumps(value))  # type: ignore[arg-type]

    @property
    def equipped(self) -> bool:
        """Whether it has been given all that it needs to run."""
        return not self._owed

    def fileno(self) -> int:
        """Readable when it is dying."""
        return self._status.fileno()

    def look(self) -> bool:
        """Return whether the child has ended. If so, close its job and end its streams."""
        if not self.ended and self._process is not None and self._process.poll() is not None:
            self.status, self.ended = self._process.returncode, True
            self._job.close()
            for sock in self._sockets:
                with suppress(OSError):
                    sock.shutdown(socket.SHUT_WR)
        return self.ended

    async def wait(self) -> None:
        if not self.look():
            assert self._process is not None
            await trio.lowlevel.wait_readable(self._status)
            await trio.lowlevel.WaitForSingleObject(int(self._process._handle))  # type: ignore[attr-defined]
            self.look()

    async def absorb(self) -> None:
        """Once it is dead, discard what is sent to it, so that no sender waits for room."""
        async with trio.open_nursery() as nursery:
            for sock in self._sockets:
                nursery.start_soon(_discard, sock, name="<link>")

    def exit_reason(self) -> str:
        """How it ended."""
        assert self.status is not None
        status = f"0x{self.status:08X}" if self.status >= _CRASHED else self.status
        return f"(pid {self.pid}) exited with status {status} before it had finished"

    def interrupt(self) -> None:
        with suppress(OSError):
            self._status.send(b"!")

    def kill(self) -> None:
        if self.look():
            return
        self.kill_requested = True
        if self._process is None:
            self.ended = True
        else:
            self._job.kill(_KILLED)

    def kill_directly(self) -> None:
        """Do nothing: on Windows, `kill` is already direct."""

    @property
    def killed(self) -> bool:
        """Whether its end was our doing."""
        return self.kill_requested and self.status in (None, _KILLED)

    def close(self) -> None:
        self._cleanup.close()
        self._process = None  # which closes its handle now, and not when garbage is collected


async def _discard(sock: socket.socket) -> None:
    sock.setblocking(False)
    with Watchdog.of_loop().own_io(), suppress(OSError):
        while True:
            await trio.lowlevel.wait_readable(sock)
            with suppress(BlockingIOError):
                if not sock.recv(1 << 20):
                    return
