"""The inside of a channel: its buffer, and a queue of waiting operations on each side.

Invariants:

- A wait stands in the queue of every side that could complete it, and leaves them all
  at the moment it is settled. So it is settled once, and a cancelled one leaves nothing.
- A waiting operation is completed by its partner, or by a broker, before anything else
  runs. So a hand-over has happened for both parties or for neither.
- Without a broker, a reader waits only while the buffer is empty, and a writer only while it
  is full. Both sides have waits at once only when they are one and the same ALT.

`user`, `since`, `purpose` and a task's `custom_sleep_data` are only for reports of deadlock.
"""

from __future__ import annotations

import itertools
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NoReturn, Protocol

import outcome
import trio
from trio.lowlevel import Abort, Task, checkpoint_if_cancelled, current_task

from .failures import Failure, ReaderClosed, ReaderFailed
from .hooks import HOOKS, Hooks, OnMessage
from .identity import Sender
from .marks import incidental
from .protocol import matcher

RaiseError = Callable[[], NoReturn]  # as trio's `raise_cancel` does, or with another error
Sent = tuple[Sender, Any]  # a message, with who sent it
#: A wait's place in a queue: its leaf (see `alt`; 0 if it is no ALT), its message and its end.
Entry = tuple[int, Any, object]

SERIALS, _WAITS = itertools.count(), itertools.count()


class Broker(Protocol):
    """Pairs a channel's senders and receivers, in place of `State`.

    It is for partners that cannot be seen at once, or that must be paired by other rules.
    """

    async def perform(self, side: Side, entry: Entry, hooks: Hooks) -> Any:
        """A whole send or receive. It refuses a `misuse` itself."""

    def perform_nowait(self, side: Side, entry: Entry) -> Any: ...

    async def wait_for(self, wait: Wait, entry: Entry, hooks: Hooks) -> Any:
        """`perform`, with a *wait* that the caller has made."""

    def ready(self, side: Side) -> bool | None:
        """Whether a guard on *side* seems ready. None if the broker cannot say yet."""

    async def select(self, survey: Any, leaf: int, wait: Any) -> tuple[Any, Any]:
        """Finish an ALT, from its first survey, or from a *wait* that the broker took over."""

    def ended(self, wait: Wait) -> None:
        """Nothing more can happen on the side of an ALT that the broker has taken over."""

    def misuse(self, side: Side, closing: bool = False) -> Exception | None:
        """Why *side* may not be used at all, if there is a reason."""

    def entered(self, side: Side, wait: Wait) -> None:
        """*wait* has joined the queue of *side*."""

    def left(self, side: Side, wait: Wait) -> None: ...

    def cloned(self, end: object) -> None:
        """*end* is a new handle."""

    def dropped(self, side: Side, end: object) -> None:
        """*end* was closed. The broker is to shut the side when that is due."""

    def broken(self, side: Side) -> None:
        """*side* has been given its `Side.failure`."""

    def advance(self) -> None:
        """Do whatever the channel's state now allows."""


class Referee(Protocol):
    """Set on a wait whose hand-over may be under way, so that it cannot simply be failed."""

    def retract(self, wait: Wait, raise_error: RaiseError | None) -> None:
        """Let it finish; or undo it, and fail it with *raise_error*; if None, give it back."""


class _Woken(outcome.Outcome[None]):
    """One outcome for every wake-up, since the result is in the `Wait`: 15% of a message's cost."""

    def unwrap(self) -> None:
        return None

    peek = unwrap

    def send(self, generator: Any) -> Any:
        return generator.send(None)

    async def asend(self, generator: Any) -> Any:
        return await generator.asend(None)


_WOKEN = _Woken()


def _throw(error: BaseException) -> NoReturn:
    raise error


