"""A run of the real network that the checker steers, and names that are the same in every run."""

import contextlib
import ctypes
import decimal
import functools
import itertools
import math
import sys
from collections import Counter
from collections.abc import Awaitable, Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import attrs
import trio
from outcome import Error
from trio import lowlevel

from ..._core.ends import UsageError
from ..._core.failures import leaves
from ..._core.hooks import HOOKS, Effect, Hooks, Observer, Simulator
from ..._core.identity import PLACE, parent_of, short_name
from ..._core.marks import PACKAGE
from ..._core.text import brief
from ..._diagnosis.run import MainTask
from ..._placement.cleanup import cut_short
from ..._simulation.choose import ON_PICK
from ..._simulation.scheduler import Cut, Gate, RunLimits, Scheduler
from ..._simulation.simulate import Simulation, link_model
from ..fingerprints.clock import WatchedClock
from ..fingerprints.draws import Draws
from ..fingerprints.library import Library
from ..model.tables import Move, Refused
from .crossings import Crossings, Watch
from .lasting import Lasting
from .limits import Budget, Halt, Stop

#: Yields the task that is to take the next real step, or None to let trio notice a new time.
Plan = Iterator[Gate | None]
THE_CLOCK = -1  # in place of a name: time passes
INSTANT = link_model(0, math.inf)
LIVENESS = Effect.ENTER, Effect.LEAVE, Effect.REACH
_FEWEST_CHOICES = 1000  # that one step is allowed, whatever max_steps
_CLEAN_UP = 1000  # steps that each process is given to end in, once its run is over
_BLOCKED = 100  # idle rounds allowed to a stopped run before its shields are broken
_WRAPPERS = (PACKAGE, contextlib.__name__)  # whose lines are not the user's
_THE_SAME_FOR_ALL = (HOOKS, ON_PICK)


class NotRepeatable(Exception):
    """The network behaved differently under the same schedule."""


class RunOver(Exception):
    """The run has no more to do."""


class _Unwind(BaseException):
    """Raised in a process of a run that is over, which might not end otherwise."""


@attrs.define(eq=False)
class Subject:
    """The network, and what all its runs have in common."""

    main: Callable[..., Awaitable[object]]
    args: Sequence[Any]
    limits: RunLimits
    absolute: bool  # whether states at different times are told apart
    names: dict[Hashable, int] = attrs.Factory(dict)
    spares_guard: bool = False  # a deadline round every process does not fire early
    links: Simulator = INSTANT
    budget: Budget = attrs.Factory(Budget)
    lasting: Lasting = attrs.Factory(Lasting)
    crossings: Crossings = attrs.Factory(Crossings)
    library: Library = attrs.Factory(Library)  # that of the search in hand
    placed: bool = False  # some run has had processors
    reads_clock: bool = False  # the user's code has read the clock in some run
    has_blocks: bool = False  # some run has entered one of `eventually`


class Step(NamedTuple):
    """One step as `simulate` would take it."""

    name: int
    choices: list[int]
    operations: int = 0  # that the process has begun by its end
    place: str | None = None  # if it runs a processor's function


@attrs.frozen(eq=False)
class Entered:
    """One stay of a process in an `eventually` block."""

    manager: object
    place: str  # the file and line
    call: str  # with its label

    def __str__(self) -> str:
        return f"{self.call} at {self.place}"


def _users_line() -> str:
    frame = sys._getframe(1)
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in _WRAPPERS:
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"


def _is_its_own(variable: ContextVar[Any], value: object) -> bool:
    """Whether a context variable is read with the task. Inherited ones are read where used.

    decimal's context is the exception, since it is used without being mentioned.
    """
    inherited = variable.get(variable) is value and not isinstance(value, decimal.Context)
    return not inherited and variable not in _THE_SAME_FOR_ALL


def top_place(task: lowlevel.Task) -> str | None:
    place, parent = task.context.get(PLACE), parent_of(task)
    return place.name if place and parent and parent.context.get(PLACE) is not place else None


def scopes_of(task: Any, outside: object = None) -> Iterator[trio.CancelScope]:
    """From the innermost, as far as the cancel status *outside*, or else all of them."""
    status = task._cancel_status
    while status is not outside:
        if status is None:
            raise Refused("a task runs outside main")
        yield status._scope
        status = status.parent


