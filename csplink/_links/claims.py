"""occam-pi's CLAIM and extended rendezvous.

Both change which waits may be paired, which is a broker's business. So while either is in use, even
a channel on one processor has a broker, and at other times it pays nothing for them.
"""

from __future__ import annotations

import os
from typing import Any

from trio import lowlevel

from .._core import channel
from .._core.channel import End, UsageError, begin, side_of, through_broker
from .._core.hooks import HOOKS, mark
from .._core.state import Latch, State, Wait, stay
from .broker import Broker, Holding
from .tenure import TENURES, Tenure, claims_of_task


class Claim:
    def __init__(self, end: End) -> None:
        self._end, self._side = end, side_of(end)
        if not self._side.state.shared:
            raise UsageError(f"{end} has only one user; to claim it, make the channel shared=True")
        self._key = b""

    @lowlevel.enable_ki_protection
    async def __aenter__(self) -> None:
        hooks, side, task = HOOKS.get(), self._side, await begin(self._end, may_have_ended=True)
        broker = Broker.ensure(side.state)
        if not claims_of_task(task).isdisjoint(broker.claims[side.writes]):
            raise UsageError(f"{side} is claimed by this process, or by its parent, already")
        latch, key = broker.turnstiles[side.writes], os.urandom(8)
        wait = Wait(task, stay, [latch])
        latch.waiting[wait] = (0, None, self._end)

        def granted() -> None:
            if not wait.settled:
                latch.user = task
                wait.finish(0, None)

        try:
            broker.claim(side.writes, key, granted)
            if wait.settled:
                await hooks.pause()
            else:
                wait.resume, task.custom_sleep_data = hooks.resume, wait
                await hooks.sleep(wait.abort)
            wait.conclude()
        except BaseException:
            broker.unclaim(side.writes, key)
            raise
        self._key = key
        TENURES.set((*TENURES.get(), Tenure(key, task, tuple(task.child_nurseries))))
        self._mark("claim")

    @lowlevel.enable_ki_protection
    async def __aexit__(self, *exc_info: object) -> None:
        TENURES.set(tuple(held for held in TENURES.get() if held.key != self._key))
        Broker.ensure(self._side.state).unclaim(self._side.writes, self._key)
        self._mark("release")

    def _mark(self, word: str) -> None:
        """Under a name of its own, so that a trace of the channel has only what was sent."""
        if HOOKS.get().witnesses:
            mark(State(str(self._side), None, 0, True), word)


class Extended:
    def __init__(self, end: End) -> None:
        self._end, self._side = end, side_of(end)
        if self._side.state.capacity:
            raise UsageError(f"{self._side.state} has a buffer, so its sender cannot be held")

    @lowlevel.enable_ki_protection
    async def __aenter__(self) -> Any:
        side, task = self._side, await begin(self._end)
        broker = Broker.ensure(side.state)
        if broker.up is not None:
            raise UsageError(
                f"{side} is shared between processors, so it cannot hold a sender here"
            )
        wait = self._wait = Holding(task, stay, [side])
        wait.latch = Latch(side.state, "held", f"be let go by the extended receive on {side.state}")
        wait.latch.user = side.user = task
        side.waiting[wait] = (0, None, self._end)
        broker.holders += 1
        try:
            await through_broker(wait, broker, HOOKS.get())
            wait.conclude()
        except BaseException:
            await self.__aexit__()
            raise
        return wait.value

    @lowlevel.enable_ki_protection
    async def __aexit__(self, *exc_info: object) -> None:
        for sender, (index, _, _) in list(self._wait.latch.waiting.items()):
            sender.referee = None
            sender.finish(index, None)
        broker = Broker.ensure(self._side.state)
        broker.holders -= 1
        broker.retire()


channel.EXTENSIONS.update(claim=Claim, extended=Extended)
