"""The variables in the closures of a class's methods.

A class is copied once, so a variable that has been assigned to since travels in each message that
brings the class, as a global does.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from types import CellType, FunctionType
from typing import Any

import attrs

from .classes import function_of
from .definitions import LOADING, Invocation

#: An attribute's name, and then a variable's in each closure on the way.
_Path = tuple[str, ...]
_EMPTY = object()


@attrs.define
class _Cell:
    """With as much of a dict's interface as `ReceivedGlobals` uses."""

    cell: CellType

    def __contains__(self, _: str) -> bool:
        return self.get("", _EMPTY) is not _EMPTY

    def __setitem__(self, _: str, value: object) -> None:
        self.cell.cell_contents = value

    def get(self, _: str, otherwise: object) -> object:
        with suppress(ValueError):
            return self.cell.cell_contents
        return otherwise

    def pop(self, _: str) -> object:
        value = self.cell.cell_contents
        del self.cell.cell_contents
        return value


def _cells(kind: type) -> Iterator[tuple[_Path, _Cell]]:
    """Also of the functions in those closures, but not those that a library's wrapper keeps."""
    todo: list[tuple[_Path, Any]] = [((key,), function_of(x)) for key, x in vars(kind).items()]
    seen = set()
    for path, function in todo:
        if type(function) is FunctionType and function.__closure__ and function not in seen:
            seen.add(function)
            for name, raw in zip(function.__code__.co_freevars, function.__closure__, strict=True):
                todo.append(((*path, name), (cell := _Cell(raw)).get(name, None)))
                if name != "__class__" and function.__globals__.get("__name__") == kind.__module__:
                    yield (*path, name), cell


@attrs.define
class _Sent:
    path: _Path
    cell: _Cell
    value: object
    version: bytes | None = None


class SentCells:
    def __init__(self) -> None:
        self._sent: dict[type, list[_Sent]] = {}

    def note(self, kind: type) -> None:
        if cells := [_Sent(path, one, one.get("", _EMPTY)) for path, one in _cells(kind)]:
            self._sent.setdefault(kind, cells)

    def changed(self, thing: object, for_now: bool) -> Iterator[Invocation]:
        """Assignments to those that have had more than one value."""
        for kind in thing.__mro__ if self._sent and isinstance(thing, type) else ():
            for sent in self._sent.get(kind, ()):
                if (value := sent.cell.get("", sent.value)) is not sent.value:
                    sent.value, sent.version = value, os.urandom(8)
                if sent.version:
                    yield Invocation(_assign, kind, sent.path, value, sent.version, for_now)


def _assign(kind: type, path: _Path, value: object, version: bytes, for_now: bool) -> None:
    loading = LOADING.get()
    if kind in loading.registry.copies and (cell := dict(_cells(kind)).get(path)):
        loading.received.set(cell, (id(cell.cell), ""), value, version, for_now)
