"""The OS processes of one placement, from the caller's side: their start and their end."""

import select
import socket
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack
from functools import partial

import trio

from ...._diagnosis.watchdog import Watchdog
from ...host import Host
from ...wiring import HOST_SITE
from . import backlogs
from .launcher import Child, Server
from .sockets import Connection, SocketCarrier

_PATIENCE = 0.5  # seconds for the server to kill a child, before we do
_DYING = 2.0  # seconds for a killed child to die


class Family(SocketCarrier):
    def __init__(self, host: Host, server: Server, cleanup: ExitStack) -> None:
        self._host, self._server = host, server
        self._backlogs = cleanup.enter_context(backlogs.new_file()).fileno()
        self._children: dict[int, Child] = {}
        self._attended: set[int] = set()  # those whose end the host has yet to hear of
        connections = {}
        sockets: dict[int, dict[int, socket.socket]] = {site: {} for site in host.names}
        pairs = host.pairs()
        for site in host.workers:
            for low, high in pairs:  # as late as can be, to hold few descriptors at a time
                if site in (low, high) and high not in sockets[low]:
                    ends = map(cleanup.enter_context, socket.socketpair())
                    sockets[low][high], sockets[high][low] = ends
            ours, peers = sockets[HOST_SITE][site], dict(sockets[site])
            link = peers.pop(HOST_SITE)
            child = Child(server, site, ours, link, peers, self._backlogs, self._row(site))
            cleanup.callback(child.close)
            for sock in sockets[site].values():
                sock.close()
            connections[site] = Connection(ours, partial(host.deliver, site))
            cleanup.callback(connections[site].close)
            self._children[site] = child
            self._attended.add(site)
        super().__init__(connections)

    def _row(self, site: int) -> range:
        width = len(self._host.names)
        start = self._host.workers.index(site) * width
        return range(start, start + width)

    async def attend(self, site: int) -> None:
        """Carry one child's frames, until it has died."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.connections[site].listen, name="<link>")
            with Watchdog.of_loop().own_io():
                await self._children[site].wait()
            nursery.cancel_scope.cancel()  # a grandchild may be holding the socket open
        self._conclude(site)

    def _conclude(self, site: int) -> None:
        if site in self._attended:
            self._attended.remove(site)
            self.connections[site].drain()
            if (child := self._children[site]).ended and not child.killed:
                self._host.lost(site, child.fate(), child.status == 0)

    async def stop(self, peers: Collection[int]) -> Collection[int]:
        await self._kill(peers)
        for site in peers:
            self._conclude(site)
        return [
            site
            for site in peers
            if not self._silent(site)
            or self.connections[site].cut_short
            or backlogs.any_behind(self._backlogs, self._row(site))
        ]

    async def end(self) -> None:
        """Kill those that are left, when the host has no more use for their frames."""
        self._attended.clear()
        for connection in self.connections.values():
            connection.ignore()
        await self._kill(self._children)

    async def _kill(self, sites: Collection[int]) -> None:
        children = [self._children[site] for site in sites]
        for child in children:
            child.kill()
        if self._server.is_up():  # or it has forked nothing
            await _until(lambda: all(map(Child.look, children)), _PATIENCE, children)
        for child in children:
            child.kill_directly()
        await _until(lambda: all(map(self._silent, sites)), _DYING, children)

    def _silent(self, site: int) -> bool:
        """After a kill: whether it is dead, or sure never to run."""
        child = self._children[site]
        child.look()
        return child.pid is None or child.status is not None or not self.connections[site].drain()


async def _until(condition: Callable[[], bool], seconds: float, children: Iterable[Child]) -> None:
    """Wait by the real clock, whichever trio has, and wake for news of *children*."""
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        news = select.poll()
        for child in [child for child in children if not child.ended][-1:]:
            news.register(child, select.POLLIN)
        await trio.to_thread.run_sync(news.poll, 5, limiter=trio.CapacityLimiter(1))
