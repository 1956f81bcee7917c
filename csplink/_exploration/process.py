"""A task as the search knows it, under a name that is the same in every run."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import trio

from .._core.channel import Side
from .._core.ends import End
from .._simulation.scheduler import Gate
from . import machinery
from .kinds import is_library, parts_of

if TYPE_CHECKING:
    from .reader import Reading


class Branch(NamedTuple):
    """One level of a name: which child of its parent a process is."""

    par: Hashable | None  # the line of its PAR, or None if it was started in a nursery
    name: str
    number: int  # among the running tasks of that name


Path = tuple[Branch, ...]
#: In place of a child: the process itself, while it has a nursery open.
BODY = Branch(None, "", 0)


def exclusive(one: Path, other: Path) -> bool:
    """Whether two processes can never run side by side."""
    for ours, theirs in zip(one, other, strict=False):
        if ours != theirs:
            if BODY in (ours, theirs):
                return (ours.par or theirs.par) is not None
            return ours.par != theirs.par and None not in (ours.par, theirs.par)
    return True


def caller() -> Hashable:
    """The place in the user's code that the current call comes from."""
    frame = sys._getframe(1)
    while frame.f_back is not None and frame.f_code is not Gate.send.__code__:
        if not is_library(frame.f_globals.get("__name__")):
            break
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_code.co_qualname, frame.f_lineno, frame.f_lasti


class Process:
    def __init__(self, gate: Gate, parent: Process | None, path: Path, name: int) -> None:
        self.gate, self.task, self.parent, self.path, self.name = (
            gate,
            gate.task,
            parent,
            path,
            name,
        )
        self.nursery = gate.task.parent_nursery
        self.function = path[-1].name.partition("[")[0]
        self.is_ready = True
        #: If it is held before an operation: the guards of which one must be ready, if any must.
        self.door: Sequence[End] | None = None
        self.has_timer = False  # the ALT at whose door it is
        self.reading: Reading | None = None
        self.plain: set[Side] = set()  # rendezvous that it is known to use safely
        self.lends = False  # it holds something that a component may change
        self.errors: list[BaseException] = []  # that its nurseries have yet to raise
        self.scopes: list[tuple[trio.CancelScope, int, list[object]]] = []

    def lineage(self) -> Iterator[Process]:
        process: Process | None = self
        while process is not None:
            yield process
            process = process.parent

    def position(self) -> Hashable:
        frames = [frame for _, frame, _ in machinery.awaiting(self.gate._coroutine)]
        own = [frame for frame in frames if not is_library(frame.f_globals.get("__name__"))]
        places = [(f.f_code.co_qualname, f.f_code.co_firstlineno, f.f_lasti) for f in own or frames]
        return self.function, *places

    def note_scopes(self, scopes: Sequence[trio.CancelScope]) -> None:
        """Of a nursery's scope, only a cancellation or a new deadline is of interest."""
        sized = [(scope, 3) for scope in scopes]
        sized += [(nursery.cancel_scope, 2) for nursery in self.task.child_nurseries]
        self.scopes = [(scope, size, _parts(scope)[:size]) for scope, size in sized]

    def changed_scopes(self) -> list[trio.CancelScope]:
        changed = []
        for scope, size, last in self.scopes:
            if (now := _parts(scope)[:size]) != last:
                last[:] = now
                changed.append(scope)
        return changed


_parts = parts_of(trio.CancelScope)
