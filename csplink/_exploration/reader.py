"""Fingerprints: values that are equal only if nothing that a process can use differs."""

from __future__ import annotations

import contextvars
import enum
import functools
import gc
import logging
import math
import random
import sys
import types
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import attrs
import trio
from trio.lowlevel import Task

from .._channel import Channel, Reader, Writer
from .._core.alt import Alt, AltWait, Timer
from .._core.channel import Side, State, Wait, WaitQueue
from .._core.ends import End, Offer, OutputEnd
from .._core.guards import DISABLED, Guard, Tagged
from .._links.claims import Key
from .._links.frames import Bid, Rank
from .._tracing.trace import Trace
from . import machinery
from .bytecode import Code, analyse
from .kinds import (
    IMMUTABLE_TYPE,
    SUSPENDED,
    Parts,
    frame_of,
    is_library,
    is_pure,
    parts_of,
    slots_of,
)
from .watch import Globals, Held, Watch, probed

_ATOMS = frozenset([int, str, bytes, type(None)])
_ENDS = [[object(), object()], [object(), object()]]  # by side, and whether it is open
_COMMON = {kind: parts_of(kind) for kind in (list, dict, types.CellType)}
#: Code that has one of these names may learn the time, and not only how much is left.
_CLOCK = {"AFTER", "current_time", "current_clock", "current_effective_deadline", "deadline"}
_CLOCK |= {"sleep_until", "move_on_at", "fail_at"}
_GLOBAL_RANDOM = random.random.__self__  # type: ignore[attr-defined]
#: Marks a named value in a fingerprint, as ``(VARIABLE, name, value)``.
VARIABLE, _AGAIN, _LOG = object(), object(), object()
#: The name of a value that is read only to find what it shares. It is no part of a state.
MESSAGE = "a message"


class Instant(float):
    """A reading of the clock. It is fingerprinted as the time left until then."""

    def __add__(self, seconds: float) -> Instant:
        return Instant(float(self) + seconds)


class Library:
    """What the readings of one search have in common."""

    def __init__(self) -> None:
        self.fingerprints: dict[object, int] = {}
        self.statics: dict[object, tuple[object, Reading]] = {}  # of functions and classes
        self.watch = Watch()  # over all that those cover
        self.labels: dict[object, object] = {}  # of the watched
        self.used: set[object] = set()  # statics, in this run
        self.groups: dict[object, Globals] = {}
        self.unread: dict[str, None] = {}  # names of what could not be read, or controlled
        self._codes: dict[int, tuple[types.CodeType, Code]] = {}
        self.name_of: Callable[[Task], object] = id
        self.now = 0.0
        self.blind = False  # frames cannot be read on this interpreter

    def code(self, code: types.CodeType) -> Code:
        if (known := self._codes.get(id(code))) is None:  # hashing a code object is slow
            known = self._codes[id(code)] = code, analyse(code)
        return known[1]

    def share(self, static: Reading) -> None:
        for number, (key, held) in enumerate(static.held.items()):
            if held.is_read and key not in self.watch.held:
                self.watch.add(held)
                self.labels[key] = held.kind, static.name, number

    def changed(self) -> list[int]:
        """Which of the watched have. Their readings are dropped."""
        if found := self.watch.changed():
            for key, (_, static) in list(self.statics.items()):
                if not static.held.keys().isdisjoint(found):
                    del self.statics[key]
        return found

    def begin_run(self) -> None:
        """A run may make classes and functions of its own, which are of no use to the next."""
        self.now = 0.0
        self.changed()
        self.statics = {key: one for key, one in self.statics.items() if key in self.used}
        self.used.clear()
        kept = {key for _, static in self.statics.values() for key in static.held}
        for key in self.watch.held.keys() - kept:
            self.watch.drop(key)
            del self.labels[key]

    def number(self, fingerprint: object) -> int:
        return self.fingerprints.setdefault(fingerprint, len(self.fingerprints))