class Bounded(Scheduler):
    """Any run that the checker makes. It keeps to the budget, between steps and within one."""

    def __init__(
        self, subject: Subject, option: Callable[[int, int], int], limits: RunLimits, *more: Any
    ) -> None:
        super().__init__(option, limits, *more)
        self.subject = subject
        self._broken: BaseException | None = None
        self._verdict: Exception | None = None  # the exception with which the run was stopped
        self._late_steps = Counter[Gate]()  # since the run was ended
        self._step_choices = self._blocked = 0

    def simulate(self, simulation: Simulation) -> Simulation:
        return self._simulate(simulation, self.subject.main, self.subject.args)

    def _prepare(self) -> None:
        self.subject.lasting.before_run(self.subject.library)

    def _simulate(self, simulation: Simulation, main: Any, args: Sequence[Any]) -> Simulation:
        self._prepare()
        simulation.run(main, args)
        self.subject.budget.signals.release()
        if self._broken is not None:
            raise self._broken
        if any(type(leaf) is _Unwind for leaf in leaves(simulation.error)):  # it is no failure
            simulation.error = None if isinstance(self._verdict, Cut) else self._verdict
        return simulation

    def stop(self, reason: Exception) -> None:
        if self.main_task is not None and self.in_play:
            self.main_task.end(reason)
            self.clock.next_deadline = None

    def abandon(self, error: BaseException) -> None:
        """Wind up the run, and then raise *error* to whoever made it.

        Raised in a step it would be the network's failure, and in an instrument trio would log it.
        """
        if self._broken is None:
            self._broken = error
        self.stop(RunOver())

    def _check(self) -> None:
        try:
            self.subject.budget.check()
        except BaseException as error:
            self.abandon(error)

    def at_choice(self) -> None:
        """A step that loops on `choose` may never end, if it is always given one option."""
        self._step_choices += 1
        if self.in_play and self._step_choices > max(self.limits.max_steps, _FEWEST_CHOICES):
            self.abandon(Halt(Stop.CHOICES))
        self._check()
        if self._broken is not None and self._step_choices > _FEWEST_CHOICES:
            raise _Unwind

    def choose_guard(self, count: int) -> int:
        self.at_choice()
        return super().choose_guard(count)

    def step(self, gate: Gate, send: Callable[[Any], Any], outcome: Any) -> Any:
        self._step_choices = 0
        if self.main_task is not None and not self.in_play:
            self._late_steps[gate] += 1
            self._verdict = self.main_task.verdict
            # The clean-up keeps spawning tasks.
            if outcome is None and len(self._late_steps) > _CLEAN_UP:
                gate._coroutine.close()
                raise _Unwind
        overdue = self._late_steps.get(gate, 0) - _CLEAN_UP
        if overdue > _CLEAN_UP:  # it swallows every exception
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(gate._coroutine))  # closing it would hang
            raise _Unwind
        if overdue > 0:
            outcome = Error(_Unwind())
        return super().step(gate, send, outcome)

    def before_io_wait(self, timeout: float) -> None:
        self._check()
        super().before_io_wait(timeout)

    def idle(self, main_task: MainTask, deadline: float) -> None:
        """A run that is over may be blocked in a shielded clean-up, which nothing else can end."""
        if not self.in_play and deadline == math.inf:
            self._blocked += 1
            if self._blocked == _BLOCKED:
                cut_short(main_task.task, main_task.scope)
        super().idle(main_task, deadline)

    def guard_deadline(self) -> float:
        """The first deadline that is spared: one round the whole network.

        That is a scope that main has entered, and that is not inside any of its nurseries.
        """
        if not self.subject.spares_guard or self.main_task is None:
            return math.inf
        main = self.main_task.task
        scopes = [*scopes_of(main)]
        inner = scopes.index(main.child_nurseries[0].cancel_scope) if main.child_nurseries else 0
        pending = (scope.deadline for scope in scopes[inner:] if not scope.cancel_called)
        return min(pending, default=math.inf)

    def guard_is_next(self) -> bool:
        return (deadline := self.guard_deadline()) < math.inf and deadline == self.next_timer()

    def choose_task(self, ready: Sequence[Gate], timer: bool) -> int:
        spared = timer and self.guard_is_next()
        option = super().choose_task(ready, timer and not spared)
        self.choices += spared and len(ready) == 1  # `simulate` would have had a choice here
        return option


