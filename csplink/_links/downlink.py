"""The home's half of a link."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import trio

from .._core.state import Latch, Message, Side, State, Wait, stay
from . import frames
from .background import Chore
from .frames import Frame
from .link import Link, Parcel, Party, Spoiled

_BURST = 0.002  # seconds for which word of a stream's room may be held back
_PATIENCE = 0.05  # seconds for a called bid to answer, before those behind it go ahead


class Home(Protocol):
    """The part of a broker that a downlink calls."""

    def ready(self, side: Side) -> bool | None: ...
    def watch(self, side: Side) -> None: ...
    def entered(self, side: Side, wait: Wait) -> None: ...
    def put(self, message: Message) -> None: ...
    def dropped(self, side: Side, handle: object) -> None: ...
    def settle(self) -> None: ...
    def claim(self, writes: bool, key: bytes, granted: Callable[[], None]) -> None: ...
    def unclaim(self, writes: bool, key: bytes) -> None: ...
    def resign(self) -> None: ...


class Proxy(Wait):
    """Waits at the home for an operation on a guest. Its party is the message's sender."""

    remote = True

    def __init__(self, link: Downlink, ticket: int, side: Side) -> None:
        super().__init__(None, stay, [side])
        self.link, self.ticket, self.side, self.value = link, ticket, side, None
        self.claims: frozenset[bytes] = frozenset()
        self.firm = self.impatient = False
        self.rank: tuple[Any, ...] | None = None
        self.called: float | None = None  # when
        self.silent = False  # it was called long ago, so others go ahead of it
        self.parcel: Parcel | None = None  # what it is about to receive

    def finish(self, index: int | None, value: object) -> None:
        self.link.answer(self, index is not None, value)
        super().finish(index, value)

    def fail(self, error: BaseException) -> None:
        if isinstance(error, TypeError):
            self.value = str(error)
        super().fail(error)

    def narrow(self, side: Side) -> None:
        if self.called is None:
            self.called = trio.current_time()
            self.link.say(frames.CALL, self.ticket)

    def miss(self) -> None:
        self.fail(trio.WouldBlock())


