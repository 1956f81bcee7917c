"""How long a cancelled processor is waited for, and what is said if that is not long enough."""

import warnings
from collections.abc import Awaitable, Sequence
from typing import Any

import attrs
import trio

from .cleanup import cut_short
from .interrupter import NOTICE

_TAKING = 1.0  # seconds for a processor to take the interrupt
_REPORTING = 60.0  # and for its result and its buffers to reach the host, whatever the grace


@attrs.define
class Countdown:
    """The deadlines of one processor, from its cancellation until it exits."""

    began: float
    grace: float
    unaware_since: float | None  # None while it has noticed its cancellation
    interrupted: bool = False

    @property
    def interrupt_at(self) -> float | None:
        since = self.unaware_since
        return None if since is None or self.interrupted else since + NOTICE

    def limit(self, reporting: bool) -> tuple[float, str]:
        """When it is to be stopped, and why."""
        if reporting:
            return self.began + self.grace + _REPORTING, "its report did not arrive"
        end, since = self.began + self.grace, self.unaware_since
        if since is not None and since + NOTICE + _TAKING < end:
            return since + NOTICE + _TAKING, "it did not take the interrupt within a second"
        return end, _out_of(self.grace)


class LocalGrace:
    """The grace of processors that are tasks of one PAR. `run` is a further component."""

    def __init__(self, names: Sequence[str], grace: float) -> None:
        self._names, self._grace = names, grace
        self._running: dict[int, tuple[trio.lowlevel.Task, trio.CancelScope]] = {}
        self._left, self._ended = len(names), trio.Event()

    async def limit(self, index: int, process: Awaitable[Any]) -> Any:
        try:
            with trio.CancelScope() as scope:
                self._running[index] = trio.lowlevel.current_task(), scope
                return await process
        finally:
            del self._running[index]
            self._left -= 1
            if not self._left:
                self._ended.set()

    async def run(self) -> None:
        try:
            await self._ended.wait()
        except trio.Cancelled:
            with trio.move_on_after(self._grace, shield=True):
                await self._ended.wait()
            for task, scope in self._running.values():
                cut_short(task, scope)
            for index in sorted(self._running):
                warn_cut_short(self._names[index], _out_of(self._grace))
            raise


def _out_of(grace: float) -> str:
    return f"its grace of {float(grace):g} s ran out"


def warn_cut_short(processor: str, why: str) -> None:
    """Warn that a clean-up was cut short. No registry is passed, so repeats are shown too."""
    text = f"processor {processor} was stopped before it had cleaned up, since {why}"
    warnings.warn_explicit(text, RuntimeWarning, __file__, 0, __name__)
