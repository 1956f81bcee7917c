"""The garbage collector may close a file before its buffer, and so lose what was written."""

import gc
import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_BUFFERED = {io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom}


@contextmanager
def keeping_files() -> Iterator[None]:
    """None is collected meanwhile, and all are flushed afterwards."""
    files = [thing for thing in gc.get_objects() if type(thing) in _BUFFERED]
    yield
    for file in files:
        with suppress(OSError, ValueError):  # it is closed, or will fail again when it is
            if file.writable() and file.seekable():
                file.flush()


def flush_files() -> None:
    with keeping_files():
        pass
