"""Frames over sockets, by means that Linux, macOS and Windows all have.

A socket blocks exactly while it has a backlog. A thread then writes that in one blocking call,
which goes on even if the sender computes and never lets go of the GIL. No flag makes a single call
non-blocking everywhere, so meanwhile the socket is read only when it is known to be readable.
"""

import errno
import itertools
import os
import select
import selectors
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress

import trio
from trio import lowlevel

from ...._core.channel import Wait
from ...._core.marks import start_quiet
from ...._diagnosis.watchdog import Watchdog
from ...._links.frames import Frame
from ...._links.link import Carrier
from ..encoding import Decoder, encode

_CHUNK = 1 << 16
_BURST = 1 << 22  # bytes in a turn of the loop, which may be busy and turn seldom
_LINGER = 0.0005  # seconds of polling for an answer: enough for one, even on a slow machine
_MAX_SEND = 1 << 29  # bytes in one call: macOS refuses 2 GiB
_GATHERS = hasattr(socket.socket, "sendmsg")
_MAX_PIECES = 512
_RETRIES = 20  # of a send that fails, as for want of buffers: each is half as large, after a pause
_PAUSE = 0.1
_NO_SIGNAL = int(getattr(socket, "MSG_NOSIGNAL", 0))
_CLOSED = errno.ENOTCONN, errno.ESHUTDOWN, errno.EBADF, errno.ENOTSOCK
#: Neither selector uses a descriptor itself, and `poll` accepts high descriptor numbers.
Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)
_yield_core = getattr(os, "sched_yield", lambda: time.sleep(0))


class _Poll:
    """What we use of `select.poll`, for a system that lacks it."""

    def __init__(self) -> None:
        self._selector = selectors.SelectSelector()

    def register(self, descriptor: int) -> None:
        self._selector.register(descriptor, selectors.EVENT_READ)

    def unregister(self, descriptor: int) -> None:
        self._selector.unregister(descriptor)

    def poll(self, timeout: int) -> list[tuple[int, int]]:
        if not self._selector.get_map():  # an error on Windows
            return []
        return [(key.fd, events) for key, events in self._selector.select(timeout / 1000)]


def _poller(descriptors: Iterable[int]) -> "select.poll | _Poll":
    """Tells which of *descriptors* can be read."""
    if hasattr(select, "poll"):
        poll = select.poll()
        for descriptor in descriptors:
            poll.register(descriptor, select.POLLIN)
        return poll
    selector = _Poll()
    for descriptor in descriptors:
        selector.register(descriptor)
    return selector


def _is_closed(error: OSError) -> bool:
    """Whether a send failed because one end has gone, so that nobody waits for the data."""
    return isinstance(error, ConnectionError) or error.errno in _CLOSED


def _first(pieces: Iterable[memoryview], size: int) -> list[memoryview]:
    """As much of *pieces* as one call can send, up to *size* bytes."""
    batch = []
    for piece in itertools.islice(pieces, _MAX_PIECES):
        batch.append(piece[:size])
        size -= len(piece)
        if size <= 0:
            break
    if len(batch) > 1 and not _GATHERS:
        return [memoryview(b"".join(batch))]
    return batch


