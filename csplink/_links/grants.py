"""What the home of a large shared buffer gives to its guests' `leases`.

- The messages in the buffer and the credit that is out never come to more than its capacity.
- A message that is lent stays in the buffer until it is taken. Only one guest has any, and they
  are the first. No other receive is served meanwhile.
- Nothing is out on a side while a claim on it is granted.

A lease that blocks another operation is recalled. A try waits for the recall, so it fails only if
the buffer is really full, or empty.
"""

import contextvars
import itertools
from collections.abc import Callable

import attrs
from trio import lowlevel

from .._core.channel import Sent, State, Wait
from . import frames
from .claims import Claims
from .link import Link
from .waits import Proxy, kind_of

PLENTY = 16  # the least capacity for leases
_WINDOW = 1024  # the most credit, or lent messages, outstanding on one side
_FIRST = 8  # messages that a new lease is lent
_LARGE = 1 << 14  # bytes; a larger message stops lending, as a lent one may be sent twice


def window(state: State) -> int:
    return int(min(state.capacity / 2 + 0.5, _WINDOW))


@attrs.define
class _Grant:
    lease: int
    out: int = 0  # unused credit, or lent messages not yet taken
    used: int = 0  # messages that were taken
    recalled: bool = False


class Grants:
    """Tracks a buffer's leases. Only for a true home (no uplink) with no processes of its own."""

    def __init__(
        self,
        state: State,
        claims: Claims,
        advance: Callable[[], None],
        gap: Callable[[int], Sent],
        readers: Callable[[], set[int]],
    ) -> None:
        """*readers* returns the processors with an open reader.

        *gap* makes a marker for lost sends.
        """
        self._state, self._claims, self._advance = state, claims, advance
        self._gap, self._readers = gap, readers
        self._on: tuple[dict[Link, _Grant], ...] = {}, {}  # by `Side.writes`
        self._taken: dict[Link, int] = {}
        self._reader: object = None  # the link of the first guest to receive
        self._lends = True  # until another receives, or a message is large
        self._closing = self._due = False

    def out(self, writes: bool) -> int:
        return sum(grant.out for grant in self._on[writes].values())

    def handle(self, link: Link, frame: frames.LinkFrame) -> None:
        state = self._state
        if type(frame) is frames.Put:
            self._on[True][link].out -= 1
            sent = link.unpack(frame.parcel)
            if not state.reading.closed:
                state.buffer.append(sent)
        elif type(frame) is frames.Taken:
            count, self._taken[link] = frame.total - self._taken.get(link, 0), frame.total
            grant = self._on[False][link]
            grant.out, grant.used = grant.out - count, grant.used + count
            for _ in range(min(count, len(state.buffer))):
                state.buffer.popleft()
        elif type(frame) is frames.Lease:
            self._on[frame.writes][link] = _Grant(frame.number)
        elif type(frame) is frames.Unlease:
            del self._on[frame.writes][link]
        if not link.carrier.real:
            self._advance()
        elif not self._due:  # advance once for all the frames that arrive together
            self._due = True
            context = contextvars.copy_context()
            lowlevel.spawn_system_task(self._catch_up, name="<grants>", context=context)

    async def _catch_up(self) -> None:
        self._due = False
        self._advance()

    def disconnect(self, link: Link, lost: bool) -> None:
        """Drop *link*'s leases.

        A lost writer with credit may have had sends in transit, so mark a gap in the buffer.
        Messages still lent to a reader stay in the buffer.
        """
        self._on[False].pop(link, None)
        grant = self._on[True].pop(link, None)
        if lost and grant and grant.out and not self._state.reading.closed:
            self._state.buffer.append(self._gap(link.peer))

    def close(self) -> None:
        """Recall everything, and give no more."""
        self._closing = True
        self._advance()

    def admit(self, wait: Wait) -> bool:
        """Whether the first message may go to *wait*."""
        assert isinstance(wait, Proxy)
        self._reader = self._reader or wait.link
        self._lends &= wait.link is self._reader
        return wait.link is self._reader or not self.out(False)

    def handed_over(self) -> None:
        for grant in self._on[False].values():
            grant.out, grant.used = grant.out - bool(grant.out), grant.used + 1

    def update(self) -> None:
        """Lend, give credit or recall leases.

        Call after serving every operation that can proceed.
        """
        state = self._state
        if self._closing or self._claims.on[False] or not self._lends:
            self._recall(False)
        else:
            for link in self._on[False]:
                if link is self._reader and self._readers() <= {link.peer}:
                    self._lend(link)
        room = state.capacity - len(state.buffer)
        if self._closing or self._claims.on[True]:
            self._recall(True)
        elif not state.writing.waiting:
            self._give_credit(room - self.out(True))
        elif 0 < room <= self.out(True) and not self._is_room_coming():
            self._recall(True)

    def _is_room_coming(self) -> bool:
        """Whether blocked senders can wait for room, instead of having credit recalled.

        A real (not simulated) reader with lent messages soon takes one or ends its lease. Only
        plain sends may wait for that.
        """
        reading = any(link.carrier.real and grant.out for link, grant in self._on[False].items())
        return reading and all(kind_of(wait) is frames.Ask for wait in self._state.writing.waiting)

    def _recall(self, writes: bool) -> None:
        for link, grant in self._on[writes].items():
            if grant.out and not grant.recalled:
                grant.recalled = True
                link.send(frames.Recall(link.route, writes, grant.lease))

    def _give_credit(self, free: float) -> None:
        grants = self._on[True]
        share = max(window(self._state) // max(len(grants), 1), 1)
        short = [link for link, grant in grants.items() if grant.out <= share // 2]
        for served, link in enumerate(short):
            grant = grants[link]
            places = int(min(share - grant.out, free / (len(short) - served)))
            if places and not grant.recalled:
                grant.out, free = grant.out + places, free - places
                link.send(frames.Credit(link.route, grant.lease, places))

    def _lend(self, link: Link) -> None:
        """Lend messages in proportion to those already taken: unused ones waste a transfer."""
        grant = self._on[False][link]
        most = min(window(self._state), _FIRST + 2 * grant.used)
        if grant.recalled or grant.out > most * 3 // 4:
            return
        parcels = []
        for sent in list(itertools.islice(self._state.buffer, grant.out, most)):
            parcels.append(parcel := link.pack_sent(*sent))
            if isinstance(parcel[2], bytes | str) and len(parcel[2]) > _LARGE:
                self._lends = False
                break
        if parcels:
            grant.out += len(parcels)
            link.send(frames.Lend(link.route, grant.lease, parcels))