class Reading:
    """One traversal: of a process, a message, a channel, or the globals of a function."""

    def __init__(self, library: Library, static: bool = False) -> None:
        self._library, self._static = library, static
        self.number = 0  # of its fingerprint
        self.name: object = None  # of a static one
        self.held: dict[int, Held] = {}
        #: What has an identity, in the order that it was met: the key to who shares what.
        self.identities: list[object] = []
        self.machinery: dict[int, object] = {}  # csplink's own objects, which are read apart
        self.statics: list[Reading] = []
        self.scopes: list[trio.CancelScope] = []  # those that the user's code has
        self.ranks: list[Rank] = []
        self.reads_clock = self.has_trace = self.opaque = False
        self.counters = True  # whether the numbers in csplink's own objects matter
        self._seen: dict[object, int] = {}
        self._variable, self._in_library = "", False
        self._modules: dict[types.ModuleType, set[str]] = {}  # each with the names read so far
        self._names: set[str] = set()

    def finish(self, read: Callable[[], object]) -> Reading:
        try:
            fingerprint = read(), self._read_modules() if self._modules else ()
        except RecursionError:
            fingerprint = self._unreadable("a deeply nested value"), ()
        # Not equal to any other, the same process's next reading included.
        unique = len(self._library.fingerprints) if self.opaque else None
        self.number = self._library.number((fingerprint, unique))
        return self

    def in_library(self, read: Callable[[Any, Reading], object], thing: object) -> object:
        self._in_library = True
        return read(thing, self)

    def value(self, thing: Any) -> object:
        kind = type(thing)
        if kind in _ATOMS:
            return thing
        return (_READERS.get(kind) or _reader_of(kind))(self, thing)

    def values(self, things: Iterable[Any]) -> tuple[object, ...]:
        found = []
        for thing in things:  # `value`, without the cost of a call
            kind = type(thing)
            found.append(
                thing if kind in _ATOMS else (_READERS.get(kind) or _reader_of(kind))(self, thing)
            )
        return tuple(found)

    def variable(self, name: str, thing: Any, is_read: bool = True) -> object:
        outer, self._variable = self._variable, name
        kind = type(thing)
        if kind in _ATOMS:
            found = thing
        elif is_read:
            found = (_READERS.get(kind) or _reader_of(kind))(self, thing)
        else:
            found = self._log(thing)
        self._variable = outer
        return VARIABLE, name, found

    def _log(self, thing: Any) -> object:
        """What is only added to has no effect here, but may have where it is read."""
        inner = gc.get_referents(thing)[:1] if type(thing) is types.CellType else [thing]
        if not inner or type(inner[0]) not in (list, set, deque):
            return self.value(thing)
        for one in thing, inner[0]:
            self.held.setdefault(id(one), Held(one, parts_of(type(one)), self._variable, False))
            self.identities.append(id(one))
        return _LOG

    def _unreadable(self, name: str) -> object:
        self._library.unread[name] = None
        self.opaque = True
        return name

    def _again(self, key: object) -> object | None:
        if key in self._seen:
            return _AGAIN, self._seen[key]
        self._seen[key] = len(self._seen)
        return None

    # Frames

    def frames(self, coroutine: Any) -> tuple[object, ...]:
        """Those of a task, outermost first."""
        return tuple([self._frame(*entry) for entry in machinery.awaiting(coroutine)])

    def _frame(self, owner: Any, frame: types.FrameType, awaited: object = _AGAIN) -> object:
        code, offset, space = self._library.code(frame.f_code), frame.f_lasti, frame.f_globals
        outer, self._in_library = self._in_library, is_library(space.get("__name__"))
        bound, live = frame.f_locals, code.live(offset)
        if frame.f_code is machinery.COMPONENT:
            live = dict.fromkeys(frame.f_code.co_varnames, True)
        found: list[object] = [code, offset]
        self.opaque |= self._library.blind
        if (listed := slots_of(owner, frame.f_code)) is None:
            found.append(self._unreadable(f"the frame of {frame.f_code.co_qualname}"))
        slots = iter(listed or ())
        if not code.understood:  # all its slots are read with the stack
            found.append(tuple(bound))
        for name, is_cell in code.slots if code.understood else ():
            if is_cell or name in bound:
                thing = next(slots, _AGAIN)
                if type(thing) is not types.CellType if is_cell else thing is not bound[name]:
                    found.append(self._unreadable(f"the frame of {frame.f_code.co_qualname}"))
                elif name in live:
                    found.append(self.variable(name, thing, live[name]))
        for thing in slots:  # its stack
            if thing is not awaited:
                found.append(self.value(thing))
        if not self._in_library:
            found.append(self._globals(code, space))
        self._in_library = outer
        return tuple(found)

    def _suspended(self, thing: Any) -> object:
        if again := self._hold(thing, parts_of(type(thing))):
            return again
        frame = frame_of(thing)
        return frame and self._frame(thing, frame)

    # Code, and the globals that it uses

    def _once(self, key: object, keep: object, read: Callable[[Reading], object]) -> object:
        """Functions and classes seldom change, so each has a reading that all processes use."""
        if self._static:
            return self._again(key) or read(self)
        statics = self._library.statics
        if key not in statics:
            static = Reading(self._library, static=True)
            static.name = getattr(keep, "__qualname__", key)
            statics[key] = keep, static.finish(lambda: read(static))
            self._library.share(static)
        _, static = statics[key]
        if static not in self.statics:
            self._library.used.add(key)
            self.statics.append(static)
            self.machinery |= static.machinery
            self.scopes += static.scopes
            self.opaque |= static.opaque
            self.reads_clock |= static.reads_clock
            self.has_trace |= static.has_trace
        return static.number

    def _globals(self, code: Code, space: dict[str, Any]) -> object:
        def read(static: Reading) -> object:
            static._names |= code.names
            static.reads_clock |= not _CLOCK.isdisjoint(code.names)
            builtins = [
                vars(sys.modules["builtins"]).get(n) for n in code.globals if n not in space
            ]
            imported = [sys.modules.get(name, name) for name in sorted(code.imports)]
            return static._namespace(space, code.globals), static.values([*builtins, *imported])

        return self._once((code, id(space)), space, read)

    def _namespace(self, space: Any, names: dict[str, bool], owner: object = None) -> object:
        key = id(space if owner is None else owner), *names
        group = self._library.groups.setdefault(key, Globals(space, tuple(names)))
        self.held[id(group)] = Held(group, probed, " ".join(names))
        outer, self._in_library = self._in_library, False
        found = tuple(
            self.variable(n, space[n], is_read) for n, is_read in names.items() if n in space
        )
        self._in_library = outer
        return found

    def _function(self, function: types.FunctionType) -> object:
        module, code = function.__globals__.get("__name__"), self._library.code(function.__code__)
        if is_library(module):
            again = self._again(id(function)) if function.__closure__ else None
        else:
            again = self._hold(function, probed)
        if again:
            return again
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        closure = tuple(self.variable(n, cell, code.variables.get(n, False)) for n, cell in cells)
        if is_library(module):
            return self._library_function(function, module), code, closure
        return (
            code,
            closure,
            self.values(probed(function)),
            self._globals(code, function.__globals__),
        )

    def _library_function(self, function: Any, module: str | None) -> object:
        self.reads_clock |= function.__name__ in _CLOCK and not self._in_library
        if is_pure(function, module) or self._in_library:
            return module, function.__qualname__
        return self._unreadable(f"{module}.{function.__qualname__}")

    def _builtin(self, function: Any) -> object:
        if function.__self__ is None or isinstance(function.__self__, types.ModuleType):
            return self._library_function(function, function.__module__ or "builtins")
        return function.__name__, self.value(function.__self__)

    def _class(self, kind: type) -> object:
        if is_library(kind.__module__):
            pure = is_pure(kind, kind.__module__) or issubclass(kind, BaseException)
            return (
                kind if pure or self._in_library else self._library_function(kind, kind.__module__)
            )

        def read(static: Reading) -> object:
            space = vars(kind)
            static.held[id(kind)] = Held(kind, probed, kind.__qualname__)
            names = {name: True for name, value in space.items() if _is_member(name, value)}
            return (
                kind.__qualname__,
                static._namespace(space, names, kind),
                static.values(kind.__bases__),
            )

        return type, self._once(id(kind), kind, read)

    def _module(self, module: types.ModuleType) -> object:
        if self._static:
            self._modules.setdefault(module, set())
        elif not is_library(module.__name__):  # nothing says which of its names will be used
            return self._once(
                id(module), module, lambda s: s._namespace(vars(module), _all(module))
            )
        elif not is_pure(module, module.__name__) or module is random:
            self._unreadable(module.__name__)
        return types.ModuleType, module.__name__

    def _read_modules(self) -> tuple[object, ...]:
        """Of each module, the names that any of the code mentions. Each may lead to more code."""
        found = []
        while todo := [(m, d) for m, d in self._modules.items() if self._wanted(m) - d]:
            for module, done in todo:
                names = sorted(self._wanted(module) - done)
                done.update(names)
                if is_library(module.__name__):
                    found += [self._library_name(module, name) for name in names]
                else:
                    found.append(self._namespace(vars(module), dict.fromkeys(names, True)))
        return tuple(found)

    def _wanted(self, module: types.ModuleType) -> set[str]:
        if is_library(module.__name__):
            return self._names & vars(module).keys()
        everything = not self._names.isdisjoint(["getattr", "setattr", "vars", "__dict__"])
        return self._names | _all(module).keys() if everything else self._names

    def _library_name(self, module: types.ModuleType, name: str) -> object:
        thing = vars(module)[name]
        plain = callable(thing) or type(thing) in (*_ATOMS, float, types.ModuleType)
        if plain or is_pure(module, module.__name__) or thing in (sys.stdout, sys.stderr):
            return self.value(thing) if plain else name
        return self._unreadable(f"{module.__name__}.{name}")

    # Data

    def _hold(self, thing: object, parts: Parts | None) -> object | None:
        key, seen = id(thing), self._seen
        if key in seen:
            return _AGAIN, seen[key]
        seen[key], self.held[key] = len(seen), Held(thing, parts, self._variable)
        self.identities.append(key)
        return None

    def _container(self, thing: Any) -> object:
        """`_object`, for the commonest."""
        kind = type(thing)
        return self._hold(thing, parts := _COMMON[kind]) or (kind, self.values(parts(thing)))

    def _object(self, thing: Any) -> object:
        kind = type(thing)
        parts = parts_of(kind)
        if again := self._hold(thing, parts):
            return again
        try:
            found = parts(thing)
        except Exception:
            self.held[id(thing)] = Held(thing, None, self._variable)
            return self._unreadable(f"a {kind.__module__}.{kind.__qualname__}")
        if thing is _GLOBAL_RANDOM:
            self._library.unread["random"] = None
        if kind is set and found and type(found[0]) is Task:  # they hash by address
            found.sort(key=lambda task: str(self.value(task)))
        own = kind.__flags__ & IMMUTABLE_TYPE or is_library(kind.__module__)
        return kind if own else self._class(kind), *self.values(found)

    def _tuple(self, thing: tuple[Any, ...]) -> object:
        return type(thing), *self.values(thing)

    def _instant(self, time: float) -> object:
        left = time - self._library.now
        return Instant, left if math.isinf(left) else max(round(left, 9), 0)

    def _scope(self, scope: trio.CancelScope) -> object:
        if not self._in_library:
            if again := self._hold(scope, parts_of(trio.CancelScope)):
                return again
            self.scopes.append(scope)
        cancelled, deadline, *rest = parts_of(trio.CancelScope)(scope)
        left = deadline if scope.is_relative else self._instant(deadline)
        return trio.CancelScope, cancelled, cancelled or left, *rest

    def _nursery(self, nursery: trio.Nursery) -> object:
        parent = nursery.parent_task
        depth = parent.child_nurseries.index(nursery) if nursery in parent.child_nurseries else -1
        return self.value(parent), depth, self._scope(nursery.cancel_scope)

    # csplink's own

    def part(self, thing: object) -> object:
        self.machinery[id(thing)] = thing
        self.identities.append(id(thing))
        return type(thing)

    def _end(self, end: End) -> object:
        side = end._side
        state, key = side.state, id(side.state)
        self.machinery[key] = state
        self.identities.append(key)
        if state.shared:
            self.identities.append(id(end))
        return _ENDS[side.writes][end._closed is None]

    def _side(self, side: Side) -> object:
        self.part(side.state)
        return (side.name, self.part(side)) if isinstance(side, WaitQueue) else side.writes

    def _wait(self, wait: Wait) -> object:
        if wait.settled:
            error = None if wait.aborted else wait.raise_error
            return (
                type(wait),
                wait.index,
                wait.aborted,
                self.values([wait.value, error, *wait.sides]),
            )
        entries = [side.waiting[wait] for side in wait.sides]
        if type(wait) is Wait and wait.referee is None and isinstance(end := entries[0][2], End):
            return self._end(end), self.value(entries[0][1]), isinstance(wait.sides[0], WaitQueue)
        rest = machinery.fields(wait, self)
        return type(wait), wait.aborted, self.values([*wait.sides, *entries, wait.referee]), rest

    def _timer(self, timer: Timer) -> object:
        return Timer, timer.time if timer.relative or math.isinf(timer.time) else self._instant(
            timer.time
        )

    def _key(self, key: Key) -> object:
        self.identities.append(key)
        return Key

    def _bid(self, bid: Bid) -> object:
        return Bid, self.values(bid[:-1]), self.rank(bid.rank)

    def rank(self, rank: Rank) -> object:
        """Only the order of ranks matters."""
        self.ranks.append(rank)
        return Rank

    def _trace(self, trace: Trace) -> object:
        self.has_trace = True
        self.reads_clock |= bool(trace.messages or trace.work)
        return self._again(id(trace)) or self.values([trace.messages, trace.work, trace._keep])

    def _frozen(self, thing: Any) -> object:
        return type(thing), machinery.fields(thing, self)


