"""Fingerprints: values that are equal only if nothing that a process can use differs.

Each object is of one of three kinds. It is known to be immutable, and is read by value. Or it is
read whole, with `parts_of`, and its identity counts. Or it cannot be read: then it is named in the
verdict, and the fingerprint is equal to no other. What only some code can see is read only if the
`Program` has such code.
"""

from __future__ import annotations

import contextlib
import datetime
import functools
import gc
import inspect
import itertools
import logging
import math
import random
import re
import struct
import sys
import types
import typing
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
from trio.lowlevel import Task

from ..._core.marks import INCIDENTAL
from . import errors, frames, kinds, raw, sets
from .bytecode import ORDERLESS, Ahead, Code
from .clock import Instant
from .mentions import LOGGING, Unreadable
from .parts import Global, Parts, parts_of
from .trust import is_installed, is_library, is_own, is_pure, module_of, uses_random

if TYPE_CHECKING:
    from .library import Library

_ATOMS = frozenset([int, str, bytes, type(None)])
_TIMES = (int, float, str, datetime.date, datetime.timedelta)
_SETS = frozenset([set, frozenset])
_HOLDERS = (types.CellType, Global)
#: Marks a user's variable in a fingerprint, as ``(VARIABLE, its description, its value)``.
VARIABLE, AGAIN, NAMED = object(), object(), object()
_LITERAL = object()
BUDGET = 50_000  # objects in one traversal, or in the library


class Held(NamedTuple):
    """A mutable object that a fingerprint covers, as it was then."""

    thing: object
    parts: Parts | None  # None if it cannot be read
    last: list[Any]
    variable: str  # through which it was reached
    kind: type  # which an assignment to __class__ changes

    def has_changed(self) -> bool:
        if self.parts is None or type(self.thing) is not self.kind:
            return True
        try:
            return not kinds.same(self.last, self.parts(self.thing))
        except Exception:
            return True


class _Unordered(NamedTuple):
    """A set, reached by a name through which no code can see its order."""

    items: Any


class _TooLarge(Exception):
    pass


@functools.lru_cache(256)
def bits(mask: int) -> tuple[int, ...]:
    return tuple(match.start() for match in re.finditer("1", bin(mask)[:1:-1]))


