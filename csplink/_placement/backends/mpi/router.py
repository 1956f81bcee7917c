"""One MPI rank's traffic.

Frames between two ranks form one byte stream, cut into MPI messages on a private
communicator. It is built on what MPI promises:

- Tags may stop at 32767, so we address frames ourselves.
- Counts are C ints, so a message is at most `_CHUNK` bytes.
- Messages between two ranks match in order but may complete in any, so each rank's
  are read in the order they matched. Only an `Abandon` is read out of turn.
- Non-blocking calls make progress only when tested, so we poll, and a thread tests
  the sends of a rank that has gone off to compute.
- Threads may have to take turns (`MPI_THREAD_SERIALIZED`), so calls are under a lock.
"""

import itertools
import math
import os
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any

from ...._links.frames import Frame, Notice
from ...._links.timing import Periodic
from ...notices import Abandon, Assignment, Output, Report
from ..encoding import Decoder, encode

_CHUNK = 1 << 22
_UNSENT = 64  # messages, beyond which output waits
_LAST, _MORE, _URGENT = range(3)  # tags: the end of a frame, a part of one, and an `Abandon`
_CLEAN_UP = 1.0  # seconds that rank 0 waits at its end for the jobs that it gave up
_ANSWER = 2.0  # seconds for a rank that is still running one to answer its dismissal

Address = tuple[int, int]  # which PLACED_PAR, and which site in it
Envelope = tuple[int, int, int]  # which PLACED_PAR, from which site and to which
Inbox = deque[tuple[Frame, Envelope]]


class _Dismiss(Notice):
    """Rank 0, to each of the others: the program has ended."""


class _Ending(Notice):
    """The answer to `_Dismiss`. The rank's threads and exit handlers may yet have output."""


class _Leaving(Notice):
    """A rank's last frame."""