def _all(module: types.ModuleType) -> dict[str, bool]:
    return {name: True for name in vars(module) if not name.startswith("__")}


def _is_member(name: str, value: object) -> bool:
    """Not what Python, attrs or enum keep in a class for themselves."""
    if name.startswith("__annotate"):
        return False
    theirs = name.startswith(("__", "_abc_")) or (name.startswith("_") and name.endswith("_"))
    return not theirs or isinstance(value, types.FunctionType | classmethod | staticmethod)


def _constant(_: Reading, thing: object) -> object:
    return type(thing)


def _by_text(_: Reading, thing: object) -> object:
    return type(thing), repr(thing)


def _find_reader(kind: type) -> Callable[[Reading, Any], object]:
    module = kind.__module__ or ""
    if issubclass(kind, type):
        return Reading._class
    if issubclass(kind, (*machinery.UNREAD, logging.Logger, types.TracebackType, trio.Cancelled)):
        return _constant
    if issubclass(kind, enum.Enum):
        return lambda self, member: (self._class(kind), member._name_, self.value(member._value_))
    if module == "typing" or kind in (types.GenericAlias, types.UnionType, attrs.Attribute):
        return _by_text
    if issubclass(kind, Wait):
        return Reading._wait
    if module.startswith("csplink._") and is_library(module):
        if issubclass(kind, tuple):
            return Reading._tuple
        if issubclass(kind, str):
            return _by_text
        return Reading._frozen if kind.__setattr__ is not object.__setattr__ else Reading.part
    return Reading._object


