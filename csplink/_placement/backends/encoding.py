"""Frames as a stream of bytes. Each has its length, and an address if its backend needs one."""

import pickle
import struct
from types import SimpleNamespace
from typing import Any, get_args

from ..._links.frames import WITH_PARCEL, Frame, LinkFrame

_LENGTH = struct.Struct("!Q")
_HEAD = _LENGTH.size
# A link's frame goes as a number and a plain tuple, which is several times quicker to pickle.
_KINDS = get_args(LinkFrame)
_CODES = {kind: code for code, kind in enumerate(_KINDS)}
_WITH_PARCEL = {code for kind, code in _CODES.items() if issubclass(kind, WITH_PARCEL)}
_PROTOCOL, _LARGE = pickle.HIGHEST_PROTOCOL, 1 << 16


def encode(frame: Frame, address: object = None) -> list[bytes]:
    """The pieces to write, in order. A large payload is one of them, and is not copied."""
    if (code := _CODES.get(type(frame))) is None:
        return _pieces((address, None, frame))
    fields: tuple[Any, ...] = frame[:]  # type: ignore[index]
    parcel = fields[-1] if code in _WITH_PARCEL else None
    if parcel and type(parcel[-1]) is bytes and len(parcel[-1]) >= _LARGE:
        return _pieces((address, code, fields))
    data = pickle.dumps((address, code, fields), _PROTOCOL)
    return [_LENGTH.pack(len(data)) + data]


def _pieces(item: object) -> list[bytes]:
    pieces: list[bytes] = []
    pickle.dump(item, SimpleNamespace(write=pieces.append), _PROTOCOL)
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
        if self._rest:
            self._rest += chunk
            chunk = self._rest
        items, start, size, view = [], 0, len(chunk), memoryview(chunk)
        while (first := start + _HEAD) <= size:
            if (end := first + _LENGTH.unpack_from(view, start)[0]) > size:
                break
            address, code, body = pickle.loads(view[first:end])
            items.append((body if code is None else tuple.__new__(_KINDS[code], body), address))
            start = end
        if start or chunk is not self._rest:
            self._rest = bytearray(view[start:])
        view.release()  # so that the rest can grow
        return items
