"""The home's half of a link.

Each operation of the guest has a proxy in the home's queues, which `pairing` treats like a wait of
the home's own. Words in capitals are states of a proxy. The others are frames, which the home
sends (!) or receives (?).

        Bid?                                       Ask?
         |      it has a partner: Call!      Try?   |       it is paired: Done!
         +--> BIDDING ----------------> CALLED ---> ASKING -------------------------> (gone)
                 |                        |           |
              Retract?                 Retract?       +---- Retract?, or a try with no partner:
                 v                        v                       Returned!
               (gone)                   (gone)

- The home answers each ask and each try exactly once. A `Close` answers all that are open.
- A called bid keeps its place until the guest has answered that call. A `Retract` that crossed
  the call on the wire is therefore ignored.
- A proxy is *silent* while others may go ahead of it: when its call has gone unanswered for a
  while, or its guest is SUSPECTED.

The guest as a whole is RUNNING at first. It becomes SUSPECTED when the host cancels it, since it
may be computing and never take what it has asked for. It is AWAKE, for good, once it says that it
knows of the cancellation.
"""

from __future__ import annotations

import enum
import time
from collections.abc import Callable
from functools import partial
from typing import Protocol

import trio
from trio.lowlevel import current_task

from .._core.channel import Sent, Side, State, Wait
from .._core.failures import Failure
from . import frames
from .grants import Grants
from .link import Endpoint, Link
from .timing import Periodic
from .waits import RANKS, Hold, Proxy, Undeliverable, give_back

_BURST = 0.002  # seconds for which a stream's `Taken` frame may be delayed
_PATIENCE = 0.05  # seconds for a called bid to answer, before those behind it go ahead
_LEASING = frames.Put, frames.Taken, frames.Lease, frames.Unlease


class Home(Protocol):
    """The part of a broker that a downlink calls."""

    grants: Grants | None

    def has_partner(self, side: Side) -> bool | None: ...
    def subscribe(self, side: Side) -> None: ...
    def entered(self, side: Side, wait: Wait) -> None: ...
    def put(self, sent: Sent) -> None: ...
    def dropped(self, side: Side, end: object) -> None: ...
    def claim(self, writes: bool, key: bytes, granted: Callable[[], None]) -> None: ...
    def unclaim(self, writes: bool, key: bytes) -> None: ...
    def resign(self) -> None: ...
    def advance(self) -> None: ...


class _Guest(enum.Enum):
    RUNNING, SUSPECTED, AWAKE = range(3)


class _Answering(Proxy):
    """A proxy that tells its guest what becomes of it."""

    link: Downlink
    error: str | None = None

    def __init__(self, link: Downlink, ticket: int, side: Side) -> None:
        super().__init__(link.task, side.alone)
        self.link, self.ticket, self.side, self.pack = link, ticket, side, link.pack

    def finish(self, index: int | None, value: object) -> None:
        self.link.answer(self, index is not None, value)
        super().finish(index, value)

    def fail(self, error: BaseException) -> None:
        if isinstance(error, TypeError):
            self.error = str(error)
        super().fail(error)

    def call(self) -> float:
        if self.called is None:
            self.called = trio.current_time()
            self.link.send(frames.Call(self.link.route, self.ticket, self.side.writes))
        return _PATIENCE + 2 * (self.link.round_trip or 0)


