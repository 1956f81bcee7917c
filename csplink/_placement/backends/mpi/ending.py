"""What Python does at a program's end, for a rank, which cannot return to Python's own exit.

It began to serve in the middle of the program, and must run none of that program's ``finally``.
"""

import atexit
import ctypes
import gc
import io
import sys
import threading
from collections.abc import Collection
from contextlib import suppress
from types import FunctionType
from typing import Any

from ...._core.marks import PACKAGE
from ...inherited.forwarding import flush_output
from .script_state import disown_script

_STILL_IN_USE = (PACKAGE, "trio")  # packages whose objects are not finalised
_FILE = io.IOBase.__mro__[1]  # the real base of every file; `IOBase` is an abstract one
_call_finaliser = ctypes.PYFUNCTYPE(None, ctypes.py_object)(
    ("PyObject_CallFinalizer", ctypes.pythonapi)
)


def end_program(spared: Collection[threading.Thread] = (), patience: float | None = None) -> None:
    """Join threads, run exit handlers and close files, except those of the script.

    Threads in *spared* are not waited for, and the others for at most *patience* seconds.
    """
    if patience is None:
        _join_threads(spared)
    else:
        joiner = threading.Thread(target=_join_threads, args=[spared], daemon=True)
        joiner.start()
        joiner.join(patience)
    own = disown_script(spared)
    atexit._run_exitfuncs()
    _finalise_objects([*own.values(), *gc.get_objects()])
    flush_output()


def _join_threads(spared: Collection[threading.Thread]) -> None:
    for stop in reversed(threading._threading_atexits):  # type: ignore[attr-defined]
        stop()  # tells the idle threads of executors to end
    ignored = {threading.current_thread(), threading.main_thread(), *spared}
    while threads := [t for t in threading.enumerate() if not t.daemon and t not in ignored]:
        for thread in threads:
            with suppress(RuntimeError):  # it is only just starting
                thread.join()


def _finalise_objects(everything: list[Any]) -> None:
    """Call each ``__del__`` and close each file, an owner before what it writes to."""
    kinds = {kind for kind in set(map(type, everything)) if _needs_finalising(kind)}
    left = {id(thing): thing for thing in everything if type(thing) in kinds}
    for stream in (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__):
        if _is_standard(stream):
            for layer in (stream, buffer := getattr(stream, "buffer", None)):
                left.pop(id(layer), None)
            left.pop(id(getattr(buffer, "raw", None)), None)
    parts = {key: _parts(thing) - {key} for key, thing in left.items()}
    while left:
        owned = set().union(*(parts[key] for key in left))
        ready = [key for key in left if key not in owned] or list(left)
        # An object may write to a file that it does not own, so files wait for all the others.
        for key in [key for key in ready if not _is_file(left[key])] or ready:
            _finalise(left.pop(key))


def _is_standard(stream: Any) -> bool:
    try:
        return stream.fileno() in (1, 2)
    except (AttributeError, OSError, ValueError):
        return False


def _is_file(thing: object) -> bool:
    return issubclass(type(thing), _FILE)


def _needs_finalising(kind: type) -> bool:
    finaliser = next((vars(base)["__del__"] for base in kind.__mro__ if "__del__" in vars(base)), 0)
    if not finaliser or str(kind.__module__).partition(".")[0] in _STILL_IN_USE:
        return False
    return isinstance(finaliser, FunctionType) or issubclass(kind, _FILE)


def _parts(thing: object) -> set[int]:
    """The ids of its attributes, and of what is in those that are plain containers."""
    found = layer = gc.get_referents(thing)
    for _ in range(2):
        layer = gc.get_referents(*(part for part in layer if type(part) in (dict, list, tuple)))
        found = found + layer
    return set(map(id, found))


def _finalise(thing: Any) -> None:
    """Run *thing*'s finaliser through the C API, so that Python does not run it again."""
    if isinstance(type(thing).__del__, FunctionType) or _is_written(thing):
        _call_finaliser(thing)


def _is_written(file: Any) -> bool:
    """Whether *file* is open for writing. Closing a reader could block on a daemon's read."""
    try:
        return not file.closed and bool(file.writable())
    except (AttributeError, ValueError):  # it is detached, or was never opened
        return False
