"""A barrier is a shared channel with no reader, whose home lets all the senders go at once."""

from .._core.channel import State
from .waits import accept


class BarrierState(State):
    NOUN, VERBS = "barrier", ("sync on", "sync on")

    def __init__(self, name: str | None, parties: int) -> None:
        super().__init__(name, None, 0, True)
        self.parties = parties

    def end_phases(self) -> None:
        while 0 < self.parties <= len(self.writing.waiting):
            for wait in list(self.writing.waiting)[: self.parties]:
                accept(self, wait)
