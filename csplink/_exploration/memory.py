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
from operator import attrgetter, itemgetter
from typing import Any

from .._core.channel import State
from .._links.claims import SCOPES
from .._simulation.links import LANES
from . import machinery
from .lessons import Lessons
from .process import Process
from .reader import MESSAGE, Library, Reading
from .watch import Held, Watch


class Memory:
    def __init__(self, library: Library, lessons: Lessons) -> None:
        self._library, self._lessons = library, lessons
        self._watch = Watch()  # over what is shared, but not through a global
        self._labels: dict[object, object] = {}  # of each of those
        self._changing: set[int] = set()  # those of a kind that is known to change
        self._statics_seen = 0
        self._lasting = 50  # about how many of the watched are no garbage
        self.with_scopes: dict[Process, None] = {}
        self._channels: dict[int, tuple[State, Reading]] = {}  # unchanged since they were read
        #: Of each channel, by its hash: the line and the process that made it, and its turn.
        self.origins: dict[int, tuple[Hashable, ...]] = {}
        library.begin_run()

    def reading(self, process: Process) -> Reading:
        if process.reading is None:
            reading = Reading(self._library)
            reading.counters = self._in_flight()
            process.reading = reading.finish(lambda: self._read(process, reading))
            if reading.scopes or process.task.child_nurseries or process.scopes:
                process.note_scopes(reading.scopes)
                self.with_scopes[process] = None
            if len(self._library.labels) != self._statics_seen:
                self._statics_seen = len(self._library.labels)
                for held in self._library.watch.held.values():
                    self._classify(held)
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

    def _classify(self, held: Held) -> None:
        if held.parts is None:
            self._lessons.learn(self._lessons.changing, held.kind)
        if self._lessons.changing and held.kind in self._lessons.changing:
            self._changing.add(id(held.thing))

    def _share(self, things: Iterable[Held]) -> None:
        for held in things:
            if held.is_read and not self.is_watched(id(held.thing)):
                self._watch.add(held)
                self._labels[id(held.thing)] = held.kind
                self._classify(held)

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
        return reading.finish(lambda: reading.variable(MESSAGE, value))

    def is_watched(self, key: int) -> bool:
        return key in self._labels or key in self._library.labels

    def share_all(self, reading: Reading) -> None:
        self._share(reading.held.values())

    def changed(self, blame: bool) -> bool:
        """Whether a shared object has changed since the last look. *blame* says by a step."""
        found = [self._watch.held[key] for key in self._watch.changed()]
        found += [self._library.watch.held[key] for key in self._library.changed()]
        for held in found:
            if blame:
                self._lessons.learn(self._lessons.changing, held.kind)
            assert held.parts is not None
            self.share_all(self.message(tuple(held.parts(held.thing))))
        return bool(found)

    def holds_what_changes(self, process: Process) -> bool:
        reading = self.reading(process)
        return not all(
            one.held.keys().isdisjoint(self._changing) for one in (reading, *reading.statics)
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
        labels = tuple(map(self._labels.get, places, map(self._library.labels.get, places)))
        ranks = [rank for reading in readings for rank in reading.ranks]
        time = self._library.now if any(map(attrgetter("reads_clock"), readings)) else None
        if len(self._labels) > self._lasting:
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
        for key in self._watch.held.keys() - live:
            self._watch.drop(key)
            del self._labels[key]
            self._changing.discard(key)
        self._lasting = 2 * len(self._labels) + 50


def _is_something(thing: object) -> bool:
    return thing is not None


@functools.lru_cache(256)
def _is_read(variable: ContextVar[Any]) -> bool:
    return variable is SCOPES or not variable.name.startswith(("csplink ", "current_async_library"))
