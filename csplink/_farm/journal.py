"""Where a worker notes its job, and the results of its batch so far, in case it dies.

One invariant keeps a crash from losing earlier results: **when a job begins, each result that its
worker has finished is either in the journal, or wholly in the hands of the operating system.**
So a result that does not fit ends the run of jobs, and the journal is cleared only once the reply
that repeats it has been written out.
"""

import io
import pickle
import struct
from typing import Any

from .._placement.processor import Remains

_HEAD = struct.Struct("qq")  # the job's number plus one, and the end of the entries


class Journal:
    def __init__(self, remains: Remains) -> None:
        self._memory, self._sent, self._end = remains.memory, remains.sent, _HEAD.size

    def begin(self, number: int) -> None:
        _HEAD.pack_into(self._memory, 0, number + 1, self._end)

    def add(self, entry: object, size: int) -> bool:
        """False if there is no room. *size* is the least that it needs."""
        if size > len(self._memory):
            return False
        data = pickle.dumps(entry)
        if fits := (end := self._end + len(data)) <= len(self._memory):
            self._memory[self._end : end], self._end = data, end
        return fits

    async def clear(self) -> None:
        await self._sent()
        self._end = _HEAD.size
        self.begin(-1)


def read(remains: bytes) -> tuple[int | None, list[Any]]:
    """In the caller: the job that was running, if any was, and the entries."""
    number, end = _HEAD.unpack_from(remains) if remains else (0, 0)
    file, entries = io.BytesIO(remains[_HEAD.size : end]), []
    while file.tell() < end - _HEAD.size:
        entries.append(pickle.load(file))
    return number - 1 if number else None, entries
