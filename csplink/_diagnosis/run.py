"""`run`, which is `trio.run` with a watchdog, and `status`."""

from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from typing import TypeVar, TypeVarTuple, Unpack, cast

import attrs
import trio
from trio import lowlevel

from .._core.failures import CALLERS_FAILURES
from .._core.hooks import Effect, announce
from .._core.identity import HOST, is_hidden, parent_of, processor_of
from .._core.par import name_of
from . import report
from .interrupts import STOPPER, Interrupts, Stopper
from .outside import programs_handlers
from .report import Deadlock
from .snapshot import tasks_under, wait_of
from .watchdog import Watchdog

T = TypeVar("T")
Args = TypeVarTuple("Args")


@attrs.define(eq=False)
class MainTask:
    """A main task that can be ended with a verdict, which is then raised in its place."""

    task: lowlevel.Task = attrs.Factory(lowlevel.current_task)
    watchdog: Watchdog = attrs.Factory(Watchdog.of_loop)
    scope: trio.CancelScope = attrs.Factory(trio.CancelScope)
    verdict: Exception | None = None

    def status(self) -> str:
        return self.watchdog.status(self.task)

    async def end_in_deadlock(self) -> None:
        self.end(report.deadlock(await self.watchdog.snapshots(self.task)))

    def end(self, verdict: Exception) -> None:
        """Cancel the network. Called again, it also breaks into shielded clean-up."""
        if self.verdict is None:
            self.verdict = verdict
            self.scope.cancel()
            return
        waits = list(filter(None, map(wait_of, tasks_under(self.task))))
        for participant in () if waits else self.watchdog.participants:
            participant.give_up()
        for wait in waits:
            wait.task.custom_sleep_data = wait.referee = None
            wait.fail(Deadlock("clean-up after a failed run is blocked too"))

    async def run(self, main: Callable[[*Args], Awaitable[T]], *args: Unpack[Args]) -> T:
        if not callable(main):
            raise TypeError(f"expected an async function and its arguments, not {main!r}")
        self.task.name = name_of(getattr(main, "func", main))
        try:
            with self.scope:
                result = await main(*args)
        except Exception as error:
            if self.verdict is None:
                raise
            raise self.verdict from error
        if self.verdict is not None:
            raise self.verdict
        return result


def run(main: Callable[[*Args], Awaitable[T]], *args: Unpack[Args]) -> T:
    """Run ``main(*args)`` as `trio.run` does, and return what it returns.

    Raises:
        Deadlock: when no process, on any processor, can ever move again. The network is
            cancelled first.
    """

    async def root(stopper: Stopper) -> T | None:
        main_task = MainTask()
        lowlevel.spawn_system_task(
            main_task.watchdog.patrol, main_task.end_in_deadlock, name="<watchdog>"
        )
        STOPPER.set(stopper)
        CALLERS_FAILURES.set(CALLERS_FAILURES.get(stopper.failures))
        if programs_handlers():
            from .handlers import guard_handlers

            guard_handlers()
        with interrupts.handled(main_task.status), stopper.scope:
            return await main_task.run(main, *args)
        return None  # and `afterwards` raises

    interrupts = Interrupts()
    with ExitStack() as afterwards:
        return cast(T, interrupts.run(lambda: root(Stopper(afterwards))))


def status() -> str:
    """Which processes of this processor are waiting now, for what, and where. It stops nothing."""
    announce(Effect.OTHER, "status()")
    top = me = lowlevel.current_task()
    while (parent := parent_of(top)) is not None and not is_hidden(parent):
        top = parent
    if is_hidden(top) or top is me:  # it may be a system task, beside main
        top = parent or top
    here = processor_of(me)
    return Watchdog.of_loop().status(top, None if here == HOST else here)
