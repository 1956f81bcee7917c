"""Bursts: pass many rendezvous messages per turn of trio's loop, since each turn is expensive.

A process that only loops on `send` or `receive` need not wake between messages. It attaches the
loop's body to its wait as a callback, which the partner runs at each hand-over. The wait stays in
its queue, unsettled, until its last message has passed. The body runs in the partner's task, so it
must be quick and must not use channels.
"""

from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

from trio.lowlevel import checkpoint_if_cancelled, current_task, enable_ki_protection

from .channel import Side, Wait
from .ends import InputEnd, OutputEnd
from .hooks import HOOKS, Hooks

_TURN = 0.002  # seconds for which the partner may keep the loop
_NO_MORE = object()


def _allows_bursts(side: Side, hooks: Hooks) -> bool:
    """Only an unshared rendezvous allows bursts, and only without preemption or an observer."""
    state = side.state
    return not (state.shared or state.capacity or hooks.preempt or hooks.observer)


class _Burst(Wait):
    __slots__ = ("_until",)

    def __init__(self, side: Side, hooks: Hooks) -> None:
        super().__init__(current_task(), side.alone)
        self._until = perf_counter() + _TURN if _allows_bursts(side, hooks) else None

    def _may_go_on(self) -> bool:
        # A broker can be attached in the middle of a burst, so check for one each time.
        if self._until is None or self.sides[0].broker is not None:
            return False
        return perf_counter() < self._until


class _Receiving(_Burst):
    __slots__ = ("take",)

    take: Callable[[Any], bool]

    def finish(self, index: int | None, value: object) -> None:
        if index is None or not (self.take(value) and self._may_go_on()):
            super().finish(index, None)


class _Sending(_Burst):
    __slots__ = ("end", "values")

    end: OutputEnd[Any]
    values: Iterator[Any]

    def finish(self, index: int | None, value: object) -> None:
        if index is not None and self._may_go_on():
            try:
                if (following := next(self.values, _NO_MORE)) is not _NO_MORE:
                    self.end._check(following)
                    self.sides[0].waiting[self] = (0, following, self.end)
                    return
            except Exception as error:  # raise it in the sender, not in the running partner
                self.fail(error)
                return
        super().finish(index, value)


@enable_ki_protection
async def receive_some(end: InputEnd[Any], take: Callable[[Any], bool]) -> None:
    """Call *take* with one message or more, each before its sender goes on.

    *take* returns whether it would like another, and must not raise. This raises what `receive`
    does. If a message is ready, it may not let other tasks run.
    """
    hooks, side = HOOKS.get(), end._side
    if hooks.observer is not None:
        await hooks.observer.before_operation(end)
    await checkpoint_if_cancelled()
    if error := end._refusal():
        raise error
    if side.broker is None and side.ready():
        take(side.state.take(hooks.on_message))
    elif side.state.buffer:  # the send has completed, so a plain receive will do
        take(await end.receive())
    else:
        wait, entry = _Receiving(side, hooks), (0, None, end)
        wait.take = take
        if side.broker is not None:
            await side.broker.wait_for(wait, entry, hooks)
        else:
            wait.queue({side: entry})
            await wait.sleep(hooks)


@enable_ki_protection
async def send_all(end: OutputEnd[Any], values: Iterator[Any]) -> None:
    """`send` each of *values*. The next is drawn only when the last has been sent."""
    hooks, side = HOOKS.get(), end._side
    for value in values:
        if side.broker or side.ready() or not _allows_bursts(side, hooks) or end._refusal():
            await end.send(value)
        else:
            end._check(value)
            wait = _Sending(side, hooks)
            wait.end, wait.values = end, values
            wait.queue({side: (0, value, end)})
            await wait.sleep(hooks)
