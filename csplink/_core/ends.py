"""A channel's ends: thin handles on its two sides.

`send` and `receive` are the fast paths. Being two methods saves 15% of a message's cost, and
queueing and sleeping in line, without `Wait.queue` and `Wait.sleep`, saves 8%.
"""

from typing import Any, NoReturn, Self, TypeVar

import attrs
import trio
from trio.lowlevel import checkpoint_if_cancelled, current_task, enable_ki_protection, in_trio_run

from .channel import Side, Wait
from .failures import Failure, failure_of
from .guards import Guard, Input
from .hooks import HOOKS, Effect, Hooks, announce
from .identity import current_name
from .marks import incidental, public
from .protocol import violation
from .usage import require_trio

T_co = TypeVar("T_co", covariant=True)
T_contra = TypeVar("T_contra", contravariant=True)

_hooks = HOOKS.get  # saves the fast paths a look-up
_SPLIT = "was given up by split(); use the handles that split() returned"


@public
class UsageError(RuntimeError):
    """A process broke one of the rules on who may use a channel end, and how."""


async def refuse(error: Exception, hooks: Hooks) -> NoReturn:
    await checkpoint_if_cancelled()
    await hooks.pause()  # a loop that catches the error must not starve others
    raise error


@incidental(lambda end: end._hash)
class End:
    """What the two ends have in common. Underscores hide names from users, not from csplink."""

    def __init__(self, side: Side, closed: str | None = None) -> None:
        self._side = side
        self._closed = closed  # how this handle came to be closed, to follow its name in an error
        self._hash = next(_hooks().hashes)
        side.handles += closed is None

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return repr(self._side)

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            f"{self} cannot be copied; it can reach another processor in a PROCESSOR's arguments,"
            " in a message on a link or in a result, but not in a farm's job or a variable"
        )

    def _misuse(self, queues: bool = True) -> Exception | None:
        """Why this end may not be used. *queues* says that the use may have to wait on it."""
        side = self._side
        if side.broker is not None and (error := side.broker.misuse(side)):
            return error
        if self._closed or side.closed:
            return trio.ClosedResourceError(f"{self} {self._closed or 'is closed'}")
        alone = queues and not side.state.shared
        if alone and side.waiting and any(wait.resume for wait in side.waiting):  # not a broker's
            return UsageError(
                f"another process is already waiting on {self};"
                " make the channel with shared=True to let them queue"
            )
        return None

    def _refusal(self) -> Exception | None:
        """Why a send or receive must fail."""
        side = self._side
        return self._misuse() or (side.ended_error() if side.ended() else None)

    def _nowait(self, value: object) -> Any:
        hooks, side = _hooks(), self._side
        require_trio("a channel")
        announce(Effect.POLL, self, value)
        if error := self._refusal():
            raise error
        if side.broker is not None:
            return side.broker.perform_nowait(side, (0, value, self))
        if not side.ready():
            raise trio.WouldBlock
        state = side.state
        return state.give(value, hooks.on_message) if side.writes else state.take(hooks.on_message)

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
        announce(Effect.CLONE, self)
        if error := self._misuse():
            raise error
        clone = type(self)(side)
        if side.broker is not None:
            side.broker.cloned(clone)
        return clone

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
        self._leave(None)

    def _leave(self, error: BaseException | None) -> None:
        """Close it, as a block that is left by *error* does."""
        side = self._side
        if side.broker is not None and (misuse := side.broker.misuse(side, closing=True)):
            raise misuse
        waits = side.waiting or side.other.waiting
        if waits and not in_trio_run() and not isinstance(error, GeneratorExit):
            raise RuntimeError(f"to close {self} from a thread, use trio.from_thread.run_sync")
        if failure := failure_of(error):
            self._close(failure)
        elif not side.state.shared:
            self._close("is closed")
        else:
            self._close(
                f"was closed by {current_name()}; to close it only when all are done,"
                " give each process its own handle from end.split(n) or end.clone()"
            )

    def _close(self, how: str) -> None:
        side, failure = self._side, how if isinstance(how, Failure) else None
        announce(Effect.BREAK if failure else Effect.CLOSE, self)
        if self._closed is None:
            self._closed = how
            side.mark_broken(failure)
            side.drop(self, how if side.state.shared else "was closed by another process")

    async def aclose(self) -> None:
        """`close`, then a checkpoint."""
        self.close()
        await checkpoint_if_cancelled()
        await _hooks().pause()

    def __enter__(self) -> Self:
        return self

    @enable_ki_protection
    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        self._leave(error)

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.__exit__(kind, error, traceback)
        if error is None:  # or a cancellation could take the error's place
            await self.aclose()


