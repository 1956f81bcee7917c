"""How long each process has been blocked. It runs only while a trace is open.

A message is traced where it is taken, which may be much later and on another processor. So its
sender is *stamped* with the times at which the send began and ended, and they travel with it.
"""

import time
from collections.abc import Awaitable, Callable
from typing import Any

import trio
from trio.lowlevel import Task, current_task

from .._core.hooks import HOOKS, PLAIN, AbortFn
from .._core.identity import Sender, name_of_task, processor_of

Sleep = Callable[[AbortFn], Awaitable[object]]
LOOK_AGAIN = -1  # in place of an ALT's leaf: nothing happened

#: When each task's present operation first blocked.
BLOCKED: dict[Task, float] = {}


def now() -> float:
    """Simulated, or by the one clock that OS processes and hosts share."""
    return time.time() if HOOKS.get().simulator is None else trio.current_time()


def timed(sleep: Sleep) -> Sleep:
    async def timed_sleep(abort: AbortFn) -> None:
        wait = (task := current_task()).custom_sleep_data
        BLOCKED.setdefault(task, now())
        try:
            await sleep(abort)
        finally:
            if wait.index != LOOK_AGAIN:
                BLOCKED.pop(task, None)

    return timed_sleep


def stamped(sender: Sender, ended: bool = True) -> Sender:
    """Its processor, its name, and the two times. The second is None until the send has *ended*."""
    if isinstance(sender, tuple):
        return (*sender[:3], now()) if ended and sender[3:] == (None,) else sender
    if sender.context.get(HOOKS, PLAIN).stopwatch is None:
        return sender
    time = now()
    return *named(sender), BLOCKED.get(sender, time), time if ended else None


def times(sender: Sender, receiver: Task, buffered: bool, now: float) -> tuple[float, ...]:
    """Of a message taken *now*: that, when its send began and ended, and its receive began."""
    if isinstance(sender, tuple):
        began, ended = sender[2:] or (now, now)
    else:
        began, ended = now if buffered else BLOCKED.get(sender, now), now
    return now, began, now if ended is None else ended, BLOCKED.get(receiver, now)


def named(sender: Sender) -> tuple[Any, ...]:
    """In a form that can cross a link."""
    return sender if isinstance(sender, tuple) else (processor_of(sender), name_of_task(sender))