class Downlink(Link):
    def __init__(
        self, state: State, site: Endpoint, route: int, peer: int, streams: bool, home: Home
    ) -> None:
        super().__init__(state, site, route, peer, streams)
        self._home, self.task = home, current_task()
        self.open = [False, False]  # the sides of a shared channel on which the guest has handles
        self.subscribed: dict[Side, bool | None] = {}  # what `Ready` last said of each
        self.round_trip: float | None = None  # the quickest answer to a call
        self._proxies: dict[int, _Answering] = {}
        self._answers: list[frames.LinkFrame] = []  # delayed until `update` has sent `Ready`
        self._holds: dict[int, Hold] = {}  # of the guest's extended receives
        self._guest = _Guest.RUNNING
        self._claims: dict[bytes, bool] = {}  # the guest's claims: key to `Side.writes`
        # Messages buffered before the link was made; the guest counts them as used capacity.
        self._start = len(self.state.buffer)
        self._taken = self._taken_told = 0
        self._told_at = 0.0
        if streams:
            self._telling = Periodic(self.tell_taken, _BURST)

    def handle(self, frame: frames.LinkFrame) -> None:
        sides = self.state.sides
        if self._home.grants and type(frame) in _LEASING:
            self._home.grants.handle(self, frame)
        elif type(frame) is frames.Put:
            self.count += 1
            self._home.put(self.unpack(frame.parcel))
        elif isinstance(frame, (frames.Ask, frames.Bid)):
            if not self.closed[not frame.writes]:  # otherwise our `Close` answers it
                self._enter(frame, sides[frame.writes])
            elif isinstance(frame, frames.Ask) and frame.parcel is not None:
                # Unpack and discard the message, so its sender learns that the ends in it are
                # dropped.
                self.unpack(frame.parcel)
        elif type(frame) is frames.Retract and (proxy := self._proxies.get(frame.ticket)):
            if frame.called or proxy.called is None or proxy.kind is not frames.Bid:
                self._time_answer(proxy)
                give_back(proxy)
        elif type(frame) is frames.LetGo and frame.ticket in self._holds:
            self._holds.pop(frame.ticket).let_go()
            self._home.advance()
        elif type(frame) is frames.Awake:
            self._become(_Guest.AWAKE)
        elif type(frame) is frames.Subscribe:
            self.subscribed[sides[frame.writes]] = None
            self._home.subscribe(sides[frame.writes])
        elif type(frame) is frames.Release:
            self.release(sides[frame.writes])
        elif type(frame) is frames.Break:
            sides[frame.writes].mark_broken(frame.failure)
        elif type(frame) is frames.Drop:
            self.handle_drop(frame)
        elif type(frame) is frames.Close:
            self.closed[frame.writes] = True
            sides[frame.writes].shut()
        elif type(frame) is frames.Claim:
            self._claims[frame.key] = frame.writes
            self._home.claim(frame.writes, frame.key, partial(self.send, frames.Grant(*frame)))
        elif type(frame) is frames.Unclaim and frame.key in self._claims:
            self._home.unclaim(self._claims.pop(frame.key), frame.key)
        elif type(frame) is frames.Resign:
            self._home.resign()

    def _enter(self, frame: frames.Ask | frames.Bid, side: Side) -> None:
        # A known ticket is a bid turning into a try: reuse its proxy to keep its queue position.
        if (proxy := self._proxies.get(frame.ticket)) is None:
            proxy = self._proxies[frame.ticket] = _Answering(self, frame.ticket, side)
        value, proxy.kind, proxy.claims = None, type(frame), frame.claims or frozenset()
        if isinstance(frame, frames.Bid):
            RANKS[proxy] = frame.rank
        else:
            self._time_answer(proxy)
            if type(frame) is frames.AskToHold:
                proxy.hold = Hold(self.state)
            if frame.parcel is not None:
                proxy.sender, value = self.unpack(frame.parcel)
        side.waiting[proxy], proxy.silent = (0, value, None), self._guest is _Guest.SUSPECTED
        if type(value) is Undeliverable:
            proxy.fail(TypeError(value.reason))
        elif side.closed:  # the side closed while this frame was in transit
            give_back(proxy)
        else:
            self._home.entered(side, proxy)

    def _time_answer(self, proxy: Proxy) -> None:
        if proxy.called is not None:
            took = trio.current_time() - proxy.called
            self.round_trip = min(took, self.round_trip or took)

    def answer(self, proxy: _Answering, done: bool, value: object) -> None:
        del self._proxies[proxy.ticket]
        answer: frames.LinkFrame
        if done:
            parcel = None
            if not proxy.side.writes:
                parcel = proxy.parcel or self.pack_sent(proxy.sender, value)
            answer = frames.Done(self.route, proxy.ticket, parcel)
            if proxy.hold is not None:
                self._holds[proxy.ticket] = proxy.hold
        elif proxy.kind is not frames.Bid:
            answer = frames.Returned(self.route, proxy.ticket, proxy.error)
        else:
            return
        if self.subscribed:  # send `Ready` first, so the guest's next poll is up to date
            self._answers.append(answer)
        else:
            self.send(answer)

    def suspect(self) -> None:
        """Skip a cancelled guest's operations until `Awake`: it may be too busy to retract them."""
        if self._guest is _Guest.RUNNING:
            self._become(_Guest.SUSPECTED)

    def _become(self, guest: _Guest) -> None:
        self._guest = guest
        for proxy in self._proxies.values():
            proxy.silent = guest is _Guest.SUSPECTED
        self._home.advance()

    def progress(self) -> int:
        return self._taken

    def update(self) -> None:
        """Tell the guest what has changed."""
        state = self.state
        if self.streams and not state.reading.closed:
            taken = self._start + self.count - len(state.buffer)
            if taken != self._taken:
                self._taken = taken
                self.moved()
                self._tell_soon()
        for side, told in self.subscribed.items() if self.subscribed else ():
            ready = self._home.has_partner(side)
            if ready is not None and ready != told:
                self.subscribed[side] = ready
                self.send(frames.Ready(self.route, side.writes, ready))
        while self._answers:
            self.send(self._answers.pop(0))
        for side in state.sides if state.reading.closed or state.writing.closed else ():
            if side.other.ended() and not self.closed[side.writes]:
                self.closed[side.writes] = True
                held = [ticket for ticket, p in self._proxies.items() if type(p.referee) is Hold]
                self.send(frames.Close(self.route, side.writes, tuple(held)))

    def _tell_soon(self) -> None:
        """Send `Taken`, batching it during a burst.

        A thread sends the delayed frame, because the reader may block the loop by computing.
        """
        few = (self._taken - self._taken_told) * 8 < self.state.capacity
        if few and self.carrier.real and time.monotonic() - self._told_at < _BURST:
            self.carrier.held_back.setdefault(self.peer, {})[self.route] = self.tell_taken
            self._telling.start()
        else:
            self.tell_taken()

    def tell_taken(self) -> bool:
        taken = self._taken
        if taken <= self._taken_told:
            return False
        self._taken_told, self._told_at = taken, time.monotonic()
        self.send(frames.Taken(self.route, taken))
        return True

    def release(self, side: Side) -> None:
        if self.open[side.writes]:
            self.open[side.writes] = False
            side.handles -= 1
            self._home.dropped(side, None)

    def disconnect(self, lost: bool, doubt: Exception | None) -> None:
        self.alone = True
        if self._home.grants:
            self._home.grants.disconnect(self, lost)
        while self._holds:
            self._holds.popitem()[1].let_go()
        for proxy in list(self._proxies.values()):
            give_back(proxy)
        while self._claims:
            key, writes = self._claims.popitem()
            self._home.unclaim(writes, key)
        if lost:  # a guest that finishes releases what it does not keep open
            if self.open[True] and not any(end._side.writes for end in self.handles.values()):
                # The guest's writers are lost and the caller has no copy, so break the channel.
                self.state.writing.mark_broken(Failure("was closed when its processor was lost"))
            for side in self.state.sides:
                self.release(side)
        self._home.advance()
