"""The OS processes of one placement, from the caller's side: their start and their end."""

import selectors
import time
from collections.abc import Callable, Collection, Generator, Iterable
from contextlib import ExitStack, closing
from functools import partial

import trio

from ...._diagnosis.watchdog import Watchdog
from ...host import Host
from . import system
from .slots import Slots
from .sockets import Connection, Selector, SocketCarrier
from .system import Child, Server

_PATIENCE = 0.5  # seconds for the server to kill a child, before we do
_DYING = 2.0  # seconds for a killed child to die


class Children(SocketCarrier):
    def __init__(self, host: Host, server: Server, cleanup: ExitStack) -> None:
        self._host, self._server = host, server
        self._slots = cleanup.enter_context(closing(Slots(len(host.names))))
        self._children: dict[int, Child] = {}
        self._served = set(host.workers)  # those whose end the host has yet to hear of
        host.running, host.interrupt = (
            set(host.workers),
            lambda site: self._children[site].interrupt(),
        )
        connections = {}
        for site in host.workers:
            ours, link = system.pair()
            connections[site] = Connection(ours, partial(host.deliver, site))
            cleanup.callback(connections[site].close)
            self._children[site] = cleanup.enter_context(closing(Child(server, link)))
        super().__init__(connections)
        self._starting = cleanup.enter_context(closing(self._start(set(host.pairs()))))

    def _start(self, pairs: set[tuple[int, int]]) -> Generator[None, None, None]:
        """Each link between children is handed over as it is made, so we hold one at a time."""
        children = self._children
        order = {site: at for at, site in enumerate(children)}
        for site, child in children.items():
            peers = [peer for peer in children if (min(site, peer), max(site, peer)) in pairs]
            aside = site in self._host.want_main_thread
            span = self._slots.span(order[site])
            yield from child.start(site, peers, self._slots.handle, span, aside)
            for peer in [peer for peer in peers if order[peer] < order[site]]:
                near, far = system.pair()
                with near, far:
                    yield from child.give(near)
                    yield from children[peer].give(far)

    def start(self) -> None:
        """Start children until one would block, since the caller may compute before it yields."""
        next(self._starting, None)

    async def start_the_rest(self) -> None:
        try:
            for _ in self._starting:
                await _in_thread(time.sleep, 0.002)
        except OSError as error:
            for site, child in self._children.items():
                if site in self._served and not child.equipped:
                    self._served.remove(site)
                    child.kill()
                    exit_reason = f"could not be started: {system.explain(error.errno or 0)}"
                    self._host.lost(site, exit_reason, False)

    def _slot(self, site: int) -> tuple[bool, bytes]:
        return self._slots.read(self._host.workers.index(site))

    async def serve(self, site: int) -> None:
        """Carry one child's frames, until it has died."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.connections[site].listen, name="<link>")
            with Watchdog.of_loop().own_io():
                await self._children[site].wait()
            if not system.LAGS:
                nursery.cancel_scope.cancel()  # a grandchild may be holding the socket open
        self._conclude(site)
        await self._children[site].absorb()

    def _conclude(self, site: int) -> None:
        if site in self._served:
            self._served.remove(site)
            self.connections[site].drain()
            if (child := self._children[site]).ended and not child.killed:
                self._host.lost(site, child.exit_reason(), child.status == 0, self._slot(site)[1])

    async def stop(self, peers: Collection[int]) -> Collection[int]:
        await self._kill(peers)
        for site in peers:
            self._conclude(site)
        return [
            site
            for site in peers
            if not self._silent(site) or self.connections[site].cut_short or self._slot(site)[0]
        ]

    async def end(self) -> None:
        """Kill those that are left, when the host has no more use for their frames."""
        self._served.clear()
        for connection in self.connections.values():
            connection.ignore()
        await self._kill(self._children)

    async def _kill(self, sites: Collection[int]) -> None:
        children = [self._children[site] for site in sites]
        asked = [child for child in children if not child.kill_requested]
        for child in asked:
            child.kill()
        if self._server.is_up():  # a server that is not up has forked nothing
            await _until(lambda: all(map(Child.look, asked)), _PATIENCE, asked)
        for child in children:
            child.kill_directly()
        await _until(lambda: all(map(self._silent, sites)), _DYING, children)

    def _silent(self, site: int) -> bool:
        """After a kill: whether it is dead, or sure never to run."""
        child = self._children[site]
        child.look()
        drained = child.status is not None and not system.LAGS
        return child.pid is None or drained or not self.connections[site].drain()


async def _until(condition: Callable[[], bool], seconds: float, children: Iterable[Child]) -> None:
    """Wait by the real clock, whichever trio has, and wake for news of *children*."""
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        if living := [child for child in children if not child.ended]:
            with Selector() as news:
                news.register(living[-1], selectors.EVENT_READ)
                await _in_thread(news.select, 0.005)
        else:
            await _in_thread(time.sleep, 0.005)


async def _in_thread(pause: Callable[[float], object], length: float) -> None:
    """Call *pause* in a thread with its own limiter, since user threads may fill trio's."""
    await trio.to_thread.run_sync(pause, length, limiter=trio.CapacityLimiter(1))
