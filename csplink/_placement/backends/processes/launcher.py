"""The caller's side of the `forkserver`."""

import atexit
import errno
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

import trio

from ...inherited.streams import redirected_descriptors
from ..signals import GROUP_SIGNALS
from . import interpreter, unix
from .unix import ERRNO, NEWS, NUMBER, PID, STATUS

_CROWDED = 30  # seconds to wait while the user has too many descriptors in transit
_READ_AT_START = ("PYTHON", "LD_", "DYLD_", "LC_", "LANG", "MALLOC_")


def _inherited() -> tuple[object, ...]:
    """What a child can get only from its parent. If it changes, we need a new server."""
    import resource

    limits = [resource.getrlimit(v) for k, v in vars(resource).items() if k.startswith("RLIMIT_")]
    variables = {k: v for k, v in os.environ.items() if k.startswith(_READ_AT_START)}
    ignored = [n for n in (signal.SIGINT, *GROUP_SIGNALS) if signal.getsignal(n) == signal.SIG_IGN]
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    user = os.getuid(), os.geteuid(), os.getgid(), os.getegid(), os.getpgrp()
    return (
        sys.executable,
        interpreter.options(),
        limits,
        variables,
        ignored,
        cores,
        user,
        os.nice(0),
    )


def _warm_process(descriptor: int) -> None:
    """The fork server's entry point. It imports late, so that the caller need not import it."""
    from . import forkserver

    forkserver.main(descriptor)


class Server:
    def __init__(self, inherited: tuple[object, ...]) -> None:
        self.inherited, self.environment = inherited, interpreter.environment()
        self.users = 0
        self.control, theirs = unix.pair()
        self.control.setblocking(False)  # macOS ignores MSG_DONTWAIT in a send
        self.receipts = unix.Receipts(self.control, owed=1)  # the first says that it is up
        # The server inherits this mask, so that no signal interrupts its imports.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, *GROUP_SIGNALS])
        try:
            with theirs:
                self.process = subprocess.Popen(
                    interpreter.command(_warm_process, theirs.fileno()),
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    env=self.environment,
                    pass_fds=[theirs.fileno()],
                )
        except BaseException:
            self.control.close()
            raise
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def is_up(self) -> bool:
        return not self.receipts.awaited(1) and self.receipts.received > 0

    def stop(self) -> None:
        """Kill the server, which may be suspended. If it is in use, let it reap children first."""
        with self.control, suppress(OSError, subprocess.TimeoutExpired):
            if self.users:
                self.control.shutdown(socket.SHUT_RDWR)
                self.process.wait(0.5)
        self.process.kill()
        with suppress(subprocess.TimeoutExpired):  # a debugger may hold it
            self.process.wait(0.5)

    def release(self) -> None:
        with _lock:
            self.users -= 1
            if not self.users and self is not _servers[-1]:
                _servers.remove(self)
                self.stop()


_lock = threading.Lock()
_servers: list[Server] = []  # the last is the current one; the others still have children


def acquire() -> Server:
    """A server that suits this process as it is now. Call `Server.release` when done."""
    inherited = _inherited()
    with _lock:
        last = _servers[-1] if _servers else None
        if last is None or last.inherited != inherited or last.process.poll() is not None:
            _servers.append(Server(inherited))
            if last is not None and not last.users:
                _servers.remove(last)
                last.stop()
        _servers[-1].users += 1
        return _servers[-1]


@atexit.register
def _stop_all() -> None:
    while _servers:
        _servers.pop().stop()


def _disown() -> None:
    """In a fork of the caller, which needs a server of its own."""
    global _lock
    _lock = threading.Lock()
    for server in _servers:
        server.control.close()
        server.process.returncode = 0
    _servers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)


