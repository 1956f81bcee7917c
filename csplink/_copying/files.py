"""Open files. A copy would swallow what is written to it, or delete the original's file."""

import io
import pickle
import sys
import tempfile
from typing import Any

from .definitions import Invocation

#: `io.IOBase` itself is abstract, and slow to test for.
KINDS = io.IOBase.__mro__[1], tempfile.TemporaryDirectory


def reduce(file: Any) -> Any:
    for name in "stdout", "stderr", "__stdout__", "__stderr__":
        if file is (stream := getattr(sys, name)):
            return getattr, (sys, name)
        if file is getattr(stream, "buffer", None):
            return getattr, (Invocation(getattr, sys, name), "buffer")
    if isinstance(file, io.StringIO | io.BytesIO) or copies_itself(type(file)):
        return NotImplemented
    if isinstance(file, tempfile.TemporaryDirectory):
        raise pickle.PicklingError("a temporary directory has one owner; send its name instead")
    raise pickle.PicklingError(
        "an open file cannot be shared; open it on the processor, or send the data to a process"
        " that has it"
    )


def copies_itself(kind: type) -> bool:
    """Whether its author has said how, as for a file that is opened again from its address."""
    ways = (getattr(kind, name) for name in ("__reduce_ex__", "__reduce__", "__getstate__"))
    return any(hasattr(way, "__code__") for way in ways)
