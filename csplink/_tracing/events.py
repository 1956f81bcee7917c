"""What a trace holds."""

import attrs

from .._core.identity import HOST
from .._core.text import printable


@attrs.frozen
class Process:
    """A process in a trace: its processor, and a name that is unique there."""

    processor: str
    name: str

    def __str__(self) -> str:
        return self.name if self.processor == HOST else f"{self.processor}/{self.name}"


@attrs.frozen
class Message:
    """A message, at the moment its receiver took it."""

    time: float
    sender: Process
    receiver: Process
    channel: str
    text: str
    #: The object itself; None if it was taken in another OS process.
    value: object = attrs.field(default=None, eq=False, repr=False)
    #: The seconds for which each was blocked in this operation.
    sender_waited: float = attrs.field(default=0.0, eq=False)
    receiver_waited: float = attrs.field(default=0.0, eq=False)
    _lag: float = attrs.field(default=0.0, eq=False, repr=False)  # since its send ended

    def __str__(self) -> str:
        route = f"{self.sender} -> {self.receiver} on {self.channel}"
        return printable(f"{self.time:.6f}  {route}: {self.text}")


@attrs.frozen
class Work:
    """A stretch of simulated time that `compute` charged to a process."""

    start: float
    end: float
    process: Process
