"""The inside of a channel: its buffer, and a queue of waiting operations on each side.

Invariants:

- A wait stands in the queue of every side that could complete it, and leaves them all
  at the moment it is settled. So it is settled once, and a cancelled one leaves nothing.
- A waiting operation is completed by its partner, or by a broker, before anything else
  runs. So a hand-over has happened for both parties or for neither.
- A reader waits only while the buffer is empty, a writer only while it is full. Both
  sides have waiters at once only when they are one and the same ALT.
- A channel that spans processors has a `Broker`. An operation that it cannot do at once
  queues until the broker completes it, so the third invariant holds only between its moves.
"""

from __future__ import annotations

import itertools
import os
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any, NoReturn, Protocol

import outcome
import trio
from trio import lowlevel
from trio.lowlevel import current_task

from .hooks import Witness
from .protocol import matcher

Raiser = Callable[[], NoReturn]
Message = tuple[object, Any]  # the sender, and what it sent

SERIALS, _WAITS = itertools.count(), itertools.count()
#: Channels hash by these numbers, so that a set of ends has one order in every simulated run.
HASHES = ContextVar("csplink hashes", default=itertools.count())  # noqa: B039


class Broker(Protocol):
    """Completes the operations on a channel that has ends on other processors."""

    def ready(self, side: Side) -> bool | None:
        """Whether an operation on *side* is worth trying now; None if that is yet to be heard."""

    async def learn(self, side: Side) -> None:
        """Wait briefly for `ready` to know."""

    def at_once(self, side: Side, value: object, witnesses: Iterable[Witness]) -> tuple[Any] | None:
        """Send or receive in the current task, if the buffer allows. None if it does not."""

    def answers_at_once(self) -> bool:
        """Whether an operation here is decided without word from another processor."""

    def entered(self, side: Side, wait: Wait) -> None: ...

    def left(self, side: Side, wait: Wait) -> None: ...

    def linger(self, wait: Wait) -> None:
        """*wait* is about to sleep, and its answer may be only microseconds away."""

    def overdue(self) -> bool:
        """Whether an operation that did not have to wait should let other tasks run."""

    def dropped(self, side: Side, handle: object) -> None:
        """A handle was closed, and `Side.handles` is one less."""

    def settle(self) -> None:
        """Do whatever the channel's state now allows."""


class Referee(Protocol):
    """Another processor, which has the last word on a wait."""

    def retract(self, wait: Wait, raiser: Raiser | None) -> None:
        """Ask for the operation back. If it comes, *wait* fails with *raiser*, or else misses."""


def throw(error: BaseException) -> NoReturn:
    raise error


class _Woken(outcome.Outcome[None]):
    """The result is in the `Wait`, so one outcome serves all, and none need be made each time."""

    def unwrap(self) -> None:
        return None

    peek = unwrap

    def send(self, generator: Any) -> Any:
        return generator.send(None)

    async def asend(self, generator: Any) -> Any:
        return await generator.asend(None)


_WOKEN = _Woken()


def stay(_party: object, _outcome: object) -> None:
    """The `resume` of a wait whose party is not asleep."""


