"""Who has written each shared variable in a run, and so what each real processor would find there.

A processor starts with a copy of what its caller had, or for a module on disk with what the module
had when it was imported. After that it has only its own writes. It is an error for it to read
anything else.
"""

import itertools
import logging
import math
import re
import sys
import threading
import types
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import attrs
from trio import lowlevel

from ..._copying.modules import importable
from ..._core.ends import UsageError
from ..._core.identity import HOST, PLACE, parent_of, processor_of
from ..._core.marks import PACKAGE
from ..._placement import placed_par
from ..fingerprints.parts import Global
from ..fingerprints.trust import module_of
from .accesses import WRITERS, Access, Hop, Scope, Via, accesses
from .slots import (
    MISSING,
    Attribute,
    Slots,
    alike,
    changes,
    has_attributes,
    has_slots,
    is_code,
    is_users,
    is_users_class,
    same,
    slots_of,
)

_COMPREHENSION = re.compile(r"(\.<locals>)?\.<\w+(comp|expr)>")
_WHOLE: Any = object()  # in place of a key that is not known


class Shared(NamedTuple):
    """An object or a variable that more than one simulated processor may have."""

    thing: Any
    variable: str  # through which it was reached, or "" if it is a process's own
    module: str = ""  # if a real processor would get it by importing that


@attrs.frozen(eq=False)
class _Processor:
    name: str
    caller: "_Processor | None" = None
    placed: float = math.inf  # in which step

    def __str__(self) -> str:
        return f"processor {self.name}" if self.caller else f"the caller ({self.name})"


class _Write(NamedTuple):
    step: int
    processor: _Processor
    value: object


@attrs.define
class _History:
    """The initial values of one slot, and every write to it."""

    original: object
    imported: object
    writes: list[_Write] = attrs.Factory(list)

    def value_on(self, processor: _Processor | None, is_imported: bool) -> object:
        until = math.inf
        while processor is not None:
            for write in reversed(self.writes):
                if write.processor is processor and write.step <= until:
                    return write.value
            if is_imported and processor.caller:
                return self.imported
            until = processor.placed
            processor = processor.caller
        return self.original


@attrs.define
class _Step:
    number: int
    task: lowlevel.Task
    processor: _Processor | None = None  # known once the user's code runs
    #: By id, each shared object that the step has come near, and what it held then.
    before: dict[int, tuple[Shared, Slots]] = attrs.Factory(dict)
    stored: set[tuple[int, Hashable]] = attrs.Factory(set)  # though perhaps with the same value
    walked: dict[tuple[int, bool], object] = attrs.Factory(dict)
    is_logging: bool = False


