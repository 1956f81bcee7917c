"""ALT and PRI ALT, and the guards that are also processes: SKIP, STOP and timers.

An ALT looks at all its guards, and takes a ready one if there is any. Only then
does it queue on the channels, so it can never receive what it offers itself.

If a guard's channel has a broker, or gains one while the ALT waits, the broker finishes the ALT.
"""

import math
import warnings
from collections.abc import Awaitable, Coroutine, Generator, Sequence
from typing import Any, Generic, Protocol, TypeVar, overload

import trio
from trio import lowlevel
from trio.lowlevel import checkpoint_if_cancelled, current_task

from .channel import Broker, Entry, RaiseError, Side, Wait, WaitQueue
from .ends import End, Ended, InputEnd, Offer, OutputEnd
from .guards import Disabled, Guard, Tagged, mark_used
from .hooks import HOOKS, Hooks
from .marks import incidental
from .par import name_of
from .usage import require_trio

T = TypeVar("T")
Choice = TypeVar("Choice")


@incidental(lambda guard: guard.used)
class _Awaitable(Guard):
    """Like a coroutine, it warns if it is dropped without having been awaited or put in an ALT."""

    __slots__ = ("used",)
    used: bool

    def _mark_used(self) -> None:
        self.used = True

    def __del__(self) -> None:
        if not self.used:
            self._mark_used()
            warnings.warn(f"{name_of(self)}(...) was never awaited", RuntimeWarning, stacklevel=2)

    def __getstate__(self) -> object:
        self._mark_used()  # its copy may be awaited
        return super().__getstate__()


class Timer(_Awaitable):
    """A guard that is ready from some time on, and a process that waits until then.

    `TIMEOUT` and `AFTER` make these. `SKIP` is the one that is always ready.
    """

    __slots__ = ("relative", "time")

    def __init__(self, time: float, relative: bool = False) -> None:
        self.time, self.relative, self.used = time, relative, False

    def __await__(self) -> Generator[Any, Any, None]:
        yield from _select((self,), True).__await__()

    def __eq__(self, other: object) -> bool:
        return type(other) is Timer and (self.time, self.relative) == (other.time, other.relative)

    def __hash__(self) -> int:
        return hash(self.time)

    def __repr__(self) -> str:
        if self.time == -math.inf:
            return "SKIP"
        return f"{'TIMEOUT' if self.relative else 'AFTER'}({self.time})"


class Alt(_Awaitable, Generic[Choice]):
    """A choice among guards, to be awaited or to be a guard in another choice.

    `ALT` and `PRI_ALT` make these. `STOP` is the one with no guards, so it is never ready.
    """

    __slots__ = ("guards", "prioritised")

    def __init__(self, guards: tuple[Guard, ...], prioritised: bool) -> None:
        self.guards, self.prioritised, self.used = guards, prioritised, False

    def _mark_used(self) -> None:
        self.used = True
        mark_used(self.guards)

    def __hash__(self) -> int:
        return hash(self.guards[:1])

    def __await__(self) -> Generator[Any, Any, Choice]:
        self.used = True
        return _select(self.guards, self.prioritised).__await__()  # type: ignore[return-value]

    def __repr__(self) -> str:
        return f"{'PRI_' * self.prioritised}ALT{self.guards}" if self.guards else "STOP"


#: Always ready. As a process it does nothing, but lets others run.
SKIP = Timer(-math.inf)
#: Never ready. As a process it waits until it is cancelled.
STOP: Alt[tuple[Any, Any]] = Alt((), True)
mark_used([SKIP, STOP])


class _OfType(Protocol[T]):
    """It is invariant, so an ALT over readers of different types gets the second overload."""

    def _exactly(self, value: T) -> T: ...


def AFTER(time: float) -> Timer:
    """Ready once `trio.current_time()` has reached *time*."""
    if math.isnan(time):
        raise ValueError("AFTER needs a time, not NaN")
    return Timer(time)


def TIMEOUT(seconds: float) -> Timer:
    """Ready *seconds* after the ALT starts; it starts afresh each time it is used."""
    if math.isnan(seconds):
        raise ValueError("TIMEOUT needs a number of seconds, not NaN")
    return Timer(seconds, relative=True)


@overload
def ALT(*guards: _OfType[T]) -> Alt[tuple[int, T]]: ...
@overload
def ALT(*guards: _OfType[T] | Timer) -> Alt[tuple[int, T | Any]]: ...
@overload
def ALT(*guards: Guard) -> Alt[tuple[Any, Any]]: ...
def ALT(*guards: Any) -> Alt[Any]:
    """Wait until a guard is ready, let exactly one happen, and return ``(index, value)``.

    Among ready guards the choice is random, so none is starved. Ended channels
    are passed over. With no enabled guard, this is STOP.

    Raises:
        trio.EndOfChannel: when all the enabled channel guards have ended.
        trio.BrokenResourceError: when one of them has ended in a failure.
    """
    return Alt(guards, False)


