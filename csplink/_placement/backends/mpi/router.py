"""One MPI rank's traffic.

Frames between two ranks form one byte stream, cut into MPI messages on a private
communicator. It is built on what MPI promises:

- Tags may stop at 32767, so there is one tag, and we address frames ourselves.
- Counts are C ints, so a message is at most `_CHUNK` bytes.
- Messages between two ranks match in order but may complete in any, so each rank's
  are read in the order they matched.
- Non-blocking calls make progress only when tested, so we poll, and a thread tests
  the sends of a rank that has gone off to compute.
- Threads may have to take turns (`MPI_THREAD_SERIALIZED`), so calls are under a lock.
"""

import itertools
import os
import sys
import threading
import time
from collections import defaultdict, deque
from typing import Any

import attrs
import trio

from ...._diagnosis.watchdog import Watchdog
from ...._links.frames import Frame, Notice
from ...._links.link import Carrier
from ...._links.timing import Periodic
from ...notices import Job, Report
from ...site import Site
from ...wiring import BUFFER_SERVER
from ...worker import Worker
from ..encoding import Decoder, encode

_CHUNK = 1 << 22
_AWAKE = 0.005  # seconds after traffic without a nap, which epoll rounds up to a millisecond
_QUIET = 0.03  # seconds after traffic until the watchdog may pause our polling
_BRIEF_NAP, _LONGEST_NAP = 0.0002, 0.004
_FAREWELL = 1.0  # seconds that rank 0 waits at exit for processors it gave up

Address = tuple[int, int]  # which PLACED_PAR, and which site in it
Envelope = tuple[int, int, int]  # which PLACED_PAR, from which site and to which


class _Dismiss(Notice):
    """Rank 0, to each of the others: the program has ended."""


