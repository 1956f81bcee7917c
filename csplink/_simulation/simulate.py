"""`simulate`."""

import math
import random
import sys
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, TypedDict, TypeVar, TypeVarTuple, Unpack, overload

import attrs
import trio
from trio import lowlevel

from .._copying.exceptions import was_raised_elsewhere
from .._core.channel import SERIALS
from .._core.failures import leaves
from .._core.hooks import HOOKS, Hooks, Simulator
from .._core.identity import HOST, PLACE, Place, Sender, current_name, name_of_task
from .._core.marks import incidental
from .._core.par import lone_exit
from .._core.text import add_note, brief, first_few, printable
from .._diagnosis.interrupts import Interrupts
from .._diagnosis.reach import Reach
from .._diagnosis.report import Stopped
from .._diagnosis.run import MainTask
from .._diagnosis.watchdog import unsupported
from .._links import stopwatch
from .._tracing.events import Message, Process
from .._tracing.trace import ACTIVE, Trace, stamp_last, with_stopwatch
from .choose import ON_PICK
from .links import LinkModel
from .priorities import PriorityScheduler
from .schedule import ReportingSchedule, Schedule
from .scheduler import Cut, RunLimits, Scheduler

T = TypeVar("T")
Args = TypeVarTuple("Args")

LATENCY, BANDWIDTH = 1e-5, 2.5e6  # about those of a transputer link
_SHOWN = 40  # messages and picks in a failure's text
_KEPT = 10_000  # and in its trace
_PLAIN = {int, float, bool, str, bytes, type(None)}

Latency = float | Callable[[str, str], float]


def link_model(
    latency: Latency, bandwidth: float, sizeof: Callable[[Any], int] | None = None
) -> LinkModel:
    if not bandwidth > 0:
        raise ValueError(f"bandwidth must be more than 0 bytes a second, not {bandwidth}")
    return LinkModel(latency if callable(latency) else lambda _a, _b: latency, bandwidth, sizeof)


def _delayed(seed: int, source: str, target: str) -> float:
    """From one to ten times the default latency."""
    return LATENCY * (1 + 9 * random.Random(f"{seed} {source} {target}").random())


