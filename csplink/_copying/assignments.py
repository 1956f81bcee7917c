"""How a processor's copies of the script's globals follow the originals.

A processor has one copy of each global, which all its functions share. Definitions only add those
that are missing, since earlier messages may be waiting that need the old values. New values travel
in each message whose functions use them, and are assigned when it is received.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import getitem
from types import FunctionType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import attrs

from .variables import Space, assigned_by, globals_used, is_state, own_globals, settings_of

_ABSENT = object()
_Key = tuple[int, str]  # the id of a module's globals, and a name


class Assignment(NamedTuple):
    home: bytes  # the module's token
    name: str
    value: Any
    address: int  # the original's id, for a receiver that has the original
    version: bytes | None  # None is the first
    settings: Sequence[tuple[type, str, object]] = ()  # of a class, which is itself sent only once


@attrs.define
class _Sent:
    value: object
    digest: int | None
    version: bytes | None = None


class SentGlobals:
    """The globals that have gone to other processors, as they last went."""

    def __init__(self, digest: Callable[[object], int | None]) -> None:
        self._digest = digest
        self._spaces: dict[int, Space] = {}  # each is kept, so that its id stays its own
        self._sent: dict[_Key, _Sent] = {}
        #: By the id of a module's globals, those that the functions sent so far assign to.
        self.written: defaultdict[int, set[str]] = defaultdict(set)
        self._uses: WeakKeyDictionary[Any, list[tuple[Space, str]]] = WeakKeyDictionary()

    def note(self, function: FunctionType) -> None:
        space = function.__globals__
        self.written[id(space)] |= assigned_by(function.__code__)
        for name in own_globals(function):
            self.note_global(space, name)

    def note_global(self, space: Space, name: str) -> None:
        """Also for a class, which may go before any function that names it."""
        if (id(space), name) not in self._sent:
            self.version(space, name)

    def assignment(self, home: bytes, space: Space, name: str) -> Assignment:
        value, version = space[name], self.version(space, name, look_inside=False)
        return Assignment(
            home, name, value, id(value), version, settings_of(value) if version else ()
        )

    def version(self, space: Space, name: str, look_inside: bool = True) -> bytes | None:
        """It is None until the global changes. Looking inside is slow, and optional."""
        value, sent = space[name], self._sent.get((id(space), name))
        if sent is not None and sent.value is value and not look_inside:
            return sent.version
        if settings := settings_of(value):
            digest = self._digest(settings)
        else:
            digest = self._digest(value) if is_state(value) else None
        if sent is None:
            self._spaces[id(space)] = space
            sent = self._sent[id(space), name] = _Sent(value, digest)
        elif sent.value is not value or sent.digest != digest:
            sent.value, sent.digest, sent.version = value, digest, os.urandom(8)
        else:
            return sent.version
        if callable(value) or is_state(value) or sent.version is None:
            self._uses.clear()  # it may lead to other functions
        return sent.version

    def changed(self, definition: Any, look_inside: bool) -> Iterable[tuple[Space, str]]:
        """The globals that *definition* uses, and that have had more than one value."""
        if (uses := self._uses.get(definition)) is None:
            uses = globals_used(definition, lambda space: id(space) in self._spaces, methods=True)
            uses = list({(id(space), name): (space, name) for space, name in uses}.values())
            self._uses[definition] = uses
        return uses and [
            (space, name)
            for space, name in uses
            if name in space
            and (id(space), name) in self._sent
            and self.version(space, name, look_inside)
        ]


@attrs.define
class _Attributes:
    """A class's, with as much of a dict's interface as `ReceivedGlobals` uses."""

    kind: type

    def __contains__(self, name: str) -> bool:
        return name in vars(self.kind)

    def __setitem__(self, name: str, value: object) -> None:
        setattr(self.kind, name, value)

    def get(self, name: str, otherwise: object) -> object:
        return vars(self.kind).get(name, otherwise)

    def pop(self, name: str) -> object:
        value = vars(self.kind)[name]
        delattr(self.kind, name)
        return value


@attrs.frozen
class Sealed:
    """A message whose globals are assigned only on receipt, since earlier ones may be in use."""

    value: object
    assignments: list[Callable[[], None]]

    def open(self) -> object:
        for assign in self.assignments:
            assign()
        return self.value

    def __reduce__(self) -> tuple[Any, ...]:
        return getitem, ([self.value], 0)


class ReceivedGlobals:
    """Which version of each global a processor has. One that it has already is left as it is."""

    def __init__(self) -> None:
        self._versions: dict[_Key, bytes] = {}
        self._aside: dict[_Key, Any] = {}  # the values that were taken back
        self.displaced: list[tuple[Any, _Key, Any]] = []
        self.put_off: list[Callable[[], None]] | None = None  # if a message may have to wait

    def assign(self, space: Space, new: Assignment, for_now: bool) -> None:
        """*for_now* means until `take_back`."""
        if new.version is None:
            space.setdefault(new.name, new.value)
            return
        self.set(space, (id(space), new.name), new.value, new.version, for_now)
        for kind, name, value in new.settings:
            self.set(_Attributes(kind), (id(kind), name), value, new.version, for_now)

    def set(self, space: Any, key: _Key, value: object, version: bytes, for_now: bool) -> None:
        if self.put_off is not None and not for_now and key[1] in space:
            self.put_off.append(partial(self.set, space, key, value, version, for_now))
            return
        name, had = key[1], self._versions.get(key) == version
        self._versions[key] = version
        if for_now:
            self.displaced.append((space, key, space.get(name, _ABSENT)))
            space[name] = self._aside.pop(key, value) if had else value
        elif not had:
            space[name] = value

    def take_back(self) -> None:
        """A farm's worker may be given an earlier job after a later one."""
        while self.displaced:
            space, key, first = self.displaced.pop()
            if (name := key[1]) in space:
                self._aside[key] = space.pop(name)
            if first is not _ABSENT:
                space[name] = first


def as_sent(space: Space, assignments: list[Assignment], written: set[str]) -> Space:
    """For a receiver that shares the sender's *space*, to which it must not assign.

    The sender may go on to other values, so the message gets a copy, which has the same objects.
    But assignments to a copy are lost, so if some globals are *written* it is made only at need.
    """
    read = (one for one in assignments if one.name not in written)
    old = {one.name: one.value for one in read if not _holds(space, one)}
    if written and not old:
        return space
    copy = space | old
    if old or any(one.version for one in assignments):  # or its functions can stay themselves
        copy.update({name: _rebound(value, space, copy) for name, value in copy.items()})
    return copy


def _holds(space: Space, sent: Assignment) -> bool:
    value = space.get(sent.name, _ABSENT)
    if is_state(value) or callable(value):
        return id(value) == sent.address
    return type(value) is type(sent.value) and bool(value == sent.value)


def _rebound(thing: Any, space: Space, copy: Space) -> Any:
    """A function of *space*, with *copy* for its globals. Also in a partial."""
    if type(thing) is partial and (function := _rebound(thing.func, space, copy)) is not thing.func:
        return partial(function, *thing.args, **thing.keywords)
    if type(thing) is not FunctionType or thing.__globals__ is not space:
        return thing
    made = FunctionType(thing.__code__, copy, thing.__name__, thing.__defaults__, thing.__closure__)
    made.__kwdefaults__, made.__dict__ = thing.__kwdefaults__, vars(thing)
    return made
