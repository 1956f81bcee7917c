"""What the two halves of a link have in common, and what they need from a backend."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, Protocol

import attrs
from trio import lowlevel

from .._copying.copier import Copier, Definitions, unpicklable
from .._core.channel import End, close_as, how_closed
from .._core.identity import name_of_task, processor_of
from .._core.state import Message, State, Wait
from .frames import DEFINE, DROP, JOB, Frame, notice

#: A message on its way: its sender, whether it is pickled, and its data.
Parcel = tuple[object, bool, Any]

_IMMUTABLE = frozenset([type(None), bool, int, float, str, bytes])


@attrs.frozen
class Spoiled:
    """Takes the place of a message that was sent but could not be copied. Its receiver fails."""

    reason: str


def is_large(frame: Frame) -> bool:
    """Whether it may hold data that is better not copied."""
    payload = frame[4]
    if frame[0] < JOB and type(payload) is tuple:
        return type(payload[2]) is bytes and len(payload[2]) > 1 << 16
    return frame[0] >= JOB


def _flush_stdout() -> None:
    """What was printed before a message must be out before what its receiver prints."""
    try:  # noqa: SIM105
        sys.__stdout__.flush()  # type: ignore[union-attr]
    except (AttributeError, OSError, ValueError, RuntimeError):
        pass


class Carrier:
    """How one processor reaches the others. Each backend has its own kind."""

    #: Whether `post` may be called from another thread, and real time may be looked at.
    real = True

    def post(self, peer: int, frame: Frame) -> None:
        """Never blocks, and keeps the order of the frames to one peer."""
        raise NotImplementedError

    def linger(self, wait: Wait) -> None:
        """Deliver frames for a moment, in the hope that they settle *wait*."""

    def wrap(self, sender: object, value: object, pickled: Callable[[object], bytes]) -> Parcel:
        if type(sender) is lowlevel.Task:
            sender = processor_of(sender), name_of_task(sender)
        if type(value) in _IMMUTABLE:
            return sender, False, value
        return sender, True, pickled(value)


class Party(Protocol):
    carrier: Carrier
    copier: Copier


class Link:
    def __init__(self, state: State, site: Party, number: int, peer: int) -> None:
        self.state, self.number, self.peer = state, number, peer
        self.carrier, self._copier = site.carrier, site.copier
        self.alone = False  # the peer has finished
        self.said = self.heard = 0  # frames
        self.count = 0  # the messages of a stream that have passed
        #: Of each side, whether the peer knows that it is closed.
        self.closed = [side.other.ended() for side in state.sides]
        self.handles: dict[int, End] = {}  # those that the peer has a copy of, by ticket

    def say(self, kind: int, ticket: int = 0, writes: bool = False, payload: object = None) -> None:
        if not self.alone:
            self.said += 1
            if self.carrier.real:
                _flush_stdout()
            self.carrier.post(self.peer, (kind, self.number, ticket, writes, payload))

    def pack(self, sender: object, value: object) -> Parcel:
        """Raises TypeError for a message that cannot be pickled."""
        return self.carrier.wrap(sender, value, self._pickled)

    def _pickled(self, value: object) -> bytes:
        try:
            return self._copier.message(value, self.peer, self._define)
        except Exception as error:
            raise unpicklable(f"this message on {self.state}", value, error) from error

    def _define(self, definitions: Definitions) -> None:
        if self.carrier.real and not self.alone:  # simulated processors share their definitions
            self.carrier.post(self.peer, notice(DEFINE, definitions))

    def unpack(self, parcel: Parcel) -> Message:
        sender, pickled, data = parcel
        try:
            return sender, self._copier.loads(data) if pickled else data
        except Exception as error:
            return sender, Spoiled(f"a message on {self.state} cannot be unpickled: {error!r}")

    def tell_dropped(self, handle: object) -> None:
        for ticket, end in self.handles.items():
            if end is handle:
                self.say(DROP, ticket, payload=how_closed(self.handles.pop(ticket)))
                return

    def hear_dropped(self, ticket: int, how: str) -> None:
        if (end := self.handles.pop(ticket, None)) is not None:
            close_as(end, how)

    def hear(self, frame: Frame) -> None:
        raise NotImplementedError

    def part(self, lost: bool, doubt: Exception | None) -> None:
        """The peer has finished, which closes nothing. Sends that it never answered get *doubt*."""
        raise NotImplementedError