class Router:
    def __init__(self, mpi: Any) -> None:
        self.mpi = mpi
        self.comm = mpi.COMM_WORLD.Dup()
        self.rank: int = self.comm.Get_rank()
        self.size: int = self.comm.Get_size()
        self.environment = dict(os.environ)  # every rank has run the program this far
        self.placements = itertools.count()
        self.inboxes: dict[Address, Inbox] = {}  # the sites of one trio loop share theirs
        self.default_inbox: Inbox | None = None  # on a serving rank, for all its sites
        self.last_traffic = 0.0
        self.running: set[Address] = set()  # on rank 0: jobs on other ranks yet to report
        #: On rank 0: from the threads and exit handlers of jobs whose placement is over.
        self.late_output: deque[tuple[int, Output]] = deque()
        self.ending = False  # on a serving rank, from `_Dismiss` until it has left
        self.dismissed = False
        self._answered: set[int] = set()  # on rank 0: the ranks that are ending
        self._left: set[int] = set()  # on rank 0: and those that have ended
        self._lock = threading.RLock()
        self._sends: list[tuple[Any, memoryview]] = []  # MPI needs each buffer kept alive
        self._receives: deque[tuple[Any, int, int, bytearray]] = deque()
        self._last_tags: dict[int, int] = {}  # by rank
        self._decoders: defaultdict[int, Decoder] = defaultdict(Decoder)
        self._pusher = Periodic(self._test_sends, 0.002)

    def rank_of(self, site: int) -> int:
        return max(site, 0) % self.size

    def transmit(self, frame: Frame, envelope: Envelope) -> None:
        placement, _, target = envelope
        rank = self.rank_of(target)
        if isinstance(frame, Assignment) and rank:
            self.running.add((placement, target))
        if rank == self.rank:
            self._file(frame, envelope)
        else:
            self._send(rank, encode(frame, envelope), _URGENT if type(frame) is Abandon else _LAST)
        self.last_traffic = time.monotonic()

    def _send(self, rank: int, pieces: list[bytes], last_tag: int = _LAST) -> None:
        left = sum(map(len, pieces))
        with self._lock:
            for piece in () if self.dismissed else pieces:
                for start in range(0, len(piece), _CHUNK):
                    chunk = memoryview(piece)[start : start + _CHUNK]
                    left -= len(chunk)
                    tag = _MORE if left else last_tag
                    if not (request := self.comm.Isend([chunk, self.mpi.BYTE], rank, tag)).Test():
                        self._sends.append((request, chunk))
            if self._sends:
                self._pusher.start()

    def _test_sends(self) -> bool:
        with self._lock:
            if not self.dismissed:
                self._sends = [send for send in self._sends if not send[0].Test()]
            return bool(self._sends) and not self.dismissed

    def wait_for_room(self) -> None:
        """Block while many of our messages have yet to be taken."""
        while len(self._sends) > _UNSENT and self._test_sends():
            time.sleep(0.001)

    def _file(self, frame: Frame, envelope: Envelope) -> None:
        placement, source, target = envelope
        if isinstance(frame, _Dismiss):
            self._send(0, encode(_Ending(), (0, self.rank, 0)))
            self.ending = True
            return
        if isinstance(frame, _Ending):
            self._answered.add(source)
            return
        if isinstance(frame, _Leaving):
            self._left.add(source)
            return
        if isinstance(frame, Report):
            self.running.discard((placement, source))
        if (inbox := self.inboxes.get((placement, target), self.default_inbox)) is not None:
            (inbox.appendleft if type(frame) is Abandon else inbox.append)((frame, envelope))
        elif isinstance(frame, Output):
            self.late_output.append((source, frame))

    def collect(self) -> None:
        """Let MPI make progress, and file what has arrived whole."""
        with self._lock:
            if self.dismissed:
                return
            self._test_sends()
            status = self.mpi.Status()
            # Probe twice: a failed probe may fetch a message that only the next one reports.
            while message := self.comm.Improbe(status=status) or self.comm.Improbe(status=status):
                data = bytearray(status.Get_count(self.mpi.BYTE))
                request = message.Irecv([data, self.mpi.BYTE])
                if status.tag == _URGENT:
                    request.Wait()  # it is small, so it came whole
                    self._file(*Decoder().feed(data)[0])
                else:
                    self._receives.append((request, status.source, status.tag, data))
            held: set[int] = set()  # a slow message holds up only those from the same rank
            for _ in range(len(self._receives)):
                request, rank, tag, data = receive = self._receives.popleft()
                if rank not in held and request.Test():
                    self._last_tags[rank] = tag
                    for frame, envelope in self._decoders[rank].feed(data):
                        self._file(frame, envelope)
                    self.last_traffic = time.monotonic()
                else:
                    held.add(rank)
                    self._receives.append(receive)

    def arriving(self) -> set[int]:
        """The ranks from which a frame has begun to arrive, and is not yet whole."""
        with self._lock:
            ranks = {rank for rank, tag in self._last_tags.items() if tag == _MORE}
            return ranks | {rank for _, rank, _, _ in self._receives}

    def _collect_while(self, wanted: Callable[[], object], seconds: float = math.inf) -> None:
        deadline = time.monotonic() + seconds
        while wanted() and time.monotonic() < deadline:
            time.sleep(0.001)
            self.collect()

    def dismiss(self) -> bool:
        """Tell the other ranks to exit, and wait. False if one is stuck holding the GIL."""
        if self.dismissed:
            return True
        self._collect_while(lambda: self.running, _CLEAN_UP)
        others = set(range(1, self.size))
        for rank in others:
            self._send(rank, encode(_Dismiss(), (0, 0, rank)))
        self._collect_while(lambda: others - self._answered, _ANSWER)
        stuck = {self.rank_of(site) for _, site in list(self.running)} - self._answered
        if stuck:
            self._collect_while(lambda: self._answered - self._left, _ANSWER)
        else:
            self._collect_while(lambda: others - self._left or self._sends)
        with self._lock:
            self.dismissed = True
        return not stuck

    def leave(self) -> None:
        """Tell rank 0 that this rank is exiting, and wait briefly for pending sends.

        The wait is limited because a send to a rank that has exited never completes.
        """
        deadline = time.monotonic() + _CLEAN_UP
        with self._lock:
            self._send(0, encode(_Leaving(), (0, self.rank, 0)))
            self.dismissed = True
            requests = [request for request, _ in self._sends]
            while not self.mpi.Request.Testall(requests) and time.monotonic() < deadline:
                time.sleep(0.001)
