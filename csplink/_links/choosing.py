"""An ALT with a guard on a brokered channel, which may take more than one look.

A broker can only say that a guard seems ready. So the ALT *tries* that one guard, and if its
partner has gone, looks at them all again. If none seems ready it waits on them all, as a bid. A
broker that finds it a partner then *narrows* it to that side, which makes it a try as well.
"""

from typing import Any, Protocol, cast

from trio.lowlevel import current_task

from .._core.alt import AltWait, Survey
from .._core.channel import Entry, Side, Wait
from .._core.ends import End, InputEnd, Offer
from .._core.hooks import Hooks
from .stopwatch import BLOCKED, LOOK_AGAIN
from .waits import Bidding, new_try


class _Broker(Protocol):
    async def learn(self, side: Side) -> None: ...
    async def wait_for(self, wait: Wait, entry: Entry, hooks: Hooks) -> Any: ...


def _entry(survey: Survey, leaf: int) -> tuple[int, object, End] | None:
    guard = survey.leaves[leaf][2]
    if type(guard) is Offer:
        return leaf, guard.value, guard.writer
    return (leaf, None, guard) if isinstance(guard, InputEnd) else None


class _LaterSurvey(Survey):
    def __init__(self, last: Survey, missed: tuple[Side, ...]) -> None:
        super().__init__(last.guards, last.prioritised, last.hooks)
        self.began, self._missed = last.began, missed

    def ask(self, side: Side) -> bool:
        return super().ask(side) and side not in self._missed


async def select(survey: Survey, leaf: int, narrowed: AltWait | None) -> tuple[Any, Any]:
    """Go on from a first *survey*, which chose *leaf*, or whose wait was *narrowed*."""
    task = current_task()
    try:
        return await _select(survey, leaf, narrowed)
    finally:
        BLOCKED.pop(task, None)  # the entry is kept across retries, so remove it only now


async def _select(survey: Survey, leaf: int, wait: Wait | None) -> tuple[Any, Any]:
    missed: tuple[Side, ...] = ()  # sides that seemed ready at an earlier look, and were not
    while True:
        if wait is not None:
            pass
        elif unknown := [side for side, ready in survey.answers if ready is None]:
            for side in unknown:
                if side.broker is not None:
                    await cast(_Broker, side.broker).learn(side)
        elif leaf < 0:
            wait = Bidding(current_task(), list(survey.pending), len(missed))
            await survey.queue(wait)
        elif (entry := _entry(survey, leaf)) and (side := entry[2]._side).broker is not None:
            wait = new_try(side)
            await cast(_Broker, side.broker).wait_for(wait, entry, survey.hooks)
        else:
            return await survey.take(leaf)
        if wait is not None:
            assert wait.index is not None
            if wait.index != LOOK_AGAIN:
                return survey.choice(wait.index, wait.value)
            missed += tuple(wait.sides)
        survey, wait = _LaterSurvey(survey, missed), None
        leaf = await survey.look()
