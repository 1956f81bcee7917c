"""A run of the real network that the checker steers, and names that are the same in every run."""

import decimal
import itertools
from collections.abc import Awaitable, Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import attrs
import trio
from trio import lowlevel

from ..._core.hooks import HOOKS, Hooks, Observer, Simulator
from ..._core.identity import PLACE, parent_of, short_name
from ..._simulation.choose import ON_PICK
from ..._simulation.scheduler import Cut, Gate, RunLimits, Scheduler
from ..._simulation.simulate import Simulation
from ..fingerprints.clock import WatchedClock

#: Yields the task that is to take the next real step, or None to let trio notice a new time.
Plan = Iterator[Gate | None]
TIMER = -1  # in place of a name: time passes
_THE_SAME_FOR_ALL = (HOOKS, ON_PICK)


class NotRepeatable(RuntimeError):
    def __init__(self) -> None:
        super().__init__(
            "the network behaved differently under the same schedule; explore needs main to make"
            " its own channels and state, and to use no real time, I/O or unseeded randomness"
        )


class RunOver(Exception):
    """The run has no more to do."""


@attrs.define(eq=False)
class Subject:
    """The network, and what all its runs have in common."""

    main: Callable[..., Awaitable[object]]
    args: Sequence[Any]
    limits: RunLimits
    absolute: bool  # whether states at different times are told apart
    names: dict[Hashable, int] = attrs.Factory(dict)
    spares_guard: bool = False  # a deadline round every process does not fire early
    placed: bool = False  # some run has had processors


class Step(NamedTuple):
    """One step as `simulate` would take it."""

    name: int
    choices: list[int]
    operations: int = 0  # that the process has begun by its end
    place: str | None = None  # if it runs a processor's function


def _is_its_own(variable: ContextVar[Any], value: object) -> bool:
    """What main has inherited is read with the variable, by those whose code mentions it.

    decimal's context is the exception, since it is used without being mentioned.
    """
    inherited = variable.get(variable) is value and not isinstance(value, decimal.Context)
    return not inherited and variable not in _THE_SAME_FOR_ALL


def top_place(task: lowlevel.Task) -> str | None:
    place, parent = task.context.get(PLACE), parent_of(task)
    return place.name if place and parent and parent.context.get(PLACE) is not place else None


class Naming(Scheduler, Observer):
    """A task is named for its parent and its function, and a name is used again when it is free."""

    def __init__(self, subject: Subject) -> None:
        super().__init__(lambda _choice, _count: 0, subject.limits)
        self.subject = subject
        self.names: dict[lowlevel.Task, int] = {}
        self.living: dict[int, Gate] = {}

    def task_spawned(self, task: lowlevel.Task) -> None:
        super().task_spawned(task)
        parent, known = parent_of(task), self.subject.names
        above = parent and (top_place(parent) or self.names.get(parent))
        keys = ((above, short_name(task), number) for number in itertools.count())
        names = (known.setdefault(key, len(known)) for key in keys)
        self.names[task] = name = next(name for name in names if name not in self.living)
        self.living[name] = self.gates[task]

    def task_exited(self, task: lowlevel.Task) -> None:
        super().task_exited(task)
        if task in self.names:
            del self.living[self.names.pop(task)]

    def stop(self, reason: Exception) -> None:
        if self.main_task is not None and self.in_play:
            self.main_task.end(reason)


class Run(Naming):
    """It follows a `Plan`, which begins just before main and may go on after main has ended."""

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.clock: WatchedClock = WatchedClock(self.clock_is_read)
        self.script: list[Step] = []
        self.main: Gate | None = None
        self.coroutine: Any = None  # main's, without what csplink has put round it
        self.ending: list[BaseException | None] = []  # has main's error once it has ended
        self._broken: BaseException | None = None

    def clock_is_read(self) -> None:
        raise NotImplementedError

    def play(self, plan: Plan, links: Simulator, hooks: Hooks) -> Simulation:
        self._plan = plan
        simulation = Simulation(self, links, hooks)
        simulation.run(self._enter, ())
        if self._broken is not None:
            raise self._broken
        return simulation

    async def _enter(self) -> None:
        self.main = self.gates[lowlevel.current_task()]
        self.coroutine = _call(self.subject.main, self.subject.args)
        self.begin()
        await lowlevel.cancel_shielded_checkpoint()
        try:
            await self.coroutine
        except BaseException as error:
            if not self.in_play or BaseExceptionGroup("", [error]).subgroup(KeyboardInterrupt):
                raise
            self.ending.append(error)
        else:
            self.ending.append(None)
        self.end()
        await lowlevel.cancel_shielded_checkpoint()

    def begin(self) -> None:
        """Called in main's task, as `end` is."""

    def end(self) -> None:
        pass

    @property
    def ready(self) -> list[Gate]:
        self._ready += self._woken
        self._woken.clear()
        return self._ready

    def context_of(self, gate: Gate) -> list[object]:
        """All that a task holds: its frames, its context variables, and the locks that it owns."""
        task = gate.task
        variables = sorted(task.context.items(), key=lambda item: item[0].name)
        own = [item for item in variables if _is_its_own(*item)]
        locks = trio._core._parking_lot.GLOBAL_PARKING_LOT_BREAKER.get(task, ())
        return [self.coroutine if gate is self.main else gate._coroutine, *own, *locks]

    def pending(self, gate: Gate) -> tuple[object, object]:
        """The value or error with which trio has woken a task."""
        outcome = gate._kept if gate.parked is not None else gate.task._next_send
        return getattr(outcome, "value", None), getattr(outcome, "error", None)

    def step(self, gate: Gate, send: Callable[[Any], Any], outcome: Any) -> Any:
        self.clock.watching = self.in_play
        try:
            return super().step(gate, send, outcome)
        finally:
            self.clock.watching = False

    def before_io_wait(self, timeout: float) -> None:
        if self.in_play:
            try:
                if (gate := next(self._plan)) is not None:
                    if gate not in self.ready:
                        raise NotRepeatable
                    self.let_run(gate)
                return
            except (StopIteration, Cut) as end:
                self.stop(end if isinstance(end, Cut) else RunOver())
            except BaseException as error:  # trio would log it, drop us, and leave the run to hang
                self._broken = error
                self.stop(RunOver())
            self.clock.next_deadline = None
        if self.main is not None:  # it is being wound up
            self.limits = RunLimits(self.limits.max_steps)
        super().before_io_wait(timeout)


async def _call(main: Callable[..., Awaitable[object]], args: Sequence[Any]) -> None:
    await main(*args)
