"""`Channel` and its ends as users have them: the core's, with what occam-pi adds."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Any, Generic, NoReturn, TypeVar, overload

import trio

from ._core.channel import Side, State
from ._core.ends import End, InputEnd, OutputEnd

T = TypeVar("T")
P = TypeVar("P")
T_co = TypeVar("T_co", covariant=True)
T_contra = TypeVar("T_contra", contravariant=True)

#: What to write in place of each member of an end, if it is looked for on the channel.
_OF_THE_ENDS = {
    **dict.fromkeys(["send", "send_nowait", "offer"], "channel.writer.{}(x)"),
    **dict.fromkeys(["receive", "receive_nowait", "extended"], "channel.reader.{}()"),
    **dict.fromkeys(["ended", "when", "tagged"], "channel.reader.{}"),
    **dict.fromkeys(
        ["close", "aclose", "claim", "clone", "split"], "channel.writer.{0}, or channel.reader.{0}"
    ),
}


class Channel(Generic[T]):
    """A one-way channel with a `reader` and a `writer`.

    Args:
        name: What reports and traces call it.
        protocol: A type, a tuple of protocols or a union that every message must follow.
        buffer: How many messages may be sent ahead of the reader. 0 is a rendezvous, and
            `math.inf` has no limit.
        shared: Let several processes wait on one end; they are served in order.
    """

    @overload
    def __init__(
        self: Channel[P],
        name: str | None = None,
        *,
        protocol: type[P],
        buffer: float = 0,
        shared: bool = False,
    ) -> None: ...

    @overload
    def __init__(
        self,
        name: str | None = None,
        *,
        protocol: object = None,
        buffer: float = 0,
        shared: bool = False,
    ) -> None: ...

    def __init__(
        self,
        name: str | None = None,
        *,
        protocol: object = None,
        buffer: float = 0,
        shared: bool = False,
    ) -> None:
        if name is not None and not isinstance(name, str):
            size = isinstance(name, int | float)
            meant = f"buffer={name}" if size else f"protocol={getattr(name, '__name__', name)}"
            raise TypeError(f"a channel's name is a str, not {name!r}; write Channel({meant})")
        if not isinstance(buffer, int) and buffer != math.inf:
            raise TypeError(f"buffer must be a whole number or math.inf, not {buffer!r}")
        if buffer < 0:
            raise ValueError(f"buffer must be 0 or more, not {buffer}")
        self._state = state = State(name, protocol, buffer, shared)
        self.reader: Reader[T] = Reader(state.reading)
        self.writer: Writer[T] = Writer(state.writing)

    @property
    def name(self) -> str | None:
        """What reports and traces call it. It can be changed."""
        return self._state.name

    @name.setter
    def name(self, name: str | None) -> None:
        self._state.name = name

    def __repr__(self) -> str:
        return repr(self._state)

    def __hash__(self) -> int:
        return self._state.hash

    if not TYPE_CHECKING:  # or a type checker would accept any attribute

        def __getattr__(self, name: str) -> object:
            if name not in _OF_THE_ENDS:
                return object.__getattribute__(self, name)  # for Python's own error
            hint = _OF_THE_ENDS[name].format(name)
            raise AttributeError(f"{self} has no {name}; write {hint}", name="", obj=None)


class _Claimable(End):
    def claim(self) -> AbstractAsyncContextManager[None]:
        """occam-pi's CLAIM: within ``async with``, only this process and its parts use the end.

        Claims are served in order.

        Raises:
            UsageError: if the channel is not shared.
        """
        from ._pi.claim import ClaimBlock

        return ClaimBlock(self)


class Reader(InputEnd[T_co], _Claimable, trio.abc.ReceiveChannel[T_co]):
    """The receiving end of a `Channel`, and an input guard."""

    def extended(self) -> AbstractAsyncContextManager[T_co]:
        """occam-pi's ``c ?? x``: ``async with`` it receives, and holds the sender until the end.

        Raises:
            UsageError: if the channel has a buffer.
        """
        from ._pi.extended import Extended

        return Extended(self)


class Writer(OutputEnd[T_contra], _Claimable):
    """The sending end of a `Channel`."""


def _hint(kind: type, names: str, hint: str) -> None:
    """Make each of *names* an attribute that is missing with *hint*.

    On an end, a ``__getattr__`` would slow down the look-ups in every send and receive.
    """
    for name in names.split():

        def missing(self: object, name: str = name) -> NoReturn:
            raise AttributeError(f"{self} has no {name}; {hint}", name="", obj=None)

        setattr(kind, name, property(missing))


_hint(Reader, "send send_nowait offer", "that is for the other end, channel.writer")
_hint(Writer, "receive receive_nowait extended ended", "that is for the other end, channel.reader")


def check_ends(process: str, sources: Iterable[object], outs: Iterable[object]) -> None:
    for ends, wrong, right in (sources, Writer, "reader"), (outs, Reader, "writer"):
        for end in ends:
            if isinstance(end, Channel) or type(end) is wrong:
                raise TypeError(f"{process} needs a {right} here, not {end}; pass channel.{right}")


def end_on(side: Side, closed: str | None) -> End:
    return Writer[Any](side, closed) if side.writes else Reader[Any](side, closed)
