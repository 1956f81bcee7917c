"""occam-pi's extended rendezvous."""

from typing import Any

from trio import lowlevel

from .._core.ends import End, UsageError
from .._core.hooks import HOOKS, Effect, announce
from .._links.broker import ChannelBroker
from .._links.waits import Hold, Holding
from . import begin


class Extended:
    def __init__(self, end: End) -> None:
        self._end, self._side = end, end._side
        if self._side.state.capacity:
            raise UsageError(f"{self._side.state} has a buffer, so its sender cannot be held")

    @lowlevel.enable_ki_protection
    async def __aenter__(self) -> Any:
        announce(Effect.OTHER, "an extended receive")
        side, task = self._side, await begin(self._end)
        broker = ChannelBroker.ensure(side.state)
        wait = Holding(task, side.alone)
        wait.hold = self._hold = Hold(side.state, task)
        broker.holders += 1
        try:
            await broker.wait_for(wait, (0, None, self._end), HOOKS.get())
        except BaseException:
            await self.__aexit__()
            raise
        return wait.value

    @lowlevel.enable_ki_protection
    async def __aexit__(self, *exc_info: object) -> None:
        self._hold.let_go()
        broker = ChannelBroker.ensure(self._side.state)
        broker.holders -= 1
        broker.retire()