class Traversal:
    """One traversal, from one root."""

    def __init__(self, library: Library, variable: str = "") -> None:
        self.library = library
        self.fingerprint: object = None
        self.held: dict[int, Held] = {}
        # Masks of the named objects that it can read, and can only append to.
        self.refs = self.logs = 0
        self.unread: dict[str, None] = {}
        self.added_to: list[tuple[object, str]] = []  # logs, which are not read here
        self.cleans_up = False
        self._seen: dict[int, int] = {}
        self._by_identity = library.program.sees_identity
        self._atoms = frozenset([type(None)]) if self._by_identity else _ATOMS
        self._put_off: list[tuple[list[Any], str]] = []  # the items of sets
        self._top: object = AGAIN  # the root, which is read in full even if it has a name
        self._variable, self._in_library, self._left = variable, False, BUDGET

    def finish(self, read: Callable[[], object]) -> None:
        try:
            found = [read()]
            for items, self._variable in self._put_off:  # noqa: B020
                found.append(self.values(sets.in_order(items, self._known_as)))
            self.fingerprint = *found, *[self._log(*entry) for entry in self.added_to]
        except (RecursionError, _TooLarge, TypeError, ValueError, AttributeError, ReferenceError):
            # The last four are from an object that fails when it is hashed, shown or asked.
            self.fingerprint = self.unreadable(f"all of {self._variable or 'a large value'}")
        self._report()

    def _report(self) -> None:
        for name in bits(self.refs & self.library.opaque):
            self.unread |= self.library.first[name].unread
        self.library.unread |= self.unread

    def value(self, thing: Any) -> object:
        kind: Any = type(thing)
        return thing if kind in self._atoms else self.reader_of(kind)(self, thing)

    def values(self, things: Iterable[Any]) -> tuple[object, ...]:
        reader_of: Any = self.reader_of
        atoms = self._atoms
        return tuple([x if type(x) in atoms else reader_of(type(x))(self, x) for x in things])

    def variable(self, name: str, thing: Any, is_read: bool = True) -> object:
        outer = self._variable
        self._variable = outer if self._in_library else name
        inner = [] if is_read or type(thing) not in _HOLDERS else parts_of(type(thing))(thing)
        if is_read or type((inner or [thing])[0]) not in kinds.LOGS:
            found = self.value(thing)
        else:
            self.added_to += [(one, name) for one in (thing, *inner)]
            found = type(thing), *map(type, inner)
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

    def _log(self, thing: object, variable: str) -> object:
        """Identify an append-only container without reading it, so that aliasing still shows."""
        self._variable = variable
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

    def _spend(self) -> None:
        self._left -= 1
        if self._left < 0:
            raise _TooLarge

    def _read(self, thing: Any) -> Held:
        self._spend()
        try:
            return Held(
                thing, parts := self.parts(thing), parts(thing), self._variable, type(thing)
            )
        except Exception:
            self.unreadable(f"a {type(thing).__module__}.{type(thing).__qualname__}")
            return Held(thing, None, [], self._variable, type(thing))

    def _hold(self, thing: Any) -> list[Any]:
        held = self.held[id(thing)] = self._read(thing)
        return held.last

    # Data

    def _object(self, thing: Any) -> object:
        if thing is sys.stdout or thing is sys.stderr:
            return None
        if (found := self.stand_in(thing)) is not None:
            return found
        return self._contents(thing, self._hold(thing))

    def _contents(self, thing: object, parts: list[Any]) -> object:
        kind = type(thing)
        if not _SETS.isdisjoint(map(type, parts)):
            parts = self._with_unordered_sets(thing, parts)
        if isinstance(thing, type) and self.library.program.sees_subclasses():
            parts = [*parts, *type.__subclasses__(thing)]
        if isinstance(thing, type) and self.library.program.sees_annotations():
            with contextlib.suppress(NameError):  # one of them names what is not defined yet
                parts = [*parts, *inspect.get_annotations(thing).values()]
        if not is_own(kind):
            return kind, *self.values(parts)
        self.cleans_up |= kinds.cleans_up(thing)
        outer, self._in_library = self._in_library, False
        # Another variable may hold its __dict__ too.
        if self.library.program.sees_dicts and kind.__dictoffset__ and not isinstance(thing, type):
            parts = [*parts, object.__getattribute__(thing, "__dict__")]
        found = self.value(kind), *self.values(parts)
        self._in_library = outer
        return found

    def _generator(self, thing: object) -> object:
        """Read a random generator, or a C object that could be one."""
        self.library.may_draw = True
        return self._object(thing)

    def _cache(self, function: Any) -> object:
        counts = self.library.program.sees_cache_counts() and self.unreadable("a cache's counts")
        return counts, self._object(function)

    def _traceback(self, traceback: types.TracebackType) -> object:
        if self.library.program.sees_frames:
            return self.unreadable("the frames of a traceback")
        return tuple(errors.places(traceback)) if self.library.program.sees_tracebacks() else ()

    def _scalar(self, thing: Any) -> object:
        """A number or a text."""
        # `in` and a list's == try identity first, and only that can match a NaN.
        if thing != thing or (self._by_identity and not kinds.is_interned(thing)):
            if (found := self._which_one(thing)) is not None:
                return found
            self._hold(thing)
        return (float, struct.pack("d", thing)) if type(thing) is float else thing

    def _immutable(self, thing: Any) -> object:
        kind = type(thing)
        if self._by_identity and (kind is not tuple or thing):
            return self._which_one(thing) or self._contents(thing, self._hold(thing))
        if kind is tuple:
            self._spend()
            return kind, *self.values(thing)
        return self._contents(thing, self._read(thing).last)

    def _which_one(self, value: object) -> object | None:
        """As `stand_in`, for a value that code can tell from an equal one."""
        literal = self.library.program.literals.get(id(value))
        return self.stand_in(value) if literal is None else (_LITERAL, literal[1])

    # Sets

    def _with_unordered_sets(self, owner: object, parts: list[Any]) -> list[Any]:
        kind, exposes = type(owner), self.library.program.exposes
        if isinstance(owner, Global | types.CellType):
            name = owner.name if isinstance(owner, Global) else self.library.cells.get(id(owner))
            # An empty one in a library's closure is a guard against recursion, as in a repr.
            is_exposed = bool(parts[0]) if name == "" else name is None or exposes(name)
            return parts if is_exposed else [_Unordered(*parts)]
        is_plain = kinds.has_only_attributes(owner)

        def is_unordered(name: str) -> bool:
            return not exposes(name) if is_plain else kinds.is_bookkeeping(kind, name)

        return parts[:1] + [
            _Unordered(part)
            if type(part) in _SETS and type(name) is str and is_unordered(name)
            else part
            for name, part in itertools.pairwise(parts)
        ]

    def _set(self, thing: Any, is_exposed: bool = True) -> object:
        """Read a set, with its order only if this path to it can show the order.

        A named set's order is read as part of that set's own variable.
        """
        is_frozen, is_top = isinstance(thing, frozenset), thing is self._top
        has_identity = not is_frozen or self._by_identity or type(thing) is not frozenset
        found = self.stand_in(thing) if has_identity else None
        if not is_frozen and (name := self.name_of(thing)) is not None:
            if is_top:
                is_exposed = self.library.is_ordered(name)
            elif is_exposed:
                self.library.note_ordered(name)
                self._note_order(thing)
                return found
        if found is not None and not is_exposed:
            return found
        parts = self._hold(thing) if has_identity and found is None else self._read(thing).last
        if not parts:  # it cannot be read
            return None
        size = (frozenset if is_frozen else set).__len__(thing)
        items, layout, attributes = parts[:size], parts[size], parts[size + 1 :]
        if is_exposed and self._note_order(thing) < sets.Order.ADDRESSES:
            return found, self._contents(thing, [layout, *items, *attributes])
        if found is None and all(type(item) is int for item in items):
            return self._contents(thing, [size, *sorted(items), *attributes])
        if found is None:  # read the items last, when more of them have numbers to sort by
            self._put_off.append((items, self._variable))
        return found or self._contents(thing, attributes)

    def _note_order(self, items: Any) -> sets.Order:
        order, where = sets.order_of(items), self._variable or "a message or an expression"
        if order == sets.Order.ADDRESSES and len(items) > isinstance(items, frozenset):
            self.library.doubts[sets.BY_ADDRESS.format(where)] = None
        elif order == sets.Order.HASHES and len(items) > 1 and not self._in_library:
            self.library.assumptions[sets.BY_HASH.format(where)] = None
        return order

    def _known_as(self, thing: object) -> object:
        if type(thing) is Task:
            return self.task(thing)
        name = self.name_of(thing)
        return self._seen.get(id(thing)) if name is None else -name

    def task(self, task: Task) -> object:
        return Task

    def instant(self, time: Instant) -> object:
        return Instant, time.delay if math.isinf(time) else round(time.delay, 9)

    # Code

    def frame(self, owner: Any, frame: types.FrameType) -> object:
        code, in_library, all_live, live, ahead, timers = self.library.position(frame)
        outer, self._in_library = self._in_library, in_library
        bound, found = raw.bound_variables(owner, frame), [code, frame.f_lasti]
        if (listed := frames.slots_of(owner, frame.f_code)) is None or self.library.blind:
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
                    continue
                if is_cell:
                    self.library.cells[id(thing)] = "" if self._in_library else name
                if name in timers and _is_reading(thing, frame):
                    found.append(name in live and type(thing))
                elif name in live:
                    if type(thing) in _SETS and live[name] and not all_live:
                        thing = thing if name in ahead.exposed else _Unordered(thing)
                    found.append(self.variable(code.labels[name], thing, live[name]))
                elif (
                    not self._in_library and gc.is_tracked(thing) and kinds.leads_to_clean_up(thing)
                ):
                    found.append(self.variable(code.labels[name], thing))
        stack = list(slots)
        while stack and stack[-1] is None:  # a frame that has ever caught an error has one more
            stack.pop()
        for at in range(1, len(stack)):  # as in seen.add(await source.receive())
            if type(stack[at - 1]) is types.MethodDescriptorType:
                stack[at] = _receiver(stack[at - 1].__name__, stack[at])
        found += positions, *self.values(stack)
        if not self._in_library:
            found.append(self._globals(code, ahead, frame.f_globals))
        self._in_library = outer
        return tuple(found)

    def _suspended(self, thing: Any) -> object:
        if (found := self.stand_in(thing)) is not None:
            return found
        self._hold(thing)
        self.cleans_up |= kinds.cleans_up(thing)
        frame = frames.frame_of(thing)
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
        module = module_of(function.__globals__, function.__code__)
        theirs = is_library(module)
        if theirs and not function.__closure__:
            return self._trusted(function, module)
        if (found := self.stand_in(function)) is not None:
            return found
        code, own = self.library.code(function.__code__), self.values(self._hold(function))
        if self._by_identity and not theirs:
            self.library.program.note_literals(function.__code__)
        outer, self._in_library = self._in_library, theirs
        cells = [*zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)]
        self.library.cells |= {id(cell): "" if theirs else name for name, cell in cells}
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
        self.library.may_draw |= uses_random(module)
        if module == "logging":
            return function.__qualname__, self.value(logging.root)
        if function is warnings.warn or module == warnings.simplefilter.__module__:
            return function.__qualname__, self._warnings()
        if is_pure(function, module) or self._in_library:
            return module, function.__qualname__
        return self.unreadable(f"{module}.{function.__qualname__}")

    def _warnings(self) -> object:
        """The filters, and where a warning goes: to a hook of the user's, or to a record."""
        space = vars(warnings)
        settings = [self.library.variable(space, name) for name in ("filters", "showwarning")]
        record = getattr(space["_showwarnmsg_impl"], "__self__", None)
        log = type(record) is list and self.variable("the record of warnings", record, False)
        return self.values(settings), log

    def _builtin(self, function: Any) -> object:
        if function.__self__ is None or isinstance(function.__self__, types.ModuleType):
            return self._trusted(function, function.__module__ or "builtins")
        return function.__name__, self.value(_receiver(function.__name__, function.__self__))

    def _method(self, method: types.MethodType) -> object:
        kind = type(method.__self__)
        if is_own(kind) and kinds.is_value(kind):  # methods compare their objects by identity
            self.library.note_identity()
        return self.values([method.__func__, method.__self__])

    def _class(self, kind: type) -> object:
        if is_own(kind):
            return self._object(kind)
        return (
            kind
            if issubclass(kind, BaseException)
            else (kind, self._trusted(kind, kind.__module__))
        )

    def _module(self, module: types.ModuleType) -> object:
        """Read all of a module's globals, since any of them might be used."""
        if is_library(name := module.__name__):
            return name if is_pure(module, name) and module is not random else self.unreadable(name)
        modules, variables = [module], []
        for outer in modules:
            for one, thing in [*vars(outer).items()]:
                if not one.startswith("__"):
                    variables.append(self.library.variable(vars(outer), one))
                is_module = type(thing) is types.ModuleType
                if is_module and thing not in modules and not is_installed(thing.__name__):
                    modules.append(thing)
        return name, self.values(variables)

    def _logger(self, logger: logging.Logger) -> object:
        self.library.logs = True
        is_listed = logger is logging.root or logger is logger.manager.loggerDict.get(logger.name)
        return logger.name, self.value(LOGGING), is_listed or self._object(logger)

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
            return _type_hint
        if issubclass(kind, set | frozenset):
            return Traversal._set
        if kinds.is_value(kind):
            return Traversal._immutable
        return Traversal._generator if kinds.may_draw(kind) else Traversal._object


