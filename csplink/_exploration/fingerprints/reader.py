"""Fingerprints: values that are equal only if nothing that a process can use differs.

Each object is of one of three kinds. It is known to be immutable, and is read by value. Or it is
read whole, with `kinds.parts_of`, and its identity counts. Or it cannot be read: then it is named
in the verdict, and the fingerprint is equal to no other.

What exists before a run begins, which is mostly code, is read once into a `Library`. A fingerprint
has only the name of such an object, and whoever uses it must see whether the object has changed.
"""

from __future__ import annotations

import functools
import gc
import logging
import math
import random
import re
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import attrs
import trio
from trio.lowlevel import Task

from ..._core.marks import INCIDENTAL
from . import kinds, raw
from .bytecode import Ahead, Code, analyse
from .clock import Instant
from .kinds import Global, Parts, is_library, is_own, is_pure, parts_of
from .mentions import LOGGING, Mention, Unreadable, mentions

_ATOMS = frozenset([int, str, bytes, type(None)])
_GLOBAL_RANDOM = random.random.__self__  # type: ignore[attr-defined]
#: Marks a user's variable in a fingerprint, as ``(VARIABLE, its description, its value)``.
VARIABLE, AGAIN, NAMED = object(), object(), object()
#: The most objects in one traversal, or in the library. Analysing a function counts for more.
_BUDGET, _FUNCTION = 50_000, 50


class Held(NamedTuple):
    """A mutable object that a fingerprint covers, as it was then."""

    thing: object
    parts: Parts | None  # None if it cannot be read
    last: list[Any]
    variable: str  # through which it was reached

    def has_changed(self) -> bool:
        try:
            return self.parts is None or not kinds.same(self.last, self.parts(self.thing))
        except Exception:
            return True


class Restart(Exception):
    """Something has come to light that the search did not allow for."""


class _TooLarge(Exception):
    pass


