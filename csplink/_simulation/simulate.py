"""`simulate`."""

from __future__ import annotations

from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar, TypeVarTuple

import attrs
import trio
from trio import lowlevel

from .._core.hooks import HOOKS, Hooks, Witness
from .._core.identity import HOST, PLACE, Place
from .._deadlock import Deadlock
from .._placement.simulated import LINK_MODEL, LinkModel
from .._run import Watched
from .._tracing.trace import Trace
from .schedule import Schedule, WatchedSchedule
from .scheduler import Livelock, Scheduler

T = TypeVar("T")
Args = TypeVarTuple("Args")

LATENCY, BANDWIDTH = 1e-5, 2.5e6  # about those of a transputer link
_SHOWN = 40  # messages in a failure's text

Latency = float | Callable[[str, str], float]


def link_model(
    latency: Latency, bandwidth: float, sizeof: Callable[[Any], int] | None = None
) -> LinkModel:
    if not bandwidth > 0:
        raise ValueError(f"bandwidth must be more than 0 bytes a second, not {bandwidth}")
    return LinkModel(latency if callable(latency) else lambda _a, _b: latency, bandwidth, sizeof)


@attrs.define(eq=False)
class Simulation:
    """One run, with its last messages kept in case it fails."""

    scheduler: Scheduler
    links: LinkModel
    touch: Callable[[str, Sequence[Any]], None] | None = None
    witnesses: tuple[Witness, ...] = ()
    result: Any = None
    error: BaseException | None = None
    _history: deque[tuple[Any, ...]] = attrs.Factory(lambda: deque(maxlen=_SHOWN))
    _messages: int = 0

    def run(self, main: Callable[..., Awaitable[Any]], args: Sequence[Any]) -> None:
        async def controlled() -> None:
            scheduler.watched = watched = Watched()
            try:
                self.result = await watched.run(main, *args)
            except BaseException as error:
                self.error = error
            scheduler.watched = None
            ended.set()

        async def root() -> None:
            witnesses = (*HOOKS.get().witnesses, *self.witnesses, self._witness)
            choose = scheduler.choose_guard
            HOOKS.set(Hooks(preempt=True, choose=choose, witnesses=witnesses, touch=self.touch))
            LINK_MODEL.set(self.links)
            PLACE.set(Place(HOST))
            lowlevel.add_instrument(scheduler)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(controlled)
                try:
                    await ended.wait()
                except KeyboardInterrupt:
                    if scheduler.watched is not None:
                        scheduler.watched.end(InterruptedError())
                    raise

        scheduler, ended = self.scheduler, trio.Event()
        try:
            trio.run(root, clock=scheduler.clock)
        except* KeyboardInterrupt:
            raise KeyboardInterrupt from None
        if isinstance(self.error, BaseExceptionGroup) and self.error.subgroup(KeyboardInterrupt):
            raise KeyboardInterrupt

    def _witness(self, channel: Any, sender: object, receiver: object, value: object) -> None:
        if self.scheduler.in_play:
            self.scheduler.quiet_steps = 0
            self._messages += 1
            self._history.append((self.scheduler.clock.now, channel, sender, receiver, value))

    def story(self, replay: str) -> str:
        trace = Trace()
        lines = [f"  {trace._message(*entry)}" for entry in self._history]
        shown = f"The last {len(lines)} of {self._messages:,}" if self._messages > _SHOWN else "Its"
        heading = f"{shown} messages, in simulated seconds:" if lines else "It passed no messages."
        return "\n".join([heading, *lines, f"Replay with csplink.simulate(main, ..., {replay})"])

    def failure(self, replay: str) -> BaseException:
        assert self.error is not None
        if isinstance(self.error, Deadlock | Livelock):
            self.error.args = (f"{self.error}\n{self.story(replay)}",)
        else:
            self.error.add_note(self.story(replay))
        return self.error


def simulate(
    main: Callable[[*Args], Awaitable[T]],
    *args: *Args,
    seed: int = 0,
    schedule: str | None = None,
    max_steps: float = 1_000_000,
    latency: Latency = LATENCY,
    bandwidth: float = BANDWIDTH,
    sizeof: Callable[[Any], int] | None = None,
) -> T:
    """Run ``main(*args)`` in virtual time, and return what it returns.

    Args:
        seed: Decides who runs next and which ready guard is taken.
        schedule: Decides instead, if given: from a failure's text or `testing.schedules`.
        max_steps: A step is one process running until it next waits or communicates.
        latency: Seconds across a link, or a function of two processors' names giving them.
        bandwidth: Bytes a second on a link, in each direction.
        sizeof: Gives a message's size in bytes. By default it is that of its pickle.

    Raises:
        Deadlock: as `run` does.
        Livelock: after *max_steps*. Any failure's text says how to replay it.
    """
    plan = Schedule(seed=seed) if schedule is None else Schedule.parse(schedule)
    scheduler = Scheduler(plan.player(), max_steps)
    simulation = Simulation(scheduler, link_model(latency, bandwidth, sizeof))
    simulation.run(main, args)

    replay = f"seed={seed!r}"
    if schedule is not None:  # as it was played: without what was never reached
        drew = plan.seed is not None and scheduler.choices > plan.seed_from
        made = {at: o for at, o in scheduler.options.items() if not drew or at < plan.seed_from}
        played = attrs.evolve(plan, options=made) if drew else Schedule(made)
        replay = f"schedule={str(played)!r}"
    if simulation.error is not None:
        raise simulation.failure(replay)
    if isinstance(schedule, WatchedSchedule):
        schedule.report(lambda: simulation.story(replay))
    result: T = simulation.result
    return result
