"""Finds the moment at which no task of a trio loop can ever move again.

A loop with links is *still* when only a frame could wake it. A still processor tells its
caller how many frames it has sent and heard on each link. If the caller is still too, and
the two ends of every link agree, no frame is on its way, and nothing will ever happen.
"""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Protocol

import trio
from trio import lowlevel

from .._core.state import Side
from . import snapshot
from .outside import Outside
from .snapshot import Snapshot

_INTERVAL = 0.1  # seconds between looks, which is why a busy network pays nothing
_ROUNDS = 30  # of trio's scheduler, in one look at most
_FOREVER = 3600.0  # trio caps "no deadline" at some large finite sleep


class Party(Protocol):
    """A caller of PLACED_PAR, or a processor."""

    def sides(self) -> Iterable[Side]:
        """Those that it has links for."""

    def all_still(self) -> bool:
        """Whether the processors that it has placed are still, with nothing on its way."""

    def stand_still(self) -> bool:
        """The loop is still. False if that is worth saying again after a while."""

    async def snapshots(self) -> list[Snapshot]:
        """Those of the loops that its processors are on."""


class Watch(trio.abc.Instrument):
    """One for each loop. It looks between rounds of the scheduler, when no task is half woken."""

    def __init__(self) -> None:
        self.parties: list[Party] = []
        self._outside = Outside()
        self._own_waiters = self._pollers = 0
        self._held = lowlevel.ParkingLot()  # pollers, whose timers would hide a deadlock
        self._rounds = 0  # that are left of this look
        self._looked = trio.Event()
        self._dead = False

    @classmethod
    def of_loop(cls) -> Watch:
        if (watch := _WATCH.get()) is None:
            _WATCH.set(watch := cls())
        return watch

    def party(self, party: Party) -> ExitStack:
        """A context manager; not from a generator, which would write to a frozen exception."""
        self.parties.append(party)
        (stack := ExitStack()).callback(self.parties.remove, party)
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
        return self._outside.may_wake(self._own_waiters)

    def snapshot(self, root: lowlevel.Task, only: str | None = None) -> Snapshot:
        return snapshot.take(root, [side for p in self.parties for side in p.sides()], only)

    async def snapshots(self, root: lowlevel.Task) -> list[Snapshot]:
        found = [self.snapshot(root)]
        for party in list(self.parties):
            found += await party.snapshots()
        return found

    async def patrol(self, on_deadlock: Callable[[], Awaitable[None]] | None = None) -> None:
        """Without *on_deadlock*, this loop is a processor's, and its caller will judge."""
        self._judges = on_deadlock is not None
        while True:
            await trio.sleep(_INTERVAL)
            self._looked, self._rounds, self._dead = trio.Event(), _ROUNDS, False
            lowlevel.add_instrument(self)
            await self._looked.wait()
            self._held.unpark_all()
            if self._dead and on_deadlock is not None:
                await on_deadlock()

    def before_io_wait(self, timeout: float) -> None:
        self._rounds -= 1
        # Keep looking without a timer of our own where we can: one could disturb the program.
        stay = not timeout or len(self._held) < self._pollers
        if not stay:
            stay = not self._pollers
            if timeout >= _FOREVER and _nothing_scheduled():
                stay &= self._judge()
        if not (stay and self._rounds):
            self._rounds = 0
            lowlevel.remove_instrument(self)
            lowlevel.current_trio_token().run_sync_soon(self._looked.set)

    def _judge(self) -> bool:
        """Nothing is scheduled. Return whether only a frame can change the verdict."""
        if self.may_wake():
            return False
        if not all(party.all_still() for party in self.parties):
            return True
        self._dead = self._judges
        told = [party.stand_still() for party in self.parties]
        return not self._judges and all(told)


_WATCH = lowlevel.RunVar[Watch | None]("csplink watch", None)


def _nothing_scheduled() -> bool:
    statistics = lowlevel.current_statistics()
    return not statistics.tasks_runnable and statistics.seconds_to_next_deadline == math.inf