@overload
def PRI_ALT(*guards: _OfType[T]) -> Alt[tuple[int, T]]: ...
@overload
def PRI_ALT(*guards: _OfType[T] | Timer) -> Alt[tuple[int, T | Any]]: ...
@overload
def PRI_ALT(*guards: Guard) -> Alt[tuple[Any, Any]]: ...
def PRI_ALT(*guards: Any) -> Alt[Any]:
    """`ALT`, but of several ready guards the first one happens."""
    return Alt(guards, True)


class Survey:
    """One look at the enabled guards, nested ones included. Each is a *leaf*, numbered from 0."""

    ended = False  # whether a guard's channel has
    began: float | None = None  # the time from which a TIMEOUT counts
    now: float | None = None
    deadline, timer = math.inf, -1  # the earliest timer, and its leaf
    answers: tuple[tuple[Side, bool | None], ...] = ()  # of brokers, on whether a side is ready

    def __init__(self, guards: Sequence[Guard], prioritised: bool, hooks: Hooks) -> None:
        self.guards, self.prioritised, self.hooks = guards, prioritised, hooks
        self.leaves: list[tuple[tuple[Any, ...], Any, Guard]] = []  # outer tags, tag, guard
        self.pending: dict[Side, Entry] = {}  # what to queue on each live side

    async def look(self) -> int:
        """Return the ready leaf to take, or -1."""
        try:
            await checkpoint_if_cancelled()
        except BaseException:
            mark_used(self.guards)
            require_trio("ALT or a timer")
            raise
        try:
            leaf = self._choose(self.guards, self.prioritised, ())
            if self.ended and not self.pending:
                raise _all_ended()
        except Exception:
            mark_used(self.guards)
            await self.hooks.pause()  # a loop that catches the error must not starve others
            raise
        return leaf

    async def take(self, leaf: int) -> tuple[Any, Any]:
        """Let a ready leaf happen, whose channel has no broker."""
        hooks, guard, value = self.hooks, self.leaves[leaf][2], None
        if isinstance(guard, InputEnd):
            state = guard._side.state
            value, pause = state.take(hooks.on_message), state.capacity
        elif type(guard) is Offer:
            state = guard.writer._side.state
            state.give(guard.value, hooks.on_message)
            pause = state.capacity
        else:  # a timer, or the end of a channel
            pause = True
        if pause or hooks.preempt:
            await hooks.pause()
        return self.choice(leaf, value)

    def queue(self, wait: "AltWait") -> Awaitable[None]:
        """None is ready, so queue on them all. Await the result at once."""
        wait.deadline, wait.timer, wait.guards = self.deadline, self.timer, self.guards
        wait.queue(self.pending)
        return wait.sleep(self.hooks) if self.timer < 0 else wait.sleep_until_due(self.hooks)

    def choice(self, leaf: int, value: object) -> tuple[Any, Any]:
        path, tag, _ = self.leaves[leaf]
        choice = (tag, value)
        while path:
            choice, path = (path[-1], choice), path[:-1]
        return choice

    def ask(self, side: Side) -> bool:
        assert side.broker is not None
        self.answers += ((side, ready := side.broker.ready(side)),)
        return bool(ready)

    def _choose(self, guards: Sequence[Guard], prioritised: bool, path: tuple[Any, ...]) -> int:
        """Return the ready leaf that these guards would take, or -1."""
        ready = []
        due: list[int] = []  # of the timers that have expired, the earliest
        earliest = math.inf
        leaves, pending = self.leaves, self.pending
        tag: Any
        for tag, guard in enumerate(guards):
            leaf = len(leaves)
            end: End
            if type(guard) is Tagged:
                tag, guard = guard.tag, guard.guard
            if isinstance(guard, InputEnd):
                end, value = guard, None
            elif type(guard) is Disabled:
                continue
            elif type(guard) is Offer:
                guard.writer._check(guard.value)
                end, value = guard.writer, guard.value
            elif type(guard) is Timer:
                guard.used = True
                leaves.append((path, tag, guard))
                deadline, now = self._note_timer(guard, leaf)
                if deadline <= now and (prioritised or guard is SKIP):
                    ready.append(leaf)
                elif deadline <= min(now, earliest):
                    earliest, due = deadline, [*due, leaf] if deadline == earliest else [leaf]
                continue
            elif type(guard) is Ended:
                leaves.append((path, tag, guard))
                if self._note_ending(guard.reader, leaf):
                    ready.append(leaf)
                continue
            elif type(guard) is Alt:
                guard.used = True
                if (leaf := self._choose(guard.guards, guard.prioritised, (*path, tag))) >= 0:
                    ready.append(leaf)
                continue
            else:
                raise _not_a_guard(guard, tag)
            side, broker = end._side, end._side.broker
            if side.waiting or broker or end._closed or side.closed or side.other.closed:
                if error := end._misuse():
                    raise error
                if side.is_broken():
                    raise side.ended_error()
                if side.ended():
                    self.ended = True
                    continue
            leaves.append((path, tag, guard))
            if side.ready() if broker is None else self.ask(side):
                ready.append(leaf)
                pending[side] = leaf, value, end
            elif side not in pending or (not prioritised and self._displaces(side, path)):
                pending[side] = leaf, value, end
        ready += due
        if not ready:
            return -1
        return ready[0] if prioritised or len(ready) == 1 else self._pick(ready)

    def _pick(self, leaves: Sequence[int]) -> int:
        if self.hooks.observer is not None:
            self.hooks.observer.before_choice([self.leaves[leaf] for leaf in leaves])
        return leaves[self.hooks.choose(len(leaves))]

    def _note_ending(self, reader: InputEnd[Any], leaf: int) -> bool:
        side = reader._side
        if error := reader._misuse(queues=False):
            raise error
        if side.is_broken():
            raise side.ended_error()
        if side.ending is None:
            side.ending = WaitQueue(side.state, "end", f"see {side.state} end", side.other)
        self.pending.setdefault(side.ending, (leaf, None, reader))
        return side.ended()

    def _displaces(self, side: Side, path: tuple[Any, ...]) -> bool:
        """Of two guards on one channel only one can queue; a fair ALT lets it be either."""
        rival, leaf = self.pending[side][0], len(self.leaves) - 1
        return self.leaves[rival][0][: len(path)] == path and self._pick([rival, leaf]) == leaf

    def _note_timer(self, timer: Timer, leaf: int) -> tuple[float, float]:
        if self.now is None:
            self.now = trio.current_time()
        if self.began is None:
            self.began = self.now
        deadline = self.began + timer.time if timer.relative else timer.time
        if deadline < self.deadline:
            self.deadline, self.timer = deadline, leaf
        return deadline, self.now


