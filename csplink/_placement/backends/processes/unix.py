"""Sockets that raise no SIGPIPE, and descriptors sent over them."""

import array
import errno
import os
import socket
import struct
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress

NUMBER = struct.Struct("i")
NEWS = struct.Struct("ci")  # on a status socket: one of these kinds, and its number
PID, ERRNO, STATUS = b"p", b"e", b"s"
#: The caller may have asked to die of SIGPIPE, but not because a processor has finished.
NO_SIGNAL = int(getattr(socket, "MSG_NOSIGNAL", 0))
_SO_NOSIGPIPE = 0x1022  # macOS's way to say it, which Python does not name
LAGS = False  # what has been sent can be read at once
SHORTAGES = errno.EMFILE, errno.ENFILE, errno.ETOOMANYREFS
#: macOS empties a socket that is closed while in transit, so there its sender awaits a receipt.
ACKNOWLEDGE = sys.platform == "darwin"
#: Apple's frameworks crash in a process that was forked, so there each child runs Python anew.
RESTART = sys.platform == "darwin"


def pair() -> tuple[socket.socket, socket.socket]:
    ends = socket.socketpair()
    for end in ends:
        end.setblocking(True)  # whatever the default timeout is
        if sys.platform == "darwin":
            end.setsockopt(socket.SOL_SOCKET, _SO_NOSIGPIPE, 1)
    return ends


def send_descriptors(sock: socket.socket, descriptors: Sequence[int]) -> None:
    """Never blocks. `socket.send_fds` would ignore the flags."""
    rights = socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", descriptors)
    sock.sendmsg([b"?" if ACKNOWLEDGE else b"!"], [rights], socket.MSG_DONTWAIT | NO_SIGNAL)


def receive_descriptors(sock: socket.socket, count: int) -> list[int] | None:
    """Up to *count*, as there is room. None if the sender has gone."""
    try:
        message, descriptors, _, _ = socket.recv_fds(sock, 1, count)
    except ConnectionError:
        return None
    except OSError as error:
        if error.errno not in (errno.EMSGSIZE, errno.EMFILE):  # macOS's ways to say "no room"
            raise
        return []
    if message == b"?":
        with suppress(ConnectionError):
            sock.send(b"!", NO_SIGNAL)
    return descriptors if message else None


class Receipts:
    """Counts the messages of descriptors sent on a socket, and the bytes that answer them."""

    def __init__(self, sock: socket.socket, owed: int = 0) -> None:
        self.socket, self.owed, self.received = sock, owed, 0
        self._lock = threading.Lock()

    def send(self, descriptors: Sequence[int]) -> int:
        """Returns the number of the receipt to wait for."""
        with self._lock:
            send_descriptors(self.socket, descriptors)
            self.owed += ACKNOWLEDGE
            return self.owed if ACKNOWLEDGE else 0

    def awaited(self, number: int) -> bool:
        """Whether that receipt has yet to come, and still can."""
        with self._lock:
            try:
                while self.received < number and self.socket.recv(1, socket.MSG_DONTWAIT):
                    self.received += 1
            except OSError as error:
                return isinstance(error, BlockingIOError)
            return False


def explain(number: int) -> str:
    """An errno in words, with the remedy if descriptors have run out."""
    if number not in SHORTAGES:
        return os.strerror(number)
    if number == errno.ENFILE:
        remedy = "raise the system's limit, which `ulimit -n` alone does not"
    else:
        remedy = "raise the limit with `ulimit -n`"
    return f"too many open files for the processors' links; {remedy}, or use fewer processors"
