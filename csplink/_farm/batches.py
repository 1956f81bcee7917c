"""What the farmer and its workers say. Each job and each result is copied by itself."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from .._copying.copier import Copier, Definitions, unpicklable
from .._copying.definitions import Token

_IMMUTABLE = frozenset([type(None), bool, int, float, str, bytes])
_PEER = 0
_LEAST = 32  # bytes that any value takes

Numbered = tuple[int, Any]  # a packed job or result, with the job's place in the input


class Batch(NamedTuple):
    jobs: list[Numbered]
    definitions: list[Definitions]  # of classes and functions that this worker has not had
    credit: int  # it begins no job once all the results that it has ever made have so many bytes
    hand_backs: int  # replies with returned jobs that the farmer has had from this worker


class Reply(NamedTuple):
    results: list[Numbered]
    definitions: list[Definitions]
    returned: list[int]  # the numbers of jobs that were not begun
    failure: Numbered | None
    seconds: float  # that the results took
    finished: int  # batches


class Packer:
    """An immutable value stands for itself, and any other becomes a tuple of its pickle."""

    def __init__(self) -> None:
        self.definitions: list[Definitions] = []
        self._copier = Copier()
        self._received = self._copier.received

    def pack(self, value: object, what: str) -> object:
        if type(value) in _IMMUTABLE:
            return value
        try:
            return (self._copier.message(value, _PEER, self.definitions.append),)
        except Exception as error:
            raise unpicklable(what, value, error) from error

    def unpack(self, packed: Any, what: str) -> Any:
        if type(packed) is not tuple:
            if self._received.displaced:  # as loading does: the last job's globals were its own
                self._received.take_back()
            return packed
        try:
            return self._copier.loads(packed[0])
        except Exception as error:
            raise TypeError(f"{what} cannot be unpickled: {error!r}") from error

    def pack_error(self, error: BaseException, processor: str) -> object:
        return (self._copier.dump_error(error, processor, _PEER),)

    def define(self, definitions: list[Definitions]) -> None:
        for one in definitions:
            self._copier.define(_PEER + 1, one)  # from one worker, so the others may lack them

    def workers_have(self, function: object, count: int) -> None:
        """In the caller: their placement gives *function*, with its globals, to so many workers."""
        self._copier.stand_beside(function, workers=count)

    def caller_has(self, tokens: Iterable[Token]) -> None:
        """In a worker: these came from the caller, and are never to be sent back."""
        self._copier.known[_PEER].update(tokens)


def size_of(packed: Any) -> int:
    """In bytes. It is the same at any time and on any processor, as `sys.getsizeof` is not."""
    kind = type(packed)
    if kind is int:
        return _LEAST + packed.bit_length() // 8  # type: ignore[no-any-return]
    if kind is tuple:
        return _LEAST + len(packed[0])
    if kind is bytes:
        return _LEAST + len(packed)
    if kind is str:
        return _LEAST + len(packed) * (1 if packed.isascii() else 4)
    return _LEAST
