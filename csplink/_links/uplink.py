"""A guest's half of a link.

The guest gives each operation a ticket, and keeps a record of it until the home can say no more
about it. Words in capitals are states. The others are frames, which the guest sends (!) or
receives (?).

        an ALT waits: Bid!                 a send or receive: Ask!
             |                                       |
             v           Call?             Try!      v        cancelled: Retract!
          BIDDING -----------------> CALLED ------> ASKING ------------------------> WITHDRAWING
             |                         |             |                                   |
             +---- the ALT ends: ------+             +------ Done?, Returned? or --------+
                     Retract!                                      Close?

Every arrow at the bottom ends the record. Three things always hold:

- While an operation is ASKING or WITHDRAWING, only the home can settle it. The uplink is then
  its `Referee`, so a cancelled send has either happened on both sides or on neither.
- A bid binds the guest to nothing, and ends without waiting for an answer.
- If the home disconnects, every record ends as if `Returned` had come. A send may then have
  completed without our hearing, so it fails with the *doubt* error, if `disconnect` is given one.

A stream has no tickets. Its writer keeps a copy of each message in its own buffer until the home
says that it is `Taken`, and so knows how much room there is. Nor has an operation that one of
the `leases` covers.
"""

import enum
import itertools
import math
from functools import partial
from typing import Protocol, cast

import attrs
import trio

from .._core.alt import AltWait
from .._core.channel import RaiseError, Sent, Side, State, Wait
from .._core.identity import Sender
from . import frames
from .claims import Claims, claims_of
from .leases import ReadLease, WriteLease
from .link import Endpoint, Link
from .stopwatch import stamped
from .waits import (
    Hold,
    Holding,
    Proxy,
    accept,
    give_back,
    hand_over,
    kind_of,
    narrow,
    rank_of,
    sender_of,
)

#: A placeholder in a guest's buffer for a message that is stored at the home.
ELSEWHERE: Sent = (("", ""), None)
_FIRST_WORD = 0.05  # seconds that the first ALT on a link waits to learn if it has a partner
_FIRST_WORD_OF_A_BUFFER = 5.0  # longer, since a buffer's home always answers once started
_Asking = type[frames.Ask]


class Guest(Protocol):
    """The part of a broker that an uplink calls."""

    claims: Claims

    def entered(self, side: Side, wait: Wait) -> None: ...
    def advance(self) -> None: ...
    def lose(self, error: Exception) -> None: ...


class _Stage(enum.Enum):
    BIDDING, CALLED, ASKING, WITHDRAWING = range(4)


BIDDING, CALLED, ASKING, WITHDRAWING = _Stage


@attrs.define(eq=False)
class _Operation:
    ticket: int
    wait: Wait
    side: Side
    stage: _Stage = BIDDING
    raise_cancel: RaiseError | None = None  # while it is WITHDRAWING


@attrs.define
class _Partner:
    """What the guest knows of the far end of one side."""

    ready: bool | None = None  # by the home's last `Ready`
    known: trio.Event | None = None  # made when we subscribe, and set by the first `Ready`
    missed: bool = False  # the last try found no partner