@incidental()
@attrs.define(eq=False)
class Simulation:
    """One run, with its last messages kept in case it fails."""

    scheduler: Scheduler
    links: Simulator
    #: For a search, which watches the run in its own way, and has no use for its story.
    hooks: Hooks | None = None
    result: Any = None
    error: BaseException | None = None
    was_cut: bool = False  # at its depth, which is no error
    #: What `Trace` needs to tell of each message, and the text of each pick.
    _history: deque[tuple[Any, ...] | str] = attrs.Factory(lambda: deque(maxlen=_KEPT))
    _way_in: list[tuple[Any, ...] | str] | None = None  # the history before a loop began
    #: Of each channel, the messages in its buffer with their text when they were sent.
    _sent: dict[object, deque[tuple[object, str]]] = attrs.Factory(dict)
    _given: tuple[object, ...] = ()  # main and its arguments
    _first_serial: int = 0  # of the channels made in the run

    def run(self, main: Callable[..., Awaitable[Any]], args: Sequence[Any]) -> None:
        @lowlevel.enable_ki_protection
        async def controlled() -> None:
            scheduler.main_task = main_task = MainTask()
            try:
                if scheduler.running is not None:  # which this task's gate would have cleared
                    raise RuntimeError(unsupported("simulate", "Task.coro cannot be replaced"))
                with interrupts.handled(main_task.status):
                    self.result = await _unprotected(main_task, main, args)
            except BaseException as error:
                self.error = error
            scheduler.main_task = None
            ended.set()

        @lowlevel.enable_ki_protection
        async def root() -> None:
            hooks = self.hooks or with_stopwatch(Hooks(on_message=(self._on_message,)))
            hooks = attrs.evolve(hooks, simulator=self.links)
            on_message, choose = (
                (*HOOKS.get().on_message, *hooks.on_message),
                scheduler.choose_guard,
            )
            HOOKS.set(attrs.evolve(hooks, preempt=True, choose=choose, on_message=on_message))
            ON_PICK.set(None if self.hooks else self._picked)
            PLACE.set(Place(HOST))
            lowlevel.current_task().name = "<simulation>"
            lowlevel.add_instrument(scheduler)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(controlled)
                try:
                    await ended.wait()
                except KeyboardInterrupt:
                    if scheduler.main_task is not None:
                        scheduler.main_task.end(InterruptedError())
                    raise
            if self.error and BaseExceptionGroup("", [self.error]).subgroup(KeyboardInterrupt):
                raise lone_exit(self.error) or KeyboardInterrupt

        scheduler, ended, interrupts = self.scheduler, trio.Event(), Interrupts()
        self._given, self._first_serial = (main, *args), next(SERIALS)
        interrupts.run(root, scheduler.clock)
        if isinstance(self.error, Cut):
            self.was_cut, self.error = True, self._hidden_by(self.error)

    def _hidden_by(self, cut: Cut) -> BaseException | None:
        """The error that was on its way up to main, if any. Those that the cut caused are none."""
        earlier = {id(leaf) for failure in self.scheduler.failures for leaf in leaves(failure)}
        hidden = any(
            id(leaf) in earlier or was_raised_elsewhere(leaf) for leaf in leaves(cut.__cause__)
        )
        return cut.__cause__ if hidden else None

    def _picked(self, pick: object) -> None:
        if self.scheduler.in_play:
            self.note(f"{current_name()} chose {brief(pick)}")

    def note(self, text: str) -> None:
        self._history.append(printable(f"{self.scheduler.clock.now:.6f}  {text}"))

    def begin_loop(self) -> None:
        """What follows is one turn of a cycle."""
        self._way_in = list(self._history)
        self._history.clear()

    def _on_message(
        self, channel: Any, sender: Sender, receiver: lowlevel.Task | None, value: object
    ) -> None:
        scheduler = self.scheduler
        if not scheduler.in_play:
            return
        text = brief(value)
        if receiver is None:
            stamp_last(channel)
            self._sent.setdefault(channel, deque()).append((value, text))
            return
        if (sent := self._sent.get(channel)) and sent[0][0] is value:
            first = sent.popleft()[1]
            text = text if text == first else f"{first}, which had become {text} when it was taken"
        scheduler.quiet_steps = 0
        scheduler.messages += 1
        for party in sender, receiver:  # names are given in order of appearance, as in a trace
            if isinstance(party, lowlevel.Task):
                name_of_task(party)
        value = value if _is_small(value) else None  # so that it lives no longer than it would
        times = stopwatch.times(sender, receiver, channel.capacity > 0, scheduler.clock.now)
        self._history.append((channel, (sender, receiver), text, value, *times))

    def _told(self, entries: Sequence[tuple[Any, ...] | str]) -> tuple[Trace, list[str]]:
        """A trace of the messages among these entries of the history, and a line for each entry."""
        (trace := Trace()).simulated = True
        told = [entry if isinstance(entry, str) else trace._message(*entry) for entry in entries]
        trace.messages = [entry for entry in told if isinstance(entry, Message)]
        return trace, [f"  {entry}" for entry in told]

    def story(self, replay: str) -> str:
        limits = self.scheduler.limits
        replay += f", depth={limits.depth}" * (limits.depth is not None)
        replay += ", early_timers=True" * limits.early_timers
        lines = self._ending() if self._way_in is None else self._lasso(self._way_in)
        return "\n".join([*lines, f"Replay with csplink.simulate(main, ..., {replay})"])

    def _ending(self) -> list[str]:
        (trace, lines), count = self._told(list(self._history)[-_SHOWN:]), self.scheduler.messages
        kept = len(trace.messages)
        shown = f"The last {kept} of {count:,}" if count > kept else "Its"
        heading = f"{shown} messages, in simulated seconds:"
        if not count:
            heading = "What happened, in simulated seconds:" if lines else "It passed no messages."
        return [heading, *lines]

    def _lasso(self, way_in: Sequence[tuple[Any, ...] | str]) -> list[str]:
        way, turn = way_in[-_SHOWN:], list(self._history)
        lines = self._told([*way, *turn[:_SHOWN]])[1]
        heading = "The end of the way there" if len(way_in) > _SHOWN else "The way there"
        return [
            f"{heading}, in simulated seconds:" if way else "The way there has no messages.",
            *lines[: len(way)],
            "Then this can repeat for ever:",
            *lines[len(way) :],
            *[f"  and {len(turn) - _SHOWN:,} more"] * (len(turn) > _SHOWN),
        ]

    def _made_outside(self) -> list[str]:
        """A line on the channels and barriers that main can get at and did not make, if any."""
        reached = Reach(budget=10_000).extend(self._given)  # small, for shrinking's many failures
        older = [state for state in reached if state.serial < self._first_serial]
        if not older:
            return []
        names = first_few(older, 3)
        return [
            f"{printable(names)} {'were' if older[1:] else 'was'} made outside main, so whatever"
            " an earlier run closed, left in a buffer or resigned from is still so; make channels"
            " and barriers inside main"
        ]

    def failure(self, replay: str, schedule: Schedule, notes: Sequence[str] = ()) -> BaseException:
        error = self.error
        assert error is not None
        told = "\n".join([*self._made_outside(), *notes, self.story(replay)])
        if not isinstance(error, Stopped):
            add_note(error, told)
            return error
        error.args = (f"{error}\n{told}",)
        error.schedule = str(attrs.evolve(schedule, early=self.scheduler.limits.early_timers))
        error.trace = trace = self._told([*(self._way_in or ()), *self._history])[0]
        if self._way_in is not None:
            trace._loop_from = sum(type(entry) is tuple for entry in self._way_in)
        waiters = [waiter for snapshot in error._snapshots for waiter in snapshot.waiters]
        for one in trace, *ACTIVE.get():
            one._notes = [(Process(*waiter.process), waiter.doing) for waiter in waiters]
        return error


