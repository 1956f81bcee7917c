"""Every schedule of a small network, by source-set DPOR with sleep sets.

After Abdulla, Aronis, Jonsson and Sagonas, "Optimal dynamic partial order
reduction", 2014. The network is run again and again from the start. Each race in
a run asks for one more run, which shares its beginning and reverses the race.
"""

import math
from collections.abc import Awaitable, Callable, Hashable, Sequence
from typing import Any, TypeVarTuple

import attrs

from .._diagnosis.run import MainTask
from .._placement.backends.simulated import LinkModel
from . import unreduced
from .dependence import TIMER, Analysis, Step, TaskId
from .observer import Observer
from .schedule import Schedule
from .scheduler import Gate, Limits, Livelock, Scheduler
from .simulate import BANDWIDTH, LATENCY, Latency, Simulation, link_model
from .verdict import Exploration, Incomplete

Args = TypeVarTuple("Args")

_LONGEST_POLL = 100  # steps


class _Polling(Exception):
    """One process can go on for ever while another waits, so there is no end of schedules."""


class _Redundant(Exception):
    """Everything that can follow from here was seen in an earlier run."""


@attrs.define(eq=False)
class _State:
    """A point in the current run, and what is left to try from it."""

    ready: list[TaskId]
    asleep: dict[TaskId, list[Step]]  # tasks that need not go next, and what they would do
    task: TaskId
    to_try: list[TaskId]
    guards: list[list[int]] = attrs.Factory(list)  # [option, count] of each choice in the step
    steps: list[Step] = attrs.Factory(list)  # what the task did, under each option so far

    def advance(self) -> bool:
        while self.guards:
            self.guards[-1][0] += 1
            if self.guards[-1][0] < self.guards[-1][1]:
                return True
            self.guards.pop()
        self.asleep[self.task], self.steps = self.steps, []
        for task in self.to_try:
            if task not in self.asleep:
                self.task = task
                return True
        return False


class _Run(Observer):
    """Follows *path*, and then extends it."""

    def __init__(
        self, path: list[_State], limits: Limits, contended: set[Hashable], reduce: bool
    ) -> None:
        super().__init__(self._guard_option, limits, contended)
        self._path, self._reduce = path, reduce
        self._guards = 0
        self.cut_off: list[Step] = []  # what was ready when the depth was reached

    def cut(self, main_task: MainTask) -> None:
        self.cut_off = self.next_steps()
        if self.limits.early_timers and self.clock.now < self.next_timer() < math.inf:
            self.cut_off.append(Step(TIMER, self._epoch))
        super().cut(main_task)

    def choose_task(self, ready: Sequence[Gate], timer: bool) -> int:
        depth, path = len(self.log), self._path
        if depth and not self.in_play:
            return 0
        tasks = [self.ids[gate] for gate in ready] + [TIMER] * timer
        if depth == len(path):
            asleep = self._still_asleep(path[-1]) if path and self._reduce else {}
            awake = [task for task in tasks if task not in asleep]
            if not awake:
                return self._give_up(_Redundant())
            to_try = [task for task in awake if task in (awake[0], TIMER) or not self._reduce]
            path.append(_State(tasks, asleep, awake[0], to_try))
        elif tasks != path[depth].ready:
            return self._give_up(_not_repeatable())
        self._guards = 0
        recent = path[max(depth - _LONGEST_POLL, 0) : depth + 1]
        if self.quiet_steps > _LONGEST_POLL and all(
            len(state.ready) > 1 and state.task == path[depth].task for state in recent
        ):
            return self._give_up(_Polling())
        return self._decide(len(tasks), tasks.index(path[depth].task))

    def _still_asleep(self, state: _State) -> dict[TaskId, list[Step]]:
        return {
            task: steps
            for task, steps in state.asleep.items()
            if not any(step.disturbs(self.log[-1]) for step in steps)
        }

    def _give_up(self, reason: Exception) -> int:
        assert self.main_task is not None
        self.main_task.end(reason)
        return 0

    def _guard_option(self, _choice: int, count: int) -> int:
        guards = self._path[len(self.log) - 1].guards
        if self._guards == len(guards):
            guards.append([0, count])
        self._guards += 1
        return guards[self._guards - 1][0] % count


def _not_repeatable() -> RuntimeError:
    return RuntimeError(
        "the network behaved differently under the same schedule; explore needs main to make"
        " its own channels and state, and to use no real time, I/O or unseeded randomness"
    )


