"""PRI PAR.

trio has no priorities, so a component that could resume from a csplink operation
is held back, and a dispatcher lets the held ones go one rank at a time.
"""

from collections.abc import Awaitable
from contextvars import ContextVar
from functools import partial
from typing import Any

import attrs
import trio
from trio import lowlevel

from ._core.hooks import HOOKS, AbortFn, Effect, announce
from ._core.marks import Role, declare
from ._core.par import names, require_awaitable, side_by_side, takes_processes

declare(__name__, Role.MACHINERY | Role.OPERATIONS)

#: After so many turns in a row that left someone waiting, everyone waiting gets one.
PATIENCE = 1000

Rank = tuple[int, ...]  # a component's position in each PRI_PAR around it, outermost first


@attrs.define(eq=False)
class _Dispatcher:
    held: dict[Rank, list[lowlevel.Task]] = attrs.Factory(dict)
    done: set[lowlevel.Task] = attrs.Factory(set)  # their operation happened: too late to cancel
    released: set[lowlevel.Task] = attrs.Factory(set)  # given their turn, but yet to run
    unborn: set[object] = attrs.Factory(set)  # components that have yet to ask for their first turn
    changed: lowlevel.ParkingLot = attrs.Factory(lowlevel.ParkingLot)
    scope: trio.CancelScope = attrs.Factory(trio.CancelScope)

    def resume(self, rank: Rank, task: lowlevel.Task, _outcome: object = None) -> None:
        if self.scope.cancel_called:
            lowlevel.reschedule(task)
        else:
            self.done.add(task)
            self.held.setdefault(rank, []).append(task)
            self.changed.unpark()

    def retire(self) -> None:
        """A task that a component started in an outer nursery goes on without a priority."""
        self.scope.cancel()
        while self.held:
            for task in self.held.popitem()[1]:
                lowlevel.reschedule(task)

    async def sleep(self, abort: AbortFn) -> None:
        task = lowlevel.current_task()

        def abort_unless_done(raise_cancel: lowlevel.RaiseCancelT) -> lowlevel.Abort:
            if self.unborn and task in self.done:  # one may have died of Ctrl-C before it asked
                self.unborn.clear()
                self.changed.unpark()
            return lowlevel.Abort.FAILED if task in self.done else abort(raise_cancel)

        await lowlevel.wait_task_rescheduled(abort_unless_done)
        self.done.discard(task)
        self.released.discard(task)
        self.changed.unpark()

    @lowlevel.enable_ki_protection
    async def pause(self, rank: Rank) -> None:
        self.resume(rank, lowlevel.current_task())
        await self.sleep(lambda _: lowlevel.Abort.FAILED)

    @lowlevel.enable_ki_protection
    async def dispatch(self) -> None:
        passed_over = 0
        overdue: list[Rank] = []
        with self.scope:
            while True:
                while self.released or self.unborn or not self.held:
                    await self.changed.park()
                passed_over = passed_over + 1 if len(self.held) > 1 else 0
                if passed_over > PATIENCE and not overdue:
                    overdue, passed_over = sorted(self.held, reverse=True), 0
                for task in self.held.pop(overdue.pop() if overdue else min(self.held)):
                    self.released.add(task)
                    lowlevel.reschedule(task)


_ENCLOSING: ContextVar[tuple[_Dispatcher, Rank] | None] = ContextVar("PRI_PAR", default=None)


@takes_processes
@lowlevel.enable_ki_protection
async def PRI_PAR(*processes: Awaitable[Any]) -> list[Any]:
    """`PAR`, but when several components can resume from a csplink operation, the earlier
    one goes first. A component's own components inherit its priority.

    A running process is never interrupted, and waking from a plain trio operation
    is in trio's order.
    """
    require_awaitable("PRI_PAR", processes)
    announce(Effect.OTHER, "PRI_PAR")
    enclosing = _ENCLOSING.get()
    if enclosing is not None and enclosing[0].scope.cancel_called:
        enclosing = None
    dispatcher, outer = enclosing or (_Dispatcher(), ())

    @lowlevel.enable_ki_protection
    async def take_rank(index: int) -> None:
        rank = (*outer, index)
        hooks = HOOKS.get()
        hooks = attrs.evolve(
            hooks,
            sleep=hooks.stopwatch(dispatcher.sleep) if hooks.stopwatch else dispatcher.sleep,
            resume=partial(dispatcher.resume, rank),
            pause=partial(dispatcher.pause, rank),
            preempt=True,
        )
        HOOKS.set(hooks)
        _ENCLOSING.set((dispatcher, rank))
        dispatcher.unborn.discard((take_rank, index))
        await hooks.pause()

    dispatcher.unborn.update((take_rank, index) for index in range(len(processes)))
    if enclosing is None:  # a system task, since it must outlive the components' cancellation
        lowlevel.spawn_system_task(dispatcher.dispatch, name="<PRI_PAR>")
    try:
        return await side_by_side(processes, names(processes), take_rank)
    finally:
        if enclosing is None:
            dispatcher.retire()
