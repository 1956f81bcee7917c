"""The program that a processor runs, once the `forkserver` has forked it."""

import errno
import fcntl
import gc
import io
import os
import pickle
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from ...inherited.streams import DESCRIPTORS
from ...wiring import HOST_SITE
from ..signals import leave_to_the_caller
from . import orphans, serving, slots, unix, witness
from .unix import ERRNO, NEWS, NUMBER, PID


def _die_with_parent(sentinel: int) -> None:
    """The parent holds the other end of this socket, and never writes. Its closing raises SIGIO.

    The handler is C's, so it ends even code that never lets go of the GIL.
    """
    orphans.LIBC.signal(signal.SIGIO, orphans.LIBC._exit)
    fcntl.fcntl(sentinel, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(sentinel, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
    with suppress(BlockingIOError):
        os.read(sentinel, 1)  # it may have died already
        os._exit(1)


def _spare_our_programs(sentinel: int) -> None:
    with suppress(OSError):
        os.write(sentinel, b"!")


@contextmanager
def _exiting_on_error(status: socket.socket) -> Iterator[None]:
    with serving.exiting_on_error():
        try:
            yield
        except OSError as error:
            if status.fileno() < 0:  # it has started
                raise
            with suppress(OSError):
                status.send(NEWS.pack(ERRNO, error.errno or 1))
            os._exit(1)


def _adopt(descriptor: int, target: int, options: dict[str, Any]) -> None:
    """Make the caller's standard output, or error, ours."""
    os.dup2(descriptor, target)
    os.close(descriptor)
    file = open(target, "wb", 0 if options.get("write_through") else -1, closefd=False)  # noqa: SIM115
    name = "stdout" if target == 1 else "stderr"
    stream = io.TextIOWrapper(file, line_buffering=True, **options)
    setattr(sys, name, stream)
    setattr(sys, f"__{name}__", stream)


def _close_in_forks(links: list[socket.socket]) -> None:
    """A job's forked child must neither write on a link nor keep it open."""

    def close() -> None:
        while links:
            links.pop().close()

    os.register_at_fork(after_in_child=close)


def _announce(status: socket.socket) -> None:
    """Send our pid, then die if the caller has asked for a kill.

    The caller asks and then checks for a pid, so at least one side sees the other.
    """
    with suppress(BlockingIOError):
        status.send(NEWS.pack(PID, os.getpid()))
        status.recv(1, socket.MSG_DONTWAIT)
        signal.raise_signal(signal.SIGKILL)


def _take(setup: socket.socket, count: int) -> list[int]:
    descriptors = unix.receive_descriptors(setup, count)
    if descriptors is None:  # the caller has given up
        os._exit(1)
    if len(descriptors) < count:
        raise OSError(errno.EMFILE, "no room for the descriptors")
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    return descriptors


def main(*descriptors: int) -> None:
    *ends, sentinel = descriptors
    status, link, setup = (serving.Link(fileno=end) for end in ends)
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    leave_to_the_caller(signal.SIGINT)
    witness.survive_group_signals()
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    _die_with_parent(sentinel)
    _announce(status)
    with _exiting_on_error(status):
        with setup:
            (size,) = NUMBER.unpack(setup.recv(NUMBER.size, socket.MSG_WAITALL))
            greeting = setup.recv(size, socket.MSG_WAITALL)
            number, peers, streams, redirected, mask, span, aside = pickle.loads(greeting)
            file, *outputs = _take(setup, 1 + len(redirected) + len(streams))
            DESCRIPTORS.update({name: outputs.pop(0) for name in redirected})
            slot = slots.attach(file, *span)
            for descriptor, (target, options) in zip(outputs, streams.items(), strict=True):
                _adopt(descriptor, target, options)
            sockets: dict[int, socket.socket] = {HOST_SITE: link}
            sockets |= {peer: serving.Link(fileno=_take(setup, 1)[0]) for peer in peers}
        os.umask(mask)
        gc.enable()
        _close_in_forks([*sockets.values()])
        spare, guard = partial(_spare_our_programs, sentinel), partial(_exiting_on_error, status)
        serving.run(number, sockets, slot, aside, spare, status.close, guard)
