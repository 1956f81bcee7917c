"""One task step at a time, in an order of our choosing, in virtual time.

trio shuffles its run queue, so each task's coroutine is put behind a `Gate` as it
is spawned. When trio resumes a task whose turn it is not, the gate keeps what
trio sent and blocks the task again. This covers plain trio tasks too.
"""

from __future__ import annotations

import math
import random
import time
from collections.abc import Callable, Coroutine, Sequence
from operator import attrgetter
from typing import Any

import attrs
import trio
from trio import lowlevel

from .._core.hooks import HOOKS, PLAIN
from .._core.marks import Numbered, incidental, public
from .._diagnosis import idle
from .._diagnosis.report import Stopped, deadlock
from .._diagnosis.run import MainTask
from .._diagnosis.watchdog import unsupported
from .._placement.cleanup import cut_short

#: A network that only polls would stop the clock for ever. So once each process could have
#: taken this many steps, with no message passed, every further step takes _POLL seconds.
_FREE_STEPS, _POLL = 100, 1e-5
_TIE = 1e-9  # seconds
_WIND_UP = 50_000  # steps that a run is given to end in, once it has been stopped


@public
class Livelock(Stopped):
    """A simulation reached its limit of steps.

    As with a `Deadlock`, `schedule` replays the run and `trace` has its messages.
    """


class Cut(Exception):
    """A run has passed as many messages as it was to."""


@attrs.frozen
class RunLimits:
    max_steps: float
    depth: int | None = None  # messages
    early_timers: bool = False

    def __attrs_post_init__(self) -> None:
        if self.depth is not None and not (isinstance(self.depth, int) and self.depth > 0):
            raise ValueError(f"depth must be 1 or more messages, not {self.depth!r}")


class VirtualClock(trio.abc.Clock):
    """Stands still until the scheduler moves it."""

    def __init__(self) -> None:
        self.now = 0.0
        self.next_deadline: float | None = None  # known when trio has nothing to run

    def start_clock(self) -> None:
        pass

    def current_time(self) -> float:
        return self.now

    def deadline_to_sleep_time(self, deadline: float) -> float:
        self.next_deadline = deadline
        return 0.0


class Gate(Numbered):
    def __init__(self, scheduler: Scheduler, task: lowlevel.Task, serial: int) -> None:
        self.task, self.serial = task, serial
        self.parked: Coroutine[Any, Any, Any] | None = None
        self.asleep = False  # it is ready, but trio does not know it
        self._scheduler = scheduler
        self._coroutine = task.coro
        self._resume: Callable[[Any], Any] = task.coro.send
        self._kept: Any = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._coroutine, name)

    def send(self, outcome: Any) -> Any:
        if self._scheduler.running is not self:
            if self.parked is None:
                self._kept = outcome
            self.asleep = True
            self.parked = lowlevel.wait_task_rescheduled(never_abort)
            return self.parked.send(None)
        if self.parked is not None:
            self.parked.close()
            outcome, self._kept, self.parked = self._kept, None, None
        self._scheduler.running = None
        resume, self._resume = self._resume, self._coroutine.send
        return self._scheduler.step(self, resume, outcome)

    def throw(self, error: BaseException) -> Any:
        """trio's answer to a task that has awaited something of another library's."""
        self._resume = self._coroutine.throw
        return self.send(error)


def never_abort(_: object) -> lowlevel.Abort:
    return lowlevel.Abort.FAILED


