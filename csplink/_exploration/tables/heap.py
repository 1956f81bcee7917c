"""The objects of one run, divided between processes and shared variables.

After a step, several *roots* are read: the process, its messages, its new children, and each
variable that has changed. An object that only one root reaches is part of that root's value. One
that two roots reach becomes a variable, and has a name from then on. So do channels, handles on
shared ends, cancel scopes and tasks.
"""

from __future__ import annotations

import functools
import inspect
import types
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import trio
from trio.lowlevel import Task

from ..._channel import Channel
from ..._core.channel import Side, State
from ..._core.ends import End
from ..._core.identity import short_name
from ..._core.par import Results
from ..._links.claims import Key
from ..fingerprints.clock import Instant
from ..fingerprints.kinds import LOGS, same
from ..fingerprints.library import Library
from ..fingerprints.parts import Global, Parts, parts_of
from ..fingerprints.traversal import NAMED, Traversal, bits
from ..fingerprints.trust import is_own
from ..model import tables as t
from ..model.tables import Refused, Value
from . import iterated
from .links import Switch

JOINING = type(trio.open_nursery(True)).__aexit__.__code__
Root = Callable[["RootTraversal"], object]


@attrs.define(eq=False)
class Registry:
    """The names and values of one search."""

    library: Library
    names: dict[Hashable, int] = attrs.Factory(dict)  # by family, kind and ordinal
    links: set[int] = attrs.Factory(set)  # the channels that are ever placed, or sent on a link
    moved: set[int] = attrs.Factory(set)  # the sides that are ever `AWAY`
    channels: dict[int, t.ChannelSpec] = attrs.Factory(dict)
    values: dict[Hashable, Value] = attrs.Factory(dict)
    unique: set[Value] = attrs.Factory(set)  # they could not be read
    #: Whether some code reads a scope's deadline, which is then part of the scope's value.
    shows_deadlines: bool = False
    # The shared containers that are iterated across an await.
    iterated: set[int] = attrs.Factory(set)
    left_over: int = 0  # the variables that some run has found as an earlier one left them

    def value(
        self,
        traversal: Traversal,
        origin: str | None = None,
        beyond_log: int | None = None,
        lends: tuple[int, ...] = (),
    ) -> Value:
        number = self.library.number(traversal.fingerprint)
        key = number, traversal.refs, traversal.logs, origin, beyond_log, lends
        if traversal.unread:
            self.unique.add(value := Value(*key))
            return value
        return self.values.get(key) or self.values.setdefault(key, Value(*key))

    def free_name(self, family: int, thing: object, used: int) -> int:
        kind: Hashable = type(thing).__qualname__
        if isinstance(thing, State):
            (protocol := Traversal(self.library)).finish(lambda: protocol.value(thing.protocol))
            kind = kind, thing.name, thing.capacity, thing.shared, protocol.fingerprint
        elif isinstance(thing, Task):
            kind = kind, short_name(thing)
        ordinal = 0
        while True:
            if (name := self.names.get(key := (family, kind, ordinal))) is None:
                name = self.names[key] = self.library.new_name(width(thing))
            if not used >> name & 1:
                return name
            ordinal += 1


def width(thing: object) -> int:
    return 4 if isinstance(thing, State) else 2 if type(thing) is trio.CancelScope else 1


