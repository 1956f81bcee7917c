"""Schedules by priority, in which one process can be very slow.

This is PCT, after Burckhardt, Kothari, Musuvathi and Nagarakatte, "A randomized scheduler with
probabilistic guarantees of finding bugs", 2010. It is unfair, so that a network that polls could
spin for ever. Hence priorities hold only for a time, and a task that seems to poll is demoted.
"""

import random
from collections import defaultdict
from collections.abc import Callable, Sequence

from .schedule import Priorities
from .scheduler import Gate, RunLimits, Scheduler

_PATIENCE = 25  # steps with no message, for each demotion
_TIMER = 0  # in place of a task's serial: an early timer has a priority too


class PriorityScheduler(Scheduler):
    """The ready task of highest priority moves. Other choices are left to *option*."""

    def __init__(
        self, option: Callable[[int, int], int], limits: RunLimits, plan: Priorities
    ) -> None:
        super().__init__(option, limits)
        self._until = plan.until
        self._demotions = sorted(plan.demotions, reverse=True)
        self._priority: dict[int, float] = defaultdict(random.Random(str(plan.seed)).random)

    def choose_task(self, ready: Sequence[Gate], timer: bool) -> int:
        serials = [gate.serial for gate in ready] + [_TIMER] * timer
        if self.choices >= self._until or len(serials) < 2 or not self.in_play:
            return super().choose_task(ready, timer)
        due = bool(self._demotions) and self._demotions[-1] <= self.choices
        if due:
            self._demotions.pop()
        if due or self.quiet_steps % _PATIENCE == _PATIENCE - 1:
            self._priority[max(serials, key=self._priority.__getitem__)] = -self.choices
        first = max(serials, key=self._priority.__getitem__)
        return self._decide(len(serials), serials.index(first))
