"""The program that a processor runs."""

import ctypes
import marshal
import os
import signal
import socket
import sys
import threading
from contextlib import suppress
from typing import Any

from ....._core.marks import start_quiet
from ....wiring import HOST_SITE
from ...signals import leave_to_the_caller
from .. import serving, slots
from . import jobs

assert sys.platform == "win32"


def _take() -> Any:
    try:
        return marshal.load(sys.stdin.buffer)
    except EOFError:  # the caller has given up
        os._exit(1)


def _take_socket() -> socket.socket:
    sock = serving.Link(0, 0, 0, _take())  # as `socket.fromshare` does
    sock.set_inheritable(False)
    return sock


def main() -> None:
    with serving.exiting_on_error():
        number, peers, streams, handle, span, aside, job, deaf = _take()
        status = _take_socket()  # only our death may close it
        sockets = {site: _take_socket() for site in (HOST_SITE, *peers)}
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), 0)
        for descriptor, stream in (1, sys.stdout), (2, sys.stderr):
            if descriptor in streams:
                stream.reconfigure(**streams[descriptor])  # type: ignore[union-attr]
        if not deaf:  # the programs that we start inherit whether we hear Ctrl-C
            leave_to_the_caller(signal.SIGINT)
            ctypes.WinDLL("kernel32").SetConsoleCtrlHandler(None, False)

        def spare() -> None:
            with suppress(OSError):
                jobs.spare(job)

        def watch() -> None:
            with suppress(OSError):
                while status.recv(1):
                    asked.set()
                    signal.raise_signal(signal.SIGINT)

        asked = threading.Event()
        status.setblocking(True)
        start_quiet(threading.Thread(target=watch, name="csplink interrupts", daemon=True))
        serving.run(number, sockets, slots.attach(handle, *span), aside, spare, asked=asked.is_set)
