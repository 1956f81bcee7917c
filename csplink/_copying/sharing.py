"""Locks, events and random generators. They can be pickled, but copies know nothing of each other.

Two copies of a lock exclude nobody, and two of a generator draw the same numbers.
"""

import functools
import gc
import pickle
import random
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import trio

from .._core.hooks import HOOKS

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
_SEEDS = (
    "make a generator in each job, from a seed that comes with the job, or pass this one as an"
    " argument if the same numbers are wanted"
)


def is_primitive(thing: object) -> bool:
    return type(thing).__module__ in MODULES and type(thing).__name__ in _INSTEAD


def _name(thing: object) -> str:
    return f"{type(thing).__module__.partition('.')[0]}.{type(thing).__name__}"


def _advice(thing: object) -> str:
    return f"across processors, use {_INSTEAD[type(thing).__name__]}"


def refuse_lone_ends(copied: Iterable[Any]) -> None:
    """Among the things in one pickle."""
    ends = [one for one in copied if isinstance(one, _ENDS)]
    sides = {(type(one), id(one._state)) for one in ends}
    for one in ends:
        if not all((kind, id(one._state)) in sides for kind in _ENDS):
            raise TypeError(f"a copy of one {_name(one)} would lose every message; {_advice(one)}")


class Recipients:
    """The locks and generators that one site has sent in variables, and where each has gone."""

    def __init__(self) -> None:
        self.several = False  # whether a peer stands for several processors
        self._peers: WeakKeyDictionary[object, int] = WeakKeyDictionary()
        self._states: WeakKeyDictionary[object, int] = WeakKeyDictionary()  # of the generators

    def lend(self, thing: Any, variable: str, peer: int, placing: bool) -> None:
        """Raise TypeError if *peer* is its second processor. If *placing*, in any placement."""
        # numpy's cannot be weakly referred to, but each has a lock to itself.
        key = thing if is_primitive(thing) or isinstance(thing, random.Random) else thing.lock
        state = None if is_primitive(thing) else zlib.crc32(pickle.dumps(thing))
        twice = self.several or self._peers.get(key, peer) != peer
        if placing:
            twice |= any(key in other._peers for other in list(_RUNNING) if other is not self)
            twice |= state is not None and _is_real() and _USED.get(key) == state
        if twice and state is None:
            raise TypeError(
                f"{variable} reaches two processors, and each would get its own {_name(thing)};"
                f" {_advice(thing)}"
            )
        if twice:
            raise TypeError(
                f"{variable} takes one random generator to two processors, which would draw the"
                f" same numbers; {_SEEDS}"
            )
        self._peers[key] = peer
        if state is not None:
            self._states[key] = state

    def refuse_repeat(self, thing: Any, variable: str) -> None:
        """Raise TypeError if a generator, which each job copies, is as it was in an earlier one."""
        if is_primitive(thing):
            return
        key = thing if isinstance(thing, random.Random) else thing.lock
        if self._states.get(key) == zlib.crc32(pickle.dumps(thing)):
            raise TypeError(
                f"{variable} takes one random generator to two jobs, which would draw the same"
                f" numbers; {_SEEDS}"
            )

    @contextmanager
    def running(self) -> Iterator[None]:
        real = _is_real()
        _RUNNING.add(self)
        try:
            yield
        finally:
            _RUNNING.discard(self)
            if real:
                _USED.update(self._states)


_RUNNING: WeakSet[Recipients] = WeakSet()
#: The state in which each generator went to a processor that has ended.
_USED: WeakKeyDictionary[object, int] = WeakKeyDictionary()


def _is_real() -> bool:
    """Simulated processors draw from the caller's own generator, so it moves on."""
    return HOOKS.get().simulator is None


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
    if is_primitive(thing):
        yield thing
    elif kind in (list, tuple, dict) and len(thing) <= _LOOKED_AT:
        parts += thing.values() if kind is dict else thing
    elif kind is functools.partial:
        parts += thing.func, *thing.args, *thing.keywords.values()
    elif kind is FunctionType:
        parts += gc.get_referents(*thing.__closure__ or ())
    for part in parts if depth else ():
        yield from _given(part, depth - 1)
