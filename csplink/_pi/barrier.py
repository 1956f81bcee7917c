"""occam-pi's BARRIER."""

from typing import Any

from trio import lowlevel

from .._core.ends import OutputEnd, UsageError
from .._core.hooks import Effect, announce
from .._core.usage import require_trio
from .._links.broker import ChannelBroker
from .._links.phases import BarrierState
from . import mark, start_time


class Barrier:
    """Keeps so many *parties* in step, on any processors. Reports and traces call it *name*."""

    def __init__(self, parties: int, name: str | None = None) -> None:
        if not isinstance(parties, int) or not (name is None or isinstance(name, str)):
            raise TypeError(f"write Barrier(parties, name), not Barrier({parties!r}, {name!r})")
        if parties < 1:
            raise ValueError(f"a barrier needs 1 or more parties, not {parties}")
        state = BarrierState(name, parties)
        self._end = OutputEnd[Any](state.writing)
        ChannelBroker.ensure(state)

    def __repr__(self) -> str:
        return repr(self._end._side.state)

    def __hash__(self) -> int:
        return hash(self._end)

    @lowlevel.enable_ki_protection
    async def sync(self) -> None:
        """Return once all the parties have called it. If it is cancelled, it was not called."""
        require_trio("a barrier")
        state, since = self._state(), start_time()
        await self._end.send(None)
        mark(state, "sync", since)

    @lowlevel.enable_ki_protection
    def resign(self) -> None:
        """Leave it one party fewer, which may complete the current phase."""
        announce(Effect.RESIGN, self._end)
        ChannelBroker.ensure(self._state()).resign()

    def _state(self) -> BarrierState:
        state = self._end._side.state
        assert isinstance(state, BarrierState)
        if not state.parties:
            announce(Effect.OTHER, "a barrier that has no parties")
            raise UsageError(f"all the parties of {state} have resigned")
        return state