class Uplink(Link):
    def __init__(
        self,
        state: State,
        site: Endpoint,
        route: int,
        peer: int,
        streams: bool,
        broker: Guest,
        spread: bool,
    ) -> None:
        super().__init__(state, site, route, peer, streams)
        self.spread = spread  # if so, the home decides when a side shuts
        self._lose = broker.lose
        self._advance, self._entered, self._claims = broker.advance, broker.entered, broker.claims
        self._numbers = itertools.count()
        self._by_ticket: dict[int, _Operation] = {}
        self._by_wait: dict[tuple[Wait, Side], _Operation] = {}
        self._partners = _Partner(), _Partner()  # by `Side.writes`
        #: Completed sends that an extended receive was still holding when the reader closed.
        self._held: dict[int, Hold] = {}
        self.leases: tuple[ReadLease, WriteLease] | None = None
        self.taken = 0
        self.posted = 0  # the messages of a stream that may have reached the home

    def ready(self, side: Side) -> bool | None:
        if self.streams:
            return len(self.state.buffer) < self.state.capacity
        return not self.alone and self._partners[side.writes].ready

    def subscribe(self, side: Side) -> trio.Event:
        partner = self._partners[side.writes]
        if partner.known is None:
            partner.known = trio.Event()
            self.send(frames.Subscribe(self.route, side.writes))
        return partner.known

    async def learn(self, side: Side) -> None:
        patience = _FIRST_WORD_OF_A_BUFFER if self.state.capacity else _FIRST_WORD
        with trio.move_on_after(patience if self.carrier.real else math.inf):
            await self.subscribe(side).wait()
        partner = self._partners[side.writes]
        partner.ready = bool(partner.ready)

    # What the guest's processes do

    def export(self, side: Side, wait: Wait) -> None:
        """Tell the home of a new operation, or that a bid has become a try."""
        kind, parcel = kind_of(wait), None
        if self.alone:
            if kind is frames.Try:
                give_back(wait)
            return
        try:
            if self.leases and kind is frames.Try and self._go_ahead(side, wait):
                return
            if kind is not frames.Bid and side.writes:
                parcel = self.pack(stamped(sender_of(wait), ended=False), side.waiting[wait][1])
        except TypeError as error:
            if wait.settled or not side.writes:  # it is not from pickling
                raise
            wait.fail(error)
            return
        if (operation := self._by_wait.get((wait, side))) is None:
            operation = _Operation(next(self._numbers), wait, side)
            self._by_wait[wait, side] = self._by_ticket[operation.ticket] = operation
        ticket, claims = operation.ticket, claims_of(wait) if self.state.shared else None
        if kind is frames.Bid:
            self.send(frames.Bid(self.route, ticket, side.writes, claims, rank_of(wait)))
        else:
            operation.stage, wait.referee = ASKING, self
            self.send(cast(_Asking, kind)(self.route, ticket, side.writes, claims, parcel))

    def _go_ahead(self, side: Side, wait: Wait) -> bool:
        """Complete a try without asking, if a lease allows it."""
        if len(side.waiting) > 1 or isinstance(wait, Proxy) or (wait, side) in self._by_wait:
            return False
        index, value, _ = side.waiting[wait]
        if not (sent := self.by_lease(side, wait.task, value)):
            return False
        if side.writes:
            wait.finish(index, None)
        else:
            hand_over(self.state, wait, sent)
        return True

    def by_lease(self, side: Side, task: Sender, value: object) -> Sent | None:
        """Send or receive under a lease. Return None if the caller must ask the home instead."""
        # Don't use a lease if an ALT here watches the other side: only asking updates `Ready`.
        if self.leases is None or self._partners[not side.writes].known is not None:
            return None
        if side.writes:
            return (task, None) if self.leases[1].put(task, value) else None
        return self.leases[0].take()

    def end_leases(self) -> None:
        for lease in self.leases or ():
            lease.end()

    def forget(self, side: Side, wait: Wait) -> None:
        """*wait* has left the queue of *side*."""
        if (operation := self._by_wait.get((wait, side))) is None:
            return
        # If an ALT times out after a failed try, don't retract its bid: a later ALT can take the
        # call. Two ALTs with short timeouts could otherwise miss each other forever.
        partner = self._partners[side.writes]
        if partner.missed and wait.aborted and wait.index is not None:
            partner.missed = False
        else:
            self.send(frames.Retract(self.route, operation.ticket, operation.stage is not BIDDING))
        self._end(operation)

    def retract(self, wait: Wait, raise_error: RaiseError | None) -> None:
        """Ask the home to give back a cancelled operation.

        An ALT's timeout (no *raise_error*) is ignored: its try is answered soon, and may succeed.
        """
        if raise_error is None:
            return
        if (operation := self._by_wait[wait, wait.sides[0]]).stage is ASKING:
            operation.stage, operation.raise_cancel = WITHDRAWING, raise_error
            self.send(frames.Retract(self.route, operation.ticket, True))

    def withdraw(self) -> None:
        """Retract open requests and stop sending.

        Operations that come back keep waiting locally.
        """
        for operation in list(self._by_ticket.values()):
            if operation.stage is ASKING:
                self.send(frames.Retract(self.route, operation.ticket, True))
            elif operation.stage is not WITHDRAWING:
                self._end(operation)
        self.alone = True

    @property
    def is_idle(self) -> bool:
        return not (self._by_ticket or self._held)

    # Streams

    def put(self, sender: Sender, value: object) -> None:
        """Send a message of a stream. A copy stays in our buffer until it has been taken."""
        parcel = self.pack(stamped(sender), value)
        self.state.buffer.append((sender, parcel))
        self.count += 1
        self.posted += not self.alone
        self.send(frames.Put(self.route, parcel))
        self.moved()

    def progress(self) -> int:
        return self.count

    def update(self) -> None:
        """Send what a stream has room for, and pass on the end of the channel."""
        state = self.state
        senders = state.writing.waiting
        for wait in list(senders) if self.streams and senders else ():
            if len(state.buffer) >= state.capacity or wait not in senders:
                continue
            if isinstance(wait, Proxy) and wait.kind is frames.Bid:
                wait.call()
                continue
            try:
                self.put(sender_of(wait), senders[wait][1])
            except TypeError as error:
                wait.fail(error)
            else:
                accept(state, wait)
        if self.spread:
            state.reading.end_waits()
        elif state.writing.closed and not self.closed[True]:
            self.closed[True] = True
            self.send(frames.Close(self.route, True))

    def in_flight(self) -> list[Sent]:
        """The last messages of a stream, which are not known to have been taken."""
        kept = [sent[1] for sent in self.state.buffer if sent is not ELSEWHERE]
        return [self.unpack(parcel) for parcel in kept]

    # What the home says

    def handle(self, frame: frames.LinkFrame) -> None:
        state = self.state
        if type(frame) is frames.Done and (operation := self._by_ticket.get(frame.ticket)):
            wait = self._happened(operation)
            if frame.parcel is None:
                accept(state, wait)
                return
            if self.leases:
                self.leases[0].skip()
            if isinstance(wait, Holding) and wait.hold is not None:
                wait.hold.at_home = partial(self.send, frames.LetGo(self.route, frame.ticket))
            hand_over(state, wait, self.unpack(frame.parcel))
            return
        if type(frame) is frames.Done and frame.ticket in self._held:
            self._held.pop(frame.ticket).let_go()
        elif type(frame) is frames.Taken:
            for _ in range(min(frame.total - self.taken, len(state.buffer))):
                state.buffer.popleft()
            self.taken = max(self.taken, frame.total)
        elif type(frame) is frames.Returned and (operation := self._by_ticket.get(frame.ticket)):
            if kind_of(operation.wait) is frames.Try and not state.capacity:
                self._partners[operation.side.writes].missed = True
            error = TypeError(frame.error) if frame.error else None
            self._returned(operation, error, None if self.alone else operation.side.ended_error())
        elif type(frame) is frames.Lend and self.leases:
            self.leases[0].add(frame)
        elif type(frame) is frames.Credit and self.leases:
            self.leases[1].add(frame)
        elif type(frame) is frames.Recall and self.leases:
            self.leases[frame.writes].end(frame.number)
        elif type(frame) is frames.Call:
            self._handle_call(frame)
        elif type(frame) is frames.Ready:
            self._partners[frame.writes].ready = frame.ready
            self.subscribe(state.sides[frame.writes]).set()
        elif type(frame) is frames.Grant and frame.key in self._claims.on[frame.writes]:
            self._claims.on[frame.writes][frame.key]()
        elif type(frame) is frames.Break:
            state.sides[frame.writes].mark_broken(frame.failure)
        elif type(frame) is frames.Drop:
            self.handle_drop(frame)
        elif type(frame) is frames.Close:
            self._handle_close(frame)
        elif type(frame) is frames.Lose:
            self.disconnect(True, None)
            self._lose(frame.error)
        self._advance()

    def _handle_close(self, close: frames.Close) -> None:
        """Close a side. The frame also answers every open operation on the opposite side."""
        self.closed[close.writes] = True
        side = self.state.sides[close.writes]
        for ticket in filter(self._by_ticket.__contains__, close.held):
            self._held[ticket] = Hold(self.state)
            self._held[ticket].keep(self._happened(self._by_ticket[ticket]))
        for operation in self._on(side.other):
            self._returned(operation)
        if close.writes:
            self.state.buffer.clear()
        side.shut()

    def _handle_call(self, call: frames.Call) -> None:
        if (operation := self._by_ticket.get(call.ticket)) is not None:
            if operation.stage is BIDDING:
                operation.stage = CALLED
            self._try(operation)
            return
        # The called ALT has ended, so pass the call to a later one. Otherwise ALTs with timeouts
        # shorter than a round trip would never meet.
        for later in self._on(self.state.sides[call.writes]):
            if kind_of(later.wait) is frames.Bid:
                self._try(later)
                break
        self.send(frames.Retract(self.route, call.ticket, True))

    def _on(self, side: Side) -> list[_Operation]:
        return [operation for operation in self._by_ticket.values() if operation.side is side]

    def _try(self, operation: _Operation) -> None:
        wait, side = operation.wait, operation.side
        if isinstance(wait, AltWait) and wait.broker is None:
            narrow(wait, side)
            if wait in side.waiting:
                self.export(side, wait)
        elif isinstance(wait, Proxy) and wait.kind is frames.Bid:
            wait.call()

    def _happened(self, operation: _Operation) -> Wait:
        self._end(operation)
        self._partners[operation.side.writes].missed = False
        return operation.wait

    def _end(self, operation: _Operation) -> None:
        del self._by_ticket[operation.ticket], self._by_wait[operation.wait, operation.side]
        if operation.wait.referee is self:
            operation.wait.referee = None

    def _returned(
        self,
        operation: _Operation,
        error: Exception | None = None,
        otherwise: Exception | None = None,
    ) -> None:
        """End an operation that did not happen: its wait fails, is retried or keeps waiting."""
        if operation.ticket not in self._by_ticket:  # already ended as a side effect of another
            return
        self._end(operation)
        wait, kind = operation.wait, kind_of(operation.wait)
        if operation.raise_cancel is not None:
            wait.fail_with(operation.raise_cancel)
        elif error is not None and kind is not frames.Bid:
            wait.fail(error)
        elif wait.settled:
            return
        elif kind is frames.Try and self.alone and not wait.aborted:
            self._entered(operation.side, wait)  # the home may have moved here, so retry
        elif kind is frames.Try:
            give_back(wait)
        elif otherwise is not None:
            wait.fail(otherwise)

    def disconnect(self, lost: bool, doubt: Exception | None) -> None:
        self.alone = True
        self.end_leases()
        while self._held:
            self._held.popitem()[1].let_go()
        for operation in list(self._by_ticket.values()):
            self._returned(operation, doubt if operation.side.writes else None)
        for partner in self._partners:
            if partner.known is not None:
                partner.known.set()
        self._advance()