class Connection:
    """One socket. What does not fit in it is written by a thread, since the sender may compute."""

    def __init__(
        self,
        sock: socket.socket,
        deliver: Callable[[Frame], None],
        note_backlog: Callable[[bool], None] = lambda _: None,
    ) -> None:
        sock.setblocking(False)
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BURST)
        if sock.family in (socket.AF_INET, socket.AF_INET6):  # as Windows's socket pairs are
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = sock
        self._deliver, self._note_backlog = deliver, note_backlog
        self._decoder, self._arrived = Decoder(), deque[tuple[Frame, object]]()
        self._lock = threading.Lock()  # for the backlog, and so for whether the socket blocks
        self._backlog: deque[memoryview] = deque()
        self._writer: threading.Thread | None = None
        self._blocks = self._broken = False

    def transmit(self, frame: Frame) -> None:
        pieces = encode(frame)
        with self._lock:
            if self._blocks:
                with suppress(OSError):
                    self.socket.sendall(b"".join(pieces), _NO_SIGNAL)
                return
            if self._backlog:
                self._backlog += map(memoryview, pieces)
                return
            size = len(pieces[0])
            try:
                sent = self.socket.send(pieces[0], _NO_SIGNAL) if size <= _MAX_SEND else 0
            except OSError as error:
                if _is_closed(error):  # which `listen` will find out
                    return
                sent = 0
            if sent == size and len(pieces) == 1:
                return
            self._note_backlog(True)
            self._backlog += map(memoryview, pieces)
            self._written(sent)
            self.socket.setblocking(True)
            first = _first(self._backlog, _MAX_SEND)
        # The thread is in its first write when `start` returns, so it needs the GIL no more.
        self._writer = threading.Thread(
            target=self._write, args=[first], name="csplink writer", daemon=True
        )
        start_quiet(self._writer)

    def _written(self, count: int) -> None:
        while self._backlog and count >= len(self._backlog[0]):
            count -= len(self._backlog.popleft())
        if count:
            self._backlog[0] = self._backlog[0][count:]

    def _write(self, batch: list[memoryview]) -> None:
        failures = 0
        while batch:
            size = _MAX_SEND
            try:
                if len(batch) == 1:
                    sent = self.socket.send(batch[0], _NO_SIGNAL)
                else:
                    sent = self.socket.sendmsg(batch, (), _NO_SIGNAL)
                failures = 0
            except OSError as error:
                sent = sum(map(len, batch))
                if not _is_closed(error):
                    if (failures := failures + 1) > _RETRIES:
                        self._break_off()
                        return
                    sent, size = 0, max(sent // 2, 1)
                    time.sleep(_PAUSE)
            with self._lock:
                self._written(sent)
                batch = _first(self._backlog, size)
                if not batch:
                    self._note_backlog(False)
                    with suppress(OSError):  # it has been closed
                        self.socket.setblocking(False)

    def _break_off(self) -> None:
        """Make both ends find the link lost. The backlog stays, since it was never sent."""
        self._broken = True
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)

    async def sent(self) -> None:
        """Wait until the system has all that was transmitted. It then arrives even if we die."""
        if self._backlog:
            await trio.to_thread.run_sync(self.flush, abandon_on_cancel=True)

    def wait_for_room(self) -> None:
        """Block while the socket is full. The writer itself may log, from a finaliser."""
        while self._backlog and not self._broken and threading.current_thread() is not self._writer:
            time.sleep(0.001)

    def stop_using_threads(self) -> None:
        """For a Python that is about to exit. From now on `transmit` blocks."""
        self.flush()
        self._blocks = True
        with suppress(OSError):
            self.socket.setblocking(True)

    def flush(self) -> None:
        if self._writer is not None:
            self._writer.join()

    @property
    def cut_short(self) -> bool:
        """Whether what has been read ends inside a frame."""
        return self._decoder.inside_frame

    def ignore(self) -> None:
        """Deliver no more."""
        self._deliver = lambda _: None

    def close(self) -> None:
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_WR)  # which stops the writer
        if os.name != "nt":  # where a send in progress may last until the peer has gone
            self.flush()
        with self._lock:
            self.socket.close()

    def _readable(self) -> bool:
        return self.socket.fileno() < 0 or bool(_poller([self.socket.fileno()]).poll(0))

    def read(self) -> bool:
        """Deliver what has come. False if the peer has gone."""
        for _ in range(_BURST // _CHUNK):
            try:
                with self._lock:
                    if self._backlog and not self._readable():
                        break
                    chunk = self.socket.recv(_CHUNK)
            except BlockingIOError:
                break
            except OSError:
                return False
            if not chunk:
                return False
            self._arrived += self._decoder.feed(chunk)
            while self._arrived:  # a log handler that uses a channel may read on meanwhile
                self._deliver(self._arrived.popleft()[0])
            if len(chunk) < _CHUNK:
                break
        return True

    def drain(self) -> bool:
        """`read`, however much has come."""
        while self._readable():
            if not self.read():
                return False
        return True

    @lowlevel.enable_ki_protection
    async def listen(self) -> None:
        """Deliver frames until the peer has gone."""
        with Watchdog.of_loop().own_io():
            while True:
                await lowlevel.wait_readable(self.socket)
                if not self.read():
                    return


class SocketCarrier(Carrier):
    """A site's sockets, by peer."""

    def __init__(self, connections: dict[int, Connection]) -> None:
        self.connections = connections
        self._by_descriptor = {
            connection.socket.fileno(): connection for connection in connections.values()
        }
        self._poll = _poller(self._by_descriptor)
        self._failures = self._skips = 0

    def transmit(self, peer: int, frame: Frame) -> None:
        self.connections[peer].transmit(frame)

    def poll(self) -> None:
        for descriptor, _ in self._poll.poll(0):
            connection = self._by_descriptor.get(descriptor)
            if connection and not connection.read() and self._by_descriptor.pop(descriptor, None):
                self._poll.unregister(descriptor)
                self.on_closed(
                    next(at for at, its in self.connections.items() if its is connection)
                )

    def linger(self, wait: Wait) -> None:
        if self._skips:  # polling has not found an answer lately
            self._skips -= 1
            return
        deadline = None
        while True:
            self.poll()
            if wait.settled:
                self._failures = 0
                return
            if deadline is None:
                if lowlevel.current_statistics().tasks_runnable:
                    return
                deadline = time.perf_counter() + _LINGER
            elif time.perf_counter() > deadline:
                self._failures = min(self._failures + 1, 7)
                self._skips = (1 << self._failures) // 4
                return
            _yield_core()  # whoever is to answer may need this core
