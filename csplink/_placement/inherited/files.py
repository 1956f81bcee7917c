"""The garbage collector may close a file before whatever writes to it, and so lose data."""

import gc
import io
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

from ..._core.marks import QUIET_THREADS

_BUFFERED: set[type] = {io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom}


def _instances(things: list[Any], kinds: set[type]) -> list[Any]:
    return [thing for thing in things if type(thing) in kinds]


def _subclasses(kind: type) -> set[type]:
    return {kind}.union(*map(_subclasses, kind.__subclasses__()))


def _inner(file: object, name: str) -> object:
    try:
        return getattr(file, name, None)
    except ValueError:  # it has been detached
        return None


class _Hold:
    """Keeps the open files from being collected, and lets go of them when it is freed.

    It does so from the outside in: text, then compressors such as gzip's, then the files on disk.
    With *closing* it closes the compressors, whose finalisers may fail once imports have ended.
    """

    def __init__(self, closing: bool = False) -> None:
        compressors = _subclasses(io.BufferedIOBase)
        standard = sys.__stdin__, sys.__stdout__, sys.__stderr__
        buffers = [_inner(stream, "buffer") for stream in standard]
        skip = set(map(id, [*standard, *buffers, *(_inner(one, "raw") for one in buffers)]))
        found = _instances(gc.get_objects(), _BUFFERED | compressors | {io.FileIO})
        files = [file for file in found if id(file) not in skip]
        self._closing = closing
        self._text = _instances(files, {io.TextIOWrapper})
        self._compressors = _instances(files, compressors)
        self._on_disk = _instances(files, {io.FileIO}) + [
            file for file in _instances(files, _BUFFERED) if type(_inner(file, "raw")) is io.FileIO
        ]

    def __del__(self) -> None:
        for layer, finish in (self._text, "flush"), (self._compressors, "close"):
            if layer:
                if self._closing:
                    _finish(layer, finish)
                layer.clear()
                gc.collect()


def _finish(files: list[Any], method: str) -> None:
    for file in files:
        with suppress(Exception):  # it is closed, or will fail again when it is freed
            if file.writable():
                getattr(file, method)()


@contextmanager
def keeping_files() -> Iterator[None]:
    """Keep open files from being collected in the block, then flush those still in use."""
    hold = _Hold()
    yield
    del hold
    flush_files()


def keep_files_to_the_end() -> None:
    """For an exit handler: files that are still in use must outlast Python's last collections.

    After those, Python empties the modules that are still alive, the newest first. Ours is one.
    """
    module = sys.modules[f"{__name__}.held"] = ModuleType("held")
    # A daemon thread may be stopped inside a write, and keep the file's lock.
    alone = all(thread in QUIET_THREADS or not thread.daemon for thread in threading.enumerate())
    vars(module)["hold"] = _Hold(closing=alone)
    vars(sys)["_csplink_files"] = module


def flush_files() -> None:
    for file in _instances(gc.get_objects(), _BUFFERED):
        with suppress(OSError, ValueError):  # it is closed, or will fail again when it is
            if file.writable() and file.seekable():
                file.flush()
