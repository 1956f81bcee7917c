"""Positions that CPython keeps as machine integers, and shows in no other way.

They are copied from the object's own memory, and never beyond its size. `selftest` checks that
they are where this module expects them.
"""

import ctypes
import gc
import itertools
import sys
from typing import Any

#: Iterators whose whole state is in their own fields. From 3.14 they cannot be pickled.
ITERATORS = [
    getattr(itertools, name)
    for name in (
        *("accumulate", "batched", "chain", "compress", "count", "cycle", "dropwhile"),
        *("filterfalse", "islice", "pairwise", "repeat", "starmap", "takewhile", "zip_longest"),
    )
    if hasattr(itertools, name)
]
_WORD = ctypes.sizeof(ctypes.c_size_t)
_INTEGER = 0b11  # the low bits of a stack entry that is a number, and no reference


def _words(thing: object, start: int, end: int) -> list[int]:
    return memoryview(ctypes.string_at(id(thing) + start, end - start)).cast("P").tolist()


def fields(iterator: Any) -> list[Any]:
    """Each field of one of the `ITERATORS`: the object that it refers to, or else its number."""
    kind = next(kind for kind in type(iterator).__mro__ if kind in ITERATORS)
    objects = {id(thing): thing for thing in gc.get_referents(iterator)}
    words = _words(iterator, object.__basicsize__, kind.__basicsize__)
    return [(objects[word],) if word in objects else word for word in words]


def loop_positions(suspended: Any) -> list[int]:
    """From 3.15, a ``for`` over a list, tuple or text has its index on the frame's stack."""
    if sys.version_info < (3, 15):
        return []
    start, end = type(suspended).__basicsize__, suspended.__sizeof__()
    # The one field that points into the frame's own slots marks the top of its stack.
    offsets = (word - id(suspended) for word in _words(suspended, object.__basicsize__, start))
    top = next(offset for offset in offsets if start <= offset <= end)
    return [word for word in _words(suspended, start, top) if word & _INTEGER == _INTEGER]