def _is_small(value: Any) -> bool:
    parts = value if type(value) is tuple and len(value) <= 8 else (value,)
    return _PLAIN.issuperset(map(type, parts)) and sum(map(sys.getsizeof, parts)) < 1000


@lowlevel.disable_ki_protection
async def _unprotected(main_task: MainTask, main: Callable[..., Any], args: Sequence[Any]) -> Any:
    return await main_task.run(main, *args)


class _Options(TypedDict, total=False):
    seed: int
    schedule: str | None
    max_steps: float
    latency: Latency
    bandwidth: float
    sizeof: Callable[[Any], int] | None
    early_timers: bool


@overload
def simulate(
    main: Callable[[*Args], Awaitable[T]],
    *args: Unpack[Args],
    depth: None = None,
    **_: Unpack[_Options],
) -> T: ...


@overload
def simulate(
    main: Callable[[*Args], Awaitable[T]], *args: Unpack[Args], depth: int, **_: Unpack[_Options]
) -> T | None: ...


def simulate(
    main: Callable[[*Args], Awaitable[T]],
    *args: Unpack[Args],
    seed: int = 0,
    schedule: str | None = None,
    max_steps: float = 1_000_000,
    latency: Latency = LATENCY,
    bandwidth: float = BANDWIDTH,
    sizeof: Callable[[Any], int] | None = None,
    early_timers: bool = False,
    depth: int | None = None,
) -> T | None:
    """Run ``main(*args)`` in virtual time, and return what it returns.

    Args:
        seed: Decides who runs next and which ready guard is taken.
        schedule: Decides instead, if given: from a failure's text or `testing.schedules`.
        max_steps: A step is one process running until it next waits or communicates.
        latency: Seconds across a link, or a function of two processors' names giving them.
        bandwidth: Bytes a second on a link, in each direction.
        sizeof: Gives a message's size in bytes. By default it is that of its pickle.
        early_timers: Let the earliest timer fire while processes are ready, as if they were slow.
        depth: End the run after so many messages and return None, to test an endless network.

    Raises:
        Deadlock: as `run` does.
        Livelock: after *max_steps*. Any failure's text says how to replay it.
    """
    plan = Schedule(seed=seed) if schedule is None else Schedule.parse(schedule)
    limits = RunLimits(max_steps, depth, early_timers or plan.early)
    scheduler = Scheduler(plan.player(), limits)
    if plan.priorities is not None:
        scheduler = PriorityScheduler(plan.player(), limits, plan.priorities)
    scheduler.is_steady = plan.loop is not None
    if plan.delays is not None and latency == LATENCY:
        latency = partial(_delayed, plan.delays)
    links = link_model(latency, bandwidth, sizeof)
    simulation = Simulation(scheduler, link_model(0, math.inf) if plan.instant else links)
    simulation.run(main, args)

    played = plan.as_played(scheduler.options, scheduler.choices)
    replay = f"seed={seed!r}" if schedule is None else f"schedule={str(played)!r}"
    if simulation.error is not None:
        raise simulation.failure(replay, played)
    if isinstance(schedule, ReportingSchedule):
        schedule.report(lambda: simulation.story(replay))
    result: T | None = simulation.result
    return result
