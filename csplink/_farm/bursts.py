"""Passing many messages on a rendezvous for one turn of trio's loop, which costs far more than one.

A process that only loops on `send` or `receive` need not wake between messages. The partner that
completes its wait can do the loop's body, and put the wait back in its queue.
"""

from collections.abc import Callable

import attrs
from trio import lowlevel

from .._core.ends import End
from .._core.hooks import HOOKS
from .._links.timing import Interval

_TURN = 0.002  # seconds for which the partner may keep the loop


def in_bursts(
    end: End, happened: Callable[[object], bool], following: Callable[[], object] = lambda: None
) -> None:
    """From now on, whoever completes a wait of this task on *end* calls *happened* at once.

    It is given what was received. If it returns True, the wait may begin again, to send what
    *following* returns. That raises TypeError if it has to be left to the task.
    """
    hooks, side, turn = HOOKS.get(), end._side, Interval(_TURN)
    # Others that wait on the end, or that order the steps of a run, must have their say.
    alone = not (side.state.shared or side.state.capacity or hooks.preempt or hooks.observer)

    def resume(task: lowlevel.Task, outcome: object) -> None:
        wait = task.custom_sleep_data
        more = wait.raise_error is None and happened(wait.value)
        if more and alone and side.broker is None and not turn.is_over():
            try:
                side.waiting[wait], wait.index = (0, following(), end), None
                return
            except TypeError:
                pass
        hooks.resume(task, outcome)

    HOOKS.set(attrs.evolve(hooks, resume=resume))
