"""A guest's way to use a large shared buffer without asking. `grants` is the home's side.

In a burst of operations on one side, the guest opens a *lease*, and the link is then much like a
stream. A writer is given `Credit`, and says `Put`. A reader is lent copies of the first messages,
and says how many it has `Taken`. An operation that the lease does not cover is asked for as usual.

Only the guest ends a lease, and that also gives up whatever is still on its way to it. So a thread
can end it without reading a frame, and does once the burst is over: the guest may be computing.
"""

from collections import deque

from .._core.channel import Sent
from .._core.identity import Sender
from . import frames
from .causes import Causes
from .link import Link
from .stopwatch import stamped
from .timing import Interval, Periodic

_BURST = 4  # operations in quick succession that open a lease
_LULL = 0.015  # seconds


class _Lease:
    writes: bool

    def __init__(self, link: Link, causes: Causes) -> None:
        self._link, self._causes = link, causes
        self._number, self._is_open = 0, False
        self._uses = 0  # recent operations, capped at `_BURST`
        self._interval, self._timer = Interval(_LULL), Periodic(self._end_if_idle, _LULL)

    def _use(self) -> None:
        """Count an operation, and open the lease if that makes a burst."""
        link = self._link
        if self._uses < _BURST:
            lull = not self._is_open and link.carrier.real and self._interval.is_over()
            self._uses = 1 if lull else self._uses + 1
        if self._uses == _BURST and not self._is_open:
            self._number, self._is_open = self._number + 1, True
            link.send(frames.Lease(link.route, self.writes, self._number))
            if link.carrier.real:
                self._timer.start()

    def _covers(self, number: int) -> bool:
        return self._is_open and number == self._number

    def _end_if_idle(self) -> bool:
        with self._causes.lock:
            if not self._uses:
                self.end()
            self._uses = 0
            self.report()
            return self._is_open

    def end(self, number: int | None = None) -> None:
        with self._causes.lock:
            if self._covers(number or self._number):
                self._is_open = False
                self._clear()
                self._link.send(frames.Unlease(self._link.route, self.writes, self._number))

    def report(self) -> None:
        """Tell the home what it has not yet been told."""

    def _clear(self) -> None:
        raise NotImplementedError


class WriteLease(_Lease):
    writes = True
    _credit = 0

    def add(self, frame: frames.Credit) -> None:
        with self._causes.lock:
            if self._covers(frame.lease):
                self._credit += frame.places

    def put(self, sender: Sender, value: object) -> bool:
        """Send using credit, or return False if there is none.

        Raises TypeError as `Link.pack` does.
        """
        link = self._link
        with self._causes.lock:
            self._use()
            if not self._credit:
                return False
            link.send(frames.Put(link.route, link.pack(stamped(sender), value)))
            self._credit -= 1
            self._causes.unanswered[link.route] = link
            return True

    def _clear(self) -> None:
        self._credit = 0


class ReadLease(_Lease):
    writes = False

    def __init__(self, link: Link, causes: Causes, batch: int) -> None:
        """One `Taken` may tell of a *batch* of messages."""
        super().__init__(link, causes)
        self._stock = deque[Sent]()
        self._batch, self._taken, self._told = batch, 0, 0

    def add(self, frame: frames.Lend) -> None:
        # Unpack even if the lease has ended: the messages may carry channel ends to release.
        lent = list(map(self._link.unpack, frame.parcels))
        with self._causes.lock:
            if self._covers(frame.lease):
                self._stock += lent
                self._uses = self._uses or 1  # don't count unpickling as idle time

    def take(self) -> Sent | None:
        """Return the next lent message, or None if the caller must ask the home."""
        causes = self._causes
        with causes.lock:
            self._use()
            if not self._stock:
                return None
            sent = self._stock.popleft()
            self._taken += 1
            causes.unanswered[self._link.route] = self._link
            if self._taken - self._told >= min(self._batch, len(self._stock)):
                self.report()
            else:
                causes.unreported[self._link.route] = self.report
            return sent

    def skip(self) -> None:
        """Drop our copy of the first lent message, which the home has just sent in a `Done`."""
        with self._causes.lock:
            if self._stock:
                self._stock.popleft()

    def report(self) -> None:
        if self._told != self._taken:
            self._told = self._taken
            self._link.send(frames.Taken(self._link.route, self._taken))

    def _clear(self) -> None:
        self._stock.clear()
