"""occam-pi's CLAIM."""

import os

from trio import lowlevel

from .._core.channel import State, Wait
from .._core.ends import End, UsageError
from .._core.hooks import HOOKS, Effect, announce
from .._links.broker import ChannelBroker
from .._links.claims import SCOPES, ClaimScope, Key, claims_of_task
from . import begin, mark, start_time


class ClaimBlock:
    def __init__(self, end: End) -> None:
        self._end, self._side = end, end._side
        if not self._side.state.shared:
            raise UsageError(f"{end} has only one user; to claim it, make the channel shared=True")
        self._key = b""

    @lowlevel.enable_ki_protection
    async def __aenter__(self) -> None:
        if (observer := HOOKS.get().observer) is not None:
            await observer.before_operation(self._end, claims=True)
        side, task = self._side, await begin(self._end, may_have_ended=True)
        broker = ChannelBroker.ensure(side.state)
        if not claims_of_task(task).isdisjoint(broker.claims.on[side.writes]):
            raise UsageError(f"{side} is claimed by this process, or by its parent, already")
        turn, key = broker.claims.turns[side.writes], Key(os.urandom(8))
        wait, since = Wait(task, [turn]), start_time()
        turn.waiting[wait] = (0, None, self._end)

        def granted() -> None:
            if not wait.settled:
                turn.user = task
                wait.finish(0, None)

        try:
            broker.claim(side.writes, key, granted)
            await wait.sleep(HOOKS.get())
        except BaseException:
            broker.unclaim(side.writes, key)
            raise
        self._key = key
        SCOPES.set((*SCOPES.get(), ClaimScope(key, task, tuple(task.child_nurseries))))
        self._mark("claim", since)

    @lowlevel.enable_ki_protection
    async def __aexit__(self, *exc_info: object) -> None:
        announce(Effect.RELEASE, self._end)
        SCOPES.set(tuple(scope for scope in SCOPES.get() if scope.key != self._key))
        ChannelBroker.ensure(self._side.state).unclaim(self._side.writes, self._key)
        self._mark("release")

    def _mark(self, word: str, since: float | None = None) -> None:
        """Under a name of its own, so that a trace of the channel has only what was sent."""
        if HOOKS.get().on_message:
            mark(State(str(self._side), None, 0, True), word, since)