def _outlasts_a_run(thing: Any) -> bool:
    if type(thing) is Global:
        return (
            getattr(sys.modules.get(thing.space.get("__name__", "")), "__dict__", 0) is thing.space
        )
    if isinstance(thing, type | types.FunctionType):
        module = sys.modules.get(thing.__module__)
        return getattr(module, "__dict__", {}).get(thing.__name__) is thing
    return thing is LOGGING


def _is_reading(thing: object, frame: types.FrameType) -> bool:
    """Whether a variable now holds a real clock's reading, and not a constant."""
    return isinstance(thing, _TIMES) and not any(thing is one for one in frame.f_code.co_consts)


def _receiver(method: str, thing: object) -> object:
    return _Unordered(thing) if type(thing) in _SETS and method in ORDERLESS else thing


def _constant(_: Traversal, thing: object) -> object:
    return type(thing)


def _by_text(_: Traversal, thing: object) -> object:
    return type(thing), repr(thing)


def _type_hint(traversal: Traversal, hint: object) -> object:
    """An alias such as ``Stack[int]`` leads to its class."""
    parts = typing.get_origin(hint), *typing.get_args(hint)
    return type(hint), repr(hint), traversal.values(parts)


_READERS: dict[type, Callable[[Traversal, Any], object]] = {
    bool: lambda _, truth: (bool, truth),
    **dict.fromkeys([int, float, str, bytes], Traversal._scalar),
    _Unordered: lambda self, one: self._set(one.items, is_exposed=False),
    slice: lambda self, one: (slice, self.values([one.start, one.stop, one.step])),
    re.Pattern: lambda _, pattern: (pattern.pattern, pattern.flags),
    **dict.fromkeys([range, complex, type(...), type(NotImplemented), attrs.Attribute], _by_text),
    **dict.fromkeys([types.GenericAlias, types.UnionType], _type_hint),
    **dict.fromkeys([types.MethodDescriptorType, types.WrapperDescriptorType], _by_text),
    **dict.fromkeys([types.MemberDescriptorType, types.GetSetDescriptorType], _by_text),
    functools.cache(len).__class__: Traversal._cache,
    types.TracebackType: Traversal._traceback,
    **dict.fromkeys(frames.SUSPENDED, Traversal._suspended),
    types.FunctionType: Traversal._function,
    types.BuiltinFunctionType: Traversal._builtin,
    types.MethodType: Traversal._method,
    types.ModuleType: Traversal._module,
    Unreadable: Traversal.unreadable,
    Instant: lambda self, time: self.instant(time),
    Task: lambda self, task: self.task(task),
}
