"""What the farmer and its workers say. Each job and each result is copied by itself."""

import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

from .._copying.copier import Copier, Definitions, unpicklable
from .._copying.definitions import Token

_IMMUTABLE = frozenset([type(None), bool, int, float, str, bytes])
_PEER = 0

Numbered = tuple[int, Any]  # a packed job or result, with the job's place in the input


class Batch(NamedTuple):
    jobs: list[Numbered]
    definitions: list[Definitions]  # of classes and functions that this worker has not had


class Reply(NamedTuple):
    results: list[Numbered]
    definitions: list[Definitions]
    returned: list[Numbered]  # jobs that were not begun
    failure: Numbered | None
    seconds: float  # that the results took
    finished: int  # batches


class Packer:
    """An immutable value stands for itself, and any other becomes a tuple of its pickle."""

    def __init__(self, copies: bool) -> None:
        self.copies = copies
        self.definitions: list[Definitions] = []
        self._copier = Copier()

    def pack(self, value: object, what: str) -> object:
        if type(value) in _IMMUTABLE or not self.copies:
            return value
        try:
            return (self._copier.message(value, _PEER, self.definitions.append),)
        except Exception as error:
            raise unpicklable(what, value, error) from error

    def unpack(self, packed: Any, what: str) -> Any:
        if type(packed) is not tuple or not self.copies:
            return packed
        try:
            return self._copier.loads(packed[0])
        except Exception as error:
            raise TypeError(f"{what} cannot be unpickled: {error!r}") from error

    def pack_error(self, error: BaseException, processor: str) -> object:
        return (self._copier.dump_error(error, processor, _PEER),) if self.copies else error

    def define(self, definitions: list[Definitions]) -> None:
        for one in definitions:
            self._copier.define(_PEER + 1, one)  # from one worker, so the others may lack them

    def caller_has(self, tokens: Iterable[Token]) -> None:
        """In a worker: these came from the caller, and are never to be sent back."""
        self._copier.known[_PEER].update(tokens)


def size_of(packed: Any) -> int:
    """In bytes. Of an object that was not copied, it counts only the outermost part."""
    if type(packed) in _IMMUTABLE:
        return packed.__sizeof__()  # type: ignore[no-any-return]  # ten times as quick
    if type(packed) is tuple and len(packed) == 1:
        packed = packed[0]
    return sys.getsizeof(packed, 0)