_reader_of: Callable[[type], Callable[[Reading, Any], object]] = functools.lru_cache(1024)(
    _find_reader
)
_READERS: dict[type, Callable[[Reading, Any], object]] = {
    bool: lambda _, truth: (bool, truth),
    float: lambda _, number: (float, number.hex()),
    tuple: Reading._tuple,
    frozenset: Reading._tuple,
    slice: lambda self, one: (slice, self.values([one.start, one.stop, one.step])),
    **dict.fromkeys([range, complex, type(...), type(NotImplemented)], _by_text),
    **dict.fromkeys(_COMMON, Reading._container),
    set: Reading._object,
    **dict.fromkeys(SUSPENDED, Reading._suspended),
    **dict.fromkeys([types.MemberDescriptorType, types.GetSetDescriptorType], _constant),
    **dict.fromkeys([types.MethodDescriptorType, types.WrapperDescriptorType], _by_text),
    machinery.COROUTINE_WRAPPER: lambda self, wrapper: self.values(gc.get_referents(wrapper)),
    types.FunctionType: Reading._function,
    types.BuiltinFunctionType: Reading._builtin,
    types.MethodType: lambda self, method: self.values([method.__func__, method.__self__]),
    types.ModuleType: Reading._module,
    contextvars.ContextVar: lambda self, one: (
        one.name,
        self.value(contextvars.Context().run(one.get, None)),
    ),
    contextvars.Token: lambda self, one: (one.var.name, self.value(one.old_value)),
    type(contextvars.Token.MISSING): _constant,
    Instant: Reading._instant,
    Task: lambda self, task: (Task, self._library.name_of(task)),
    trio.CancelScope: Reading._scope,
    trio.Nursery: Reading._nursery,
    **dict.fromkeys([Reader, Writer, OutputEnd], Reading._end),
    **dict.fromkeys([Side, WaitQueue], Reading._side),
    Channel: lambda self, channel: self.values([channel.reader, channel.writer]),
    State: Reading.part,
    Wait: Reading._wait,
    AltWait: Reading._wait,
    Alt: lambda self, alt: (Alt, alt.prioritised, self.values(alt.guards)),
    Offer: lambda self, offer: (Offer, self._end(offer.writer), self.value(offer.value)),
    Tagged: lambda self, tagged: (Tagged, self.values([tagged.guard, tagged.tag])),
    Guard: lambda _, guard: (Guard, guard is DISABLED),
    Timer: Reading._timer,
    Key: Reading._key,
    Bid: Reading._bid,
    Trace: Reading._trace,
}