class RootTraversal(Traversal):
    """A traversal that reads only the names of objects that the rules model, such as channels."""

    def __init__(self, heap: Heap, variable: str = "") -> None:
        super().__init__(heap.library, variable)
        self._heap = heap
        self.operation: types.FrameType | None = None  # at which to stop
        self.waits = t.PARKED  # if it is neither ready nor at an operation
        self._opened: set[int] = set()  # ids of those whose attributes have been read
        self.copies = 0  # as in `Local`
        self.has_times = False  # whether its fingerprint depends on the clock

    def name_of(self, thing: object) -> int | None:
        key = id(thing)
        return self._heap.names.get(key) or self.library.names.get(key) or super().name_of(thing)

    def refer(self, name: int) -> object:
        if (thing := self._heap.things.get(name)) is None:
            return super().refer(name)
        self.refs |= (0b1111 if isinstance(thing, State) else 1) << name
        return NAMED, name

    def must_name(self, thing: object) -> object:
        if (name := self.name_of(thing)) is not None:
            return self.refer(name)
        if id(thing) not in self._heap.nameless:
            self._heap.nameless[id(thing)] = thing, self._variable
            if isinstance(thing, State):  # so that the names in its buffer are seen to be in use
                self.values(message for _, message in thing.buffer)
        return None

    def stand_in(self, thing: object) -> object | None:
        kind: Any = type(thing)
        if kind is trio.Cancelled:  # `Calls` sees to it that nobody asks for its reason
            return kind
        if kind in iterated.ITERATORS:
            names = map(self.name_of, iterated.containers_of(thing))
            self._heap.iterated.update(filter(None, names))
        if kind is Key:  # its bytes are random, and the rules know whose claim is whose
            return kind
        if (base := _known_base(kind)) is not None and thing is not self._top:
            return kind, self._known(thing, base), base in _OPEN and self._attributes(thing)
        if (found := super().stand_in(thing)) is not None:
            return found
        if self._heap.owners.setdefault(id(thing), self) is self:
            return None
        return kind, self.must_name(thing)

    def _attributes(self, thing: object) -> object:
        """What the user has put on a channel, an end or a nursery, which must then stay so."""
        if id(thing) in self._opened:
            return None
        self._opened.add(id(thing))
        attributes = _settable(thing)
        self._heap.fixed.setdefault(id(thing), (thing, attributes))
        return is_own(type(thing)) and self.value(type(thing)), self.values(attributes)

    def _known(self, thing: Any, base: type) -> object:
        if base is End:
            side = thing._side
            return type(side), self._known(side, Side), side.state.shared and self.must_name(thing)
        if base is Side:
            return thing.writes, self._without(thing.state, t.HAS_MESSAGES * thing.writes)
        if base is Switch:
            return self._without(thing.scope, 1)
        if base is Channel:
            return None  # its ends are among its attributes
        if base is trio.Nursery:
            return self.must_name(thing.cancel_scope)
        return None if base is Results else self.must_name(thing)

    def _without(self, thing: object, hidden: int) -> object:
        """Its name. Of the numbers that it owns, those in the mask cannot be read from here."""
        refs, found = self.refs, self.must_name(thing)
        self.refs = refs | self.refs & ~(hidden << (self.name_of(thing) or 0))
        return found

    def parts(self, thing: object) -> Parts:
        if type(thing) is not trio.CancelScope:
            return parts_of(type(thing))
        return _timed_scope if self._heap.registry.shows_deadlines else _scope

    def instant(self, time: Instant) -> object:
        if not self._heap.registry.shows_deadlines:
            return super().instant(time)
        self.has_times = True
        return Instant, float(time)

    def task(self, task: Task) -> object:
        name = self._heap.names.get(id(task))
        return Task, name and self.refer(name)

    def frame(self, owner: Any, frame: types.FrameType) -> object:
        # Skip its frame, which differs with whether any children are left.
        if frame.f_code is JOINING:
            self.waits = t.JOIN
        elif frame is not self.operation:
            if frame.f_code is trio.sleep_forever.__code__ and owner.cr_await is not None:
                self.waits = t.ASLEEP
            return super().frame(owner, frame)
        return self.library.code(frame.f_code)


_KNOWN_TO_THE_RULES = (End, Side, State, Channel, trio.Nursery, trio.CancelScope, Results, Switch)
_OPEN = (Channel, End, trio.Nursery)  # the user can give them attributes


@functools.lru_cache(1024)
def _known_base(kind: Any) -> type | None:
    return next((base for base in _KNOWN_TO_THE_RULES if issubclass(kind, base)), None)


@functools.lru_cache(256)
def _built_in_attributes(kind: type) -> set[str]:
    inits = [vars(one).get("__init__") for one in kind.__mro__ if not is_own(one)]
    names = {name for init in inits if inspect.isfunction(init) for name in init.__code__.co_names}
    return {name for name in names if name.startswith("_")} | {"__orig_class__", "cancel_scope"}


def _settable(thing: Any) -> list[Any]:
    kind: Any = type(thing)
    own, attributes = _built_in_attributes(kind), vars(thing)
    added = () if own.issuperset(attributes) else attributes.items()
    found = [part for item in added if item[0] not in own for part in item]
    return [*found, thing.name] if _known_base(kind) is Channel else found


def _scope(scope: trio.CancelScope) -> list[Any]:
    """The rules know whether it is cancelled, and its deadline once it has been entered."""
    if scope.is_relative is None:
        return [scope.cancelled_caught, scope.shield]
    time = scope.relative_deadline if scope.is_relative else scope.deadline
    return [scope.is_relative, time, scope.shield]


def _timed_scope(scope: trio.CancelScope) -> list[Any]:
    return _scope(scope) + ([scope.deadline] if scope.is_relative is None else [])


