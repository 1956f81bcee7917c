"""Takes frames from the router to the sites of one trio loop."""

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Collection
from weakref import WeakSet

import attrs
import trio

from ...._diagnosis.watchdog import Watchdog
from ...._links.frames import Frame
from ...._links.link import Carrier
from ...inherited.changes import IN_FORCE
from ...notices import Abandon, Cancel, Output, Report
from ...site import Site
from ...wiring import HOST_SITE
from ...worker import Worker
from .finalising import serve_and_finalise
from .router import Address, Inbox, Router

_AWAKE = 0.005  # seconds after traffic without a nap, which epoll rounds up to a millisecond
_QUIET = 0.03  # seconds after traffic until the watchdog may pause our polling
_BRIEF_NAP, _LONGEST_NAP = 0.0002, 0.004
#: Seconds to wait for the last frames of an abandoned processor, and for one that is arriving.
_LAST_FRAMES, _LAST_LARGE_FRAME = 0.05, 1.0


class Poller:
    def __init__(self, router: Router) -> None:
        self.router = router
        self.inbox: Inbox = deque()
        self.naps: dict[trio.Event, int] = {}  # each with its thread
        self._sites: dict[Address, Site] = {}
        self._finished: set[Address] = set()  # on a serving rank
        self._unstarted: list[tuple[Address, Worker]] = []
        self._wanted: set[Address] = set()  # workers that are neither finished nor abandoned
        self._delivering = False
        self._abandoned_threads: WeakSet[threading.Thread] = WeakSet()  # of cancelled jobs

    def add(self, placement: int, site: Site) -> None:
        site.carrier = MpiCarrier(self, placement, site.number)
        self._sites[placement, site.number] = site
        self.router.inboxes[placement, site.number] = self.inbox

    def remove(self, placement: int, site: Site) -> None:
        del self._sites[placement, site.number], self.router.inboxes[placement, site.number]

    def has_abandoned_work(self) -> bool:
        """Whether a job that was cancelled, or a thread that it may have started, still runs."""
        threads = list(self._abandoned_threads)
        return bool(self._sites) or any(t.is_alive() and not t.daemon for t in threads)

    def overhear(self) -> None:
        """From another thread: act on any `Cancel` that the loop is too busy to deliver."""
        for frame, (placement, _, target) in self.inbox.copy():
            site = self._sites.get((placement, target))
            if type(frame) is Cancel and isinstance(site, Worker):
                site.overhear(frame)

    def deliver(self) -> None:
        """Let MPI make progress, and deliver what has arrived."""
        if self._delivering:  # a site is in the midst of hearing a frame
            return
        self.router.collect()
        try:
            for _ in range(len(self.inbox)):
                if not self.inbox:
                    break
                frame, (placement, source, target) = self.inbox.popleft()
                self._delivering = type(frame) is not Output  # a log handler may use a channel
                if (site := self._sites.get((placement, target))) is None:
                    site = self._new_worker((placement, target))
                if type(frame) is Abandon:
                    self._let_go((placement, target))
                if site is not None:
                    site.deliver(source, frame)
        finally:
            self._delivering = False

    def _new_worker(self, address: Address) -> Worker | None:
        """Make a worker for `run` to start, so that it does not inherit the current context."""
        if self.router.rank == 0 or address in self._finished:
            return None
        self.add(address[0], worker := Worker(address[1]))
        worker.wait_for_room = self.router.wait_for_room
        self._unstarted.append((address, worker))
        self._wanted.add(address)
        return worker

    def _let_go(self, address: Address) -> None:
        if self._wanted == {address}:
            IN_FORCE.clear()
        self._wanted.discard(address)

    async def _serve(self, address: Address, worker: Worker) -> None:
        before = set(threading.enumerate())
        await serve_worker(worker)
        if worker.cancelled:
            self._abandoned_threads.update(set(threading.enumerate()) - before)
        self.remove(address[0], worker)
        self._finished.add(address)
        self._let_go(address)

    @trio.lowlevel.enable_ki_protection
    async def run(self, nursery: trio.Nursery | None = None) -> None:
        """Keep delivering. On a serving rank, workers are started in *nursery*."""
        with Watchdog.of_loop().own_io(polled=True):
            last_used = time.thread_time()
            while not (self.router.dismissed or self.router.ending):
                self.deliver()
                while nursery is not None and self._unstarted:
                    nursery.start_soon(self._serve, *self._unstarted.pop(0))
                quiet, used = time.monotonic() - self.router.last_traffic, time.thread_time()
                # A rank that is computing anyway looks at every chance, which costs it little.
                computing, last_used = used - last_used > _BRIEF_NAP, used
                if not self.inbox and (computing or quiet > _AWAKE):
                    if quiet > _QUIET:
                        await Watchdog.of_loop().hold()
                    await self._nap(_BRIEF_NAP if computing else min(quiet / 8, _LONGEST_NAP))
                else:
                    if sys.platform != "win32":
                        os.sched_yield()  # the rank that we wait for may need this core
                    await trio.lowlevel.checkpoint()

    async def _nap(self, seconds: float) -> None:
        """Sleep for *seconds*, or until this thread transmits a frame.

        The wake-up is an event, since a `Cancelled` would keep the waker's frames and job alive.
        """
        with trio.move_on_after(seconds):
            self.naps[nap := trio.Event()] = threading.get_ident()
            try:
                await nap.wait()
            finally:
                del self.naps[nap]


@attrs.define
class MpiCarrier(Carrier):
    """How one site sends its frames."""

    poller: Poller
    placement: int
    site: int
    reports: list[Report] | None = None  # while they are held back

    def transmit(self, peer: int, frame: Frame) -> None:
        if type(frame) is Report and self.reports is not None:
            self.reports.append(frame)
            return
        self.poller.router.transmit(frame, (self.placement, self.site, peer))
        for nap, thread in list(self.poller.naps.items()):
            if thread == threading.get_ident():
                nap.set()

    def poll(self) -> None:
        self.poller.deliver()

    async def stop(self, peers: Collection[int]) -> Collection[int]:
        router, began = self.poller.router, trio.current_time()
        for peer in peers:
            self.transmit(peer, Abandon())
        while peers:
            await trio.sleep(_BRIEF_NAP)
            router.collect()
            arriving = router.arriving()  # first, since any other frame is then in the inbox
            self.poll()
            missing = [
                peer
                for peer in peers
                if router.rank_of(peer) in arriving and (self.placement, peer) in router.running
            ]
            if trio.current_time() - began >= (_LAST_LARGE_FRAME if missing else _LAST_FRAMES):
                return missing
        return ()


async def serve_worker(worker: Worker) -> None:
    """Run *worker*, holding its report back until its objects are finalised.

    Otherwise `PLACED_PAR` could return before the job's files are closed.
    """
    carrier, reports = worker.carrier, list[Report]()
    assert isinstance(carrier, MpiCarrier)
    carrier.reports = reports
    await serve_and_finalise(worker)
    carrier.reports = None
    for report in reports:
        carrier.transmit(HOST_SITE, report)