class Router:
    def __init__(self, mpi: Any) -> None:
        self.mpi = mpi
        self.comm = mpi.COMM_WORLD.Dup()
        self.rank: int = self.comm.Get_rank()
        self.size: int = self.comm.Get_size()
        self.environment = dict(os.environ)  # every rank has run the program this far
        self.placements = itertools.count()
        self.sites: dict[Address, Site] = {}
        self.running: set[Address] = set()  # on rank 0: jobs on other ranks yet to report
        self.dismissed = False
        self._lock = threading.RLock()
        self._sends: list[tuple[Any, memoryview]] = []  # MPI needs each buffer kept alive
        self._receives: deque[tuple[Any, int, bytearray]] = deque()
        self._decoders: defaultdict[int, Decoder] = defaultdict(Decoder)
        # One for the buffer server of each PLACED_PAR, and under None one for all other sites.
        self._inboxes: dict[int | None, deque[tuple[Frame, Envelope]]] = {None: deque()}
        self._last_traffic = 0.0
        self._naps: dict[trio.CancelScope, int] = {}  # each with its thread
        self._pusher = Periodic(self._test_sends, 0.002)

    def open_inbox(self, placement: int) -> None:
        self._inboxes[placement] = deque()

    def close_inbox(self, placement: int) -> None:
        del self._inboxes[placement], self.sites[placement, BUFFER_SERVER]

    def transmit(self, frame: Frame, envelope: Envelope) -> None:
        placement, _, target = envelope
        rank = max(target, 0) % self.size
        if isinstance(frame, Job) and rank:
            self.running.add((placement, target))
        if rank == self.rank:
            self._file(frame, envelope)
        else:
            self._send(rank, encode(frame, envelope))
        self._last_traffic = time.monotonic()
        for nap, thread in list(self._naps.items()):
            if thread == threading.get_ident():
                nap.cancel()

    def _send(self, rank: int, pieces: list[bytes]) -> None:
        with self._lock:
            for piece in () if self.dismissed else pieces:
                for start in range(0, len(piece), _CHUNK):
                    chunk = memoryview(piece)[start : start + _CHUNK]
                    if not (request := self.comm.Isend([chunk, self.mpi.BYTE], rank)).Test():
                        self._sends.append((request, chunk))
            if self._sends:
                self._pusher.start()

    def _test_sends(self) -> bool:
        with self._lock:
            if not self.dismissed:
                self._sends = [send for send in self._sends if not send[0].Test()]
            return bool(self._sends) and not self.dismissed

    def _file(self, frame: Frame, envelope: Envelope) -> None:
        if isinstance(frame, _Dismiss):
            self.dismissed = True
            return
        placement, source, target = envelope
        if isinstance(frame, Report):
            self.running.discard((placement, source))
        if (inbox := self._inboxes.get(placement if target == BUFFER_SERVER else None)) is not None:
            inbox.append((frame, envelope))

    def _collect(self) -> None:
        """Let MPI make progress, and file what has arrived whole."""
        with self._lock:
            if self.dismissed:
                return
            self._test_sends()
            status = self.mpi.Status()
            # A probe that fails may have brought in a message for the next, and we look seldom.
            while message := self.comm.Improbe(status=status) or self.comm.Improbe(status=status):
                data = bytearray(status.Get_count(self.mpi.BYTE))
                self._receives.append((message.Irecv([data, self.mpi.BYTE]), status.source, data))
            held: set[int] = set()  # a slow message holds up only those from the same rank
            for _ in range(len(self._receives)):
                request, rank, data = self._receives.popleft()
                if rank not in held and request.Test():
                    for frame, envelope in self._decoders[rank].feed(data):
                        self._file(frame, envelope)
                    self._last_traffic = time.monotonic()
                else:
                    held.add(rank)
                    self._receives.append((request, rank, data))

    @trio.lowlevel.enable_ki_protection
    async def poll(self, nursery: trio.Nursery | None = None, server: int | None = None) -> None:
        """Deliver frames. On a serving rank, workers are started in *nursery*."""
        with Watchdog.of_loop().own_io(polled=True):
            await self._poll(nursery, server)

    async def _poll(self, nursery: trio.Nursery | None, server: int | None) -> None:
        finished: set[Address] = set()

        async def serve(address: Address, worker: Worker) -> None:
            await worker.serve()
            del self.sites[address]
            finished.add(address)

        inbox, last_used = self._inboxes[server], time.thread_time()
        while not self.dismissed:
            self._collect()
            for _ in range(len(inbox)):
                frame, (placement, source, target) = inbox.popleft()
                address = placement, target
                if nursery is not None and address not in self.sites and address not in finished:
                    worker = self.sites[address] = Worker(target)
                    worker.carrier = MpiCarrier(self, placement, target)
                    nursery.start_soon(serve, address, worker)
                if address in self.sites:
                    self.sites[address].deliver(source, frame)
            quiet, used = time.monotonic() - self._last_traffic, time.thread_time()
            # A rank that is computing anyway looks at every chance, which costs it little.
            computing, last_used = used - last_used > _BRIEF_NAP, used
            if not inbox and (computing or quiet > _AWAKE):
                if not computing and quiet > _QUIET:
                    await Watchdog.of_loop().hold()
                await self._nap(_BRIEF_NAP if computing else min(quiet / 8, _LONGEST_NAP))
            else:
                if sys.platform != "win32":
                    os.sched_yield()  # the rank that we wait for may need this core
                await trio.lowlevel.checkpoint()

    async def _nap(self, seconds: float) -> None:
        with trio.move_on_after(seconds) as nap:
            self._naps[nap] = threading.get_ident()
            try:
                await trio.sleep_forever()
            finally:
                del self._naps[nap]

    def dismiss(self) -> None:
        """At rank 0's exit. A rank stuck in a computation can be ended only with the job."""
        deadline = time.monotonic() + _FAREWELL
        while self.running and time.monotonic() < deadline:
            self._collect()
            time.sleep(0.001)
        with self._lock:
            if self.running:
                print(end="", flush=True)
                self.comm.Abort(1)
            for rank in range(1, self.size):
                self._send(rank, encode(_Dismiss()))
            while self._sends:
                self._collect()
            self.dismissed = True


@attrs.define
class MpiCarrier(Carrier):
    """How one site sends its frames."""

    router: Router
    placement: int
    site: int

    def transmit(self, peer: int, frame: Frame) -> None:
        self.router.transmit(frame, (self.placement, self.site, peer))
