"""The caller's side of the `forkserver`."""

import atexit
import errno
import os
import pickle
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import trio

NUMBER = struct.Struct("i")
DESCRIPTORS = 200  # at most, in one message
# A server has its caller's seed from the environment, and passes it on to nested servers.
_HASH_SEED = os.environ.get("PYTHONHASHSEED", "").removeprefix("random") or str(
    1 + int.from_bytes(os.urandom(3))
)
_READ_AT_START = ("PYTHON", "LD_", "DYLD_", "LC_", "LANG", "MALLOC_")


def _interpreter() -> list[str]:
    flags: list[str] = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
    for name, value in sys._xoptions.items():
        flags += ["-X", name if value is True else f"{name}={value}"]
    return [sys.executable, *(flag for flag in flags if flag != "-i")]


def _inherited() -> tuple[object, ...]:
    """What a child can get only from its parent. If it changes, we need a new server."""
    import resource

    limits = [resource.getrlimit(v) for k, v in vars(resource).items() if k.startswith("RLIMIT_")]
    variables = {k: v for k, v in os.environ.items() if k.startswith(_READ_AT_START)}
    ignored = [n for n in (signal.SIGINT, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_IGN]
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    user = os.getuid(), os.geteuid(), os.getgid(), os.getegid(), os.getpgrp()
    return _interpreter(), limits, variables, ignored, cores, user, os.nice(0)


def _send(sock: socket.socket, descriptors: Sequence[int]) -> None:
    for _ in range(3000):
        try:
            socket.send_fds(sock, [b"!"], descriptors)
        except OSError as error:
            if error.errno != errno.ETOOMANYREFS:
                raise
            time.sleep(0.01)  # until the server has taken some
        else:
            return
    raise OSError(errno.ETOOMANYREFS, "too many links are waiting for their processors")


class Server:
    def __init__(self, inherited: tuple[object, ...]) -> None:
        self.inherited, self.environment = inherited, dict(os.environ)
        if self.environment.get("PYTHONHASHSEED", "random") in ("random", ""):
            self.environment["PYTHONHASHSEED"] = _HASH_SEED
        self.users = 0
        self._up = False
        self.control, theirs = socket.socketpair()
        self.control.setblocking(True)
        program = (
            "import gc, sys; gc.disable();"  # importing makes no garbage
            f" sys.path[:] = {[os.fspath(entry) for entry in sys.path]!r};"
            f" from {__package__}.forkserver import main; main({theirs.fileno()})"
        )
        # It starts with SIGINT blocked, so that Ctrl-C cannot catch it half imported.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            with theirs:
                self.process = subprocess.Popen(
                    [*_interpreter(), "-c", program],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    env=self.environment,
                    pass_fds=[theirs.fileno()],
                )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def is_up(self) -> bool:
        with suppress(OSError):
            self._up = self._up or bool(self.control.recv(1, socket.MSG_DONTWAIT | socket.MSG_PEEK))
        return self._up

    def stop(self) -> None:
        if not self.is_up():
            self.process.kill()
        with suppress(OSError):
            self.control.shutdown(socket.SHUT_RDWR)
        self.control.close()
        self.process.wait()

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


def _describe(stream: Any) -> dict[str, Any]:
    options = "encoding", "errors", "write_through"
    return {name: getattr(stream, name) for name in options if hasattr(stream, name)}


class Child:
    """A processor's OS process. *link* is its end of the socket to the caller, *ours* the other."""

    def __init__(
        self,
        server: Server,
        number: int,
        ours: socket.socket,
        link: socket.socket,
        peers: Mapping[int, socket.socket],
        backlogs: int,
        row: range,
    ) -> None:
        self._server = server
        self._heard = b""
        self._doomed = self.ended = False
        self.pid: int | None = None
        self.status: int | None = None
        self._errno = 0
        streams = {1: _describe(sys.__stdout__), 2: _describe(sys.__stderr__)}
        streams = {
            descriptor: how for descriptor, how in streams.items() if how and _is_open(descriptor)
        }
        descriptors = [backlogs, *streams, *(sock.fileno() for sock in peers.values())]
        mask = os.umask(0o077)
        os.umask(mask)
        greeting = pickle.dumps((number, list(peers), streams, mask, row))
        ours.setblocking(True)
        ours.sendall(NUMBER.pack(len(greeting)) + greeting)
        for start in range(0, len(descriptors), DESCRIPTORS):
            _send(ours, descriptors[start : start + DESCRIPTORS])
        self._status, theirs = socket.socketpair()
        self._status.setblocking(False)
        with theirs, suppress(ConnectionError):  # then `fate` says that the server has died
            _send(server.control, [theirs.fileno(), link.fileno()])

    def fileno(self) -> int:
        """Readable when there is something to `look` at."""
        return self._status.fileno()

    def look(self) -> bool:
        """Take in the news of it. True once there will be no more."""
        while not self.ended:
            try:
                news = self._status.recv(64)
            except BlockingIOError:
                break
            except ConnectionError:
                news = b""
            self._heard += news
            self.ended = not news
        match [number for (number,) in NUMBER.iter_unpack(self._heard)]:
            case [*_, pid, status]:
                self.pid, self.status, self.ended = pid, status, True
            case [number] if number < 0:
                self._errno = -number
            case [pid]:
                self.pid = pid
        return self.ended

    async def wait(self) -> None:
        while not self.look():
            await trio.lowlevel.wait_readable(self._status)
        if self.status is None and not self._errno and not self._doomed:  # the server is dying
            with suppress(subprocess.TimeoutExpired):
                await trio.to_thread.run_sync(self._server.process.wait, 1)

    def fate(self) -> str:
        """How it ended."""
        if self.status is not None:
            return f"(pid {self.pid}) {_fate(self.status)}"
        if self._errno:
            return f"could not be started: {os.strerror(self._errno)}"
        server = self._server.process
        return f"died with its parent (pid {server.pid}), which {_fate(server.returncode or 0)}"

    def kill(self) -> None:
        """Ask the server to. If the next `look` finds no pid, it will never run."""
        if not self.look():
            self._doomed = True
            with suppress(OSError):
                self._status.shutdown(socket.SHUT_WR)

    def kill_directly(self) -> None:
        """For when the server does not answer. It has not reaped the child, so the pid holds."""
        if not self.look() and self.pid is not None:
            with suppress(OSError):
                os.kill(self.pid, signal.SIGKILL)

    @property
    def killed(self) -> bool:
        """Whether its end was our doing."""
        return self._doomed and self.status in (None, -signal.SIGKILL)

    def close(self) -> None:
        self._status.close()


def _fate(status: int) -> str:
    if status < 0:
        names = {int(number): number.name for number in signal.Signals}
        return f"was killed by {names.get(-status, f'signal {-status}')}"
    return f"exited with status {status} before it had finished"


def _is_open(descriptor: int) -> bool:
    try:
        os.fstat(descriptor)
    except OSError:
        return False
    return True
