"""The ``processes`` backend: an OS process for each processor, joined by socket pairs."""

from __future__ import annotations

import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from functools import partial

import trio

from .host import Host
from .sockets import Wire, Wires
from .wiring import HOST_SITE

GRACE = 0.2  # seconds for a cancelled processor to clean up, before it is killed
_POLL = 0.5


def _spawn(site: int, sockets: dict[int, socket.socket], lifeline: int) -> subprocess.Popen[bytes]:
    descriptors = {peer: sock.fileno() for peer, sock in sockets.items()}
    path = [os.fspath(entry) for entry in sys.path]
    program = (
        f"import gc, sys; gc.disable(); sys.path[:] = {path!r};"  # importing makes no garbage
        f" from csplink._placement.child import main;"
        f" main({site}, {descriptors}, {lifeline})"
    )
    # The child starts with SIGINT blocked, so that Ctrl-C cannot catch it half imported.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        return subprocess.Popen(
            [sys.executable, "-c", program],
            stdin=subprocess.DEVNULL,
            pass_fds=[lifeline, *descriptors.values()],
        )
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _fate(status: int) -> str:
    if status < 0:
        names = {int(number): number.name for number in signal.Signals}
        return f"was killed by {names.get(-status, f'signal {-status}')}"
    return f"exited with status {status} before it had finished"


def _launch(host: Host, cleanup: ExitStack) -> dict[int, tuple[subprocess.Popen[bytes], Wire]]:
    children = {}
    sockets: dict[int, dict[int, socket.socket]] = {site: {} for site in host.names}
    pairs = host.pairs()
    for site in host.workers:
        for low, high in pairs:  # as late as can be, to hold few descriptors at a time
            if site in (low, high) and high not in sockets[low]:
                ends = map(cleanup.enter_context, socket.socketpair())
                sockets[low][high], sockets[high][low] = ends
        lifeline, held = os.pipe()
        cleanup.callback(os.close, held)
        try:
            child = _spawn(site, sockets[site], lifeline)
        finally:
            os.close(lifeline)
        cleanup.callback(child.wait)
        cleanup.callback(child.kill)
        for sock in sockets[site].values():
            sock.close()
        wire = Wire(sockets[HOST_SITE][site], partial(host.deliver, site))
        cleanup.callback(wire.close)
        children[site] = child, wire
    return children


async def _attend(host: Host, site: int, child: subprocess.Popen[bytes], wire: Wire) -> None:
    """Carry one child's frames, until it has died and its last words are read."""

    async def watch() -> None:
        while child.poll() is None:
            await trio.sleep(_POLL)
        wire.hang_up()  # a grandchild may be holding the socket open

    async with trio.open_nursery() as nursery:
        nursery.start_soon(watch)
        await wire.listen()
        nursery.cancel_scope.cancel()
    while site in host.unfinished and child.poll() is None:
        await trio.sleep(0.005)
    if site in host.unfinished:
        host.lost(site, f"(pid {child.pid}) {_fate(child.wait())}")


@trio.lowlevel.enable_ki_protection
async def run(host: Host) -> None:
    if os.name != "posix":
        raise NotImplementedError('the "processes" backend needs a POSIX system; use "local"')
    with ExitStack() as cleanup:
        children = _launch(host, cleanup)
        for child, _ in children.values():  # all are killed before the first is waited for
            cleanup.callback(child.kill)
        host.carrier = Wires({site: wire for site, (_, wire) in children.items()})
        helpers = [partial(_attend, host, site, *child) for site, child in children.items()]
        await host.supervise(helpers, GRACE)
