"""Which steps of a run depend on each other, and so which orders are worth trying.

Steps depend on each other through channel ends. A plain send and a plain receive
commute: whichever comes first, both go on with the same result. So do a fair ALT
and a sender that comes before it is settled, since that can only add to its
options. What matters to such a patient ALT is a sender that comes too late.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence

import attrs

TaskId = tuple[int, ...]  # a task's place in the tree of spawns: the same in every run
EndId = tuple[Hashable, bool]  # a channel, likewise, and whether this is its writer


TIMER: TaskId = (-1,)  # in place of a task: time passes, though some are ready


@attrs.define(eq=False)
class Step:
    task: TaskId
    #: Earlier steps that this one cannot come before, as a bit mask.
    causes: int = 0
    #: Its simulated processor. Only the passing of time connects one with another.
    processor: Hashable = ()
    #: Depends on all its processor's steps: it did something that is not known to be harmless.
    everything: bool = False
    #: It passed a message, so it counts toward a depth.
    passes: bool = False
    #: Ends whose state it changed. Two such steps depend on each other.
    changes: set[EndId] = attrs.Factory(set)
    #: Ends at which any change, earlier or later, could alter what it did.
    polls: set[EndId] = attrs.Factory(set)
    #: The far ends of a patient ALT that it began, and of one that it settled.
    awaits: set[EndId] = attrs.Factory(set)
    settles: set[EndId] = attrs.Factory(set)
    #: Ends it came to in order to communicate, and those that it closed.
    arrives: set[EndId] = attrs.Factory(set)
    closes: set[EndId] = attrs.Factory(set)

    def disturbs(self, other: Step) -> bool:
        """Whether, from one state, the two might not commute. Errs towards True."""
        if TIMER in (self.task, other.task):
            return True
        if self.processor == other.processor and (self.everything or other.everything):
            return True
        return self._meets(other) or other._meets(self)

    def _meets(self, other: Step) -> bool:
        seen = (other.changes, other.polls, other.awaits, other.settles)
        return any(not self.changes.isdisjoint(ends) for ends in seen)


@attrs.define
class Analysis:
    """The happens-before order of one run, and the races in it."""

    steps: Sequence[Step]
    shared: set[Hashable]  # channels whose ends may have several users
    before: list[int] = attrs.Factory(list)  # for each step, the mask of those before it
    races: list[tuple[int, int]] = attrs.Factory(list)
    #: Channels with an end that two processes used at once. Nothing commutes on those.
    contended: set[Hashable] = attrs.Factory(set)

    def __attrs_post_init__(self) -> None:
        changed: defaultdict[EndId, int] = defaultdict(int)
        polled: defaultdict[EndId, int] = defaultdict(int)
        settled: defaultdict[EndId, int] = defaultdict(int)
        on_processor: defaultdict[Hashable, int] = defaultdict(int)
        everything: defaultdict[Hashable, int] = defaultdict(int)
        timers = 0
        for index, step in enumerate(self.steps):
            bit = 1 << index
            rivals = (on_processor if step.everything else everything)[step.processor] | timers
            if step.task == TIMER:
                rivals, timers = bit - 1, timers | bit
            for end in step.changes:
                rivals |= changed[end] | polled[end]
            for end in step.polls:
                rivals |= changed[end]
            for end in step.arrives:
                rivals |= settled[end]
            self._order(index, step.causes, rivals)
            on_processor[step.processor] |= bit
            everything[step.processor] |= bit * step.everything
            for masks, ends in ((changed, step.changes), (polled, step.polls)):
                for end in ends:
                    masks[end] |= bit
            for end in step.settles:
                settled[end] |= bit
        self._find_contention()

    def _order(self, index: int, causes: int, rivals: int) -> None:
        before = 0
        for mask, racing in ((causes, False), (rivals, True)):
            while rest := mask & ~before:
                latest = rest.bit_length() - 1
                before |= self.before[latest] | 1 << latest
                if racing:
                    self.races.append((latest, index))
        self.before.append(before)

    def _find_contention(self) -> None:
        """An end is handed on properly only by a process that is known to be past using it."""
        left: defaultdict[EndId, int] = defaultdict(int)  # the steps after each use
        occupied: defaultdict[EndId, set[TaskId]] = defaultdict(set)
        last: dict[TaskId, Step] = {}
        known: list[int] = []  # like `before`, but without the order that races happened to take
        for index, step in enumerate(self.steps):
            past = 1 << index
            while rest := step.causes & ~past:
                past |= known[rest.bit_length() - 1]
            known.append(past)
            for end in last[step.task].arrives if step.task in last else ():
                occupied[end].discard(step.task)
                left[end] |= 1 << index
            for end in step.closes | {e for e in step.arrives if e[0] not in self.shared}:
                if occupied[end] or left[end] & ~past:
                    self.contended.add(end[0])
            for end in step.arrives:
                occupied[end].add(step.task)
            last[step.task] = step

    def cut_off(self, waiting: Step) -> Analysis:
        """The races of a step that would have run, had the messages not used up the depth."""
        longer = copy.copy(self)
        longer.steps, longer.before, longer.races = [*self.steps, waiting], [*self.before], []
        passing = sum(1 << index for index, step in enumerate(self.steps) if step.passes)
        longer._order(len(self.steps), waiting.causes, passing)
        return longer

    def reversers(self, first: int, second: int) -> Iterator[TaskId]:
        """The tasks that could start a run in which *second* comes before *first*."""
        between = 0
        for index in range(first + 1, second + 1):
            if index == second or not self.before[index] >> first & 1:
                if not self.before[index] & between:
                    yield self.steps[index].task
                between |= 1 << index
