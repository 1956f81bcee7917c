"""Sockets that raise no SIGPIPE, and descriptors sent over them."""

import array
import errno
import os
import socket
import sys
from collections.abc import Sequence

#: The caller may have asked to die of SIGPIPE, but not because a processor has finished.
NO_SIGNAL = int(getattr(socket, "MSG_NOSIGNAL", 0))
_SO_NOSIGPIPE = 0x1022  # macOS's way to say it, which Python does not name
SHORTAGES = errno.EMFILE, errno.ENFILE, errno.ETOOMANYREFS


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
    sock.sendmsg([b"!"], [rights], socket.MSG_DONTWAIT | NO_SIGNAL)


def explain(number: int) -> str:
    """An errno in words, with the remedy if descriptors have run out."""
    if number not in SHORTAGES:
        return os.strerror(number)
    if number == errno.ENFILE:
        remedy = "raise the system's limit, which `ulimit -n` alone does not"
    else:
        remedy = "raise the limit with `ulimit -n`"
    return f"too many open files for the processors' links; {remedy}, or use fewer processors"
