"""A guest's half of a link."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import trio

from .._core.alt import AltWait
from .._core.hooks import witnesses_of
from .._core.identity import processor_of
from .._core.state import Message, Raiser, Side, State, Wait
from . import frames
from .frames import Frame
from .link import Link, Party, Spoiled
from .tenure import claims_of

#: In a guest's buffer, keeps the place of a message that is at the home.
ELSEWHERE: Message = (None, None)
_FIRST_WORD = 0.05  # seconds that the first ALT on a link waits to hear if it has a partner
_SERIALS = itertools.count()


def rank_of(wait: Any) -> tuple[Any, ...]:
    """Orders ALTs in the same way on every processor. Equal ranks mean one and the same ALT."""
    if wait.rank is None:
        wait.rank = wait.misses, processor_of(wait.party), next(_SERIALS), os.urandom(8)
    rank: tuple[Any, ...] = wait.rank
    return rank


def hand_over(state: State, wait: Wait, message: Message) -> None:
    """Complete a receive, which fails if the message is spoiled."""
    if wait.remote:
        wait.party = message[0]
        state.deliver(wait, message, ())
    elif type(message[1]) is Spoiled:
        wait.fail(TypeError(message[1].reason))
    else:
        state.deliver(wait, message, witnesses_of(wait.party))


class Uplink(Link):
    def __init__(
        self,
        state: State,
        site: Party,
        number: int,
        peer: int,
        settle: Callable[[], None],
        claims: Sequence[Mapping[bytes, Callable[[], None]]],  # the broker's
        streams: bool,
    ) -> None:
        super().__init__(state, site, number, peer)
        self.streams = streams
        self._settle, self._claims = settle, claims
        self._numbers = itertools.count()
        self._out: dict[int, tuple[Wait, Side]] = {}  # what the home has been told of
        self._tickets: dict[tuple[Wait, Side], int] = {}
        self._withdrawals: dict[Wait, Raiser | None] = {}
        self._partner: list[bool | None] = [None, None]  # of each side, by the home's last word
        self._watching: dict[bool, trio.Event] = {}
        self._taken = 0

    def ready(self, side: Side) -> bool | None:
        if self.streams:
            return len(self.state.buffer) < self.state.capacity
        return not self.alone and self._partner[side.writes]

    def watch(self, side: Side) -> trio.Event:
        if side.writes not in self._watching:
            self._watching[side.writes] = trio.Event()
            self.say(frames.WATCH, writes=side.writes)
        return self._watching[side.writes]

    async def learn(self, side: Side) -> None:
        with trio.move_on_after(_FIRST_WORD):
            await self.watch(side).wait()
        self._partner[side.writes] = bool(self._partner[side.writes])

    def export(self, side: Side, wait: Wait) -> None:
        """Tell the home of a new operation, or that a bid has become a try."""
        if self.alone:
            if wait.impatient:
                wait.miss()
            return
        payload: object = None
        if not wait.firm:
            kind, payload = frames.BID, rank_of(wait)
        else:
            kind = frames.TRY if wait.impatient else frames.ASK
            try:
                payload = self.pack(wait.party, side.waiting[wait][1]) if side.writes else None
            except TypeError as error:
                wait.fail(error)
                return
            wait.referee = self
        if (ticket := self._tickets.get((wait, side))) is None:
            ticket = self._tickets[wait, side] = next(self._numbers)
            self._out[ticket] = wait, side
        if self.state.shared and (keys := claims_of(wait)):
            self.say(frames.UNDER, payload=keys)
        self.say(kind, ticket, side.writes, payload)

    def forget(self, side: Side, wait: Wait) -> None:
        if (ticket := self._tickets.pop((wait, side), None)) is not None:
            del self._out[ticket]
            self.say(frames.RETRACT, ticket)

    def retract(self, wait: Wait, raiser: Raiser | None) -> None:
        if wait not in self._withdrawals:
            self._withdrawals[wait] = raiser
            self.say(frames.RETRACT, self._tickets[wait, wait.sides[0]])

    def put(self, sender: object, value: object) -> None:
        """Send a message of a stream. A copy stays in our buffer until it has been taken."""
        parcel = self.pack(sender, value)
        self.state.buffer.append((sender, parcel))
        self.count += 1
        self.say(frames.PUT, 0, True, parcel)

    def stream(self) -> None:
        """Complete waiting sends while there is room."""
        state = self.state
        senders = state.writing.waiting
        while senders and len(state.buffer) < state.capacity:
            wait = next(iter(senders))
            try:
                self.put(wait.party, senders[wait][1])
            except TypeError as error:
                wait.fail(error)
            else:
                state.accept(wait)

    def in_flight(self) -> list[object]:
        """The last messages of a stream, which may not have reached the home."""
        kept = [message[1] for message in self.state.buffer if message is not ELSEWHERE]
        return [self.unpack(parcel)[1] for parcel in kept]

    def hear(self, frame: Frame) -> None:
        kind, _, ticket, writes, payload = frame
        state = self.state
        if kind == frames.DONE:
            if ticket in self._out:
                wait, _ = self._take_back(ticket)
                self._withdrawals.pop(wait, None)
                if writes:
                    state.accept(wait)
                else:
                    hand_over(state, wait, self.unpack(payload))
            return
        if kind == frames.TAKEN:
            for _ in range(min(payload - self._taken, len(state.buffer))):
                state.buffer.popleft()
            self._taken = max(self._taken, payload)
        elif kind == frames.RETURNED and ticket in self._out:
            side = self._out[ticket][1]
            self._recall(ticket, TypeError(payload) if payload else None, side.ended_error())
        elif kind == frames.CALL and ticket in self._out:
            wait, side = self._out[ticket]
            if not wait.firm:
                wait.narrow(side)
                if isinstance(wait, AltWait) and wait in side.waiting:
                    self.export(side, wait)
        elif kind == frames.READY:
            self._partner[writes] = payload
            self._watching[writes].set()
        elif kind == frames.GRANT and payload in self._claims[writes]:
            self._claims[writes][payload]()
        elif kind == frames.DROP:
            self.hear_dropped(ticket, payload)
        elif kind == frames.CLOSE:
            self.closed[writes] = True
            side = state.sides[writes]
            for ticket in [t for t, (_, at) in self._out.items() if at is side.other]:
                self._recall(ticket)
            if writes:
                state.buffer.clear()
            side.shut()
        self._settle()

    def _take_back(self, ticket: int) -> tuple[Wait, Side]:
        wait, side = self._out.pop(ticket)
        del self._tickets[wait, side]
        if wait.referee is self:
            wait.referee = None
        if wait.impatient and self._partner[side.writes]:  # the home will say so again, if it is
            self._partner[side.writes] = False
        return wait, side

    def _recall(
        self, ticket: int, error: Exception | None = None, otherwise: Exception | None = None
    ) -> None:
        """The operation did not happen. It fails if it has reason to, or else waits on."""
        if ticket not in self._out:
            return
        wait, _ = self._take_back(ticket)
        if (raiser := self._withdrawals.pop(wait, None)) is not None:
            wait.fail_with(raiser)
        elif error is not None and wait.firm:
            wait.fail(error)
        elif wait.impatient:
            wait.miss()
        elif otherwise is not None:
            wait.fail(otherwise)

    def part(self, lost: bool, doubt: Exception | None) -> None:
        self.alone = True
        for ticket in list(self._out):
            sends = ticket in self._out and self._out[ticket][1].writes
            self._recall(ticket, doubt if sends else None)
        for event in self._watching.values():
            event.set()
        self._settle()