class Heap:
    def __init__(self, registry: Registry) -> None:
        self.registry, self.library = registry, registry.library
        self.names: dict[int, int] = {}  # by id
        self.things: dict[int, Any] = {}
        self.is_current = False  # no variable has changed since it was last read
        self._last: dict[int, Traversal] = {}  # of each variable
        self._inside: dict[int, int] = {}  # the variable of which an object was last a part
        #: By id, each channel, end and nursery, with the attributes that it had when first read.
        self.fixed: dict[int, tuple[object, list[Any]]] = {}
        self.iterated: set[int] = set()  # as in `Registry`, but those that this run has found
        self.switches: set[trio.CancelScope] = set()  # as in `Local`
        # Of one pass over the roots:
        self.owners: dict[int, Traversal] = {}
        self.nameless: dict[int, tuple[object, str]] = {}

    def give(self, thing: object, name: int) -> None:
        if name in self.things:
            del self.names[id(self.things[name])]
        self.names[id(thing)], self.things[name] = name, thing
        self._last.pop(name, None)
        if isinstance(thing, State) and name not in self.registry.channels:
            late = name in self.registry.links
            self.registry.channels[name] = t.ChannelSpec(name, thing.capacity, thing.shared, late)

    def last(self, name: int) -> Traversal | None:
        return self._last.get(name) or self.library.first.get(name)

    def changed(self, among: int, reach: int) -> set[int]:
        """The variables *among* these that have changed. An unreadable one in *reach* counts."""
        found = set()
        for name in bits(among):
            for held in last.held.values() if (last := self.last(name)) else ():
                if held.has_changed() and (held.parts is not None or reach >> name & 1):
                    found.add(name)
        return found

    def tripwires(self, live: int) -> iterated.Tripwires:
        names = [name for name in self.registry.iterated if live >> name & 1]
        return iterated.Tripwires((self._thing(one), self.library.labels[one]) for one in names)

    def require_fixed(self) -> None:
        for thing, attributes in self.fixed.values():
            if not same(attributes, _settable(thing)):
                raise Refused(f"a process sets an attribute of a {type(thing).__name__}")

    def unlike(self, variables: Mapping[int, Value], among: int) -> set[int]:
        """The variables whose real value differs from the model's, as an earlier run can cause."""
        return {
            name
            for name in bits(among)
            if (last := self.last(name))
            and not last.unread
            and self._differs(name, last, variables)
        }

    def _differs(self, name: int, traversal: Traversal, variables: Mapping[int, Value]) -> bool:
        number = self.library.number
        if name in variables:
            return variables[name].number != number(traversal.fingerprint)
        first = self.library.first.get(name)
        return first is None or first.fingerprint != traversal.fingerprint

    def catch_up(self, live: int) -> None:
        """Read what other steps, or other runs, have changed."""
        for name in () if self.is_current else self.changed(live, 0):
            self.owners, self.nameless = {}, {}
            self._keep(name, self._read_variable(name))
        self.is_current = True

    def _read_variable(self, name: int) -> RootTraversal:
        traversal = RootTraversal(self, self.library.labels[name])
        traversal.finish(lambda: traversal.node(self._thing(name)))
        return traversal

    def _keep(self, name: int, traversal: Traversal) -> None:
        if traversal.cleans_up and name in self.things:
            raise Refused(f"{self.library.labels[name]} is shared, and has clean-up to run")
        self._last[name] = traversal
        self._inside.update(dict.fromkeys(traversal.held, name))

    def read(
        self,
        roots: Callable[[], Iterable[Root]],
        changed: set[int],
        live: int,
        name: Callable[[object, int], int],
    ) -> tuple[Sequence[RootTraversal], dict[int, RootTraversal]]:
        """Return the traversals of the roots, and of the variables that are new or have changed.

        *name* names an object, given the names that the roots use. *changed* grows by those of the
        *live* variables that have had a part taken out.
        """
        born: list[int] = []
        while True:
            self.owners, self.nameless = {}, {}
            traversals = []
            for root in roots():
                traversals.append(traversal := RootTraversal(self))
                traversal.finish(lambda: root(traversal))  # noqa: B023
            variables = {one: self._read_variable(one) for one in (*sorted(changed), *born)}
            met, used = [*self.owners], 0
            for traversal in (*traversals, *variables.values()):
                used |= traversal.refs | traversal.logs
                for log, variable in traversal.added_to:
                    met.append(id(log))
                    if self.owners.get(
                        id(log), traversal
                    ) is not traversal and not traversal.name_of(log):
                        self.nameless.setdefault(id(log), (log, variable))
            outer = {self._part_of(key, live) for key in met if key not in self.names}
            if more := {one for one in outer if one is not None} - variables.keys():
                changed |= more
            elif not self.nameless:
                break
            for thing, variable in () if more else self.nameless.values():
                self.give(thing, new := name(thing, used))
                label = str(thing) if isinstance(thing, State) else variable
                self.library.labels.setdefault(new, label)
                if not isinstance(thing, State | End):
                    born.append(new)
        for one, traversal in variables.items():
            self._keep(one, traversal)
        return traversals, variables

    def writes(
        self, read: Mapping[int, Traversal], variables: Mapping[int, Value], born: Container[int]
    ) -> Iterator[tuple[int, Value]]:
        """Those of the variables just *read* that differ from the model's."""
        for name, traversal in read.items():
            if name in born or traversal.unread or self._differs(name, traversal, variables):
                yield name, self.registry.value(traversal, None, self._beyond_log(name, traversal))

    def _beyond_log(self, name: int, traversal: Traversal) -> int | None:
        thing = self._thing(name)
        if type(thing) not in (Global, types.CellType):
            return None
        logs = [one for one in parts_of(type(thing))(thing) if type(one) in LOGS]
        return 0 if logs and traversal.name_of(logs[0]) else traversal.refs

    def _thing(self, name: int) -> object:
        return self.things[name] if name in self.things else self.library.things[name]

    def _part_of(self, key: int, live: int) -> int | None:
        name = self._inside.get(key)
        last = None if name is None or not live >> name & 1 else self._last.get(name)
        return name if last and key in last.held and key not in self.library.names else None
