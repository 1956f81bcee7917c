"""Frames as a stream of bytes."""

from __future__ import annotations

import pickle
import struct
from types import SimpleNamespace
from typing import Any

_LENGTH = struct.Struct("!Q")
_HEAD = _LENGTH.size


def encode(item: object) -> list[bytes]:
    """The pieces to write, in order. A large payload is one of them, and is not copied."""
    pieces: list[bytes] = []
    pickle.dump(item, SimpleNamespace(write=pieces.append), pickle.HIGHEST_PROTOCOL)
    pieces[0] = _LENGTH.pack(sum(map(len, pieces))) + pieces[0]
    return pieces


def encode_small(item: object) -> bytes:
    data = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
    return _LENGTH.pack(len(data)) + data


class Decoder:
    """Turns a byte stream, cut anywhere, back into what was encoded."""

    def __init__(self) -> None:
        self._rest = bytearray()

    def feed(self, chunk: bytes | bytearray) -> list[Any]:
        rest = self._rest
        if rest:
            rest += chunk
            chunk = rest
        items, start, size = [], 0, len(chunk)
        with memoryview(chunk) as view:
            while start + _HEAD <= size:
                end = start + _HEAD + _LENGTH.unpack_from(view, start)[0]
                if end > size:
                    break
                items.append(pickle.loads(view[start + _HEAD : end]))
                start = end
        if start or not rest:
            self._rest = bytearray(chunk[start:]) if start < size or rest else rest
        return items
