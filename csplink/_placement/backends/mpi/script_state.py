"""A serving rank ran the script up to its first placement, and must never finish what that began.

Its stale copy of a store or an archive would be written over rank 0's. So the rank freezes its
objects as it begins to serve (`gc.freeze`), and of those it owns only what imported modules hold.
"""

import atexit
import gc
import sys
import weakref
from collections.abc import Collection
from functools import partial
from types import CoroutineType, FrameType, FunctionType
from typing import Any

from ...._core.marks import PACKAGE

#: The script, and the packages that hold its objects for it.
_SCRIPTS = ("__main__", PACKAGE, "trio")


def disown_script(threads: Collection[object]) -> dict[int, Any]:
    """Drop the script's exit handlers, and return the rank's own objects by id."""
    own = _held_by_modules(threads) | {id(thing): thing for thing in gc.get_objects()}
    atexit.unregister(_ScriptsHandler(own))  # type: ignore[arg-type]
    for finaliser, record in list(_finalisers().items()):
        owner, function, *_ = finaliser.peek() or (None, None)
        # Each rank's temporary files have names of their own, and nobody else would remove them.
        temporary = getattr(function, "__module__", None) == "tempfile"
        if not (temporary or id(record) in own or id(owner) in own):
            finaliser.atexit = False
    return own


def _finalisers() -> dict[Any, Any]:
    return weakref.finalize._registry  # type: ignore[attr-defined, no-any-return]


def _held_by_modules(threads: Collection[object]) -> dict[int, Any]:
    barred = set(map(id, [*threads, _finalisers()]))
    held: dict[int, Any] = {}
    layer: list[Any] = list(sys.modules.values())
    while layer:
        new = {id(one): one for one in layer if id(one) not in held and id(one) not in barred}
        held |= (found := {key: one for key, one in new.items() if not _is_scripts(one)})
        layer = list(filter(gc.is_tracked, gc.get_referents(*found.values())))
    return held


def _is_scripts(thing: Any) -> bool:
    """Whether *thing* is a frame, a coroutine, or the globals or an instance of `_SCRIPTS`."""
    kind = type(thing)
    module = thing.get("__name__") if kind is dict else getattr(kind, "__module__", None)
    named = type(module) is str and module.partition(".")[0] in _SCRIPTS
    return named or kind is FrameType or kind is CoroutineType


class _ScriptsHandler:
    """Equal to each of the script's exit handlers. `atexit` has no way to list them."""

    def __init__(self, own: Collection[int]) -> None:
        self._own = own

    def __eq__(self, handler: object) -> bool:
        if isinstance(handler, partial):
            if self == handler.func:
                return True
            subjects = [*handler.args, *handler.keywords.values()]
        elif isinstance(handler, FunctionType):
            if handler.__module__ == "__main__" and id(handler.__globals__) not in self._own:
                return True
            subjects = gc.get_referents(*handler.__closure__ or ())
        else:
            subjects = [getattr(handler, "__self__", handler)]
        keys = [id(subject) for subject in subjects if gc.is_tracked(subject)]
        return bool(keys) and not any(key in self._own for key in keys)
