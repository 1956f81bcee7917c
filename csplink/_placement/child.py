"""The program that an OS process of the ``processes`` backend runs."""

from __future__ import annotations

import fcntl
import gc
import os
import signal
import socket
import sys
import threading
from functools import partial
from typing import NoReturn

import trio

from .._links.frames import GONE, notice
from .sockets import Wire, Wires
from .worker import Worker


def _die_with_parent(lifeline: int) -> None:
    """The parent holds the only writing end of this pipe, and never writes."""

    def watch() -> None:
        os.read(lifeline, 1)
        os._exit(1)

    threading.Thread(target=watch, name="csplink lifeline", daemon=True).start()
    if sys.platform == "linux":  # SIGIO kills even code that never lets go of the GIL
        signal.signal(signal.SIGIO, signal.SIG_DFL)
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


async def _serve(number: int, descriptors: dict[int, int]) -> None:
    worker = Worker(number)
    wires = {
        site: Wire(socket.socket(fileno=descriptor), partial(worker.deliver, site))
        for site, descriptor in descriptors.items()
    }
    worker.carrier = Wires(wires)

    async def listen(site: int) -> None:
        await wires[site].listen()
        worker.deliver(site, notice(GONE))

    async with trio.open_nursery() as nursery:
        for site in wires:
            nursery.start_soon(listen, site)
        await worker.serve()
        for wire in wires.values():
            await trio.to_thread.run_sync(wire.flush)
        os._exit(0)


def main(number: int, descriptors: dict[int, int], lifeline: int) -> NoReturn:
    # Ctrl-C reaches the whole process group. The parent decides what it means.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
    for descriptor in (lifeline, *descriptors.values()):
        os.set_inheritable(descriptor, False)
    _die_with_parent(lifeline)
    gc.freeze()
    gc.enable()
    trio.run(_serve, number, descriptors)
    os._exit(0)
