"""The tasks that are in `trio.testing.wait_all_tasks_blocked`, of which trio tells nobody."""

import math
from typing import Any

from trio import lowlevel


def _waiters() -> Any:
    """A sorted dict from each one's cushion and id to the task."""
    root: Any = lowlevel.current_root_task()
    return root._runner.waiting_for_idle


def least_cushion() -> float:
    """How long the loop must be idle for one of them to wake; infinite if there is none."""
    waiters = _waiters()
    return waiters.peekitem(0)[0][0] if waiters else math.inf


def wake(cushion: float) -> None:
    """Do as trio does once the loop has been idle for so long."""
    while least_cushion() <= cushion:
        lowlevel.reschedule(_waiters().popitem(0)[1])