@incidental(lambda wait: (wait.since, wait.resume))
class Wait:
    """One blocked operation: a send, a receive or a whole ALT."""

    __slots__ = (
        "aborted",
        "index",
        "raise_error",
        "referee",
        "resume",
        "sides",
        "since",
        "task",
        "value",
    )

    value: Any  # what it received

    def __init__(
        self, task: Task, sides: Sequence[Side], resume: Callable[[Task, Any], None] | None = None
    ) -> None:
        self.task = task
        self.sides = sides
        self.resume = resume  # None unless the task is asleep
        self.index: int | None = None  # the leaf that happened
        self.raise_error: RaiseError | None = None
        self.referee: Referee | None = None
        self.aborted = False  # by a cancellation or a timer
        self.since = next(_WAITS)  # so that reports can list the oldest first

    @property
    def settled(self) -> bool:
        """Whether it has happened, has failed, or has been given back by a broker."""
        return self.index is not None or self.raise_error is not None

    def queue(self, entries: dict[Side, Entry]) -> None:
        """Join the queue of each of its sides. A broker may settle it there and then."""
        brokered = False
        for side, entry in entries.items():
            side.waiting[self], side.user = entry, self.task
            brokered = brokered or side.broker is not None
        for side in entries if brokered else ():
            if side.broker is not None and self in side.waiting:
                side.broker.entered(side, self)

    async def sleep(self, hooks: Hooks, pause: bool = True) -> None:
        """Sleep until it is settled, and conclude. If it is already, *pause* lets others run."""
        if not self.settled:
            self.resume, self.task.custom_sleep_data = hooks.resume, self
            await hooks.sleep(self.abort)
        else:
            if self.raise_error is not None:  # a cancellation may have come just before the close
                await checkpoint_if_cancelled()
            if pause:
                await hooks.pause()
        if self.raise_error is not None or self.aborted:
            self.conclude()

    def abort(self, raise_cancel: RaiseError) -> Abort:
        self.aborted = True
        self.fail_with(raise_cancel)
        return Abort.FAILED  # so trio does not wake the task: `finish` does

    def conclude(self) -> None:
        """In its own task again: raise its error, if it has one.

        trio aborts the tasks of a scope in no fixed order. So that hooks can fix the order of a
        run, a broker pairs nobody on account of an abort until here.
        """
        for side in self.sides if self.aborted else ():
            if side.broker is not None:
                side.broker.advance()
        if self.raise_error is not None:
            self.raise_error()

    def finish(self, index: int | None, value: object) -> None:
        """Settle it, and wake its task. *index* is None if it has failed."""
        brokered = False
        for side in self.sides:
            del side.waiting[self]
            if side.broker is not None:
                brokered = True
        self.index = index
        self.value = value
        if (resume := self.resume) is not None:
            resume(self.task, _WOKEN)
        if brokered:
            self._tell_brokers(self.sides)

    def fail_with(self, raise_error: RaiseError) -> None:
        if self.referee is not None:
            self.referee.retract(self, raise_error)
        elif not self.settled:
            self.raise_error = raise_error
            self.finish(None, None)

    def fail(self, error: BaseException) -> None:
        self.fail_with(partial(_throw, error))

    def on_ended(self, side: Side) -> None:
        """Nothing more can happen on *side*."""
        self.fail(side.ended_error())

    def leave(self, sides: Sequence[Side]) -> None:
        """Go on waiting, but not on *sides*."""
        for side in sides:
            del side.waiting[self]
        self.sides = [side for side in self.sides if self in side.waiting]
        self._tell_brokers(sides)

    def _tell_brokers(self, left: Iterable[Side]) -> None:
        for side in left:
            if side.broker is not None:
                side.broker.left(side, self)


@incidental(lambda side: (side.user, side.alone))
class Side:
    """The reading or the writing side of a channel. An end is a handle on one."""

    other: Side
    ending: WaitQueue | None = None  # where ALTs wait for this side to end
    failure: Failure | None = None  # if an error has closed one of its handles

    def __init__(self, state: State, writes: bool) -> None:
        self.state, self.writes = state, writes
        self.alone = (self,)  # the sides of a plain wait, made once
        # A dict is quickest with one entry, but finds its first entry slowly when it is long.
        self.waiting: dict[Wait, Entry] = OrderedDict() if state.shared else {}
        self.handles = 0  # how many are open
        self.closed = False
        self.broker: Broker | None = None
        self.user: Task | str | None = None  # the last task to use it, or its name

    def __repr__(self) -> str:
        return f"the {'writer' if self.writes else 'reader'} of {self.state}"

    def purpose(self) -> str:
        """What its waits wait to do, in a report's words."""
        return f"{self.state.VERBS[self.writes]} {self.state}"

    def ready(self) -> object:
        """True if `State.give`, or on the reading side `State.take`, can be called."""
        state = self.state
        if self.writes:
            return self.other.waiting or state.capacity > len(state.buffer)
        return self.other.waiting or state.buffer

    def ended(self) -> bool:
        """Whether nothing more can ever pass on this side."""
        return self.other.closed and (self.writes or not self.state.buffer)

    def ended_error(self) -> Exception:
        if failure := self.other.failure:
            kind = ReaderFailed if self.writes else Failure
            return trio.BrokenResourceError(kind(f"{self.other} {failure}"))
        if self.writes:
            return trio.BrokenResourceError(ReaderClosed(f"{self.other} is closed"))
        return trio.EndOfChannel(f"{self.state} has ended")

    def is_broken(self) -> bool:
        """Whether it has ended in a failure, which an ALT may not pass over."""
        return self.other.failure is not None and not self.writes and self.ended()

    def mark_broken(self, failure: Failure | None) -> None:
        """The first failure counts, unless the side is closed already."""
        if failure and not (self.failure or self.closed):
            self.failure = failure
            if self.broker is not None:
                self.broker.broken(self)

    def drop(self, end: object, how: str) -> None:
        """Close one handle. Those who wait by it are told *how*, and the last shuts the side."""
        self.handles -= 1
        self.user = None
        waiting = {**self.waiting, **self.ending.waiting} if self.ending else self.waiting
        for wait in [wait for wait, (_, _, by) in waiting.items() if by is end]:
            wait.fail(trio.ClosedResourceError(f"{self} {how}"))
        if self.broker is not None:
            self.broker.dropped(self, end)
        elif not self.handles:
            self.shut()

    def shut(self) -> None:
        if self.closed:
            return
        self.closed = True
        if not self.writes:
            self.state.buffer.clear()
        for wait in list(self.waiting):
            wait.fail(trio.ClosedResourceError(f"{self} was closed by another process"))
        self.other.end_waits()
        if self.broker is not None:
            self.broker.advance()

    def end_waits(self) -> None:
        """If this side has ended, tell all who wait."""
        if not self.ended():
            return
        while self.ending and self.ending.waiting:
            wait = next(iter(self.ending.waiting))
            index: int | None = self.ending.waiting[wait][0]
            if self.is_broken():
                wait.raise_error, index = partial(_throw, self.ended_error()), None
            wait.finish(index, None)
        for wait in list(self.waiting):
            if wait in self.waiting:  # a broker may have settled it meanwhile
                wait.on_ended(self)


