"""The program that an OS process of the ``processes`` backend runs."""

import fcntl
import gc
import io
import os
import pickle
import signal
import socket
import sys
import threading
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import trio

from ...._diagnosis.watchdog import Watchdog
from ...notices import Gone
from ...wiring import HOST_SITE
from ...worker import Worker
from . import backlogs
from .launcher import DESCRIPTORS, NUMBER
from .sockets import Connection, SocketCarrier


def _die_with_parent(sentinel: int) -> None:
    """The parent holds the only writing end of this pipe, and never writes."""

    def await_end() -> None:
        os.read(sentinel, 1)
        os._exit(1)

    if sys.platform == "linux":  # SIGIO kills even code that never lets go of the GIL
        signal.signal(signal.SIGIO, signal.SIG_DFL)
        fcntl.fcntl(sentinel, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(sentinel, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
        with suppress(BlockingIOError):
            await_end()  # it may have died already
    else:
        threading.Thread(target=await_end, name="csplink sentinel", daemon=True).start()


async def _serve(number: int, sockets: dict[int, socket.socket], file: int, row: range) -> None:
    worker = Worker(number)
    connections = {
        site: Connection(
            sock, partial(worker.deliver, site), partial(backlogs.note, file, row, column)
        )
        for column, (site, sock) in enumerate(sockets.items())
    }
    worker.carrier = SocketCarrier(connections)

    async def listen(site: int) -> None:
        await connections[site].listen()
        worker.deliver(site, Gone(lost=True))

    async with trio.open_nursery() as nursery:
        trio.lowlevel.spawn_system_task(Watchdog.of_loop().patrol, name="<watchdog>")
        for site in connections:
            nursery.start_soon(listen, site, name="<link>")
        await worker.serve()
        for connection in connections.values():
            if connection.behind:
                await trio.to_thread.run_sync(connection.flush)
        os._exit(0)


def _adopt(descriptor: int, target: int, options: dict[str, Any]) -> None:
    """Make the caller's standard output, or error, ours."""
    os.dup2(descriptor, target)
    os.close(descriptor)
    file = open(target, "wb", 0 if options.get("write_through") else -1, closefd=False)  # noqa: SIM115
    name = "stdout" if target == 1 else "stderr"
    stream = io.TextIOWrapper(file, line_buffering=True, **options)
    setattr(sys, name, stream)
    setattr(sys, f"__{name}__", stream)


def _announce(status: socket.socket) -> None:
    """We speak and then look, and `Child.kill` does the same, so one of us sees the other."""
    with status, suppress(BlockingIOError):
        status.send(NUMBER.pack(os.getpid()))
        status.recv(1, socket.MSG_DONTWAIT)
        signal.raise_signal(signal.SIGKILL)


def main(link: socket.socket, status: socket.socket, sentinel: int) -> NoReturn:
    _die_with_parent(sentinel)
    _announce(status)
    link.setblocking(True)
    (size,) = NUMBER.unpack(link.recv(NUMBER.size, socket.MSG_WAITALL))
    number, peers, streams, mask, row = pickle.loads(link.recv(size, socket.MSG_WAITALL))
    descriptors: list[int] = []
    while len(descriptors) < 1 + len(streams) + len(peers):
        if not (more := socket.recv_fds(link, 1, DESCRIPTORS)[1]):
            os._exit(1)
        descriptors += more
    os.set_inheritable(file := descriptors.pop(0), False)
    for target, options in streams.items():
        _adopt(descriptors.pop(0), target, options)
    os.umask(mask)
    sockets = {HOST_SITE: link}
    sockets |= {peer: socket.socket(fileno=d) for peer, d in zip(peers, descriptors, strict=True)}
    for sock in sockets.values():
        sock.set_inheritable(False)
    gc.enable()
    trio.run(_serve, number, sockets, file, row)
    os._exit(0)
