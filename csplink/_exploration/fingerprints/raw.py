"""Positions that CPython keeps as machine integers, and shows in no other way.

They are copied from the object's own memory, and never beyond its size. `selftest` checks that
they are where this module expects them.
"""

import collections
import ctypes
import functools
import gc
import itertools
import sys
import types
from collections.abc import Mapping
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
WORD = ctypes.sizeof(ctypes.c_size_t)
_SET_HEAD = ctypes.c_size_t * 6
_DELETED = 256**WORD - 1  # the hash in a slot whose item has been removed
_INTEGER = 0b11  # the low bits of a stack entry that is a number, and no reference
if sys.version_info < (3, 13):
    _settle = ctypes.PYFUNCTYPE(None, ctypes.py_object, ctypes.c_int)(
        ("PyFrame_LocalsToFast", ctypes.pythonapi)
    )


def _words(thing: object, start: int, end: int) -> list[int]:
    return memoryview(ctypes.string_at(id(thing) + start, end - start)).cast("P").tolist()


def fields(iterator: Any) -> list[Any]:
    """Each field of one of the `ITERATORS`: the object that it refers to, or else its number."""
    kind = next(kind for kind in type(iterator).__mro__ if kind in ITERATORS)
    objects = {id(thing): thing for thing in gc.get_referents(iterator)}
    words = _words(iterator, object.__basicsize__, kind.__basicsize__)
    return [(objects[word],) if word in objects else word for word in words]


def set_layout(items: Any) -> bytes:
    """Which slots of its hash table are empty, deleted or full, and where ``pop`` will look first.

    With the items' order, these decide the order that it will have after any change.
    """
    kind: Any = set if isinstance(items, set) else frozenset
    head = _SET_HEAD.from_address(id(items) + object.__basicsize__)
    _, used, mask, table, _, finger = head[:]
    size, table_size = kind.__sizeof__(items), 2 * WORD * (mask + 1)
    is_inline = id(items) < table < id(items) + size
    if used != kind.__len__(items) or size != type(items).__basicsize__ + table_size * (
        not is_inline
    ):
        raise TypeError("sets are laid out in an unknown way")
    slots = _slots if is_inline else _slots.__wrapped__
    return slots(ctypes.string_at(table, table_size), finger)


@functools.lru_cache(1024)
def _slots(table: bytes, finger: int) -> bytes:
    words = memoryview(table).cast("P")
    entries = zip(words[::2], words[1::2], strict=True)
    return b"%d " % finger + bytes([bool(key) + (hashed == _DELETED) for key, hashed in entries])


def is_stale(iterator: Any) -> bool:
    """Whether the deque of an iterator has changed, so that its next step raises."""
    (items,) = (one for one in gc.get_referents(iterator) if isinstance(one, collections.deque))
    start = object.__basicsize__
    *_, address, seen = _words(iterator, start, start + 4 * WORD)
    size, *_, changes = _words(items, start, start + 6 * WORD)
    if (address, size) != (id(items), collections.deque.__len__(items)):
        raise TypeError("deques are laid out in an unknown way")
    return seen != changes


def loop_positions(suspended: Any) -> list[int]:
    """From 3.15, a ``for`` over a list, tuple or text has its index on the frame's stack."""
    if sys.version_info < (3, 15):
        return []
    start, end = type(suspended).__basicsize__, suspended.__sizeof__()
    # The one field that points into the frame's own slots marks the top of its stack.
    offsets = (word - id(suspended) for word in _words(suspended, object.__basicsize__, start))
    top = next(offset for offset in offsets if start <= offset <= end)
    return [word for word in _words(suspended, start, top) if word & _INTEGER == _INTEGER]


def bound_variables(suspended: object, frame: types.FrameType) -> Mapping[str, object]:
    """A frame's ``f_locals``, read with no effect on it.

    Before 3.13 that is one dict, which each reading fills again. It would keep alive what the frame
    drops, and the process may hold it, from ``locals()``. So it is put back as it was.
    """
    if sys.version_info >= (3, 13):
        found = frame.f_locals
    else:
        before = dict(locals_of(suspended) or ())
        found = (shared := frame.f_locals).copy()
        _settle(frame, 0)  # or a profiler's next event would fill it again
        shared.clear()
        shared.update(before)
    return found


def locals_of(suspended: object) -> dict[str, Any] | None:
    """Before 3.13, the one dict that ``locals()`` returns in its frame, if that has been made."""
    referents = gc.get_referents(suspended)
    for one, after in itertools.pairwise(referents):
        if type(after) is types.FunctionType:
            return one if type(one) is dict else None
    return None
