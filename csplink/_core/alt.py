"""ALT and PRI ALT, and the guards that are also processes: SKIP, STOP and timers.

An ALT looks at all its guards, and takes a ready one if there is any. Only then
does it queue on the channels, so it can never receive what it offers itself.

A guard whose partner is on another processor is only thought to be ready. The ALT
tries that guard alone, and if the partner has gone, it looks at them all again.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Collection, Generator, Iterable, Sequence
from typing import Any, Generic, Protocol, TypeVar, overload

import trio
from trio import lowlevel

from .channel import Channel, End, Ended, Offer, Reader, Writer, through_broker
from .guards import DISABLED, Guard, Tagged
from .hooks import HOOKS, Hooks
from .par import name_of
from .protocol import violation
from .slips import require_trio
from .state import Latch, Side, Wait, stay

T = TypeVar("T")
Choice = TypeVar("Choice")


class _Awaitable(Guard):
    """Like a coroutine, it warns if it is dropped without having been awaited or put in an ALT."""

    __slots__ = ("used",)
    used: bool

    def _excuse(self) -> None:
        self.used = True

    def __del__(self) -> None:
        if not self.used:
            self._excuse()
            warnings.warn(f"{name_of(self)}(...) was never awaited", RuntimeWarning, stacklevel=2)

    def __getstate__(self) -> object:
        self._excuse()  # its copy may be awaited
        return super().__getstate__()


class Timer(_Awaitable):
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
    __slots__ = ("guards", "prioritised")

    def __init__(self, guards: tuple[Guard, ...], prioritised: bool) -> None:
        self.guards, self.prioritised, self.used = guards, prioritised, False

    def _excuse(self) -> None:
        self.used = True
        excuse(self.guards)

    def __hash__(self) -> int:
        return hash(self.guards[:1])

    def __await__(self) -> Generator[Any, Any, Choice]:
        self.used = True
        return _select(self.guards, self.prioritised).__await__()  # type: ignore[return-value]

    def __repr__(self) -> str:
        return f"{'PRI_' * self.prioritised}ALT{self.guards}" if self.guards else "STOP"


def excuse(things: Iterable[object]) -> None:
    for thing in things:
        if isinstance(thing, Guard):
            thing._excuse()


#: Always ready. As a process it does nothing, but lets others run.
SKIP = Timer(-math.inf)
#: Never ready. As a process it waits until it is cancelled.
STOP: Alt[tuple[Any, Any]] = Alt((), True)
excuse([SKIP, STOP])


class _OfType(Protocol[T]):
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
def ALT(*guards: Guard) -> Alt[tuple[Any, Any]]: ...
def ALT(*guards: Any) -> Alt[Any]:
    """Wait until a guard is ready, let exactly one happen, and return ``(index, value)``.

    Among ready guards the choice is random, so none is starved. Ended channels
    are passed over. With no enabled guard, this is STOP.

    Raises:
        trio.EndOfChannel: when all the enabled channel guards have ended.
    """
    return Alt(guards, False)


@overload
def PRI_ALT(*guards: _OfType[T]) -> Alt[tuple[int, T]]: ...
@overload
def PRI_ALT(*guards: Guard) -> Alt[tuple[Any, Any]]: ...
def PRI_ALT(*guards: Any) -> Alt[Any]:
    """`ALT`, but of several ready guards the first one happens."""
    return Alt(guards, True)


class _Survey:
    """One look at the enabled guards, nested ones included. Each is a numbered leaf."""

    __slots__ = (
        "began",
        "deadline",
        "ended",
        "hooks",
        "leaves",
        "missed",
        "now",
        "pending",
        "polls",
        "timer",
        "unknown",
    )

    def __init__(self, hooks: Hooks, began: float | None, missed: Collection[Side]) -> None:
        self.hooks = hooks
        self.leaves: list[tuple[tuple[Any, ...], Any, Guard]] = []  # outer tags, tag, guard
        self.pending: dict[Side, int] = {}  # the leaf to queue on each live side
        self.ended: list[Side] = []
        self.began = began  # the time of the ALT's first look, from which a TIMEOUT counts
        self.now: float | None = None
        self.deadline, self.timer = math.inf, -1
        self.polls = False  # whether the outcome depends on who has not yet arrived
        self.missed = missed  # sides that an earlier look thought ready, and were not
        self.unknown: tuple[Side, ...] = ()  # sides whose broker has not heard if they are ready

    def choose(self, guards: Sequence[Guard], prioritised: bool, path: tuple[Any, ...]) -> int:
        """Return the ready leaf that these guards would take, or -1."""
        ready = []
        due: list[int] = []  # of the timers that have expired, the earliest
        earliest = math.inf
        leaves, pending = self.leaves, self.pending
        self.polls |= prioritised
        index: Any
        for index, guard in enumerate(guards):
            leaf = len(leaves)
            end: End
            if type(guard) is Tagged:
                index, guard = guard.tag, guard.guard
            if type(guard) is Reader:
                end = guard
            elif guard is DISABLED:
                continue
            elif type(guard) is Offer:
                end = self._offering(guard)
            elif type(guard) is Timer:
                guard.used = True
                leaves.append((path, index, guard))
                deadline, now = self._note_timer(guard, leaf)
                if deadline <= now and (prioritised or guard is SKIP):
                    ready.append(leaf)
                elif deadline <= min(now, earliest):
                    earliest, due = deadline, [*due, leaf] if deadline == earliest else [leaf]
                continue
            elif type(guard) is Ended:
                leaves.append((path, index, guard))
                ready += [leaf] * self._note_ending(guard.reader, leaf)
                continue
            elif type(guard) is Alt:
                guard.used = True
                if (leaf := self.choose(guard.guards, guard.prioritised, (*path, index))) >= 0:
                    ready.append(leaf)
                continue
            else:
                raise _not_a_guard(guard, index)
            side = end._side
            if side.waiting or side.unusual or end._closed:
                if error := end._misuse():
                    self.ended.append(side)
                    raise error
                if side.ended():
                    self.ended.append(side)
                    continue
            leaves.append((path, index, guard))
            if side.ready() if side.broker is None else self._thought_ready(side):
                ready.append(leaf)
                pending[side] = leaf
            elif side not in pending or (not prioritised and self._displaces(side, path)):
                pending[side] = leaf
        ready += due
        if not ready:
            return -1
        return ready[0 if prioritised or len(ready) == 1 else self.hooks.choose(len(ready))]

    def _note_ending(self, reader: Reader[Any], leaf: int) -> bool:
        side = reader._side
        self.polls = True
        self.ended.append(side)  # so that the simulator hears of it
        if error := reader._misuse(queues=False):
            raise error
        if side.ending is None:
            side.ending = Latch(side.state, "end", f"see {side.state} end", side.other)
        self.pending.setdefault(side.ending, leaf)
        return side.ended()

    def _thought_ready(self, side: Side) -> bool:
        assert side.broker is not None
        ready = side.broker.ready(side)
        if ready is None:
            self.unknown += (side,)
        return bool(ready) and side not in self.missed

    def _displaces(self, side: Side, path: tuple[Any, ...]) -> bool:
        """Of two guards on one channel only one can queue; a fair ALT lets it be either."""
        rival = self.leaves[self.pending[side]][0]
        return rival[: len(path)] == path and self.hooks.choose(2) == 1

    def _offering(self, offer: Offer) -> End:
        state = offer.writer._side.state
        if state.accepts is not None and not state.accepts(offer.value):
            raise violation(state, state.protocol, offer.value)
        self.polls = True
        return offer.writer

    def _note_timer(self, timer: Timer, leaf: int) -> tuple[float, float]:
        if self.now is None:
            self.now = trio.current_time()
        if self.began is None:
            self.began = self.now
        deadline = self.began + timer.time if timer.relative else timer.time
        if deadline < self.deadline:
            self.deadline, self.timer = deadline, leaf
        self.polls |= deadline <= self.now
        return deadline, self.now


def _not_a_guard(thing: object, index: int) -> TypeError:
    hint = "a reader, writer.offer(x), SKIP, AFTER, TIMEOUT or another ALT"
    if isinstance(thing, Channel):
        hint += " (pass channel.reader)"
    elif isinstance(thing, Writer):
        hint += " (to send, pass writer.offer(x))"
    elif hasattr(thing, "cr_code"):
        thing.close()  # type: ignore[attr-defined]
        hint += " (pass the reader itself, not reader.receive())"
    return TypeError(f"guard {index} of this ALT is {thing!r}; it must be {hint}")


_MISSED = -1  # in place of a leaf: nothing happened, so look again


class AltWait(Wait):
    def __init__(
        self, resume: Callable[..., None], survey: _Survey, pending: dict[Side, int]
    ) -> None:
        super().__init__(lowlevel.current_task(), resume, list(pending))
        self.deadline, self.timer = survey.deadline, survey.timer
        self.firm = self.impatient = self.brokered = False
        self.misses = len(survey.missed)
        self.rank: tuple[Any, ...] | None = None  # given when another processor hears of it
        leaves, task = survey.leaves, self.party
        for side, leaf in pending.items():
            guard = leaves[leaf][2]
            if type(guard) is Offer:
                side.waiting[self] = (leaf, guard.value, guard.writer)
            else:
                side.waiting[self] = (leaf, None, guard.reader if type(guard) is Ended else guard)
            side.user = task
            if side.broker is not None:
                self.brokered = True

    def abort(self, raise_cancel: lowlevel.RaiseCancelT) -> lowlevel.Abort:
        if self.timer < 0 or trio.current_time() < self.deadline:
            return super().abort(raise_cancel)
        self.aborted = True
        if self.referee is None:
            self.finish(self.timer, None)
        else:
            self.referee.retract(self, None)
        return lowlevel.Abort.FAILED

    def ended(self, side: Side) -> None:
        if self.impatient:
            self.miss()
            return
        self._leave([side])
        if not self.sides:
            self.fail(_all_ended())

    def narrow(self, side: Side) -> None:
        self.firm = self.impatient = True
        self._leave([other for other in self.sides if other is not side])

    def miss(self) -> None:
        self.finish(_MISSED, None)

    def _leave(self, sides: list[Side]) -> None:
        for side in sides:
            del side.waiting[self]
        self.sides = [side for side in self.sides if self in side.waiting]
        self.tell_brokers(sides)


def _all_ended() -> trio.EndOfChannel:
    return trio.EndOfChannel("every enabled channel of this ALT has ended")


async def _try(survey: _Survey, side: Side, leaf: int) -> AltWait:
    """Offer one guard to the broker of its channel, for an answer at once."""
    assert side.broker is not None
    wait = AltWait(stay, survey, {side: leaf})
    wait.firm = wait.impatient = True
    wait.timer = -1
    await through_broker(wait, side.broker, survey.hooks)
    return wait


def _queue(survey: _Survey) -> AltWait:
    wait = AltWait(survey.hooks.resume, survey, survey.pending)
    if wait.brokered:
        wait.resume = stay
        for side in survey.pending:
            if side.broker is not None and wait in side.waiting:
                side.broker.entered(side, wait)
        wait.resume = survey.hooks.resume
    return wait


@lowlevel.enable_ki_protection
async def _select(guards: Sequence[Guard], prioritised: bool) -> tuple[Any, Any]:
    hooks = HOOKS.get()
    began: float | None = None
    missed: tuple[Side, ...] = ()
    while True:
        try:
            await lowlevel.checkpoint_if_cancelled()
        except BaseException:
            excuse(guards)
            require_trio("ALT or a timer")
            raise
        survey = _Survey(hooks, began, missed)
        try:
            try:
                leaf = survey.choose(guards, prioritised, ())
            finally:
                if hooks.touch is not None:
                    kind = "poll" if survey.polls else "alt"
                    sides = (side for side in survey.pending if type(side) is not Latch)
                    hooks.touch(kind, [*sides, *survey.ended])
            if survey.ended and not survey.pending:
                raise _all_ended()
        except Exception:
            excuse(guards)
            await hooks.pause()
            raise
        began = survey.began

        if survey.unknown:
            for side in survey.unknown:
                if side.broker is not None:
                    await side.broker.learn(side)
            continue
        if leaf < 0:
            wait = _queue(survey)
            if wait.brokered and wait.settled:
                await hooks.pause()
            else:
                wait.party.custom_sleep_data = wait
                if wait.timer < 0:
                    await hooks.sleep(wait.abort)
                else:
                    with trio.CancelScope(deadline=wait.deadline):
                        await hooks.sleep(wait.abort)
        else:
            guard, value = survey.leaves[leaf][2], None
            if type(guard) is Reader:
                side = guard._side
            elif type(guard) is Offer:
                side, value = guard.writer._side, guard.value
            else:
                await hooks.pause()
                break
            if side.broker is None:
                state = side.state
                if side.writes:
                    state.give(value, hooks.witnesses)
                value = None if side.writes else state.take(hooks.witnesses)
                if hooks.preempt or state.capacity:
                    await hooks.pause()
                break
            wait = await _try(survey, side, leaf)
        wait.conclude()
        assert wait.index is not None
        leaf, value = wait.index, wait.value
        if leaf != _MISSED:
            break
        missed += tuple(wait.sides)

    path, index, _ = survey.leaves[leaf]
    choice = (index, value)
    for outer in reversed(path):
        choice = (outer, choice)
    return choice
