"""Finds the moment at which no task of a trio loop can ever move again.

A loop with links is *quiescent* when only a frame could wake it. Such a processor tells its
caller how many frames it has sent and received on each link. If the caller is quiescent too, and
the two ends of every link agree, no frame is on its way, and nothing will ever happen.
"""

from __future__ import annotations

import math
import platform
import warnings
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

import trio
from trio import lowlevel

from .._core.channel import Side
from .._core.marks import incidental
from . import idle, outside, report, snapshot
from .snapshot import Snapshot

_INTERVAL = 0.1  # seconds between looks, which is why a busy network pays nothing
_ROUNDS = 30  # of trio's scheduler, in one look at most


class Participant:
    """A caller of PLACED_PAR, or a processor."""

    def sides(self) -> Iterable[Side]:
        """Those that it has links for."""
        raise NotImplementedError

    def all_quiescent(self) -> bool:
        """Whether the processors that it has placed are quiescent, with nothing on its way."""
        return True

    def has_moved(self) -> bool:
        """Whether frames have come since it was last asked, so that a look would be wasted."""
        return False

    def tell_quiescent(self) -> bool:
        """The loop is quiescent. False if that is worth saying again after a while."""
        return True

    def give_up(self) -> None:
        """Stop its processors that are cancelled, since their clean-up is deadlocked."""

    async def snapshots(self) -> list[Snapshot]:
        """Those of the loops that its processors are on."""
        return []


@incidental()
class Watchdog(trio.abc.Instrument):
    """One for each loop. It looks between rounds of the scheduler, when no task is half woken."""

    def __init__(self) -> None:
        self.participants: list[Participant] = []
        self._own_waiters = self._pollers = 0
        self._held = lowlevel.ParkingLot()  # pollers, whose timers would hide a deadlock
        self._rounds = 0  # that are left of this look
        self._looked = trio.Event()
        self._dead = False
        self._fault: Exception | None = None  # of a look, which trio would only log

    @classmethod
    def of_loop(cls) -> Watchdog:
        if (watchdog := _WATCHDOG.get()) is None:
            _WATCHDOG.set(watchdog := cls())
        return watchdog

    def including(self, participant: Participant) -> ExitStack:
        """A context manager; not from a generator, which would write to a frozen exception."""
        self.participants.append(participant)
        (stack := ExitStack()).callback(self.participants.remove, participant)
        return stack

    @contextmanager
    def own_io(self, polled: bool = False) -> Iterator[None]:
        """The task waits for frames: on a socket, or if *polled*, in naps and `hold`."""
        self._own_waiters += not polled
        self._pollers += polled
        try:
            yield
        finally:
            self._own_waiters -= not polled
            self._pollers -= polled

    async def hold(self) -> None:
        """A poller that has nothing to do waits here, while the watchdog looks."""
        if self._rounds:
            await self._held.park()

    def may_wake(self) -> bool:
        return outside.may_wake(self._own_waiters)

    def is_dead(self) -> bool:
        """Between two rounds of the scheduler: whether nothing can ever move."""
        if not _nothing_scheduled() or self.may_wake():
            return False
        return all(participant.all_quiescent() for participant in self.participants)

    def snapshot(self, root: lowlevel.Task, only: str | None = None) -> Snapshot:
        return snapshot.take(root, [side for p in self.participants for side in p.sides()], only)

    def status(self, root: lowlevel.Task, only: str | None = None) -> str:
        return report.waiting(self.snapshot(root, only), self._stuck)

    def _stuck(self) -> set[str]:
        from .stuck import stuck  # only a status that has a cycle needs it

        try:
            return stuck({side.state for p in self.participants for side in p.sides()})
        except Exception as error:  # a report that lacks a line is still a report
            warnings.warn(unsupported("name cycles", error), RuntimeWarning, stacklevel=1)
            return set()

    async def snapshots(self, root: lowlevel.Task) -> list[Snapshot]:
        found = [self.snapshot(root)]
        for participant in list(self.participants):
            found += await participant.snapshots()
        return found

    async def patrol(self, on_deadlock: Callable[[], Awaitable[None]] | None = None) -> None:
        """Without *on_deadlock*, this loop is a processor's, and its caller will judge."""
        self._judges = on_deadlock is not None
        while True:
            await trio.sleep(_INTERVAL)
            if any(participant.has_moved() for participant in self.participants):
                continue
            self._looked, self._rounds, self._dead = trio.Event(), _ROUNDS, False
            lowlevel.add_instrument(self)
            await self._looked.wait()
            if self._fault is not None:
                text = unsupported("detect deadlock", self._fault)
                warnings.warn(text, RuntimeWarning, stacklevel=1)
                return
            if self._dead and on_deadlock is not None:
                await on_deadlock()

    def before_io_wait(self, timeout: float) -> None:
        try:
            if self._look(timeout):
                return
        except Exception as error:
            self._fault = error
        self._rounds = 0
        self._held.unpark_all()
        lowlevel.remove_instrument(self)
        lowlevel.current_trio_token().run_sync_soon(self._looked.set)

    def _look(self, timeout: float) -> bool:
        """Return whether to look again in the next round."""
        if idle.least_cushion() < math.inf and not self._pollers:
            return True  # a task will wake once the loop is idle, which our timer would prevent
        self._rounds -= 1
        # Keep looking without a timer of our own where we can: one could disturb the program.
        # Pollers are held for one round only, since other tasks may be computing.
        stay = len(self._held) < self._pollers if self._pollers else not timeout
        if not stay:
            stay = not self._pollers
            if _nothing_scheduled():
                stay &= self._judge()
        return stay and self._rounds > 0

    def _judge(self) -> bool:
        """Nothing is scheduled. Return whether only a frame can change the verdict."""
        if self.may_wake():
            return False
        if not all(participant.all_quiescent() for participant in self.participants):
            return True
        self._dead = self._judges
        told = [participant.tell_quiescent() for participant in self.participants]
        return not self._judges and all(told)


_WATCHDOG = lowlevel.RunVar[Watchdog | None]("csplink watchdog", None)


def unsupported(task: str, cause: object) -> str:
    """For when something that trio or Python does not promise has changed."""
    versions = f"trio {trio.__version__} on Python {platform.python_version()}"
    return f"csplink cannot {task} with {versions}: {cause}"


def _nothing_scheduled() -> bool:
    statistics = lowlevel.current_statistics()
    soonest = min(statistics.seconds_to_next_deadline, idle.least_cushion())
    return not statistics.tasks_runnable and soonest == math.inf
