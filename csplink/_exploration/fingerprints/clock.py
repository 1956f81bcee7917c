"""A clock that knows whether the user's code has read it.

If it has not, only the time that is left on each timer matters, and an endless network can come
back to a state. trio and csplink read the clock only to add a delay, so they get an `Instant`.
"""

from __future__ import annotations

import sys
from collections.abc import Callable

from ..._simulation.scheduler import VirtualClock
from .trust import is_library, module_of


class Instant(float):
    """A time, which is *delay* after the clock's reading *base*."""

    __slots__ = ("base", "delay")
    base: float
    delay: float

    def __add__(self, seconds: float) -> Instant:
        return _instant(float(self) + seconds, self.base, self.delay + seconds)


def is_absolute(time: float) -> bool:
    return type(time) is not Instant and abs(time) < float("inf")


def _instant(time: float, base: float, delay: float) -> Instant:
    instant = Instant(time)
    instant.base, instant.delay = base, delay
    return instant


class WatchedClock(VirtualClock):
    def __init__(self, on_read: Callable[[], None]) -> None:
        super().__init__()
        self.watching, self._on_read = False, on_read

    def current_time(self) -> float:
        if not self.watching:
            return self.now
        frame = sys._getframe(1)
        while frame.f_back and frame.f_code.co_name == self.current_time.__name__:
            if not is_library(module_of(frame.f_globals, frame.f_code)):
                break
            frame = frame.f_back
        if is_library(module_of(frame.f_globals, frame.f_code)):
            return _instant(self.now, self.now, 0.0)
        self._on_read()
        return self.now