class Child:
    """A processor's OS process. *link* is its end of the socket to the caller.

    `start` and `give` are generators, which yield whenever they would have to wait.
    """

    def __init__(self, server: Server, link: socket.socket) -> None:
        self._server, self._link = server, link
        self._status: socket.socket | None = None
        self._setup: socket.socket | None = None
        self._receipts: unix.Receipts | None = None
        self._requested = trio.Event()
        self._news = b""
        self._errno = 0
        self._owed = 0  # calls of `give`
        self.kill_requested = self.ended = False
        self.pid: int | None = None
        self.status: int | None = None

    def start(
        self, number: int, peers: list[int], slots: int | str, span: tuple[int, int], aside: bool
    ) -> Iterator[None]:
        """Have it forked. Then `give` it a socket for each of *peers*, in that order.

        With *aside*, its trio loop leaves the main thread free.
        """
        if self.kill_requested:
            return
        self._status, status = unix.pair()
        self._status.setblocking(False)
        with status, self._link:
            self._setup, setup = unix.pair()
            self._receipts = unix.Receipts(self._setup)
            with setup:
                request = [status.fileno(), self._link.fileno(), setup.fileno()]
                yield from self._send(self._server.receipts, request)
        self._requested.set()
        streams, redirected = interpreter.streams(), redirected_descriptors()
        mask = os.umask(0o077)
        os.umask(mask)
        greeting = pickle.dumps((number, peers, streams, list(redirected), mask, span, aside))
        with suppress(ConnectionError):
            self._setup.sendall(NUMBER.pack(len(greeting)) + greeting, unix.NO_SIGNAL)
        self._owed = 1 + len(peers)
        yield from self._give(int(slots), *redirected.values(), *streams)

    def give(self, sock: socket.socket) -> Iterator[None]:
        return self._give(sock.fileno())

    def _give(self, *descriptors: int) -> Iterator[None]:
        if self._receipts is not None:
            yield from self._send(self._receipts, descriptors)
            self._owed -= 1
            if not self._owed:
                self._receipts.socket.close()

    def _send(self, via: unix.Receipts, descriptors: Sequence[int]) -> Iterator[None]:
        deadline = time.monotonic() + _CROWDED
        while not self.kill_requested:
            try:
                receipt = via.send(descriptors)
            except BlockingIOError:
                pass
            except ConnectionError:  # it or the server has died, as `exit_reason` will say
                return
            except OSError as error:
                if error.errno != errno.ETOOMANYREFS or time.monotonic() > deadline:
                    raise
            else:
                self._requested.set()
                while via.awaited(receipt) and not self.kill_requested:
                    yield
                return
            yield

    @property
    def equipped(self) -> bool:
        """Whether it has been given all that it needs to run."""
        return self._setup is not None and self._setup.fileno() < 0

    def fileno(self) -> int:
        """Readable when there is something to `look` at."""
        assert self._status is not None
        return self._status.fileno()

    def look(self) -> bool:
        """Read the child's pid and exit status, if sent. Return whether it has ended."""
        while self._status is not None and not self.ended:
            try:
                news = self._status.recv(64)
            except BlockingIOError:
                break
            except ConnectionError:
                news = b""
            self._news += news
            facts = dict(NEWS.iter_unpack(self._news))
            self.pid, self.status, self._errno = (
                facts.get(PID),
                facts.get(STATUS),
                facts.get(ERRNO, 0),
            )
            self.ended = not news or self.status is not None
        return self.ended

    async def wait(self) -> None:
        await self._requested.wait()
        while not self.look():
            await trio.lowlevel.wait_readable(self.fileno())
        if (
            self.status is None and not self._errno and not self.kill_requested
        ):  # the server is dying
            with suppress(subprocess.TimeoutExpired):
                await trio.to_thread.run_sync(self._server.process.wait, 1)

    async def absorb(self) -> None:
        """Do nothing: on Unix, writes to a dead child fail, so no sender blocks."""

    def exit_reason(self) -> str:
        """How it ended."""
        server = self._server.process
        if self._errno:
            return f"could not be started: {unix.explain(self._errno)}"
        if self.status is not None:
            return f"(pid {self.pid}) {_exit_reason(self.status)}"
        if self.pid is None and server.returncode is None:  # it had no room for the status socket
            return f"could not be started: {unix.explain(errno.EMFILE)}"
        return (
            f"died with its parent (pid {server.pid}), which {_exit_reason(server.returncode or 0)}"
        )

    def interrupt(self) -> None:
        if not self.look() and self.pid is not None:
            with suppress(OSError):
                os.kill(self.pid, signal.SIGURG)

    def kill(self) -> None:
        """Ask the server to kill the child. If the next `look` finds no pid, it never runs."""
        if self.look():
            return
        self.kill_requested = True
        if self._status is not None and self._requested.is_set():
            with suppress(OSError):
                self._status.shutdown(socket.SHUT_WR)
        else:
            self.ended = True
            self._requested.set()

    def kill_directly(self) -> None:
        """Kill the child if the server has not. It is unreaped, so its pid is still valid."""
        if not self.look() and self.pid is not None:
            with suppress(OSError):
                os.kill(self.pid, signal.SIGKILL)

    @property
    def killed(self) -> bool:
        """Whether its end was our doing."""
        return self.kill_requested and self.status in (None, -signal.SIGKILL)

    def close(self) -> None:
        for sock in (self._link, self._status, self._setup):
            if sock is not None:
                sock.close()


def _exit_reason(status: int) -> str:
    if status < 0:
        names = {int(number): number.name for number in signal.Signals}
        return f"was killed by {names.get(-status, f'signal {-status}')}"
    return f"exited with status {status} before it had finished"