class Wait:
    """One blocked operation: a send, a receive or a whole ALT."""

    __slots__ = (
        "aborted",
        "index",
        "party",
        "raiser",
        "referee",
        "resume",
        "sides",
        "since",
        "value",
    )

    remote = False  # it stands in for an operation on another processor
    firm = True  # it waits on one side only, so another processor may complete it unasked
    impatient = False  # it is to be given back if it has no partner
    value: Any  # once it is settled

    def __init__(
        self, party: Any, resume: Callable[[Any, Any], None], sides: Sequence[Side]
    ) -> None:
        self.party = party  # a trio task, unless it is remote
        self.resume = resume
        self.sides = sides
        self.index: int | None = None  # the guard that happened
        self.raiser: Raiser | None = None
        self.referee: Referee | None = None
        self.aborted = False
        self.since = next(_WAITS)

    @property
    def settled(self) -> bool:
        return self.index is not None or self.raiser is not None

    def finish(self, index: int | None, value: object) -> None:
        brokered = False
        for side in self.sides:
            del side.waiting[self]
            if side.broker is not None:
                brokered = True
        self.index = index
        self.value = value
        resume = self.resume  # quicker than calling the slot as a method
        resume(self.party, _WOKEN)
        if brokered:
            self.tell_brokers(self.sides)

    def tell_brokers(self, left: Iterable[Side]) -> None:
        for side in left:
            if side.broker is not None:
                side.broker.left(side, self)

    def fail_with(self, raiser: Raiser) -> None:
        if self.referee is not None:
            self.referee.retract(self, raiser)
        elif not self.settled:
            self.raiser = raiser
            self.finish(None, None)

    def fail(self, error: BaseException) -> None:
        self.fail_with(partial(throw, error))

    def abort(self, raise_cancel: lowlevel.RaiseCancelT) -> lowlevel.Abort:
        self.aborted = True
        self.fail_with(raise_cancel)
        return lowlevel.Abort.FAILED  # the task is resumed like any other

    def conclude(self) -> None:
        """In its own task again: raise its error, if it has one.

        trio aborts the tasks of a scope in no fixed order. So that runs can be replayed,
        brokers act on an abort only here.
        """
        for side in self.sides if self.aborted else ():
            if side.broker is not None:
                side.broker.settle()
        if self.raiser is not None:
            self.raiser()

    def ended(self, side: Side) -> None:
        """Nothing more can happen on *side*."""
        self.fail(side.ended_error())

    def move_to(self, latch: Latch, index: int) -> None:
        """Its guard *index* has happened, but it waits on at *latch*, and cannot be withdrawn."""
        left, self.sides, self.referee = self.sides, [latch], latch
        latch.waiting[self] = (index, None, None)
        for side in left:
            del side.waiting[self]
        self.tell_brokers(left)

    def narrow(self, side: Side) -> None:
        """Become firm and impatient, on *side* alone."""

    def miss(self) -> None:
        """It is impatient, and has no partner."""


class Side:
    """The reading or the writing side of a channel. The public ends are handles on one."""

    other: Side
    ending: Latch | None = None  # where ALTs wait for this side to end

    def __init__(self, state: State, writes: bool) -> None:
        self.state, self.writes = state, writes
        self.alone = (self,)  # the sides of a plain wait, made once
        self.key: object = writes  # among the sides of its channel
        # Each wait, with its guard's index, the value it offers and the handle it came by.
        # A dict is quickest with one entry, but finds its first entry slowly when it is long.
        self.waiting: dict[Wait, tuple[int, Any, object]] = OrderedDict() if state.shared else {}
        self.handles = 0  # open ones, and other processors that have some
        self.closed = False
        self.away: str | None = None  # the processor that it has moved to
        self.broker: Broker | None = None
        self.unusual = False  # closed, away or brokered, on either side: one test for all three
        self.user: object = None  # the last process to use it, for deadlock reports

    def __repr__(self) -> str:
        return f"the {'writer' if self.writes else 'reader'} of {self.state}"

    @property
    def wish(self) -> str:
        """What its waits wait to do."""
        if self.state.parties is not None:
            return f"sync on {self.state}"
        return f"{'send on' if self.writes else 'receive from'} {self.state}"

    def ready(self) -> object:
        """Whether `State.give` or `State.take` can be called. Not for a brokered channel."""
        state = self.state
        if self.writes:
            return self.other.waiting or state.capacity > len(state.buffer)
        return self.other.waiting or state.buffer

    def ended(self) -> bool:
        return self.other.closed and not self.state.buffer

    def ended_error(self) -> Exception:
        if self.writes:
            return trio.BrokenResourceError(f"{self.other} is closed")
        return trio.EndOfChannel(f"{self.state} has ended")

    def drop(self, handle: object, how: str) -> None:
        """Close one handle. Those who wait by it are told *how*, and the last closes the side."""
        self.handles -= 1
        self.user = None
        waiting = {**self.waiting, **self.ending.waiting} if self.ending else self.waiting
        for wait in [wait for wait, entry in waiting.items() if entry[2] is handle]:
            wait.fail(trio.ClosedResourceError(f"{self} {how}"))
        if self.broker is not None:
            self.broker.dropped(self, handle)
        elif not self.handles:
            self.shut()

    def shut(self) -> None:
        if self.closed:
            return
        self.closed = self.unusual = self.other.unusual = True
        if not self.writes:
            self.state.buffer.clear()
        for wait in list(self.waiting):
            wait.fail(trio.ClosedResourceError(f"{self} was closed by another process"))
        self.other.end_waits()
        if self.broker is not None:
            self.broker.settle()

    def end_waits(self) -> None:
        if not self.ended():
            return
        while self.ending and self.ending.waiting:
            wait, entry = next(iter(self.ending.waiting.items()))
            wait.finish(entry[0], None)
        for wait in list(self.waiting):
            if wait in self.waiting:
                wait.ended(self)


