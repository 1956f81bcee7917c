"""Memory that the caller shares with its processors, and can read after one is killed.

Each processor has a *slot*. Its first bytes say which of its sockets have frames that are not
written yet: a full socket has no room to say so, and a killed process no time. The rest is its
`Remains`. No file has a name for it, so none can be left behind.
"""

import mmap
import os
import sys

REMAINS_SIZE = 1 << 16


class Slots:
    handle: int | str  # a descriptor, or on Windows the memory's name

    def __init__(self, count: int) -> None:
        self._size = count + REMAINS_SIZE
        if sys.platform == "win32":
            self.handle = f"csplink-{os.urandom(16).hex()}"
        elif hasattr(os, "memfd_create"):
            self.handle = os.memfd_create("csplink")
        else:
            import tempfile

            self.handle, path = tempfile.mkstemp()
            os.unlink(path)
        if sys.platform == "win32":
            self._memory = mmap.mmap(-1, count * self._size, self.handle)
        else:
            os.ftruncate(self.handle, count * self._size)

    def span(self, index: int) -> tuple[int, int]:
        return index * self._size, (index + 1) * self._size

    def read(self, index: int) -> tuple[bool, bytes]:
        """Whether any socket is behind, and the remains."""
        start, end = self.span(index)
        if sys.platform == "win32":
            slot = self._memory[start:end]
        else:
            slot = os.pread(int(self.handle), end - start, start)
        return any(slot[:-REMAINS_SIZE]), slot[-REMAINS_SIZE:]

    def close(self) -> None:
        if sys.platform == "win32":
            self._memory.close()
        else:
            os.close(int(self.handle))


def attach(handle: int | str, start: int, end: int) -> memoryview:
    """In a processor: its slot."""
    if sys.platform == "win32":
        return memoryview(mmap.mmap(-1, end, str(handle)))[start:]
    try:
        return memoryview(mmap.mmap(int(handle), end))[start:]
    finally:
        os.close(int(handle))
