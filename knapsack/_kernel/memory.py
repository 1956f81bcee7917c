"""Arrays of 64-bit integers."""

import gc
import mmap
import sys
from contextlib import suppress

WORD = 8
# On Windows a mapping with no name is private already, and copy-on-write would be charged twice.
_PRIVATE = mmap.ACCESS_WRITE if sys.platform == "win32" else mmap.ACCESS_COPY


def vector(length: int, dense: bool = False) -> memoryview:
    """Zeros. A long one takes memory only as it is written, so it never needs to grow.

    One that is *dense*, soon written from end to end, is far quicker in huge pages.
    """
    size = WORD * max(length, 1)
    if size < 1 << 17:
        return memoryview(bytearray(size)).cast("q")
    try:
        space = mmap.mmap(-1, size, access=_PRIVATE)
    except OSError:
        gc.collect()  # finished searches keep their address space until their cycles are freed
        space = mmap.mmap(-1, size, access=_PRIVATE)
    if sys.platform == "linux" and dense and size >= 1 << 23:
        with suppress(OSError):
            space.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(space).cast("q")
