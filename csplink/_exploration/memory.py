"""The objects of one run: what each process holds, which of them are shared, and the whole state.

A process comes by an object only as it is spawned, from a message, through an object that is shared
already, or through a global. So those are the moments to look for sharing, and then only shared
objects need watching for a change.
"""

import functools
import itertools
from collections.abc import Hashable, Iterable
from contextvars import ContextVar
from itertools import chain
from operator import attrgetter, is_, itemgetter
from typing import Any, NamedTuple

from .._core.channel import State
from .._links.claims import SCOPES
from .._placement.backends.simulated import LANES
from . import machinery
from .kinds import Parts, same
from .lessons import Lessons
from .process import Process
from .reader import Held, Library, Reading


class _Watched(NamedTuple):
    thing: object
    parts: Parts
    last: list[Any]


class Memory:
    def __init__(self, library: Library, lessons: Lessons) -> None:
        self._library, self._lessons = library, lessons
        self._shared: dict[int, Held] = {}
        self._labels: dict[Hashable, Hashable] = {}  # of each shared object, by its identity
        self._watched: dict[int, _Watched] = {}
        self.with_scopes: dict[Process, None] = {}
        self._statics: set[Reading] = set()
        self._channels: dict[int, tuple[State, Reading]] = {}  # unchanged since they were read
        #: Of each channel, by its hash: the line and the process that made it, and its turn.
        self.origins: dict[int, tuple[Hashable, ...]] = {}
        self._drop_changed_statics()  # by an earlier run

    def _drop_changed_statics(self) -> None:
        statics = self._library.statics
        for key in [key for key, (_, static) in statics.items() if not static.is_current()]:
            self._statics.discard(statics.pop(key)[1])

    def reading(self, process: Process) -> Reading:
        if process.reading is None:
            reading = Reading(self._library)
            reading.counters = self._in_flight()
            process.reading = reading.finish(lambda: self._read(process, reading))
            if reading.scopes or process.task.child_nurseries or process.scopes:
                process.note_scopes(reading.scopes)
                self.with_scopes[process] = None
            for static in reading.statics:
                if static not in self._statics:
                    self._statics.add(static)
                    self._share(static.held.values(), static.name)
        return process.reading

    def _read(self, process: Process, reading: Reading) -> Hashable:
        task, gate = process.task, process.gate
        rest: list[object] = [*process.errors]
        if gate._kept is not None:  # what trio has woken it with
            rest += getattr(gate._kept, "value", None), getattr(gate._kept, "error", None)
        if variables := list(filter(_is_read, task.context)):
            rest += sorted(((one.name, task.context[one]) for one in variables), key=itemgetter(0))
        moved = task.parent_nursery is not process.nursery
        where = process.name, process.is_ready, process.door is not None, moved
        return (
            where,
            reading.frames(gate._coroutine),
            reading.values(filter(_is_something, rest)) if rest else (),
        )

    def _in_flight(self) -> bool:
        return bool(lanes := LANES.get()) and any(lane.flying for lane in lanes)

    def forget_channel(self, state: State) -> None:
        if state.capacity or state.reading.broker is not None:
            self._channels.pop(id(state), None)

    def forget_all(self, processes: Iterable[Process]) -> None:
        self._channels.clear()
        for process in processes:
            process.reading = None

    # Sharing

    def _share(self, things: Iterable[Held], static: object = None) -> None:
        for number, held in enumerate(things):
            key = id(held.thing)
            if held.is_read and key not in self._shared:
                self._shared[key] = held
                self._labels[key] = _kind(held), static, None if static is None else number
                if held.parts is None:
                    self._lessons.learn(self._lessons.changing, _kind(held))
                else:
                    self._watched[key] = _Watched(held.thing, held.parts, held.parts(held.thing))

    def share_among(self, holders: Iterable[Reading], onlookers: Iterable[Reading] = ()) -> None:
        """What two of the *holders* have is shared. *onlookers* may read it after them."""
        first: dict[int, Held] = {}
        twice: list[int] = []
        for holder in holders:
            for key, held in holder.held.items():
                if key in first:
                    twice.append(key)
                if key not in first or (held.is_read and not first[key].is_read):
                    first[key] = held
        for onlooker in onlookers if twice else ():
            seen = (onlooker.held[key] for key in twice if key in onlooker.held)
            first |= {id(held.thing): held for held in seen if held.is_read}
        self._share(first[key] for key in twice)

    def message(self, value: object) -> Reading:
        reading = Reading(self._library)
        return reading.finish(lambda: reading.variable("a message", value))

    def is_watched(self, key: int) -> bool:
        return key in self._watched

    def share_all(self, reading: Reading) -> None:
        self._share(reading.held.values())

    def changed(self, blame: bool) -> bool:
        """Whether a shared object has changed since the last look. *blame* says by a step."""
        found = []
        for key, (thing, parts, last) in self._watched.items():
            now = parts(thing)  # the first test is `same`'s own, without the cost of a call
            if not ((len(now) == len(last) and all(map(is_, last, now))) or same(last, now)):
                found.append(key)
        for key in found:
            thing, parts, last = self._watched[key]
            last[:] = parts(thing)
            if blame:
                self._lessons.learn(self._lessons.changing, _kind(self._shared[key]))
            self.share_all(self.message(tuple(last)))
        if found:
            self._drop_changed_statics()
        return bool(found)

    def holds_what_changes(self, process: Process) -> bool:
        reading, changing = self.reading(process), self._lessons.changing
        return any(
            key in self._shared and _kind(self._shared[key]) in changing
            for one in (reading, *reading.statics)
            for key in one.held
        )

    # The whole

    def state(self, processes: Iterable[Process]) -> Hashable:
        readings = [process.reading or self.reading(process) for process in processes]
        met: dict[int, object] = {}
        level, known = readings, self._channels
        while level:
            before = len(met)
            for reading in level:
                met |= reading.machinery
            new = itertools.islice(met.items(), before, None)
            level = [known[key][1] if key in known else self._part(thing) for key, thing in new]
            readings += level
            level = [reading for reading in level if reading.machinery]
        identities = chain.from_iterable([reading.identities for reading in readings])
        places: dict[Hashable, int] = {}
        sharing = tuple(map(places.setdefault, identities, itertools.count()))
        labels = tuple(map(self._labels.get, places))
        ranks = [rank for reading in readings for rank in reading.ranks]
        time = self._library.now if any(map(attrgetter("reads_clock"), readings)) else None
        if len(self._watched) > 2 * len(places) + 50:
            self._drop_garbage(places)
        rest = sharing, labels, tuple(map(sorted(ranks).index, ranks))
        return self._library.number(rest), time, *[reading.number for reading in readings]

    def _part(self, thing: object) -> Reading:
        reading = Reading(self._library)
        reading.counters = self._in_flight()
        if not isinstance(thing, State):
            return reading.finish(lambda: reading.in_library(machinery.fields, thing))
        reading.finish(lambda: (self.origins.get(thing.hash), machinery.channel(thing, reading)))
        if not thing.shared and thing.reading.broker is None:
            self._channels[id(thing)] = thing, reading
        return reading

    def _drop_garbage(self, live: dict[Hashable, int]) -> None:
        kept = {key for static in self._statics for key in static.held}
        for key in [key for key in self._shared if key not in live and key not in kept]:
            del self._shared[key], self._labels[key]
            self._watched.pop(key, None)


def _kind(held: Held) -> Hashable:
    """What is learnt of one object is taken to hold for all of its kind."""
    return type(held.thing).__qualname__, held.variable


def _is_something(thing: object) -> bool:
    return thing is not None


@functools.lru_cache(256)
def _is_read(variable: ContextVar[Any]) -> bool:
    return variable is SCOPES or not variable.name.startswith(("csplink ", "current_async_library"))
