"""Which processors have frames that are not written yet.

A full socket has no room to say so, and a killed process no time. So each notes it in a file
that it shares with the caller: a row for each processor, with a byte for each of its sockets.
"""

import os


class Backlogs:
    def __init__(self, size: int) -> None:
        if hasattr(os, "memfd_create"):
            self.descriptor = os.memfd_create("csplink backlogs")
        else:
            import tempfile

            self.descriptor, path = tempfile.mkstemp()
            os.unlink(path)
        os.ftruncate(self.descriptor, size)

    def any_behind(self, row: range) -> bool:
        return any(os.pread(self.descriptor, len(row), row.start))

    def close(self) -> None:
        os.close(self.descriptor)


def note(file: int, row: range, column: int, behind: bool) -> None:
    os.pwrite(file, bytes([behind]), row[column])
