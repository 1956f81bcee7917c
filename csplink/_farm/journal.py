"""A file in which a worker notes its job, and the results of its batch so far, in case it dies."""

import mmap
import os
import pickle
import struct
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

import attrs

_SIZE = 1 << 16
_HEAD = struct.Struct("qq")  # the job's number plus one, and the length of the entries


@attrs.define
class Journal:
    path: str
    _space: mmap.mmap | None = None
    _length: int = 0

    def open(self) -> None:
        """In the worker. It is mapped, so a note costs no system call."""
        with open(self.path, "r+b") as file:
            self._space = mmap.mmap(file.fileno(), _SIZE)

    def begin(self, number: int) -> None:
        assert self._space is not None
        _HEAD.pack_into(self._space, 0, number + 1, self._length)

    def add(self, entry: object) -> bool:
        """False if there is no room."""
        assert self._space is not None
        data, start = pickle.dumps(entry), _HEAD.size + self._length
        if fits := start + len(data) <= _SIZE:
            self._space[start : start + len(data)] = data
            self._length += len(data)
        return fits

    def clear(self) -> None:
        self._length = 0
        self.begin(-1)

    def read(self) -> tuple[int | None, list[Any]]:
        """In the caller: the job that was running, if any was, and the entries."""
        with open(self.path, "rb") as file:
            number, length = _HEAD.unpack(file.read(_HEAD.size))
            entries = []
            while file.tell() < _HEAD.size + length:
                entries.append(pickle.load(file))
        return number - 1 if number else None, entries


def journals(count: int, cleanup: ExitStack) -> Sequence[Journal | None]:
    """Where no file can be made, a crash is told of less exactly."""
    import tempfile

    with suppress(OSError):
        folder = tempfile.TemporaryDirectory(prefix="csplink", ignore_cleanup_errors=True)
        name = cleanup.enter_context(folder)
        paths = [os.path.join(name, str(number)) for number in range(count)]
        for path in paths:
            with open(path, "wb") as file:
                file.write(bytes(_SIZE))
        return [Journal(path) for path in paths]
    return [None] * count