class Downlink(Link):
    def __init__(
        self, state: State, site: Party, number: int, peer: int, home: Home, streams: bool
    ) -> None:
        super().__init__(state, site, number, peer)
        self.streams = streams
        self.open = [False, False]  # the sides of a shared channel on which the guest has handles
        self._home = home
        self._proxies: dict[int, Proxy] = {}
        self._claims: dict[bytes, bool] = {}  # the guest's, each with whether it is on the writer
        self._under: frozenset[bytes] = frozenset()
        self.watched: dict[Side, bool | None] = {}  # what READY last said of each watched side
        self._start = len(state.buffer)  # the guest counts these too, as places that are full
        self._taken = self._taken_told = 0
        self._told_at = 0.0
        self._round_trip: float | None = None  # the quickest answer to a call
        self._chore = Chore(self.tell_taken, _BURST)

    def patience(self) -> float:
        return _PATIENCE + 2 * (self._round_trip or 0)

    def hear(self, frame: Frame) -> None:
        kind, _, ticket, writes, payload = frame
        side = self.state.writing if writes else self.state.reading
        if kind == frames.PUT:
            self.count += 1
            self._home.put(self.unpack(payload))
        elif kind <= frames.BID:
            if not self.closed[not writes]:  # or our CLOSE is on its way, and is the answer
                self._enter(kind, ticket, side, payload)
            self._under = frozenset()
        elif kind == frames.RETRACT:
            if ticket in self._proxies:
                self._proxies[ticket].miss()
        elif kind == frames.WATCH:
            self.watched[side] = None
            self._home.watch(side)
        elif kind == frames.RELEASE:
            self._release(side)
        elif kind == frames.DROP:
            self.hear_dropped(ticket, payload)
        elif kind == frames.CLOSE:
            self.closed[writes] = True
            side.shut()
        elif kind == frames.UNDER:
            self._under = payload
        elif kind == frames.CLAIM:
            self._claims[payload] = writes
            self._home.claim(writes, payload, partial(self.say, frames.GRANT, 0, writes, payload))
        elif kind == frames.UNCLAIM and payload in self._claims:
            self._home.unclaim(self._claims.pop(payload), payload)
        elif kind == frames.RESIGN:
            self._home.resign()

    def _enter(self, kind: int, ticket: int, side: Side, payload: Any) -> None:
        if (proxy := self._proxies.get(ticket)) is None:  # else a bid, which keeps its place
            proxy = self._proxies[ticket] = Proxy(self, ticket, side)
        value, proxy.claims = None, self._under
        if kind == frames.BID:
            proxy.rank = payload
        else:
            proxy.firm, proxy.impatient, proxy.silent = True, kind == frames.TRY, False
            if proxy.called is not None:
                took = trio.current_time() - proxy.called
                self._round_trip = min(took, self._round_trip or took)
            if side.writes:
                proxy.party, value = self.unpack(payload)
        side.waiting[proxy] = (0, value, None)
        if type(value) is Spoiled:
            proxy.fail(TypeError(value.reason))
        else:
            self._home.entered(side, proxy)

    def prepare(self, sender: object, value: object) -> Parcel:
        """Pack a message that its sender is done with, so that only its receiver can fail."""
        try:
            return self.pack(sender, value)
        except TypeError as error:
            return self.pack(sender, Spoiled(str(error)))

    def answer(self, proxy: Proxy, done: bool, value: object) -> None:
        del self._proxies[proxy.ticket]
        side = proxy.side
        if proxy.impatient and self.watched.get(side):
            self.watched[side] = False  # as the guest takes it to be
        if done:
            parcel = None if side.writes else proxy.parcel or self.prepare(proxy.party, value)
            self.say(frames.DONE, proxy.ticket, side.writes, parcel)
        elif proxy.firm:
            self.say(frames.RETURNED, proxy.ticket, side.writes, proxy.value)

    def update(self) -> None:
        """Tell the guest what has changed."""
        state = self.state
        if self.streams and not state.reading.closed:
            taken = self._start + self.count - len(state.buffer)
            if taken != self._taken:
                self._taken = taken
                self._tell_soon()
        if self.watched:
            for side, told in self.watched.items():
                ready = self._home.ready(side)
                if ready is not None and ready != told:
                    self.watched[side] = ready
                    self.say(frames.READY, 0, side.writes, ready)
        # A send that an extended receive holds has happened, and its DONE must come first.
        if (state.reading.closed or state.writing.closed) and not self._holds_a_send():
            for side in state.sides:
                if side.other.ended() and not self.closed[side.writes]:
                    self.closed[side.writes] = True
                    self.say(frames.CLOSE, 0, side.writes)

    def _holds_a_send(self) -> bool:
        return any(type(proxy.referee) is Latch for proxy in self._proxies.values())

    def _tell_soon(self) -> None:
        """In a burst, one frame tells of many. The reader may go on to compute, hence a thread."""
        few = (self._taken - self._taken_told) * 8 < self.state.capacity
        if few and self.carrier.real and time.monotonic() - self._told_at < _BURST:
            self._chore.start()
        else:
            self.tell_taken()

    def tell_taken(self) -> bool:
        taken = self._taken
        if taken <= self._taken_told:
            return False
        self.say(frames.TAKEN, payload=taken)
        self._taken_told, self._told_at = taken, time.monotonic()
        return True

    def _release(self, side: Side) -> None:
        if self.open[side.writes]:
            self.open[side.writes] = False
            side.handles -= 1
            self._home.dropped(side, None)

    def part(self, lost: bool, doubt: Exception | None) -> None:
        self.alone = True
        for proxy in list(self._proxies.values()):
            proxy.miss()
        while self._claims:
            key, writes = self._claims.popitem()
            self._home.unclaim(writes, key)
        if lost:  # a guest that finishes releases what it does not keep open
            for side in self.state.sides:
                self._release(side)
