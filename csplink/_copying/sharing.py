"""Locks, events and the like. They can be pickled, but a copy knows nothing of its original."""

import functools
import gc
from collections.abc import Iterable, Iterator
from types import FunctionType
from typing import Any

import trio

_CLAIM = "a shared end's claim()"
_TOKENS = "a shared Channel whose buffer holds the tokens"
_CHANNEL = "a Channel"
#: What does the job across processors, by the name of the type, which may be asyncio's.
_INSTEAD = {
    **dict.fromkeys(["Lock", "StrictFIFOLock"], _CLAIM),
    **dict.fromkeys(["Semaphore", "BoundedSemaphore", "CapacityLimiter"], _TOKENS),
    **dict.fromkeys(
        ["Event", "CancelScope"], "a Channel, whose reader can wait until it has ended"
    ),
    **dict.fromkeys(["Condition", "Queue", "LifoQueue", "PriorityQueue"], _CHANNEL),
    **dict.fromkeys(["MemorySendChannel", "MemoryReceiveChannel"], _CHANNEL),
    "Barrier": "csplink's Barrier",
}
_LOOKED_AT = 16  # items of a container; a longer one is data
_ENDS = trio.MemorySendChannel, trio.MemoryReceiveChannel
MODULES = {trio.Lock.__module__, _ENDS[0].__module__, "asyncio.locks", "asyncio.queues"}


def _is_primitive(thing: object) -> bool:
    return type(thing).__module__ in MODULES and type(thing).__name__ in _INSTEAD


def _name(thing: object) -> str:
    return f"{type(thing).__module__.partition('.')[0]}.{type(thing).__name__}"


def _advice(thing: object) -> str:
    return f"across processors, use {_INSTEAD[type(thing).__name__]}"


def doubts(copied: Iterable[Any]) -> Iterator[str]:
    """Of the things in one pickle. Raises TypeError for one whose copy cannot be right."""
    primitives = list(filter(_is_primitive, copied))
    ends = {(type(one), id(one._state)) for one in primitives if isinstance(one, _ENDS)}
    for one in primitives:
        if isinstance(one, _ENDS) and not all((kind, id(one._state)) in ends for kind in _ENDS):
            raise TypeError(f"a copy of one {_name(one)} would lose every message; {_advice(one)}")
    for one in primitives:
        yield f"a {_name(one)} is copied to another processor, and not shared; {_advice(one)}"


def refuse_common(calls: Iterable[Iterable[object]]) -> None:
    """Raise TypeError if one primitive is plainly given to two of these."""
    seen: set[int] = set()
    for call in calls:
        given = {id(one): one for part in call for one in _given(part, 3)}
        for key in given.keys() & seen:
            one = given[key]
            raise TypeError(
                f"one {_name(one)} is given to two processors, and each would get its own copy;"
                f" {_advice(one)}"
            )
        seen |= given.keys()


def _given(thing: Any, depth: int) -> Iterator[object]:
    """One that is inside another object may be there to guard it, and be right to copy with it."""
    kind, parts = type(thing), list[object]()
    if _is_primitive(thing):
        yield thing
    elif kind in (list, tuple, dict) and len(thing) <= _LOOKED_AT:
        parts += thing.values() if kind is dict else thing
    elif kind is functools.partial:
        parts += thing.func, *thing.args, *thing.keywords.values()
    elif kind is FunctionType:
        parts += gc.get_referents(*thing.__closure__ or ())
    for part in parts if depth else ():
        yield from _given(part, depth - 1)