class InputEnd(End, Input[T_co]):
    @enable_ki_protection
    async def receive(self) -> T_co:
        """occam's ``c ? x``: wait for a message and return it.

        Raises:
            trio.EndOfChannel: if the writer is closed and the buffer drained.
            trio.BrokenResourceError: in its place, if an error closed the writer.
            trio.ClosedResourceError: if this end is closed.
            UsageError: if another process waits here and the channel is not shared.
        """
        hooks, side = _hooks(), self._side
        state, other = side.state, side.other
        value: T_co
        if hooks.observer is not None:
            await hooks.observer.before_operation(self)
        doubtful = side.waiting or self._closed or side.closed or other.closed
        if doubtful and (error := self._refusal()):
            await refuse(error, hooks)
        if side.broker is not None:
            value = await side.broker.perform(side, (0, None, self), hooks)
            return value
        try:
            if other.waiting or state.buffer:
                await checkpoint_if_cancelled()  # it raises, or returns without yielding
                value = state.take(hooks.on_message)
                if hooks.preempt or state.capacity:  # or a long buffer would starve others
                    await hooks.pause()
                return value
            task = side.user = current_task()
        except RuntimeError:  # cheaper than asking first whether trio is running
            require_trio("a channel")
            raise
        wait = task.custom_sleep_data = Wait(task, side.alone, hooks.resume)
        side.waiting[wait] = (0, None, self)
        sleep = hooks.sleep  # to call an attribute as a method is slower
        await sleep(wait.abort)  # which is called at once if we are cancelled already
        if wait.raise_error is not None:
            wait.conclude()
        return wait.value  # type: ignore[no-any-return]

    @enable_ki_protection
    def receive_nowait(self) -> T_co:
        """`receive`, but raise `trio.WouldBlock` rather than wait."""
        value: T_co = self._nowait(None)
        return value

    @property
    def ended(self) -> Guard:
        """A guard that is ready once the writer is closed and the buffer drained."""
        return Ended(self)


class OutputEnd(End, trio.abc.SendChannel[T_contra]):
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
        state, other = side.state, side.other
        if state.accepts is not None and not state.accepts(value):
            await refuse(violation(state, state.protocol, value), hooks)
        if hooks.observer is not None:
            value = await hooks.observer.before_operation(self, value)
        doubtful = side.waiting or self._closed or side.closed or other.closed
        if doubtful and (error := self._refusal()):
            await refuse(error, hooks)
        if side.broker is not None:
            await side.broker.perform(side, (0, value, self), hooks)
            return
        try:
            if other.waiting or (state.capacity and side.ready()):
                await checkpoint_if_cancelled()
                state.give(value, hooks.on_message)
                if hooks.preempt or state.capacity:
                    await hooks.pause()
                return
            task = side.user = current_task()
        except RuntimeError:
            require_trio("a channel")
            raise
        wait = task.custom_sleep_data = Wait(task, side.alone, hooks.resume)
        side.waiting[wait] = (0, value, self)
        sleep = hooks.sleep
        await sleep(wait.abort)
        if wait.raise_error is not None:
            wait.conclude()

    @enable_ki_protection
    def send_nowait(self, value: T_contra) -> None:
        """`send`, but raise `trio.WouldBlock` rather than wait."""
        self._check(value)
        self._nowait(value)

    def offer(self, value: T_contra) -> Guard:
        """An output guard: *value* is sent if the ALT chooses it, and not otherwise."""
        return Offer(self, value)

    def _check(self, value: object) -> None:
        state = self._side.state
        if state.accepts is not None and not state.accepts(value):
            raise violation(state, state.protocol, value)


@attrs.frozen(eq=False)
class Offer(Guard):
    writer: OutputEnd[Any]
    value: object

    def __hash__(self) -> int:
        return hash(self.writer)


@attrs.frozen
class Ended(Guard):
    reader: InputEnd[Any]

    def __bool__(self) -> NoReturn:
        raise TypeError("reader.ended is a guard, not a truth value; put it in an ALT")
