"""A processor's standard output and error, when the caller has redirected its own.

Text goes to the caller's stream, which encodes it, and bytes to that stream's buffer. A program
that the processor starts writes straight to the stream's descriptor, if the backend has passed it.
"""

import codecs
import io
import os
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

STREAMS = {"stdout": 1, "stderr": 2}
#: On a processor, the descriptors of the caller's redirected streams.
DESCRIPTORS: dict[str, int] = {}
_LONGEST_LINE = 1 << 16  # bytes that the caller holds back while it waits for a line's end
_PATIENCE = 1.0  # seconds to wait for a caller that is not running its loop

#: Takes a kind and data. A kind is a stream's name: alone for text, or with ".buffer" or ".flush".
Forward = Callable[[str, bytes], None]


def _descriptor(name: str) -> int | None:
    try:
        return int(getattr(sys, name).fileno())
    except (AttributeError, OSError, TypeError, ValueError):
        return None


def is_redirected(name: str) -> bool:
    stream = getattr(sys, name)
    wrapped = stream is not getattr(sys, f"__{name}__")  # a tee may show the usual descriptor
    return stream is not None and (wrapped or _descriptor(name) != STREAMS[name])


def redirected_descriptors() -> dict[str, int]:
    found = {}
    for name, usual in STREAMS.items():
        if (descriptor := _descriptor(name)) is not None and descriptor != usual:
            with suppress(OSError):  # a stand-in for a file may give any number
                os.fstat(descriptor)
                found[name] = descriptor
    return found


class _Outlet:
    def __init__(self, name: str, forward: Forward) -> None:
        self.name, self._forward = name, forward
        self._pid, self._unflushed = os.getpid(), False

    def send(self, suffix: str, data: bytes) -> None:
        self._unflushed = True
        self._forward(self.name + suffix, data)

    def descriptor(self) -> int:
        """What we have sent must reach the file before anything is written straight to it."""
        if self.name in DESCRIPTORS and self._unflushed and os.getpid() == self._pid:
            self._unflushed = False
            with suppress(OSError), tempfile.TemporaryDirectory() as folder:
                # The caller acknowledges with a file, since this thread may be the one that reads
                # frames.
                receipt, deadline = Path(folder, "flushed"), time.monotonic() + _PATIENCE
                self._forward(f"{self.name}.flush", os.fsencode(receipt))
                while not receipt.exists() and time.monotonic() < deadline:
                    time.sleep(0.001)
        return DESCRIPTORS.get(self.name, STREAMS[self.name])


class _Sink(io.RawIOBase):
    def __init__(self, outlet: _Outlet, suffix: str) -> None:
        self.name, self._outlet, self._suffix = outlet.name, outlet, suffix

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._outlet.descriptor()

    def write(self, data: Any) -> int:
        self._outlet.send(self._suffix, data := bytes(data))
        return len(data)


class Text(io.TextIOWrapper):
    def __init__(self, name: str, forward: Forward) -> None:
        outlet = _Outlet(name, forward)
        super().__init__(_Sink(outlet, ""), "utf-8", "backslashreplace", "\n", write_through=True)
        self._bytes = _Sink(outlet, ".buffer")

    @property
    def buffer(self) -> Any:
        return self._bytes


class Lines:
    """The caller's side. It writes whole lines, so that those of two processors do not mix."""

    def __init__(self) -> None:
        self._unfinished: dict[tuple[int, str], tuple[str, bytes]] = {}  # with their kinds

    def take(self, site: int, kind: str, data: bytes) -> None:
        name = kind.partition(".")[0]
        before, text = self._unfinished.pop((site, name), (kind, b""))
        if before != kind:
            _write(before, text)
            text = b""
        if kind.endswith(".flush"):
            with suppress(AttributeError, OSError, ValueError):
                getattr(sys, name).flush()
            with suppress(OSError):  # it has stopped waiting
                Path(os.fsdecode(data)).touch()
            return
        text += data
        cut = max(text.rfind(b"\n"), text.rfind(b"\r")) + 1
        if len(text) - cut > _LONGEST_LINE:
            cut += codecs.utf_8_decode(text[cut:], "replace")[1]  # but not inside a character
        self._unfinished[site, name] = kind, text[cut:]
        _write(kind, text[:cut])

    def finish(self) -> None:
        for kind, text in self._unfinished.values():
            _write(kind, text)
        self._unfinished.clear()


def _write(kind: str, data: bytes) -> None:
    name, _, binary = kind.partition(".")
    if not data or (stream := getattr(sys, name)) is None:
        return
    if binary and hasattr(stream, "buffer"):
        stream.flush()
        stream.buffer.write(data)
    else:
        stream.write(data.decode(errors="backslashreplace"))
