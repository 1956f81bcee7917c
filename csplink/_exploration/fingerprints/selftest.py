"""Checks that, on this interpreter, suspended frames that differ have different fingerprints.

Frames are read by means that Python does not promise to keep. Each sample below is a generator
whose first three stops differ in one thing alone, and that in one place alone.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from . import whole
from .library import Library
from .parts import COMMON
from .traversal import Traversal

Sample = Iterator[Any]


def _loop(over: Iterable[object]) -> Sample:
    for _ in over:
        yield


def _stack() -> Sample:
    while True:
        yield from [(yield), (yield)]


def _local() -> Sample:
    count = 0
    while True:
        count += 1
        yield


def _cell() -> Sample:
    count = 0

    def add() -> None:
        nonlocal count
        count += 1

    while True:
        add()
        yield


def _shadowed_cell() -> Sample:
    items: list[int] = []

    def add() -> None:
        items.append(0)

    while True:
        add()
        yield
        assert [items for items in "a"] and len(items)  # noqa: C416


class _Counter:
    count = 0

    def add(self) -> None:
        self.count += 1


class _Child(_Counter):
    __module__ = "sample"  # to be read as a user's class is

    def run(self) -> Sample:
        while True:
            super().add()
            yield


def _stops(sample: Sample) -> Iterator[Sample]:
    for _ in range(3):
        next(sample)
        yield sample


def _with_stack_values() -> Iterator[Any]:
    for value in range(3):
        sample: Any = _stack()
        next(sample)
        sample.send(value)
        yield sample


def _sets(history: Callable[[set[int], int], object]) -> Iterator[Sample]:
    """Equal sets, with different pasts."""

    def sample(items: set[int]) -> Sample:
        yield
        yield items.pop()

    for number in 1, 2, 3:
        items = {number}
        history(items, number)
        next(suspended := sample(items))
        yield suspended


def _popped(items: set[int], number: int) -> None:
    items.pop()
    items.clear()


def _containers() -> Iterator[object]:
    a, b, c = object(), object(), object()
    yield from ([a, b], (a, b), {print}, frozenset([print]), {print: a}, 1000, 1.5, "text", b"data")
    yield from (collections.deque([a], 3), collections.OrderedDict({print: b}))
    yield collections.defaultdict(list, {print: c})


def _samples() -> Iterator[tuple[str, Iterator[Sample]]]:
    loops: list[Iterable[object]] = [[0] * 4, (0,) * 4, "aaaa", bytes(4), range(4), iter([0] * 4)]
    loops += dict.fromkeys("abcd"), itertools.repeat(0, 4), itertools.islice(itertools.repeat(0), 4)
    for over in loops:
        yield f"the position of a loop over a {type(over).__name__}", _stops(_loop(over))
    yield "a value on the stack", _with_stack_values()
    yield "the deleted slots of a set", _sets(set.remove)
    yield "where a set was last popped", _sets(_popped)
    yield "a local variable", _stops(_local())
    yield "a cell", _stops(_cell())
    yield "a cell that a comprehension hides", _stops(_shadowed_cell())
    yield "self behind super()", _stops(_Child().run())


def _fingerprint(library: Library, sample: Sample) -> object:
    traversal = Traversal(library)
    traversal.finish(lambda: traversal.value(sample))
    return object() if traversal.unread else traversal.fingerprint


@functools.cache
def blind_spot() -> str | None:
    """What fingerprints fail to show here, if anything."""
    library = Library()
    for thing in _containers():
        try:
            whole.checked(type(thing), COMMON[type(thing)])(thing)
        except Exception:
            return f"all of a {type(thing).__name__}"
    for what, stops in _samples():
        try:
            if len({_fingerprint(library, stop) for stop in stops}) < 3:
                return what
        except Exception as error:
            return f"{what} ({error!r})"
    return None
