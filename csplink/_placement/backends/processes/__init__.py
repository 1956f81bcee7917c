"""The ``processes`` backend: an OS process for each processor, joined by socket pairs."""

import os
import socket
from contextlib import ExitStack
from functools import partial

import trio

from ...._diagnosis.watchdog import Watchdog
from ...host import Host
from ...wiring import HOST_SITE
from . import launcher
from .launcher import Child, Server
from .sockets import Connection, SocketCarrier

GRACE = 0.2  # seconds for a cancelled processor to clean up, before it is killed


def _launch(host: Host, server: Server, cleanup: ExitStack) -> dict[int, tuple[Child, Connection]]:
    children = {}
    sockets: dict[int, dict[int, socket.socket]] = {site: {} for site in host.names}
    pairs = host.pairs()
    for site in host.workers:
        for low, high in pairs:  # as late as can be, to hold few descriptors at a time
            if site in (low, high) and high not in sockets[low]:
                ends = map(cleanup.enter_context, socket.socketpair())
                sockets[low][high], sockets[high][low] = ends
        ours, peers = sockets[HOST_SITE][site], dict(sockets[site])
        child = Child(server, site, ours, peers.pop(HOST_SITE), peers)
        cleanup.callback(child.wait)
        cleanup.callback(child.kill)
        for sock in sockets[site].values():
            sock.close()
        connection = Connection(ours, partial(host.deliver, site))
        cleanup.callback(connection.close)
        children[site] = child, connection
    return children


async def _attend(host: Host, site: int, child: Child, connection: Connection) -> None:
    """Carry one child's frames, until it has died and its last words are read."""
    async with trio.open_nursery() as nursery:
        nursery.start_soon(connection.listen, name="<link>")
        with Watchdog.of_loop().own_io():
            fate = await child.ended()
        connection.hang_up()  # a grandchild may be holding the socket open
    host.lost(site, fate)


@trio.lowlevel.enable_ki_protection
async def run(host: Host) -> None:
    if os.name != "posix":
        raise NotImplementedError('the "processes" backend needs a POSIX system; use "local"')
    with ExitStack() as cleanup:
        server = launcher.acquire()
        cleanup.callback(server.release)
        host.send_settings(server.environment)
        children = _launch(host, server, cleanup)
        for child, _ in children.values():  # all are killed before the first is waited for
            cleanup.callback(child.kill)
        host.carrier = SocketCarrier(
            {site: connection for site, (_, connection) in children.items()}
        )
        helpers = [partial(_attend, host, site, *child) for site, child in children.items()]
        await host.supervise(helpers, GRACE)
