"""Messages between the farmer and its workers. Each job and result is copied separately."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from .._copying.copier import Copier, Definitions, unpicklable
from .._copying.definitions import Token

_IMMUTABLE = frozenset([type(None), bool, int, float, str, bytes])
_PEER = 0
_LEAST = 32  # bytes of overhead counted for every value

Numbered = tuple[int, Any]  # a packed job or result, with the job's place in the input


class Batch(NamedTuple):
    jobs: list[Numbered]
    definitions: list[Definitions]  # of classes and functions that this worker has not had
    credit: int  # the worker starts no job once its results total this many bytes
    hand_backs: int  # replies with returned jobs that the farmer has had from this worker


class Reply(NamedTuple):
    results: list[Numbered]
    definitions: list[Definitions]
    returned: list[int]  # the numbers of jobs that were not begun
    failure: Numbered | None
    seconds: float  # time spent computing the results
    finished: int  # the number of batches that this reply completes (0 or 1)


class Packer:
    """Packs values: immutable scalars pass unchanged; others become a 1-tuple of a pickle."""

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
            # Restore globals that the last job's message displaced, as `loads` would.
            if self._received.displaced:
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
            # Record them under another peer: they came from one worker, and the rest may lack them.
            self._copier.define(_PEER + 1, one)

    def workers_have(self, function: object, count: int) -> None:
        """In the caller: record that *count* workers already get *function* and its globals."""
        self._copier.stand_beside(function, workers=count)

    def caller_has(self, tokens: Iterable[Token]) -> None:
        """In a worker: these came from the caller, and are never to be sent back."""
        self._copier.known[_PEER].update(tokens)


def size_of(packed: Any) -> int:
    """Estimate a packed value's bytes.

    Unlike `sys.getsizeof`, it is the same on every processor.
    """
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