class Library:
    """The objects that outlast a run, and whatever else the traversals of one search share."""

    def __init__(self) -> None:
        self.names: dict[int, int] = {}  # by id
        self.first: dict[int, Traversal] = {}  # of each that some code can read
        self.things: dict[int, object] = {}
        self.labels: dict[int, str] = {}
        self.opaque = 0  # those that cannot be read
        self.missing: set[str] = set()  # modules that some code imports, and are not loaded
        self.unread: dict[str, None] = {}  # what could not be read, or controlled
        self.doubts: dict[str, None] = {}  # sentences, each of which rules out a pass
        self.assumptions: dict[str, None] = {}  # sentences, on which a pass relies
        self.buffers: dict[str, int] = {}  # how many messages each held when it was last read
        self.logs = False  # whether any code can log
        self.blind = False  # frames cannot be read on this interpreter
        self.fingerprints: dict[object, int] = {}
        self._next, self._spent = 1, 0
        self._closures: dict[int, tuple[int, int]] = {}
        self._codes: dict[int, tuple[types.CodeType, Code]] = {}
        self._mentions: dict[tuple[Code, Ahead, int], tuple[object, list[Mention]]] = {}
        self._globals: dict[tuple[int, str], Global] = {}

    @property
    def is_outdated(self) -> bool:
        """Whether a module has been loaded whose globals should have been read."""
        return any(name in sys.modules for name in self.missing)

    def new_name(self, width: int = 1) -> int:
        name = -(-self._next // width) * width
        self._next = name + width
        return name

    def code(self, code: types.CodeType) -> Code:
        if (known := self._codes.get(id(code))) is None:  # hashing a code object is slow
            known = self._codes[id(code)] = code, analyse(code)
            self._spent += _FUNCTION
        return known[1]

    def variable(self, space: dict[str, Any], name: str) -> Global:
        return self._globals.setdefault((id(space), name), Global(space, name))

    def mentions(self, code: Code, ahead: Ahead, space: dict[str, Any]) -> list[Mention]:
        if (found := self._mentions.get((code, ahead, id(space)))) is None:
            found = space, list(mentions(code, ahead, space, self.variable, self.missing))
            self._mentions[code, ahead, id(space)] = found
        return found[1]

    def name(self, thing: object, label: str) -> int:
        if (name := self.names.get(id(thing))) is None:
            name = self.names[id(thing)] = self.new_name()
            self.things[name], self.labels[name] = thing, label
        return name

    def begin(self, main: object, args: Iterable[object]) -> Traversal:
        """Read all that exists before a run does."""
        first, whole = _First(self, "main's arguments"), Traversal(self)
        first.finish(lambda: first.values([main, *args]))
        whole.finish(lambda: (first.fingerprint, *map(whole.refer, bits(first.refs))))
        whole.logs, whole.unread = whole.logs | first.logs, whole.unread | first.unread
        return whole

    def closure(self, name: int) -> tuple[int, int]:
        """All that could at first be read through it, and all that could only be added to."""
        if (found := self._closures.get(name)) is None:
            refs, logs, todo = 1 << name, 0, [name]
            for one in todo:
                if (traversal := self.first.get(one)) is None:
                    traversal = self.first[one] = _First(self, self.labels[one])
                    traversal.finish(functools.partial(traversal.node, self.things[one]))
                    self._spent += 1
                    self.opaque |= bool(traversal.unread) << one
                todo += bits(traversal.refs & ~refs)
                refs, logs = refs | traversal.refs, logs | traversal.logs
            found = self._closures[name] = refs, logs
        return found

    def number(self, fingerprint: object) -> int:
        return self.fingerprints.setdefault(fingerprint, len(self.fingerprints))


def bits(mask: int) -> Iterator[int]:
    return (match.start() for match in re.finditer("1", bin(mask)[:1:-1]))


class Traversal:
    """One traversal, from one root."""

    def __init__(self, library: Library, variable: str = "") -> None:
        self.library = library
        self.fingerprint: object = None
        self.held: dict[int, Held] = {}
        self.refs = self.logs = 0  # of what has a name
        self.unread: dict[str, None] = {}
        self.added_to: list[tuple[object, str]] = []  # logs, which are not read here
        self.cleans_up = False
        self._seen: dict[int, int] = {}
        self._top: object = AGAIN  # is read whole, though it has a name
        self._variable, self._in_library, self._left = variable, False, _BUDGET

    def finish(self, read: Callable[[], object]) -> None:
        try:
            found = read()
            self.fingerprint = found, *[self._log(*entry) for entry in self.added_to]
        except (RecursionError, _TooLarge):
            self.fingerprint = self.unreadable(f"all of {self._variable or 'a large value'}")
        self._report()

    def _report(self) -> None:
        for name in bits(self.refs & self.library.opaque):
            self.unread |= self.library.first[name].unread
        self.library.unread |= self.unread

    def value(self, thing: Any) -> object:
        kind: Any = type(thing)
        return thing if kind in _ATOMS else self.reader_of(kind)(self, thing)

    def values(self, things: Iterable[Any]) -> tuple[object, ...]:
        reader_of: Any = self.reader_of
        return tuple([x if type(x) in _ATOMS else reader_of(type(x))(self, x) for x in things])

    def variable(self, name: str, thing: Any, is_read: bool = True) -> object:
        outer = self._variable
        self._variable = outer if self._in_library else name
        inner = gc.get_referents(thing) if type(thing) is types.CellType else []
        inner = parts_of(Global)(thing) if type(thing) is Global else inner
        if is_read or type((inner or [thing])[0]) not in kinds.LOGS:
            found = self.value(thing)
        else:
            self.added_to += [(one, name) for one in (thing, *inner)]
            found = None
        self._variable = outer
        return found if self._in_library else (VARIABLE, name, found)

    def unreadable(self, name: str) -> object:
        self.unread[name] = None
        return name

    # Identity

    def node(self, thing: object) -> object:
        self._top = thing
        return VARIABLE, self._variable, self.value(thing)

    def name_of(self, thing: object) -> int | None:
        name = self.library.names.get(id(thing))
        if name is None and _outlasts_a_run(thing):
            name = self.library.name(thing, self._variable)
        return name

    def refer(self, name: int) -> object:
        refs, logs = self.library.closure(name)
        self.refs, self.logs = self.refs | refs, self.logs | logs
        return NAMED, name

    def _log(self, thing: object, _variable: str) -> object:
        """What is only added to has no effect here, but may have where it is read."""
        if (name := self.name_of(thing)) is None:
            return self._seen.get(id(thing))
        self.logs |= 1 << name
        return NAMED, name

    def stand_in(self, thing: object) -> object | None:
        """What to put for a mutable object, unless it is to be read here and now."""
        if thing is self._top:
            self._top = AGAIN
        elif (name := self.name_of(thing)) is not None:
            return self.refer(name)
        elif id(thing) in self._seen:
            return AGAIN, self._seen[id(thing)]
        self._seen[id(thing)] = len(self._seen)
        return None

    def parts(self, thing: object) -> Parts:
        return parts_of(type(thing))

    def _hold(self, thing: Any) -> list[Any] | None:
        self._left -= 1
        if self._left < 0:
            raise _TooLarge
        try:
            held = Held(thing, parts := self.parts(thing), parts(thing), self._variable)
        except Exception:
            held = Held(thing, None, [], self._variable)
            self.unreadable(f"a {type(thing).__module__}.{type(thing).__qualname__}")
        self.held[id(thing)] = held
        return held.last

    # Data

    def _object(self, thing: Any) -> object:
        if thing is sys.stdout or thing is sys.stderr:
            return None
        if (found := self.stand_in(thing)) is not None:
            return found
        kind, parts = type(thing), self._hold(thing) or []
        if thing is _GLOBAL_RANDOM:
            self.library.unread["random"] = None
        if kind is set and parts and type(parts[0]) is Task:  # they hash by address
            parts = sorted(parts, key=lambda task: str(self.value(task)))
        if not is_own(kind):
            return kind, *self.values(parts)
        self.cleans_up |= kinds.cleans_up(thing)
        outer, self._in_library = self._in_library, False
        found = self.value(kind), *self.values(parts)
        self._in_library = outer
        return found

    def _immutable(self, thing: Any) -> object:
        kind = type(thing)
        self._left -= 1
        if self._left < 0:
            raise _TooLarge
        parts = thing if kind is tuple else parts_of(kind)(thing)
        return self.value(kind) if is_own(kind) else kind, *self.values(parts)

    def task(self, task: Task) -> object:
        return Task

    def instant(self, time: Instant) -> object:
        return Instant, time.delay if math.isinf(time) else round(time.delay, 9)

    # Code

    def frame(self, owner: Any, frame: types.FrameType) -> object:
        code, offset, space = self.library.code(frame.f_code), frame.f_lasti, frame.f_globals
        module = space.get("__name__")
        outer, self._in_library = self._in_library, is_library(module)
        bound, found = raw.bound_variables(owner, frame), [code, offset]
        # A task that waits in trio has left it a function that can see the variables.
        live = code.everything if str(module).startswith("trio.") else code.live(offset)
        if (listed := kinds.slots_of(owner, frame.f_code)) is None or self.library.blind:
            self.unreadable(f"the frame of {frame.f_code.co_qualname}")
        *listed, positions = listed or [()]
        slots = iter(listed)
        if not code.understood:  # all its slots are read with the stack
            found += tuple(bound), self.value(raw.locals_of(owner) or None)
        for name, is_cell in code.slots if code.understood else ():
            if is_cell or name in bound:
                thing = next(slots, AGAIN)
                if type(thing) is not types.CellType if is_cell else thing is not bound[name]:
                    self.unreadable(f"the frame of {frame.f_code.co_qualname}")
                elif name in live:
                    found.append(self.variable(code.label(name), thing, live[name]))
                elif (
                    not self._in_library and gc.is_tracked(thing) and kinds.leads_to_clean_up(thing)
                ):
                    found.append(self.variable(code.label(name), thing))
        stack = list(slots)
        while stack and stack[-1] is None:  # a frame that has ever caught an error has one more
            stack.pop()
        found += positions, *self.values(stack)
        if not self._in_library:
            found.append(self._globals(code, code.ahead(offset), space))
        self._in_library = outer
        return tuple(found)

    def _suspended(self, thing: Any) -> object:
        if (found := self.stand_in(thing)) is not None:
            return found
        self._hold(thing)
        self.cleans_up |= kinds.cleans_up(thing)
        frame = kinds.frame_of(thing)
        return frame and self.frame(thing, frame)

    def _globals(self, code: Code, ahead: Ahead, space: dict[str, Any]) -> object:
        outer, self._in_library = self._in_library, False
        found = [
            self.variable(f"the variable {one.name!r}", one, is_read)
            if type(one) is Global
            else self.value(one)
            for one, is_read in self.library.mentions(code, ahead, space)
        ]
        self._in_library = outer
        return tuple(found)

    def _function(self, function: Any) -> object:
        module = function.__globals__.get("__name__")
        theirs = is_library(module)
        if theirs and not function.__closure__:
            return self._trusted(function, module)
        if (found := self.stand_in(function)) is not None:
            return found
        code, own = self.library.code(function.__code__), self.values(self._hold(function) or ())
        outer, self._in_library = self._in_library, theirs
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        closure = tuple(
            self.variable(f"the variable {name!r}", cell, code.variables.get(name, False))
            for name, cell in cells
        )
        self._in_library = outer
        rest = (
            self._trusted(function, module)
            if theirs
            else self._globals(code, code.whole, function.__globals__)
        )
        return code, own, closure, rest

    def _trusted(self, function: Any, module: str | None) -> object:
        """A library's function or class, whose code is not read."""
        if module == "logging":
            return function.__qualname__, self.value(logging.root)
        if is_pure(function, module) or self._in_library:
            return module, function.__qualname__
        return self.unreadable(f"{module}.{function.__qualname__}")

    def _builtin(self, function: Any) -> object:
        if function.__self__ is None or isinstance(function.__self__, types.ModuleType):
            return self._trusted(function, function.__module__ or "builtins")
        return function.__name__, self.value(function.__self__)

    def _class(self, kind: type) -> object:
        if is_own(kind):
            return self._object(kind)
        return (
            kind
            if issubclass(kind, BaseException)
            else (kind, self._trusted(kind, kind.__module__))
        )

    def _module(self, module: types.ModuleType) -> object:
        """Nothing says which of its names will be used."""
        name, space = module.__name__, vars(module)
        if is_library(name):
            return name if is_pure(module, name) and module is not random else self.unreadable(name)
        used = [one for one in space if not one.startswith("__")]
        return name, self.values(self.library.variable(space, one) for one in used)

    def _logger(self, logger: logging.Logger) -> object:
        self.library.logs = True
        return logger.name, self.value(LOGGING)

    @staticmethod
    @functools.lru_cache(1024)
    def reader_of(kind: Any) -> Callable[[Any, Any], object]:
        if kind in _READERS:
            return _READERS[kind]
        if issubclass(kind, type):
            return Traversal._class
        if issubclass(kind, logging.Logger):
            return Traversal._logger
        if any(INCIDENTAL.get(one, ()) is None for one in kind.__mro__):
            return _constant
        if kind.__module__ == "typing":
            return _by_text
        return Traversal._immutable if kinds.is_value(kind) else Traversal._object


class _First(Traversal):
    """Of one object in the library. Whatever is mutable in it is another."""

    def name_of(self, thing: object) -> int | None:
        return self.library.name(thing, self._variable)

    def refer(self, name: int) -> object:
        self.refs |= 1 << name
        return NAMED, name

    def node(self, thing: object) -> object:
        if self.library._spent > _BUDGET:
            return self.unreadable("all that main can reach, which is too much")
        return super().node(thing)

    def _report(self) -> None:
        """Only what some process can reach is worth a mention."""


def _outlasts_a_run(thing: Any) -> bool:
    if type(thing) is Global:
        return (
            getattr(sys.modules.get(thing.space.get("__name__", "")), "__dict__", 0) is thing.space
        )
    if isinstance(thing, type | types.FunctionType):
        module = sys.modules.get(thing.__module__)
        return getattr(module, "__dict__", {}).get(thing.__name__) is thing
    return thing is LOGGING


def _constant(_: Traversal, thing: object) -> object:
    return type(thing)


def _by_text(_: Traversal, thing: object) -> object:
    return type(thing), repr(thing)


_READERS: dict[type, Callable[[Traversal, Any], object]] = {
    bool: lambda _, truth: (bool, truth),
    float: lambda _, number: (float, number.hex()),
    slice: lambda self, one: (slice, self.values([one.start, one.stop, one.step])),
    re.Pattern: lambda _, pattern: (pattern.pattern, pattern.flags),
    **dict.fromkeys([range, complex, type(...), type(NotImplemented), attrs.Attribute], _by_text),
    **dict.fromkeys([types.GenericAlias, types.UnionType], _by_text),
    **dict.fromkeys([types.MethodDescriptorType, types.WrapperDescriptorType], _by_text),
    **dict.fromkeys([types.MemberDescriptorType, types.GetSetDescriptorType], _by_text),
    **dict.fromkeys([types.TracebackType, trio.Cancelled], _constant),
    **dict.fromkeys(kinds.SUSPENDED, Traversal._suspended),
    types.FunctionType: Traversal._function,
    types.BuiltinFunctionType: Traversal._builtin,
    types.MethodType: lambda self, method: self.values([method.__func__, method.__self__]),
    types.ModuleType: Traversal._module,
    Unreadable: Traversal.unreadable,
    Instant: lambda self, time: self.instant(time),
    Task: lambda self, task: self.task(task),
}
