"""The watchdog, in a trio run that a test runner has started."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio
import trio.testing
from trio import lowlevel

from .._core.identity import HOST, PLACE, Place, label_of
from . import report
from .run import MainTask
from .snapshot import tasks_under
from .watchdog import Watchdog

T = TypeVar("T")

_RUNNER = "pytest_trio"  # whose own tasks wait for the test


class _EveryRound(trio.abc.Instrument):
    """It needs no timer. A mock clock would jump to one, or else never reach it."""

    def __init__(self, watchdog: Watchdog) -> None:
        self._watchdog, self.dead = watchdog, trio.Event()

    def before_io_wait(self, timeout: float) -> None:
        if self._watchdog.is_dead():
            lowlevel.current_trio_token().run_sync_soon(self.dead.set)


def _is_the_runners(task: lowlevel.Task) -> bool:
    modules = [frame.f_globals.get("__name__", "") for frame, _ in task.iter_await_frames()]
    return all(name.partition(".")[0] in (_RUNNER, "trio", "contextlib") for name in modules)


async def run_watched(main: Callable[[], Awaitable[T]]) -> T:
    async def end() -> None:
        root = lowlevel.current_root_task()
        assert root is not None
        snapshots = await main_task.watchdog.snapshots(root)
        idle = {label_of(task) for task in tasks_under(root) if _is_the_runners(task)}
        snapshots[0].waiters = [one for one in snapshots[0].waiters if one.label not in idle]
        main_task.end(report.deadlock(snapshots))

    async def watch() -> None:
        with scope:
            if not isinstance(lowlevel.current_clock(), trio.testing.MockClock):
                await main_task.watchdog.patrol(end)
                return
            lowlevel.add_instrument(instrument := _EveryRound(main_task.watchdog))
            try:
                while True:
                    await instrument.dead.wait()
                    instrument.dead = trio.Event()
                    await end()
            finally:
                lowlevel.remove_instrument(instrument)

    main_task, scope = MainTask(), trio.CancelScope()
    lowlevel.spawn_system_task(watch, name="<watchdog>")
    PLACE.set(Place(HOST))  # so that processes are named from the test down
    try:
        return await main_task.run(main)
    finally:
        scope.cancel()
