"""A guest's half of a link."""

import itertools
import math
from functools import partial
from typing import Protocol, cast

import trio

from .._core.alt import AltWait
from .._core.channel import Raiser, Sent, Side, State, Wait
from .._core.identity import Sender
from . import frames
from .claims import Claims, claims_of
from .link import Endpoint, Link
from .waits import Hold, Holding, Proxy, accept, give_back, hand_over, kind_of, rank_of, sender_of

#: In a guest's buffer, keeps the place of a message that is at the home.
ELSEWHERE: Sent = (("", ""), None)
_FIRST_WORD = 0.05  # seconds that the first ALT on a link waits to hear if it has a partner
_FIRST_WORD_OF_A_BUFFER = 5.0  # its home always answers, once it has started


class Guest(Protocol):
    """The part of a broker that an uplink calls."""

    claims: Claims

    def entered(self, side: Side, wait: Wait) -> None: ...
    def advance(self) -> None: ...


class Uplink(Link):
    """It is the `Referee` of each ask and try that the home has been told of."""

    def __init__(
        self,
        state: State,
        site: Endpoint,
        route: int,
        peer: int,
        streams: bool,
        broker: Guest,
    ) -> None:
        super().__init__(state, site, route, peer, streams)
        self._advance, self._entered, self._claims = broker.advance, broker.entered, broker.claims
        self._numbers = itertools.count()
        self._out: dict[int, tuple[Wait, Side]] = {}  # what the home has been told of
        self._tickets: dict[tuple[Wait, Side], int] = {}
        self._withdrawals: dict[Wait, Raiser] = {}
        self._partner: list[bool | None] = [None, None]  # of each side, by the home's last word
        self._subscribed: dict[bool, trio.Event] = {}  # each is set by the first word
        self._called: set[int] = set()  # the tickets of bids
        self._missed: set[Side] = set()  # on which the last try found no partner
        self._held: dict[int, Hold] = {}  # sends that an extended receive holds, after a Close
        self.taken = 0
        self.posted = 0  # the messages of a stream that may have reached the home

    def ready(self, side: Side) -> bool | None:
        if self.streams:
            return len(self.state.buffer) < self.state.capacity
        return not self.alone and self._partner[side.writes]

    def subscribe(self, side: Side) -> trio.Event:
        if side.writes not in self._subscribed:
            self._subscribed[side.writes] = trio.Event()
            self.say(frames.Subscribe(self.route, side.writes))
        return self._subscribed[side.writes]

    async def learn(self, side: Side) -> None:
        patience = _FIRST_WORD_OF_A_BUFFER if self.state.capacity else _FIRST_WORD
        with trio.move_on_after(patience if self.carrier.real else math.inf):
            await self.subscribe(side).wait()
        self._partner[side.writes] = bool(self._partner[side.writes])

    def export(self, side: Side, wait: Wait) -> None:
        """Tell the home of a new operation, or that a bid has become a try."""
        kind, parcel = kind_of(wait), None
        if self.alone:
            if kind is frames.Try:
                give_back(wait)
            return
        if kind is not frames.Bid:
            try:
                parcel = self.pack(sender_of(wait), side.waiting[wait][1]) if side.writes else None
            except TypeError as error:
                wait.fail(error)
                return
            wait.referee = self
        if (ticket := self._tickets.get((wait, side))) is None:
            ticket = self._tickets[wait, side] = next(self._numbers)
            self._out[ticket] = wait, side
        claims = claims_of(wait) if self.state.shared else None
        if kind is frames.Bid:
            self.say(frames.Bid(self.route, ticket, side.writes, claims, rank_of(wait)))
        else:
            self.say(cast(type[frames.Ask], kind)(self.route, ticket, side.writes, claims, parcel))

    def forget(self, side: Side, wait: Wait) -> None:
        if (ticket := self._tickets.get((wait, side))) is None:
            return
        # Two ALTs with short timers can miss each other in step. A bid that stands breaks that.
        if side in self._missed and wait.aborted and wait.index is not None:
            self._missed.remove(side)
        else:
            self.say(frames.Retract(self.route, ticket, ticket in self._called))
        self._take_back(ticket)

    def retract(self, wait: Wait, raiser: Raiser | None) -> None:
        """A timer has to wait: a try is soon answered, and its partner may be on its way."""
        if raiser is not None and wait not in self._withdrawals:
            self._withdrawals[wait] = raiser
            self.say(frames.Retract(self.route, self._tickets[wait, wait.sides[0]], True))

    def put(self, sender: Sender, value: object) -> None:
        """Send a message of a stream. A copy stays in our buffer until it has been taken."""
        parcel = self.pack(sender, value)
        self.state.buffer.append((sender, parcel))
        self.count += 1
        self.posted += not self.alone
        self.say(frames.Put(self.route, parcel))
        self.moved()

    def progress(self) -> int:
        return self.count

    def update(self, spread: bool) -> None:
        """Send what a stream has room for, and pass on the end of the channel."""
        state = self.state
        senders = state.writing.waiting
        while self.streams and senders and len(state.buffer) < state.capacity:
            wait = next(iter(senders))
            try:
                self.put(sender_of(wait), senders[wait][1])
            except TypeError as error:
                wait.fail(error)
            else:
                accept(state, wait)
        if spread:
            state.reading.end_waits()
        elif state.writing.closed and not self.closed[True]:
            self.closed[True] = True
            self.say(frames.Close(self.route, True))

    def in_flight(self) -> list[object]:
        """The last messages of a stream, which are not known to have been taken."""
        kept = [sent[1] for sent in self.state.buffer if sent is not ELSEWHERE]
        return [self.unpack(parcel)[1] for parcel in kept]

    def hear(self, frame: frames.LinkFrame) -> None:
        state = self.state
        if type(frame) is frames.Done and frame.ticket in self._out:
            wait = self._happened(frame.ticket)
            if frame.parcel is None:
                accept(state, wait)
                return
            if isinstance(wait, Holding) and wait.hold is not None:
                wait.hold.at_home = partial(self.say, frames.LetGo(self.route, frame.ticket))
            hand_over(state, wait, self.unpack(frame.parcel))
            return
        if type(frame) is frames.Done and frame.ticket in self._held:
            self._held.pop(frame.ticket).let_go()
        elif type(frame) is frames.Taken:
            for _ in range(min(frame.total - self.taken, len(state.buffer))):
                state.buffer.popleft()
            self.taken = max(self.taken, frame.total)
        elif type(frame) is frames.Returned and frame.ticket in self._out:
            wait, side = self._out[frame.ticket]
            if kind_of(wait) is frames.Try and not state.capacity:
                self._missed.add(side)
            error = TypeError(frame.error) if frame.error else None
            self._recall(frame.ticket, error, side.ended_error())
        elif type(frame) is frames.Call:
            self._hear_call(frame)
        elif type(frame) is frames.Ready:
            self._partner[frame.writes] = frame.ready
            self._subscribed[frame.writes].set()
        elif type(frame) is frames.Grant and frame.key in self._claims.on[frame.writes]:
            self._claims.on[frame.writes][frame.key]()
        elif type(frame) is frames.Drop:
            self.hear_dropped(frame)
        elif type(frame) is frames.Close:
            self.closed[frame.writes] = True
            side = state.sides[frame.writes]
            for ticket in filter(self._out.__contains__, frame.held):
                self._held[ticket] = Hold(state)
                self._held[ticket].keep(self._happened(ticket))
            for ticket in [t for t, (_, at) in self._out.items() if at is side.other]:
                self._recall(ticket)
            if frame.writes:
                state.buffer.clear()
            side.shut()
        self._advance()

    def _hear_call(self, call: frames.Call) -> None:
        side = self.state.sides[call.writes]
        if call.ticket in self._out:
            self._called.add(call.ticket)
            self._try(*self._out[call.ticket])
            return
        # Without this, ALTs whose timers are shorter than a round trip would never meet.
        later = [
            wait for wait, at in self._out.values() if at is side and kind_of(wait) is frames.Bid
        ]
        if later:
            self._try(later[0], side)
        self.say(frames.Retract(self.route, call.ticket, True))

    def _try(self, wait: Wait, side: Side) -> None:
        if type(wait) is AltWait and not wait.narrowed:
            wait.narrow(side)
            if wait in side.waiting:
                self.export(side, wait)
        elif isinstance(wait, Proxy) and wait.kind is frames.Bid:
            wait.call()

    def _happened(self, ticket: int) -> Wait:
        wait, side = self._take_back(ticket)
        self._missed.discard(side)
        self._withdrawals.pop(wait, None)
        return wait

    def _take_back(self, ticket: int) -> tuple[Wait, Side]:
        wait, side = self._out.pop(ticket)
        del self._tickets[wait, side]
        if wait.referee is self:
            wait.referee = None
        self._called.discard(ticket)
        return wait, side

    def _recall(
        self, ticket: int, error: Exception | None = None, otherwise: Exception | None = None
    ) -> None:
        """The operation did not happen. It fails if it has reason to, or else waits on."""
        if ticket not in self._out:
            return
        wait, side = self._take_back(ticket)
        if (raiser := self._withdrawals.pop(wait, None)) is not None:
            wait.fail_with(raiser)
        elif error is not None and kind_of(wait) is not frames.Bid:
            wait.fail(error)
        elif wait.settled:
            return
        elif kind_of(wait) is frames.Try and self.alone and not wait.aborted:
            self._entered(side, wait)  # the home may be here now
        elif kind_of(wait) is frames.Try:
            give_back(wait)
        elif otherwise is not None:
            wait.fail(otherwise)

    def part(self, lost: bool, doubt: Exception | None) -> None:
        self.alone = True
        while self._held:
            self._held.popitem()[1].let_go()
        for ticket in list(self._out):
            sends = ticket in self._out and self._out[ticket][1].writes
            self._recall(ticket, doubt if sends else None)
        for event in self._subscribed.values():
            event.set()
        self._advance()
