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
    ) -> None:
        self._server = server
        self._heard = b""
        streams = {1: _describe(sys.__stdout__), 2: _describe(sys.__stderr__)}
        streams = {
            descriptor: how for descriptor, how in streams.items() if how and _is_open(descriptor)
        }
        descriptors = [*streams, *(sock.fileno() for sock in peers.values())]
        mask = os.umask(0o077)
        os.umask(mask)
        greeting = pickle.dumps((number, list(peers), streams, mask))
        ours.setblocking(True)
        ours.sendall(NUMBER.pack(len(greeting)) + greeting)
        for start in range(0, len(descriptors), DESCRIPTORS):
            _send(ours, descriptors[start : start + DESCRIPTORS])
        self._status, theirs = socket.socketpair()
        self._status.setblocking(True)
        with theirs, suppress(ConnectionError):  # then `ended` says that the server has died
            _send(server.control, [theirs.fileno(), link.fileno()])

    def _listen(self) -> bool:
        try:
            news = self._status.recv(64)
        except ConnectionError:
            news = b""
        self._heard += news
        return bool(news)

    async def ended(self) -> str:
        """Wait for its end, and say how that came."""
        await trio.lowlevel.wait_readable(self._status)
        while self._listen():
            await trio.lowlevel.wait_readable(self._status)
        match [number for (number,) in NUMBER.iter_unpack(self._heard)]:
            case [pid, status]:
                return f"(pid {pid}) {_fate(status)}"
            case [pid] if pid < 0:
                return f"could not be started: {os.strerror(-pid)}"
        server = self._server.process
        with suppress(subprocess.TimeoutExpired):
            server.wait(1)
        return f"died with its parent (pid {server.pid}), which {_fate(server.returncode or 0)}"

    def kill(self) -> None:
        with suppress(OSError):
            self._status.shutdown(socket.SHUT_WR)

    def wait(self) -> None:
        """After `kill`. A server that is not up yet will see that, and fork nothing."""
        with self._status:
            while self._server.is_up() and self._listen():
                pass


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