class Ledger:
    def __init__(
        self,
        lasting: dict[int, tuple[Shared, Slots]],
        variable: Callable[[dict[str, Any], str], Global],
    ) -> None:
        self.error: Exception | None = None
        self._lasting, self._variable = lasting, variable
        self._shared: dict[int, Shared] = {}
        self._cells: dict[str, dict[int, Shared]] = {}  # by name and id
        self._histories: dict[int, dict[Hashable, _History]] = {}  # by id and key
        self._host = _Processor(HOST)
        self._step: _Step
        self._numbers = itertools.count(1)
        self._processors: dict[object, _Processor] = {}  # by place
        self._placing: dict[lowlevel.Task, int] = {}  # when each last began a placement
        self._share(one for one, _ in lasting.values())

    def _share(self, things: Iterable[Shared]) -> None:
        for one in things:
            self._shared[id(one.thing)] = one
            if type(one.thing) is types.CellType:
                self._cells.setdefault(one.variable, {})[id(one.thing)] = one

    def place(self, shared: Iterable[Shared], preset: Iterable[tuple[Shared, Hashable]]) -> None:
        """Begin a placement. Record main's *preset* writes, which later runs may not show."""
        self._placing[lowlevel.current_task()] = self._step.number
        self._share(shared)
        for one, key in preset:
            if key not in self._histories.get(id(one.thing), ()):
                value = slots_of(one.thing).get(key, MISSING)
                self._record(one, key, value, _Write(0, self._host, value))

    def _processor_of(self, task: lowlevel.Task) -> _Processor:
        """With ``backend="local"`` a processor has a name of its own, and nothing else."""
        place, parent = task.context.get(PLACE), parent_of(task)
        if parent is None or place is None:
            return self._host
        if place not in self._processors:
            if parent.context.get(PLACE) is place or _places_locally(parent):
                return self._processor_of(parent)
            caller: lowlevel.Task | None = parent
            while caller is not None and caller not in self._placing:
                caller = parent_of(caller)
            self._processors[place] = self._host
            if caller is not None:
                made = _Processor(
                    processor_of(task), self._processor_of(caller), self._placing[caller]
                )
                self._processors[place] = made
        return self._processors[place]

    # Following the user's code

    @contextmanager
    def following(self) -> Iterator[None]:
        """Trace the user's code during one step of the current task."""
        self._step = _Step(next(self._numbers), lowlevel.current_task())
        outer, outer_for_threads = sys.gettrace(), threading.gettrace()
        if sys.version_info[:2] == (3, 12):  # it traces no instructions unless asked beforehand
            sys._getframe().f_trace_opcodes = True
        threading.settrace(self._trace_thread)
        sys.settrace(self._trace)
        try:
            yield
        finally:
            sys.settrace(outer)
            threading.settrace(outer_for_threads)
            self._end_step()

    def _trace_thread(self, frame: types.FrameType, _event: str, _: object) -> None:
        """A farm runs its jobs on a thread, and the step waits. No other thread is part of it."""
        if str(frame.f_globals.get("__name__")).startswith(f"{PACKAGE}._farm."):
            sys.settrace(self._trace)

    def _trace(self, frame: types.FrameType, _event: str, _: object) -> Any:
        """For `sys.settrace`, which calls it when a frame begins or goes on."""
        if self._step.is_logging:
            return None
        # Real processors forward log records, so handlers run in the caller.
        if frame.f_code is logging.Logger.callHandlers.__code__:
            self._step.is_logging = True
            return self._trace_logging
        if not is_users(module_of(frame.f_globals, frame.f_code)):
            return None
        begun, resumed = accesses(frame.f_code)

        def trace_instructions(frame: types.FrameType, event: str, _: object) -> Any:
            if event == "opcode" and frame.f_lasti in begun:
                self._follow(frame, begun[frame.f_lasti])
            return trace_instructions

        self._follow(frame, resumed.get(frame.f_lineno, []))
        frame.f_trace, frame.f_trace_opcodes = trace_instructions, True
        return trace_instructions

    def _trace_logging(self, _frame: types.FrameType, event: str, _: object) -> Any:
        self._step.is_logging = event != "return"
        return self._trace_logging

    def _follow(self, frame: types.FrameType, made: list[Access]) -> None:
        try:
            self._step.processor = self._step.processor or self._processor_of(self._step.task)
            for access in made:
                self._access(frame, access)
        except UsageError as error:
            error.add_note(f"It is read at {frame.f_code.co_filename}:{frame.f_lineno}")
            self.error = self.error or error.with_traceback(None)
        except Exception as error:  # it would be raised in the user's code
            self.error = self.error or error

    def _access(self, frame: types.FrameType, access: Access) -> None:
        one, hops = self._root(frame, access)
        for at, hop in enumerate(hops, 1):
            if not has_slots(one.thing):
                return
            one, key = self._locate(frame, one, hop)
            if key is _WHOLE:
                break
            value = self._touch(one).get(key, MISSING)
            if access.stores and at == len(hops):
                self._step.stored.add((id(one.thing), key))
                return
            if access.reads:
                self._check(one, [key])
            one = self._inside(one, value)
        self._walk(one, access.reads)

    def _root(self, frame: types.FrameType, access: Access) -> tuple[Shared, tuple[Hop, ...]]:
        """Where an access begins, and its hops from there."""
        name, through = access.variable, (Hop(Via.ITEM, None), *access.path)
        if access.scope is Scope.GLOBAL:
            module = _module_on_disk(frame.f_globals, frame.f_code.co_qualname)
            return Shared(self._variable(frame.f_globals, name), name, module), through
        value = frame.f_locals.get(name, MISSING)
        if access.scope is Scope.CELL:
            # A frame exposes cells' values, not the cells, so match by value and prefer one with no
            # conflict.
            named = self._cells.get(name, {}).values()
            cells = [cell for cell in named if slots_of(cell.thing)[None] is value]
            for cell in cells:
                self._touch(cell)
            if cells:
                return min(cells, key=lambda cell: bool(self._crossed(cell, None))), through
        own = Shared(MISSING if access.stores and not access.path else value, "")
        return self._shared.get(id(own.thing), own), access.path

    def _locate(self, frame: types.FrameType, one: Shared, hop: Hop) -> tuple[Shared, Hashable]:
        """The object and the slot that a hop leads through."""
        thing = one.thing
        if hop.via is Via.ATTRIBUTE:
            return self._attribute(one, hop.key)
        key = frame.f_locals.get(hop.key, _WHOLE) if hop.via is Via.ITEM_AT else hop.key
        if hop.via is Via.SOME_ITEM or type(key) not in (int, str, bytes, type(None)):
            return one, _WHOLE
        if isinstance(thing, dict | Global | types.CellType):
            return one, key
        return one, key if type(thing) in (list, tuple) and type(
            key
        ) is int and key >= 0 else _WHOLE

    def _attribute(self, one: Shared, name: str) -> tuple[Shared, Hashable]:
        thing, key = one.thing, Attribute(name)
        if type(thing) is types.ModuleType:
            space = vars(thing)
            return Shared(self._variable(space, name), name, _module_on_disk(space, name)), None
        if not (is_code(thing) or has_attributes(thing)):
            return one, _WHOLE
        if key in self._touch(one):
            return one, key
        for kind in (thing if isinstance(thing, type) else type(thing)).__mro__:
            if name in vars(kind) and type(vars(kind)[name]) is not types.MemberDescriptorType:
                return (self._inside(one, kind), key) if is_users_class(kind) else (one, _WHOLE)
        return one, key

    def _inside(self, outer: Shared, thing: Any) -> Shared:
        if isinstance(thing, type) and is_users_class(thing):  # it is the same one, wherever it is
            space = getattr(sys.modules.get(thing.__module__), "__dict__", {})
            return Shared(thing, thing.__name__, _module_on_disk(space, thing.__qualname__))
        if not outer.variable:
            return self._shared.get(id(thing)) or Shared(thing, "")
        return Shared(thing, outer.variable, outer.module)

    def _walk(self, start: Shared, reads: bool) -> None:
        """Snapshot all that is reachable from *start*, and if *reads*, check it as read."""
        walked = self._step.walked
        for one in (todo := [start]):
            thing = one.thing
            if (id(thing), reads) in walked or is_code(thing) or not has_slots(thing):
                continue
            walked[id(thing), reads] = thing
            if type(thing) is types.BuiltinMethodType and thing.__name__ in WRITERS:
                self._walk(self._inside(one, thing.__self__), reads=False)
                continue
            todo += [self._inside(one, value) for value in self._touch(one).values()]
            if reads:
                self._check(one, self._histories.get(id(thing), ()))

    def _touch(self, one: Shared) -> Slots:
        """Return what it holds now."""
        slots = slots_of(one.thing)
        if one.variable:
            self._shared[id(one.thing)] = one
            self._step.before.setdefault(id(one.thing), (one, slots))
        return slots

    # Reads and writes

    def _crossed(self, one: Shared, key: Hashable) -> _Write | None:
        """The write that the running process would see in a slot, and really could not."""
        history, step = self._histories.get(id(one.thing), {}).get(key), self._step
        if history is None or (id(one.thing), key) in step.stored:
            return None
        last = history.writes[-1]
        if alike(history.value_on(step.processor, bool(one.module)), last.value):
            return None
        return last if same(slots_of(one.thing).get(key, MISSING), last.value) else None

    def _check(self, one: Shared, keys: Iterable[Hashable]) -> None:
        for write in filter(None, (self._crossed(one, key) for key in keys)):
            reader = self._step.processor
            assert reader is not None
            why = "each real processor has its own copy"
            if one.module and write.processor is reader.caller:
                why = f"a real processor imports {one.module} afresh"
            raise UsageError(
                f"{one.variable!r} is written on {write.processor} and read on {reader}. Simulated"
                f" processors share it, but {why}, so a real run would not see the change. Send the"
                " value on a channel, give it to PROCESSOR as an argument, or return it; or, to"
                ' share variables, use backend="local"'
            )

    def _end_step(self) -> None:
        step = self._step
        for one, before in step.before.values():
            assert step.processor is not None
            now = slots_of(one.thing)
            stored = [key for holder, key in step.stored if holder == id(one.thing)]
            for key in dict.fromkeys([*changes(before, now), *stored]):
                write = _Write(step.number, step.processor, now.get(key, MISSING))
                self._record(one, key, before.get(key, MISSING), write)

    def _record(self, one: Shared, key: Hashable, before: object, write: _Write) -> None:
        histories = self._histories.setdefault(id(one.thing), {})
        if key not in histories:
            lasting = self._lasting.get(id(one.thing))
            histories[key] = _History(before, lasting[1].get(key, MISSING) if lasting else before)
        history = histories[key]
        history.writes.append(write)
        if write.processor is self._host and alike(history.imported, write.value):
            history.imported = write.value  # main has only reset it, as with ``LOG = []``


def _places_locally(task: lowlevel.Task) -> bool:
    code = placed_par._run_locally.__code__
    return any(frame.f_code is code for frame, _ in task.iter_await_frames())


def _module_on_disk(space: dict[str, Any], definition: str) -> str:
    """Its name, if a processor imports it to get the *definition*. A nested one is copied."""
    name = space.get("__name__", "")
    is_copied = "<" in _COMPREHENSION.sub("", definition) or not importable(name)
    return "" if is_copied else name
