"""The warm process from which processors are forked. It runs neither trio nor users' code.

A request is one byte on the control socket, with three sockets attached: a *status* socket, the
child's link to the caller, and a *setup* socket on which the child gets its other descriptors.
On the status socket the child sends its pid before it runs, and we send its exit status. When the
caller shuts it, or dies, we kill the child. As in multiprocessing, each child also has a
*sentinel*, a socket whose closing tells it that we have died. A child that ends normally says so
on it, and its programs run on. Otherwise they are killed with it.
"""

import errno
import gc
import os
import selectors
import signal
import socket
import sys
from contextlib import ExitStack, suppress
from typing import NoReturn

from ...._copying import pickler  # noqa: F401
from ..signals import GROUP_SIGNALS, leave_to_the_caller
from . import child, interpreter, orphans, unix, witness
from .sockets import Selector
from .unix import ERRNO, NEWS, PID, STATUS


class _Server:
    def __init__(self, control: socket.socket) -> None:
        self._control = control
        self._children: dict[int, tuple[socket.socket, int]] = {}  # each one's status and sentinel
        self._marks: dict[int, int] = {}  # of each child; see `orphans`
        self._spared: set[int | None] = set()  # the marks of programs that were left to run on
        self._alarm, self._bell = socket.socketpair()
        self._bell.setblocking(False)
        signal.set_wakeup_fd(self._bell.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        self._selector = Selector()
        self._selector.register(control, selectors.EVENT_READ)
        self._selector.register(self._alarm, selectors.EVENT_READ)

    def serve(self) -> tuple[int, ...] | None:
        """Return None when the caller has gone. In a child, return its descriptors."""
        while True:
            for key, _ in self._selector.select():
                if key.fileobj is self._control:
                    descriptors = unix.receive_descriptors(self._control, 3)
                    if descriptors is None:
                        return None
                    if descriptors and (inherited := self._start(*descriptors)):
                        return inherited
                elif key.fileobj is self._alarm:
                    self._alarm.recv(4096)
                    self._reap()
                elif key.data in self._children:
                    self._selector.unregister(key.fileobj)
                    orphans.kill(key.data)

    def _start(self, descriptor: int, *sockets: int) -> tuple[int, ...] | None:
        with ExitStack() as unless_forked, ExitStack() as theirs:
            status = unless_forked.enter_context(socket.socket(fileno=descriptor))
            for one in sockets:
                theirs.callback(os.close, one)
            try:
                with suppress(BlockingIOError):
                    status.recv(1, socket.MSG_DONTWAIT)
                    return None  # the caller has given up already
                if len(sockets) < 2:
                    raise OSError(errno.EMFILE, "no room for the request's descriptors")
                sentinel, held = (end.detach() for end in socket.socketpair())
                os.set_blocking(held, False)
                os.set_blocking(sentinel, True)
                theirs.callback(os.close, sentinel)
                unless_forked.callback(os.close, held)
                mark = int.from_bytes(os.urandom(7))
                pid = os.fork()
            except OSError as error:
                with suppress(OSError):
                    status.send(NEWS.pack(ERRNO, error.errno or 1))
                return None
            if pid == 0:
                theirs.pop_all()
                self._disown()
                orphans.mark_descendants(mark)
                return status.detach(), *sockets, sentinel
            unless_forked.pop_all()
        self._children[pid], self._marks[pid] = (status, held), mark
        self._selector.register(status, selectors.EVENT_READ, pid)
        return None

    def _disown(self) -> None:
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        for sock in (self._control, self._alarm, self._bell):
            sock.close()
        while self._children:
            _, (status, held) = self._children.popitem()
            status.close()
            os.close(held)

    def _reap(self) -> None:
        with suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                self._reap_one(*ended)

    def _reap_one(self, pid: int, code: int) -> None:
        if pid not in self._children:
            return
        status, held = self._children.pop(pid)
        del self._marks[pid]
        if _ended_normally(held):
            self._spared = set(self._strays().values())
        else:
            orphans.kill_all(self._doomed)
        os.close(held)
        with suppress(KeyError):
            self._selector.unregister(status)
        with status, suppress(OSError):
            code = os.waitstatus_to_exitcode(code)
            status.send(NEWS.pack(PID, pid) + NEWS.pack(STATUS, code))

    def _strays(self) -> dict[int, int | None]:
        """The programs that we have adopted from processors which have ended, with their marks."""
        marks = {pid: orphans.mark_of(pid) for pid in orphans.children() - set(self._children)}
        return {pid: mark for pid, mark in marks.items() if mark not in self._marks.values()}

    def _doomed(self) -> set[int]:
        return {pid for pid, mark in self._strays().items() if mark not in self._spared}

    def end(self) -> None:
        for pid in self._children:
            orphans.kill(pid)
        for pid in list(self._children):
            self._reap_one(*os.waitpid(pid, 0))


def _ended_normally(sentinel: int) -> bool:
    try:
        return bool(os.read(sentinel, 1))
    except OSError:
        return False


def _restart(descriptors: tuple[int, ...]) -> NoReturn:
    for descriptor in descriptors:
        os.set_inheritable(descriptor, True)
    # Block these signals until the new interpreter has installed its handlers.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, *GROUP_SIGNALS])
    os.execv(sys.executable, interpreter.command(child.main, *descriptors))


def main(descriptor: int) -> None:
    """Run the fork server. This returns only in a forked child, which then exits normally."""
    leave_to_the_caller(signal.SIGINT)
    witness.count_signals()
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    os.dup2(1, 2)  # the null device: whoever reads the caller's errors must not wait for us
    os.chdir("/")
    orphans.adopt()
    server = _Server(control := socket.socket(fileno=descriptor))
    gc.freeze()
    descriptors = None
    try:
        control.send(b"!")
        descriptors = server.serve()
    finally:
        if descriptors is None:
            server.end()
            os._exit(0)
    if unix.RESTART:
        _restart(descriptors)
    child.main(*descriptors)