class Latch(Side):
    """A place to wait for something other than a partner. It has only a queue."""

    def __init__(self, state: State, key: str, wish: str, other: Side | None = None) -> None:
        super().__init__(state, False)
        self.key, self._wish, self.other = key, wish, other or self

    def __repr__(self) -> str:
        return f"the {self.key} of {self.state}"

    @property
    def wish(self) -> str:
        return self._wish

    def retract(self, wait: Wait, raiser: Raiser | None) -> None:
        """As a `Referee`, it gives nothing back."""


_NO_BUFFER: deque[Message] = deque(maxlen=0)


class State:
    def __init__(
        self,
        name: str | None,
        protocol: object,
        capacity: float,
        shared: bool,
        parties: int | None = None,  # if it is a barrier
    ) -> None:
        self.parties = parties
        self.name, self.protocol, self.capacity, self.shared = name, protocol, capacity, shared
        self.serial, self.hash = next(SERIALS), next(HASHES.get())
        self.accepts = None if protocol is None else matcher(protocol)
        self.buffer: deque[Message] = deque() if capacity else _NO_BUFFER
        self.reading, self.writing = Side(self, False), Side(self, True)
        self.reading.other, self.writing.other = self.writing, self.reading

    def __repr__(self) -> str:
        kind = "channel" if self.parties is None else "barrier"
        return f"an unnamed {kind}" if self.name is None else f"{kind} {self.name!r}"

    @cached_property
    def key(self) -> bytes:
        """The same in every processor's copy of the channel."""
        return os.urandom(8)

    @property
    def sides(self) -> tuple[Side, Side]:
        """Indexed by `Side.writes`."""
        return self.reading, self.writing

    def accept(self, wait: Wait) -> Message:
        """Complete a waiting send."""
        index, value, _ = self.writing.waiting[wait]
        wait.finish(index, None)
        return wait.party, value

    def deliver(self, wait: Wait, message: Message, witnesses: Iterable[Witness]) -> None:
        """Complete a waiting receive with another's message."""
        sender, value = message
        for witness in witnesses:
            witness(self, sender, wait.party, value)
        wait.finish(self.reading.waiting[wait][0], value)

    def store(self, message: Message, witnesses: Iterable[Witness]) -> None:
        self.buffer.append(message)
        for witness in witnesses:
            witness(self, message[0], None, message[1])

    def take(self, witnesses: Iterable[Witness]) -> Any:
        """Receive without waiting, in the current task."""
        task = self.reading.user = current_task()
        senders = self.writing.waiting
        if self.capacity:
            for wait in senders:
                self.store(self.accept(wait), witnesses)
                break
            sender, value = self.buffer.popleft()
            if self.reading.ending:
                self.reading.end_waits()
        else:
            for wait in senders:  # noqa: B007 (the quickest way to the first)
                break
            sender, (index, value, _) = wait.party, senders[wait]
            wait.finish(index, None)  # `accept`, without the cost of a call
        for witness in witnesses:
            witness(self, sender, task, value)
        return value

    def give(self, value: object, witnesses: Iterable[Witness]) -> None:
        """Send without waiting, in the current task."""
        task = self.writing.user = current_task()
        receivers = self.reading.waiting
        for wait in receivers:
            for witness in witnesses:
                witness(self, task, wait.party, value)
            wait.finish(receivers[wait][0], value)
            return
        self.store((task, value), witnesses)

    def place(self, broker: Broker | None) -> None:
        """Hand the channel to *broker*. With None, it is an ordinary one again."""
        for side in self.sides:
            side.broker = broker
            side.unusual = broker is not None or side.closed or side.other.closed
