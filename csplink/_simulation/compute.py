"""Charging computation to virtual time."""

import math
from weakref import WeakKeyDictionary

import trio
from trio import lowlevel

from .._core.alt import AFTER, SKIP
from .._core.hooks import HOOKS, Effect, announce
from .._core.identity import PLACE, Place
from .._tracing.events import Work
from .._tracing.trace import ACTIVE

_BUSY_UNTIL: WeakKeyDictionary[Place, float] = WeakKeyDictionary()


async def compute(seconds: float) -> None:
    """In a simulation, use this processor for *seconds*. Elsewhere, only a checkpoint.

    The processes of one processor take turns, in the order they ask.
    """
    if not 0 <= seconds < math.inf:
        raise ValueError(f"compute needs 0 or more seconds, not {seconds}")
    place = PLACE.get()
    if HOOKS.get().simulator is None or place is None:
        await SKIP
        return
    if seconds:
        announce(Effect.OTHER, "compute")
    start = max(trio.current_time(), _BUSY_UNTIL.get(place, 0.0))
    end = _BUSY_UNTIL[place] = start + seconds
    try:
        await AFTER(end)
    finally:
        stopped = max(start, min(end, trio.current_time()))
        if _BUSY_UNTIL[place] == end:  # if we were cancelled, the rest of our turn is free
            _BUSY_UNTIL[place] = stopped
        for trace in ACTIVE.get():
            trace.simulated = True
            trace.work.append(Work(start, stopped, trace._process(lowlevel.current_task())))
