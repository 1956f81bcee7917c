"""Channels, and their ends: thin handles on the two sides of a `State`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import AbstractAsyncContextManager
from typing import Any, Generic, NoReturn, Self, TypeVar, overload

import attrs
import trio
from trio.lowlevel import Task, checkpoint_if_cancelled, current_task, enable_ki_protection

from .guards import Guard, Input
from .hooks import HOOKS, Hooks
from .identity import current_name
from .protocol import violation
from .slips import hint_at, require_trio
from .state import HASHES, Broker, Side, State, Wait, stay

T = TypeVar("T")
P = TypeVar("P")
T_co = TypeVar("T_co", covariant=True)
T_contra = TypeVar("T_contra", contravariant=True)

#: "claim" and "extended", which a layer above supplies: each makes a context manager of an end.
EXTENSIONS: dict[str, Callable[[Any], Any]] = {}
_hooks = HOOKS.get  # bound once, for the two operations whose speed matters most
_SPLIT = "was given up by split(); use the handles that split() returned"


class UsageError(RuntimeError):
    """A process broke one of the rules on who may use a channel end, and how."""


class Channel(Generic[T]):
    """A one-way channel with a `reader` and a `writer`.

    Args:
        name: What reports and traces call it.
        protocol: A type, a tuple of protocols or a union that every message must follow.
        buffer: How many messages may be sent ahead of the reader. 0 is a rendezvous, and
            `math.inf` has no limit.
        shared: Let several processes wait on one end; they are served in order.
    """

    @overload
    def __init__(
        self: Channel[P],
        name: str | None = None,
        *,
        protocol: type[P],
        buffer: float = 0,
        shared: bool = False,
    ) -> None: ...

    @overload
    def __init__(
        self,
        name: str | None = None,
        *,
        protocol: object = None,
        buffer: float = 0,
        shared: bool = False,
    ) -> None: ...

    def __init__(
        self,
        name: str | None = None,
        *,
        protocol: object = None,
        buffer: float = 0,
        shared: bool = False,
    ) -> None:
        if name is not None and not isinstance(name, str):
            size = isinstance(name, int | float)
            meant = f"buffer={name}" if size else f"protocol={getattr(name, '__name__', name)}"
            raise TypeError(f"a channel's name is a str, not {name!r}; write Channel({meant})")
        if not isinstance(buffer, int) and buffer != math.inf:
            raise TypeError(f"buffer must be a whole number or math.inf, not {buffer!r}")
        if buffer < 0:
            raise ValueError(f"buffer must be 0 or more, not {buffer}")
        self._state = state = State(name, protocol, buffer, shared)
        self.reader: Reader[T] = Reader(state.reading)
        self.writer: Writer[T] = Writer(state.writing)

    @property
    def name(self) -> str | None:
        return self._state.name

    @name.setter
    def name(self, name: str | None) -> None:
        self._state.name = name

    def __repr__(self) -> str:
        return repr(self._state)

    def __hash__(self) -> int:
        return self._state.hash


async def _refuse(error: Exception, hooks: Hooks) -> NoReturn:
    await checkpoint_if_cancelled()
    await hooks.pause()  # a loop that catches the error must not starve others
    raise error


async def through_broker(wait: Wait, broker: Broker, hooks: Hooks) -> None:
    """See *wait* settled. It has just queued on one side of a brokered channel."""
    broker.entered(wait.sides[0], wait)
    if not wait.settled:
        broker.linger(wait)
    if not wait.settled:
        wait.resume, wait.party.custom_sleep_data = hooks.resume, wait
        await hooks.sleep(wait.abort)
    elif hooks.preempt or broker.overdue():
        await hooks.pause()


class _Attempt(Wait):
    impatient = True

    def miss(self) -> None:
        self.fail(trio.WouldBlock())


class End:
    """What a reader and a writer have in common."""

    def __init__(self, side: Side, closed: str | None = None) -> None:
        self._side = side
        self._closed = closed  # how this handle came to be closed, to follow its name in an error
        self._hash = next(HASHES.get())
        side.handles += closed is None

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return repr(self._side)

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"{self} can reach another processor only as a PROCESSOR's argument")

    def _misuse(self, queues: bool = True) -> Exception | None:
        side = self._side
        if side.away is not None:
            return UsageError(f"{self} is placed on processor {side.away}")
        if self._closed or side.closed:
            return trio.ClosedResourceError(f"{self} {self._closed or 'is closed'}")
        alone = queues and not side.state.shared
        if alone and side.waiting and not all(wait.remote for wait in side.waiting):
            return UsageError(
                f"another process is already waiting on {self};"
                " make the channel with shared=True to let them queue"
            )
        return None

    def _refusal(self) -> Exception | None:
        side = self._side
        return self._misuse() or (side.ended_error() if side.ended() else None)

    async def _across(self, broker: Broker, value: object, hooks: Hooks) -> Any:
        """Send or receive on a channel that spans processors."""
        await checkpoint_if_cancelled()
        side = self._side
        task = side.user = current_task()
        first = side.state.capacity and not side.waiting
        if first and (done := broker.at_once(side, value, hooks.witnesses)):
            if hooks.preempt or broker.overdue():
                await hooks.pause()
            return done[0]
        wait = Wait(task, stay, [side])
        side.waiting[wait] = (0, value, self)
        await through_broker(wait, broker, hooks)
        if wait.raiser is not None:
            wait.conclude()
        return wait.value

    def _nowait(self, value: object) -> Any:
        hooks, side = HOOKS.get(), self._side
        require_trio("a channel")
        if hooks.touch is not None:
            hooks.touch("poll", [side])
        if error := self._refusal():
            raise error
        if side.broker is None:
            if not side.ready():
                raise trio.WouldBlock
            state = side.state
            return (
                state.give(value, hooks.witnesses) if side.writes else state.take(hooks.witnesses)
            )
        if not side.broker.answers_at_once():
            raise UsageError(
                f"{self} would have to ask another processor, so it has no _nowait; give the"
                " channel a buffer and do not share it, or use PRI_ALT with SKIP"
            )
        wait = _Attempt(current_task(), stay, [side])
        side.user, side.waiting[wait] = wait.party, (0, value, self)
        side.broker.entered(side, wait)
        wait.miss()
        wait.conclude()
        return wait.value

    def claim(self) -> AbstractAsyncContextManager[None]:
        """occam-pi's CLAIM: within ``async with``, only this process and its parts use the end.

        Claims are served in order.

        Raises:
            UsageError: if the channel is not shared.
        """
        claim: AbstractAsyncContextManager[None] = EXTENSIONS["claim"](self)
        return claim

    @enable_ki_protection
    def clone(self) -> Self:
        """Another handle on this end of a shared channel. The end closes with its last handle.

        Raises:
            UsageError: if the channel is not shared.
            trio.ClosedResourceError: if this handle is closed.
        """
        side = self._side
        if not side.state.shared:
            raise UsageError(f"{self} has only one handle; make the channel with shared=True")
        if (touch := HOOKS.get().touch) is not None:
            touch("clone", [side])
        if error := self._misuse():
            raise error
        return type(self)(side)

    @enable_ki_protection
    def split(self, n: int) -> list[Self]:
        """Return *n* clones, one for each process, and give up this handle."""
        if n < 0:
            raise ValueError(f"an end is split into 0 or more handles, not {n}")
        spare = self.clone()  # so that even split(0) is refused where a clone would be
        clones = [self.clone() for _ in range(n)]
        spare._close(_SPLIT)
        self._close(_SPLIT)
        return clones

    @enable_ki_protection
    def close(self) -> None:
        """Close this handle, for every process that uses it. Closing again does nothing.

        Raises:
            UsageError: if the end is placed on another processor at the moment.
        """
        side = self._side
        if side.away is not None:
            raise UsageError(f"{self} is placed on processor {side.away}; close it there")
        if not side.state.shared:
            self._close("is closed")
            return
        self._close(
            f"was closed by {current_name()}; to close it only when all are done,"
            " give each process its own handle from end.split(n) or end.clone()"
        )

    def _close(self, how: str) -> None:
        side = self._side
        if (touch := HOOKS.get().touch) is not None:
            touch("close", [side])
        if self._closed is None:
            self._closed = how
            news = how if side.state.shared else "was closed by another process"
            side.drop(self, news)

    async def aclose(self) -> None:
        """`close`, then a checkpoint."""
        self.close()
        await checkpoint_if_cancelled()
        await HOOKS.get().pause()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()


class Reader(End, Input[T_co], trio.abc.ReceiveChannel[T_co]):
    """The receiving end of a `Channel`, and an input guard."""

    @enable_ki_protection
    async def receive(self) -> T_co:
        """occam's ``c ? x``: wait for a message and return it.

        Raises:
            trio.EndOfChannel: if the writer is closed and the buffer drained.
            trio.ClosedResourceError: if this end is closed.
            UsageError: if another process waits here and the channel is not shared.
        """
        hooks, side = _hooks(), self._side
        value: T_co
        if hooks.touch is not None:
            hooks.touch("plain", [side])
        if side.waiting or side.unusual or self._closed:
            if error := self._refusal():
                await _refuse(error, hooks)
            if side.broker is not None:
                value = await self._across(side.broker, None, hooks)
                return value
        state = side.state
        try:
            if side.other.waiting or state.buffer:
                await checkpoint_if_cancelled()
                value = state.take(hooks.witnesses)
                if hooks.preempt or state.capacity:
                    await hooks.pause()
                return value
            task = side.user = current_task()
        except RuntimeError:
            require_trio("a channel")
            raise
        wait = task.custom_sleep_data = Wait(task, hooks.resume, side.alone)
        side.waiting[wait] = (0, None, self)
        await hooks.sleep(wait.abort)  # which is called at once if we are cancelled already
        if wait.raiser is not None:
            wait.conclude()
        value = wait.value
        return value

    @enable_ki_protection
    def receive_nowait(self) -> T_co:
        """`receive`, but raise `trio.WouldBlock` rather than wait."""
        value: T_co = self._nowait(None)
        return value

    def extended(self) -> AbstractAsyncContextManager[T_co]:
        """occam-pi's ``c ?? x``: ``async with`` it receives, and holds the sender until the end.

        Raises:
            UsageError: if the channel has a buffer.
        """
        extended: AbstractAsyncContextManager[T_co] = EXTENSIONS["extended"](self)
        return extended

    @property
    def ended(self) -> Guard:
        """A guard that is ready once the writer is closed and the buffer drained."""
        return Ended(self)


class Writer(End, trio.abc.SendChannel[T_contra]):
    """The sending end of a `Channel`."""

    @enable_ki_protection
    async def send(self, value: T_contra) -> None:
        """occam's ``c ! x``: return once *value* has been taken, or is in the buffer.

        Raises:
            trio.BrokenResourceError: if the reader is closed.
            trio.ClosedResourceError: if this end is closed.
            ProtocolError: if *value* does not follow the channel's protocol.
            UsageError: if another process waits here and the channel is not shared.
        """
        hooks, side = _hooks(), self._side
        state = side.state
        if state.accepts is not None and not state.accepts(value):
            await _refuse(violation(state, state.protocol, value), hooks)
        if hooks.touch is not None:
            hooks.touch("plain", [side])
        if side.waiting or side.unusual or self._closed:
            if error := self._refusal():
                await _refuse(error, hooks)
            if side.broker is not None:
                await self._across(side.broker, value, hooks)
                return
        try:
            if side.other.waiting or (state.capacity and side.ready()):
                await checkpoint_if_cancelled()
                state.give(value, hooks.witnesses)
                if hooks.preempt or state.capacity:
                    await hooks.pause()
                return
            task = side.user = current_task()
        except RuntimeError:
            require_trio("a channel")
            raise
        wait = task.custom_sleep_data = Wait(task, hooks.resume, side.alone)
        side.waiting[wait] = (0, value, self)
        await hooks.sleep(wait.abort)
        if wait.raiser is not None:
            wait.conclude()

    @enable_ki_protection
    def send_nowait(self, value: T_contra) -> None:
        """`send`, but raise `trio.WouldBlock` rather than wait."""
        state = self._side.state
        if state.accepts is not None and not state.accepts(value):
            raise violation(state, state.protocol, value)
        self._nowait(value)

    def offer(self, value: T_contra) -> Guard:
        """An output guard: *value* is sent if the ALT chooses it, and not otherwise."""
        return Offer(self, value)


@attrs.frozen(eq=False)
class Offer(Guard):
    writer: Writer[Any]
    value: object

    def __hash__(self) -> int:
        return hash(self.writer)


@attrs.frozen
class Ended(Guard):
    reader: Reader[Any]

    def __bool__(self) -> NoReturn:
        raise TypeError("reader.ended is a guard, not a truth value; put it in an ALT")


hint_at(Channel, "send send_nowait offer", "write channel.writer.{}(x)")
hint_at(Channel, "receive receive_nowait extended", "write channel.reader.{}()")
hint_at(Channel, "ended when tagged", "write channel.reader.{}")
hint_at(
    Channel, "close aclose claim clone split", "write channel.writer.{0}, or channel.reader.{0}"
)
hint_at(Reader, "send send_nowait offer", "that is for the other end, channel.writer")
hint_at(
    Writer, "receive receive_nowait extended ended", "that is for the other end, channel.reader"
)


# What the layers round the core may know of a handle.


async def begin(end: End, may_have_ended: bool = False) -> Task:
    """Make the checks that `send` and `receive` start with, for an operation of another layer."""
    hooks = HOOKS.get()
    require_trio("a channel")
    if hooks.touch is not None:
        hooks.touch("plain", [end._side])
    if error := end._misuse() if may_have_ended else end._refusal():
        await _refuse(error, hooks)
    await checkpoint_if_cancelled()
    return current_task()


def check_ends(process: str, sources: Iterable[object], outs: Iterable[object]) -> None:
    for ends, wrong, right in (sources, Writer, "reader"), (outs, Reader, "writer"):
        for end in ends:
            if isinstance(end, Channel) or type(end) is wrong:
                raise TypeError(f"{process} needs a {right} here, not {end}; pass channel.{right}")


def side_of(end: End) -> Side:
    return end._side


def how_closed(end: End) -> str | None:
    return end._closed


def close_as(end: End, how: str) -> None:
    """Close a handle because its copy on another processor was closed."""
    end._close(how)


def handle_on(side: Side, closed: str | None) -> End:
    return Writer[Any](side, closed) if side.writes else Reader[Any](side, closed)


def channel_of(reader: Reader[Any], writer: Writer[Any]) -> Channel[Any]:
    channel: Channel[Any] = object.__new__(Channel)
    channel._state, channel.reader, channel.writer = reader._side.state, reader, writer
    return channel
