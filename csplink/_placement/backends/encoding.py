"""Frames as a stream of bytes. Each has its length, and an address if its backend needs one."""

import pickle
import struct
from types import SimpleNamespace
from typing import Any, get_args

from ..._links.frames import Frame, LinkFrame

_LENGTH = struct.Struct("!Q")
_HEAD = _LENGTH.size
# A link's frame goes as a number and a plain tuple, which is several times quicker to pickle.
_KINDS = get_args(LinkFrame)
_CODES = {kind: code for code, kind in enumerate(_KINDS)}


def encode(frame: Frame, address: object = None) -> list[bytes]:
    """The pieces to write, in order. A large payload is one of them, and is not copied."""
    item: tuple[object, int | None, object]
    if (code := _CODES.get(type(frame))) is None:
        item = address, None, frame
    else:
        item, parcel = (address, code, frame[:]), getattr(frame, "parcel", None)  # type: ignore[index]
        if parcel is None or type(data := parcel[-1]) is not bytes or len(data) < 1 << 16:
            data = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
            return [_LENGTH.pack(len(data)) + data]
    pieces: list[bytes] = []
    pickle.dump(item, SimpleNamespace(write=pieces.append), pickle.HIGHEST_PROTOCOL)
    pieces[0] = _LENGTH.pack(sum(map(len, pieces))) + pieces[0]
    return pieces


class Decoder:
    """Turns a byte stream, cut anywhere, back into frames and their addresses."""

    def __init__(self) -> None:
        self._rest = bytearray()

    @property
    def inside_frame(self) -> bool:
        return bool(self._rest)

    def feed(self, chunk: bytes | bytearray) -> list[tuple[Frame, Any]]:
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
                address, code, body = pickle.loads(view[start + _HEAD : end])
                items.append((body if code is None else tuple.__new__(_KINDS[code], body), address))
                start = end
        if start or not rest:
            self._rest = bytearray(chunk[start:]) if start < size or rest else rest
        return items
