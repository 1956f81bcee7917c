"""Frames over sockets."""

import itertools
import os
import select
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from trio import lowlevel

from ...._core.channel import Wait
from ...._diagnosis.watchdog import Watchdog
from ...._links.frames import Frame
from ...._links.link import Carrier
from ..encoding import Decoder, encode
from .unix import NO_SIGNAL

_CHUNK = 1 << 16
_BURST = 1 << 22  # bytes in a turn of the loop, which may be busy and turn seldom
_LINGER = 0.0001  # seconds of polling for an answer, which is about what sleeping for it costs
_AT_ONCE = int(socket.MSG_DONTWAIT) if os.name == "posix" else 0
_SEND = _AT_ONCE | NO_SIGNAL


class Connection:
    """One socket. What does not fit in it is written by a thread, since the sender may compute."""

    def __init__(
        self,
        sock: socket.socket,
        deliver: Callable[[Frame], None],
        note_backlog: Callable[[bool], None] = lambda _: None,
    ) -> None:
        sock.setblocking(True)
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BURST)
        self.socket = sock
        self._deliver, self._note_backlog = deliver, note_backlog
        self._decoder = Decoder()
        self._lock = threading.Lock()
        self._backlog: deque[memoryview] = deque()
        self._writer: threading.Thread | None = None

    def transmit(self, frame: Frame) -> None:
        pieces = encode(frame)
        with self._lock:
            if self._backlog:
                self._backlog += map(memoryview, pieces)
                return
            try:
                sent = self.socket.send(pieces[0], _SEND)
            except BlockingIOError:
                sent = 0
            except OSError:  # the peer has gone, which `listen` will find out
                return
            if sent == len(pieces[0]) and len(pieces) == 1:
                return
            self._note_backlog(True)
            self._backlog += map(memoryview, pieces)
            self._written(sent)
            first = list(self._backlog)
        # The thread is in its first write when `start` returns, so it needs the GIL no more.
        self._writer = threading.Thread(
            target=self._write, args=[first], name="csplink writer", daemon=True
        )
        self._writer.start()

    def _written(self, count: int) -> None:
        while self._backlog and count >= len(self._backlog[0]):
            count -= len(self._backlog.popleft())
        if count:
            self._backlog[0] = self._backlog[0][count:]

    def _write(self, pieces: list[memoryview]) -> None:
        while pieces:
            try:
                sent = self.socket.sendmsg(pieces[:512], (), NO_SIGNAL)
            except OSError:  # the peer has gone
                sent = sum(map(len, pieces))
            with self._lock:
                self._written(sent)
                pieces = list(itertools.islice(self._backlog, 512))
                if not pieces:
                    self._note_backlog(False)

    @property
    def behind(self) -> bool:
        return bool(self._backlog)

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
            self.socket.shutdown(socket.SHUT_RDWR)
        self.flush()
        with self._lock:
            self.socket.close()

    def read(self) -> bool:
        """Deliver what has come. False if the peer has gone."""
        for _ in range(_BURST // _CHUNK):
            try:
                chunk = self.socket.recv(_CHUNK, _AT_ONCE)
            except BlockingIOError:
                break
            except OSError:
                return False
            if not chunk:
                return False
            for frame, _ in self._decoder.feed(chunk):
                self._deliver(frame)
            if len(chunk) < _CHUNK:
                break
        return True

    def drain(self) -> bool:
        """`read`, however much has come."""
        waiting = select.poll()
        waiting.register(self.socket, select.POLLIN)
        while waiting.poll(0):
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
        self._poll = select.poll()
        for descriptor in self._by_descriptor:
            self._poll.register(descriptor, select.POLLIN)
        self._failures = self._skips = 0

    def transmit(self, peer: int, frame: Frame) -> None:
        self.connections[peer].transmit(frame)

    def poll(self) -> None:
        for descriptor, _ in self._poll.poll(0):
            if not self._by_descriptor[descriptor].read():
                self._poll.unregister(descriptor)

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
            os.sched_yield()  # whoever is to answer may need this core
