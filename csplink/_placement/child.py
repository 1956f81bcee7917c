"""The program that an OS process of the ``processes`` backend runs."""

from __future__ import annotations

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

from .._diagnosis.watchdog import Watch
from .._links.frames import GONE, notice
from .launcher import DESCRIPTORS, NUMBER
from .sockets import Wire, Wires
from .wiring import HOST_SITE
from .worker import Worker


def _die_with_parent(lifeline: int) -> None:
    """The parent holds the only writing end of this pipe, and never writes."""

    def watch() -> None:
        os.read(lifeline, 1)
        os._exit(1)

    if sys.platform == "linux":  # SIGIO kills even code that never lets go of the GIL
        signal.signal(signal.SIGIO, signal.SIG_DFL)
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
        with suppress(BlockingIOError):
            watch()  # it may have died already
    else:
        threading.Thread(target=watch, name="csplink lifeline", daemon=True).start()


async def _serve(number: int, sockets: dict[int, socket.socket]) -> None:
    worker = Worker(number)
    wires = {site: Wire(sock, partial(worker.deliver, site)) for site, sock in sockets.items()}
    worker.carrier = Wires(wires)

    async def listen(site: int) -> None:
        await wires[site].listen()
        worker.deliver(site, notice(GONE))

    async with trio.open_nursery() as nursery:
        trio.lowlevel.spawn_system_task(Watch.of_loop().patrol, name="<watchdog>")
        for site in wires:
            nursery.start_soon(listen, site, name="<link>")
        await worker.serve()
        for wire in wires.values():
            if wire.behind:
                await trio.to_thread.run_sync(wire.flush)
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


def main(link: socket.socket, lifeline: int) -> NoReturn:
    _die_with_parent(lifeline)
    link.setblocking(True)
    (size,) = NUMBER.unpack(link.recv(NUMBER.size, socket.MSG_WAITALL))
    number, peers, streams, mask = pickle.loads(link.recv(size, socket.MSG_WAITALL))
    descriptors: list[int] = []
    while len(descriptors) < len(streams) + len(peers):
        if not (more := socket.recv_fds(link, 1, DESCRIPTORS)[1]):
            os._exit(1)
        descriptors += more
    for target, options in streams.items():
        _adopt(descriptors.pop(0), target, options)
    os.umask(mask)
    sockets = {HOST_SITE: link}
    sockets |= {peer: socket.socket(fileno=d) for peer, d in zip(peers, descriptors, strict=True)}
    for sock in sockets.values():
        sock.set_inheritable(False)
    gc.enable()
    trio.run(_serve, number, sockets)
    os._exit(0)