_INSTEAD_OF_AWAITING = {
    InputEnd.receive.__name__: " (pass the reader itself, not reader.receive())",
    OutputEnd.send.__name__: " (pass writer.offer(x), not writer.send(x))",
    trio.sleep.__name__: " (pass TIMEOUT(seconds), not sleep(seconds))",
    trio.sleep_until.__name__: " (pass AFTER(time), not sleep_until(time))",
}


def _not_a_guard(thing: object, index: int) -> TypeError:
    hint = "a reader, writer.offer(x), SKIP, AFTER, TIMEOUT or another ALT"
    if isinstance(getattr(thing, "reader", None), End):
        hint += " (pass channel.reader)"
    elif isinstance(thing, OutputEnd):
        hint += " (to send, pass writer.offer(x))"
    elif isinstance(thing, Coroutine):
        thing.close()
        hint += _INSTEAD_OF_AWAITING.get(name_of(thing), " (a call to await is no guard)")
    return TypeError(f"guard {index} of this ALT is {thing!r}; it must be {hint}")


class AltWait(Wait):
    deadline, timer = math.inf, -1  # as in `Survey`
    guards: Sequence[Guard] = ()  # for a report
    broker: Broker | None = None  # which has taken it over

    async def sleep_until_due(self, hooks: Hooks) -> None:
        with trio.CancelScope(deadline=self.deadline):
            await self.sleep(hooks)

    def abort(self, raise_cancel: RaiseError) -> lowlevel.Abort:
        """Its timer is a cancel scope, so this is also how the timer's guard happens."""
        if self.timer < 0 or trio.current_time() < self.deadline:
            return super().abort(raise_cancel)
        self.aborted = True
        if self.referee is None:
            self.finish(self.timer, None)
        else:
            self.referee.retract(self, None)
        return lowlevel.Abort.FAILED

    def on_ended(self, side: Side) -> None:
        if self.broker is not None:
            self.broker.ended(self)
        elif side.is_broken():
            self.fail(side.ended_error())
        else:
            self.leave([side])
            if not self.sides:
                self.fail(_all_ended())


def _all_ended() -> trio.EndOfChannel:
    return trio.EndOfChannel("every enabled channel of this ALT has ended")


@lowlevel.enable_ki_protection
async def _select(guards: Sequence[Guard], prioritised: bool) -> tuple[Any, Any]:
    hooks = HOOKS.get()
    if hooks.observer is not None:
        guards = await hooks.observer.before_alt(guards, prioritised)
    survey = Survey(guards, prioritised, hooks)
    leaf = await survey.look()
    for side, _ in survey.answers:
        assert side.broker is not None
        return await side.broker.select(survey, leaf, None)
    if leaf >= 0:
        return await survey.take(leaf)
    wait = AltWait(current_task(), list(survey.pending))
    await survey.queue(wait)
    if wait.broker is not None:
        return await wait.broker.select(survey, leaf, wait)
    assert wait.index is not None
    return survey.choice(wait.index, wait.value)
