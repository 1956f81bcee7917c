"""Shared containers that a process iterates across an await.

A change to one can make that iteration fail, though it leaves the items as they were. No value of
the model shows that, so the tables are refused if such a container ever gains or loses an item.
"""

import collections
import gc
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

from ..model.tables import Refused


def _iterator_types() -> Iterator[type]:
    for table in dict[None, None](), collections.OrderedDict[None, None]():
        for view in table.keys(), table.values(), table.items():
            yield from (type(iter(view)), type(reversed(view)))
    yield from (type(way(collections.deque[None]())) for way in (iter, reversed))


ITERATORS = frozenset(_iterator_types())


def containers_of(iterator: object) -> list[Any]:
    """Its dict or deque, unless it is exhausted."""
    return [one for one in gc.get_referents(iterator) if isinstance(one, dict | collections.deque)]


class Tripwires:
    """An iterator of our own on each container, which notices what the user's would."""

    def __init__(self, containers: Iterable[tuple[Any, str]]) -> None:
        self._wires = [(_wire(one), one, [*one], label) for one, label in containers]

    def check(self) -> None:
        for wire, container, before, label in self._wires:
            try:
                next(wire, None)
                changed = [*map(id, before)] != [*map(id, container)]
            except RuntimeError:
                changed = True
            if changed:
                raise Refused(f"{label} changes, and is iterated across an await")


def _wire(container: Any) -> Iterator[object]:
    """An iterator that detects changes.

    A plain dict's is advanced past its present items, since only then does it notice a new entry.
    """
    is_plain = isinstance(container, dict) and not isinstance(container, collections.OrderedDict)
    iterator: Iterator[object] = iter(container)
    collections.deque(itertools.islice(iterator, len(container) if is_plain else 0), 0)
    return iterator
