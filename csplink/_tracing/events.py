"""What a trace holds."""

from __future__ import annotations

import reprlib

import attrs

from .._core.identity import HOST, printable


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

    def __str__(self) -> str:
        route = f"{self.sender} -> {self.receiver} on {self.channel}"
        return printable(f"{self.time:.6f}  {route}: {self.text}")


@attrs.frozen
class Work:
    """A stretch of simulated time that `compute` charged to a process."""

    start: float
    end: float
    process: Process


class _Brief(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxstring = self.maxother = 100

    def repr_instance(self, x: object, level: int) -> str:
        if type(x).__repr__ is object.__repr__:  # an address would differ from run to run
            return f"<{type(x).__name__}>"
        return super().repr_instance(x, level)


brief = _Brief().repr