def _plan_reversals(path: list[_State], analysis: Analysis, fresh: int) -> None:
    for first, second in analysis.races:
        if second < fresh:
            continue
        state = path[first]
        starters = [task for task in analysis.reversers(first, second) if task in state.ready]
        if not any(task in state.to_try for task in starters):
            state.to_try += starters[:1] or state.ready


@attrs.define
class _Explorer:
    main: Callable[..., Awaitable[object]]
    args: Sequence[Any]
    limits: Limits
    links: LinkModel
    schedules: int = 0
    was_cut: bool = False
    used_timers: bool = False

    def _incomplete(self, why: str | None = None) -> Incomplete:
        return Incomplete(Exploration(self.schedules, False, (why,) if why else ()))

    def _play(self, simulation: Simulation) -> None:
        """Raises the network's failure."""
        simulation.run(self.main, self.args)
        error, scheduler = simulation.error, simulation.scheduler
        self.was_cut |= simulation.was_cut
        if isinstance(error, _Polling):
            incomplete = self._incomplete()
            incomplete.add_note("A process polls in a loop, so there is no end of schedules.")
            raise incomplete
        if isinstance(error, Livelock) and scheduler.timer_hurried:
            raise self._incomplete("A timer that repeats can fire early without end.")
        if error is not None and not isinstance(error, _Redundant):
            raise simulation.failure(f"schedule={str(Schedule(scheduler.options))!r}")

    def search(self, budget: float, reduce: bool) -> None:
        path: list[_State] = []
        contended: set[Hashable] = set()
        while True:
            if self.schedules >= budget:
                raise self._incomplete()
            fresh = max(len(path) - 1, 0)
            run = _Run(path, self.limits, contended, reduce)
            self._play(Simulation(run, self.links, run.touch, (run.witness,)))
            self.schedules += 1
            self.used_timers |= run.used_timers
            if len(run.log) < len(path):
                raise _not_repeatable()
            steps = run.log[: len(path)]
            for state, step in zip(path[fresh:], steps[fresh:], strict=True):
                state.steps.append(step)
            if reduce:
                analysis = Analysis(steps, run.shared)
                if analysis.contended - contended:  # what was skipped so far may matter after all
                    contended |= analysis.contended
                    path.clear()
                    continue
                _plan_reversals(path, analysis, fresh)
                for waiting in run.cut_off:
                    _plan_reversals(path, analysis.cut_off(waiting), fresh)
            while path and not path[-1].advance():
                path.pop()
            if not path:
                return

    def play_unreduced(self, option: Callable[[int, int], int]) -> int:
        scheduler = Scheduler(option, self.limits)
        self._play(Simulation(scheduler, self.links))
        return scheduler.steps


def explore(
    main: Callable[[*Args], Awaitable[object]],
    *args: *Args,
    max_schedules: float = 20_000,
    max_steps: float = 10_000,
    reduce: bool = True,
    depth: int | None = None,
    early_timers: bool = False,
    latency: Latency = LATENCY,
    bandwidth: float = BANDWIDTH,
) -> Exploration:
    """Simulate ``main(*args)`` under every schedule, and raise the first failure.

    Args:
        reduce: Try orders that differ only in independent steps once. Processes that share a
            Python variable look independent, so a few hundred unreduced schedules follow.
        depth: End each run after so many messages, so that an endless network can be checked.
        early_timers: Let the earliest timer fire while processes are ready, as if they were slow.

    Raises:
        Incomplete: if *max_schedules* ran and more remain, or a process polls without end.
        Deadlock, Livelock: as `simulate` does. A failure's text says how to replay it.
    """
    if depth is not None and not (isinstance(depth, int) and depth > 0):
        raise ValueError(f"depth must be 1 or more messages, not {depth!r}")
    limits = Limits(max_steps, depth, early_timers)
    explorer = _Explorer(main, args, limits, link_model(latency, bandwidth))
    explorer.search(max_schedules, reduce)
    assumptions = []
    if reduce:
        runs = int(min(unreduced.RUNS, max_schedules - explorer.schedules))
        played, whole = unreduced.sample(explorer.play_unreduced, runs)
        if not whole:
            assumptions.append(
                "This assumes that processes share no variable, and change no message after sending"
                f" it. {played} more schedules found no such race; reduce=False tries them all."
            )
    if explorer.was_cut:
        assumptions.append(f"Runs were ended at a depth of {depth:,} messages.")
    if explorer.used_timers and not early_timers:
        assumptions.append("No timer fired while a process was ready; early_timers=True allows it.")
    return Exploration(explorer.schedules, True, tuple(assumptions))