class Naming(Bounded, Observer):
    """A task is named for its parent and its function, and a name is used again when it is free."""

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject, lambda _choice, _count: 0, subject.limits)
        self.names: dict[lowlevel.Task, int] = {}
        self.living: dict[int, Gate] = {}
        self.blocks: dict[lowlevel.Task, tuple[Entered, ...]] = {}  # from the outermost
        self.labels: dict[Hashable, None] = {}  # the labels reached, as an ordered set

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
        self.blocks.pop(task, None)
        if task in self.names:
            del self.living[self.names.pop(task)]

    def number(self, task: lowlevel.Task) -> int:
        """A task's name, or for a processor's top task a number that is the same in all runs."""
        place, known = top_place(task), self.subject.names
        return self.names[task] if place is None else known.setdefault(place, len(known))

    def has_number(self, task: lowlevel.Task, numbers: set[int]) -> set[int]:
        """Those of the *numbers* that stand for it."""
        return numbers & {self.names[task], self.number(task)}

    def before_effect(self, kind: Effect, subject: Any, value: object) -> None:
        if kind not in LIVENESS or not (self.in_play and lowlevel.in_trio_task()):
            return
        task = lowlevel.current_task()
        if kind is Effect.REACH:
            self.reach(subject)
        elif kind is Effect.ENTER:
            self.subject.has_blocks = True
            call = f"eventually({'' if subject.label is None else brief(subject.label)})"
            self.blocks[task] = *self.blocks.get(task, ()), Entered(subject, _users_line(), call)
        elif mine := [one for one in self.blocks.get(task, ()) if one.manager is subject]:
            self.blocks[task] = tuple(one for one in self.blocks[task] if one is not mine[-1])
        elif theirs := [e for some in self.blocks.values() for e in some if e.manager is subject]:
            self.abandon(
                UsageError(
                    f"{theirs[0]} was entered by one process and left by another, as when a"
                    " generator yields inside it; put the block round the await alone"
                )
            )

    def reach(self, label: Any) -> None:
        try:
            self.labels[label] = None
        except TypeError:
            self.abandon(TypeError(f"reached needs a hashable label, not {brief(label)}"))


class Run(Naming):
    """It follows a `Plan`, which begins just before main and may go on after main has ended."""

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.clock: WatchedClock = WatchedClock(self._note_reading)
        self.script: list[Step] = []
        self.main: Gate | None = None
        self.coroutine: Any = None  # main's, without what csplink has put round it
        self.ending: list[BaseException | None] = []  # has main's error once it has ended
        self.is_new = False  # whether the step that is being taken has never been run

    def _prepare(self) -> None:
        super()._prepare()
        self._draws = Draws(self.subject.library)  # once its generators have been put back

    def _note_reading(self) -> None:
        self.subject.reads_clock = True
        self.clock_is_read()

    def clock_is_read(self) -> None:
        raise NotImplementedError

    def play(self, plan: Plan, links: Simulator, hooks: Hooks) -> Simulation:
        self._plan, self._watch = plan, Watch(self.subject.crossings, links)
        return self._simulate(Simulation(self, self._watch, hooks), self._enter, ())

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

    def keep_labels(self, paths: dict[Hashable, list[Move]], path: list[Move]) -> None:
        """Record *path* for each label reached since the last call, unless a shorter is known."""
        for label in self.labels:
            if label not in paths or len(path) < len(paths[label]):
                paths[label] = list(path)
        self.labels.clear()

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
        if self.in_play:
            send = functools.partial(self._watch.step, send)
        try:
            return self._draws.watch(super().step, gate, send, outcome)
        finally:
            self.clock.watching = False

    def before_io_wait(self, timeout: float) -> None:
        self._check()
        if self.resumes_step():
            return
        if self.in_play:
            try:
                self._watch.check(self.is_new)
                self.is_new = False
                if (gate := next(self._plan)) is not None:
                    if gate not in self.ready:
                        raise NotRepeatable
                    self.let_run(gate)
                return
            except (StopIteration, Cut) as end:
                self.stop(end if isinstance(end, Cut) else RunOver())
            except BaseException as error:
                self.abandon(error)
        if self.main is not None:  # it is being wound up
            self.limits = RunLimits(self.limits.max_steps)
        super().before_io_wait(timeout)


async def _call(main: Callable[..., Awaitable[object]], args: Sequence[Any]) -> None:
    await main(*args)
