"""How csplink's own objects are read. All of each is, but for what is listed here."""

import dis
import functools
import gc
import inspect
import types
from collections.abc import Iterable
from typing import Any, Protocol

from trio import lowlevel

from .._copying.copier import Copier
from .._core import par
from .._core.channel import Side, State, Wait
from .._core.hooks import Hooks
from .._diagnosis.run import MainTask
from .._diagnosis.watchdog import Watchdog
from .._links.frames import Rank
from .._links.link import Link
from .._links.timing import Interval, Periodic
from .._links.waits import RANKS, Proxy
from .._placement.inherited.forwarding import Listener
from .._placement.notices import Assignment
from .._placement.progress import ProgressTeller
from .._placement.quiescence import Quiescence
from .._placement.worker import Worker
from .._simulation import simulate
from .._simulation.links import LinkModel
from .._simulation.scheduler import Scheduler
from .kinds import parts_of

#: These have no bearing on what a simulated network does.
UNREAD = (
    *(Hooks, Scheduler, simulate.Simulation, Watchdog, Quiescence, LinkModel, Assignment),
    *(Copier, Listener, Interval, Periodic, ProgressTeller),
)
#: Nor have these attributes, which are for reports or are read by another way.
_UNREAD_FIELDS: dict[type, tuple[str, ...]] = {
    State: ("serial", "hash", "accepts", "protocol", "reading", "writing"),
    Side: ("user", "alone", "state"),
    Wait: ("since", "resume", "task", "sides", "misses", "error"),
    Link: ("sent_frames", "received_frames", "_numbers", "_told_at", "round_trip"),
}


class Reads(Protocol):
    counters: bool
    opaque: bool

    def values(self, things: Iterable[Any]) -> tuple[object, ...]: ...
    def variable(self, name: str, thing: Any) -> object: ...
    def rank(self, rank: Rank) -> object: ...


def _without_numbers(value: Any) -> Any:
    if type(value) is dict:
        return [(_without_numbers(k), _without_numbers(v)) for k, v in value.items()]
    return 0 if type(value) is int else value


def fields(thing: Any, reading: Reads) -> object:
    unread = next((names for kind, names in _UNREAD_FIELDS.items() if isinstance(thing, kind)), ())
    parts = parts_of(type(thing))(thing)
    found = dict(zip(parts[::2], parts[1::2], strict=True))
    for name in unread:
        found.pop(name, None)
    # Tickets and counts only grow. With no frame on its way, the queues say all that they do.
    if isinstance(thing, Link | Proxy) and not reading.counters:
        found = {name: _without_numbers(value) for name, value in found.items()}
    if isinstance(thing, Worker) and not thing.loaded:  # its job is a pickle
        reading.opaque = True
    rank = reading.rank(RANKS[thing]) if isinstance(thing, Wait) and thing in RANKS else None
    return rank, *sorted(found), *reading.values(found[name] for name in sorted(found))


def channel(state: State, reading: Reads) -> object:
    """A wait is read with its task. Here is only the order of a queue, where it has one."""
    reader, writer = state.reading, state.writing
    found: list[object] = [state.name, state.capacity, state.shared, reader.closed, writer.closed]
    if state.buffer:
        messages = tuple(value for _, value in state.buffer)
        found.append(reading.variable(f"the buffer of {state}", messages))
    if state.shared or reader.broker is not None:
        for side in state.sides:
            waits = (wait if isinstance(wait, Proxy) else wait.task for wait in side.waiting)
            found += side.handles, reading.values(waits)
        found += reading.values([reader.broker, getattr(state, "parties", None)])
    return tuple(found)


async def _sample() -> None:
    pass


_coroutine = _sample()
COROUTINE_WRAPPER = type(_coroutine.__await__())
_coroutine.close()

_ABOVE = simulate.__name__, MainTask.__module__
_BELOW = (
    lowlevel.wait_task_rescheduled.__globals__["__name__"],
    f"{__package__}.reduction",
    f"{__package__}.walk",
)
_NOTHING, _ASYNC = object(), inspect.CO_COROUTINE
#: A PAR's component has the PAR's list of results, but only to fill in its own place.
(COMPONENT,) = (
    c for c in par.side_by_side.__code__.co_consts if getattr(c, "co_flags", 0) & _ASYNC
)


@functools.cache
def _last_await() -> int:
    return max(
        step.offset for step in dis.get_instructions(COMPONENT) if step.opname == "YIELD_VALUE"
    )


def awaiting(thing: Any) -> list[tuple[Any, types.FrameType, object]]:
    """A task's frames, each with its owner and what it awaits, if that is the next.

    Left out are those that only run the task, put it to sleep or hold it at a door.
    """
    found: list[tuple[Any, types.FrameType, object]] = []
    while True:
        owner = thing
        if type(thing) is types.CoroutineType:
            frame, awaited = thing.cr_frame, thing.cr_await
        else:
            frame, awaited = thing.gi_frame, thing.gi_yieldfrom
        if frame is None or (module := frame.f_globals.get("__name__")) in _BELOW:
            return found
        thing = gc.get_referents(awaited)[0] if type(awaited) is COROUTINE_WRAPPER else awaited
        goes_on = type(thing) in (types.CoroutineType, types.GeneratorType)
        if not (
            module in _ABOVE
            or (goes_on and frame.f_code is COMPONENT and frame.f_lasti >= _last_await())
        ):
            found.append((owner, frame, awaited if goes_on else _NOTHING))
        if not goes_on:
            return found