@incidental()
class Scheduler(trio.abc.Instrument):
    """Option 0 of a choice among tasks is the one that has been ready longest.

    With early timers, one more option, the last, lets time pass until the next is due.
    """

    def __init__(self, option: Callable[[int, int], int], limits: RunLimits) -> None:
        self.clock = VirtualClock()
        self.main_task: MainTask | None = None  # set while main runs
        self.running: Gate | None = None
        self.options: dict[int, int] = {}  # the choices made, other than option 0
        self.choices = self.steps = 0
        self.quiet_steps = 0  # since the last message or wait for the clock
        self.gates: dict[lowlevel.Task, Gate] = {}
        self._option = option
        self.limits = limits
        self.messages = 0
        self.timer_hurried = False  # time has passed while a process was ready
        self.failures: list[BaseException] = []  # of tasks, while in play
        self.is_steady = False  # for a schedule that loops: see `_offset` and `_move_clock`
        self._true_time: float | None = None
        self._put_off: Gate | None = None
        self._was_put_off = False
        self._spawned = self._winding_up = 0
        self._ready: list[Gate] = []
        self._woken: list[Gate] = []
        self._fairness = random.Random(0).random

    @property
    def in_play(self) -> bool:
        """False before main, after it, and while it is being wound up."""
        return self.main_task is not None and self.main_task.verdict is None

    def _decide(self, count: int, option: int | None = None) -> int:
        if count < 2 or not self.in_play:
            return 0
        if option is None:
            option = self._option(self.choices, count)
        if option:
            self.options[self.choices] = option
        self.choices += 1
        return option

    def choose_guard(self, count: int) -> int:
        return (self._decide(count) + self._offset(count)) % count

    def _offset(self, count: int) -> int:
        """Option 0 moves about, so that even the empty schedule starves no guard."""
        return 0 if self.is_steady and self.in_play else int(self._fairness() * count)

    def choose_task(self, ready: Sequence[Gate], timer: bool) -> int:
        return self._decide(len(ready) + timer)

    def step(self, gate: Gate, send: Callable[[Any], Any], outcome: Any) -> Any:
        try:
            return send(outcome)
        except Exception as error:
            if self.limits.depth is not None and self.in_play and type(error) is not StopIteration:
                self.failures.append(error)
            raise

    def next_timer(self) -> float:
        now, self.clock.now = self.clock.now, 0.0  # so that no rounding comes into it
        deadline = lowlevel.current_statistics().seconds_to_next_deadline
        self.clock.now = now
        return deadline

    def cut(self, main_task: MainTask) -> None:
        main_task.end(Cut())

    def hurry(self, deadline: float) -> None:
        self._move_clock(deadline)
        self.timer_hurried = True

    def _move_clock(self, deadline: float) -> None:
        """In a loop, rounding must not part two timers in one turn that it ties in another.

        So the clock runs ahead while trio fires timers, and is put back before any task moves.
        """
        self.clock.now = max(self.clock.now, deadline)
        if self.is_steady:
            self._true_time = self.clock.now
            self.clock.now += _TIE

    def task_spawned(self, task: lowlevel.Task) -> None:
        self._spawned += 1
        hooks = task.context.get(HOOKS, PLAIN)
        if self.main_task is not None and hooks.simulator is None:
            # A system task, such as a generator's finaliser, inherits nothing from main.
            observer = self.main_task.task.context[HOOKS].observer
            hooks = attrs.evolve(hooks, choose=self.choose_guard, observer=observer)
            task.context.run(HOOKS.set, hooks)
        self.gates[task] = gate = Gate(self, task, self._spawned)
        task.coro = gate  # type: ignore[assignment]

    def task_scheduled(self, task: lowlevel.Task) -> None:
        gate = self.gates.get(task)
        if gate is None:
            # trio's own task is to start a dropped generator's clean-up, say. It goes first, or
            # trio's shuffle would decide whether it also sees what the next step drops.
            if self.running is not None and self.in_play and not self._was_put_off:
                self._put_off, self.running = self.running, None
        elif gate is not self.running:
            self._woken.append(gate)

    def task_exited(self, task: lowlevel.Task) -> None:
        self.gates.pop(task, None)

    def before_io_wait(self, timeout: float) -> None:
        """Between two rounds of trio's scheduler: choose the one task to move in the next."""
        if self.resumes_step():
            return
        if self._true_time is not None:
            self.clock.now, self._true_time = self._true_time, None
        depth = self.limits.depth
        if depth is not None and self.messages >= depth and self.main_task and self.in_play:
            self.cut(self.main_task)
            self.clock.next_deadline = None
        if self._woken:  # trio wakes the tasks of a cancelled scope in no fixed order
            self._woken.sort(key=attrgetter("serial"))
            self._ready += self._woken
            self._woken.clear()
        deadline, self.clock.next_deadline = self.clock.next_deadline, None
        if self._ready:
            self._count_step()  # before the choice, since it can move the clock or end the run
            timer = self.next_timer() if self.limits.early_timers and self.in_play else math.inf
            choice = self.choose_task(self._ready, self.clock.now < timer < math.inf)
            if choice == len(self._ready):
                self.hurry(timer)
                return
            self.let_run(self._ready[choice])
        elif deadline is not None and self.main_task is not None:
            try:
                self.idle(self.main_task, deadline)
            except Exception as error:  # trio would only log it, and the run would hang
                self.main_task.end(RuntimeError(unsupported("simulate", error)))

    def resumes_step(self) -> bool:
        """Let the task that was chosen for the last round move in this one, if it was put off."""
        gate, self._put_off = self._put_off, None
        self._was_put_off = gate is not None
        if gate is not None:
            self.clock.next_deadline = None
            self._ready.append(gate)
            self.let_run(gate)
        return self._was_put_off

    def let_run(self, gate: Gate) -> None:
        self._ready.remove(gate)
        self.running = gate
        if gate.asleep:
            gate.asleep = False
            lowlevel.reschedule(gate.task)

    def _count_step(self) -> None:
        self.steps += 1
        self.quiet_steps += 1
        if self.quiet_steps > _FREE_STEPS * (len(self.gates) + 10):
            self.clock.now += _POLL
        if self.main_task is None:
            return
        if not self.in_play and self.steps % 1000 == 0:
            # The cancellation may be on a link, where it must not wait for a process that spins.
            wait = lowlevel.current_statistics().seconds_to_next_deadline
            self.clock.now += wait if 0 < wait < math.inf else 0
        if not self.in_play:
            self._winding_up += 1
            if self._winding_up == _WIND_UP:  # someone is going round inside a shield
                cut_short(self.main_task.task, self.main_task.scope)
        elif self.steps > self.limits.max_steps:
            livelock = Livelock(f"{self._overrun()}\n{self.main_task.status()}")
            livelock._snapshots = [self.main_task.watchdog.snapshot(self.main_task.task)]
            self.main_task.end(livelock)

    def _overrun(self) -> str:
        text = (
            f"still running after {self.limits.max_steps:,} steps, at {self.clock.now:g} s of"
            " simulated time; if it is meant to take so long, raise max_steps, or let time pass in"
            " its loops with csplink.compute; if it is meant to run for ever, use"
            " explore(..., endless=True)"
        )
        if (depth := self.limits.depth) is None:
            return f"{text} or simulate(..., depth=N)"
        return f"{text}; depth={depth} counts only messages, and it has passed {self.messages:,}"

    def idle(self, main_task: MainTask, deadline: float) -> None:
        if (cushion := idle.least_cushion()) < deadline - self.clock.now:
            self.clock.now += max(cushion, 0)
            if cushion > 0:
                self.quiet_steps = 0
            idle.wake(cushion)
        elif deadline < math.inf:
            self._move_clock(deadline)
            self.quiet_steps = 0
        elif main_task.watchdog.may_wake():
            time.sleep(0.001)
        else:
            main_task.end(deadlock([main_task.watchdog.snapshot(main_task.task)]))
