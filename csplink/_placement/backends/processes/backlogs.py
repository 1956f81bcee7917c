"""Which processors have frames that are not written yet.

A full socket has no room to say so, and a killed process no time. So each notes it in a file
that it shares with the caller: a row for each processor, with a byte for each of its sockets.
"""

import os
from typing import IO


def new_file() -> IO[bytes]:
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("csplink backlogs"), "r+b", 0)
    import tempfile

    return tempfile.TemporaryFile(buffering=0)


def note(file: int, row: range, column: int, behind: bool) -> None:
    os.pwrite(file, bytes([behind]), row[column])


def any_behind(file: int, row: range) -> bool:
    return any(os.pread(file, len(row), row.start))