class WaitQueue(Side):
    """A queue of waits for something other than a partner. Reports blame the user of *other*."""

    def __init__(self, state: State, name: str, purpose: str, other: Side | None = None) -> None:
        super().__init__(state, False)
        self.name, self._purpose, self.other = name, purpose, other or self

    def __repr__(self) -> str:
        return f"the {self.name} of {self.state}"

    def purpose(self) -> str:
        return self._purpose


_NO_BUFFER: deque[Sent] = deque(maxlen=0)  # one for all, since a deque takes 600 bytes


@incidental(lambda state: (state.serial, state.hash, state.accepts))
class State:
    """A channel. With a *capacity* of 0 it is a rendezvous."""

    NOUN, VERBS = "channel", ("receive from", "send on")  # for errors; a subclass may differ

    def __init__(self, name: str | None, protocol: object, capacity: float, shared: bool) -> None:
        self.name, self.protocol, self.capacity, self.shared = name, protocol, capacity, shared
        self.serial = next(SERIALS)  # tells unnamed channels apart
        self.hash = next(HOOKS.get().hashes)
        self.accepts = None if protocol is None else matcher(protocol)
        self.buffer: deque[Sent] = deque() if capacity else _NO_BUFFER
        self.reading, self.writing = Side(self, False), Side(self, True)
        self.reading.other, self.writing.other = self.writing, self.reading

    def __repr__(self) -> str:
        return f"an unnamed {self.NOUN}" if self.name is None else f"{self.NOUN} {self.name!r}"

    @property
    def sides(self) -> tuple[Side, Side]:
        """Indexed by `Side.writes`."""
        return self.reading, self.writing

    def take(self, on_message: Sequence[OnMessage]) -> Any:
        """Receive without waiting, in the current task."""
        task = self.reading.user = current_task()
        senders, capacity = self.writing.waiting, self.capacity
        for wait in senders:  # the quickest way to the first, if there is one
            sender: Sender = wait.task
            index, value, _ = senders[wait]
            wait.finish(index, None)
            if capacity:
                self.store((sender, value), on_message)
            break
        if capacity:
            sender, value = self.buffer.popleft()
            if self.reading.ending:
                self.reading.end_waits()
        if on_message:
            self.show(on_message, sender, task, value)
        return value

    def give(self, value: object, on_message: Sequence[OnMessage]) -> None:
        """Send without waiting, in the current task."""
        task = self.writing.user = current_task()
        receivers = self.reading.waiting
        for wait in receivers:
            if on_message:
                self.show(on_message, task, wait.task, value)
            wait.finish(receivers[wait][0], value)
            return
        self.store((task, value), on_message)

    def store(self, sent: Sent, on_message: Sequence[OnMessage]) -> None:
        self.buffer.append(sent)
        if on_message:
            self.show(on_message, sent[0], None, sent[1])

    def show(self, to: Iterable[OnMessage], sender: Sender, taker: Task | None, value: Any) -> None:
        for hook in to:
            hook(self, sender, taker, value)
