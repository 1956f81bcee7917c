"""The recorder."""

import time
from collections.abc import Callable, Iterable
from contextvars import ContextVar, Token
from typing import Any, Self

import attrs
import trio
from trio import lowlevel

from .._core.channel import State
from .._core.hooks import HOOKS, Effect, Hooks, announce
from .._core.identity import name_of_task, processor_of
from .._core.marks import incidental
from .._core.text import brief
from . import export
from .events import Message, Process, Work


@incidental(lambda trace: (trace._origin, trace._tokens, trace._unnamed))
class Trace:
    """Records every message taken inside ``with Trace() as trace:``, on any processor.

    The block may stand round `run` or `simulate`, or inside a process.

    Args:
        keep: Called with each message as it is taken; say False to leave it out.
    """

    def __init__(self, keep: Callable[[Message], object] | None = None) -> None:
        #: In order of time: seconds since the block began, or simulated seconds.
        self.messages: list[Message] = []
        self.work: list[Work] = []
        self.simulated = False
        self._keep = keep
        self._origin = 0.0
        self._unnamed: dict[int, str] = {}  # channels, by serial
        self._tokens: tuple[Token[Hooks], Token[tuple[Trace, ...]]] | None = None

    def __enter__(self) -> Self:
        self._start(time.time())  # the one clock that OS processes and hosts share
        return self

    def _start(self, origin: float) -> None:
        announce(Effect.OTHER, "a Trace")
        self._origin = origin
        hooks = HOOKS.get()
        self._tokens = (
            HOOKS.set(attrs.evolve(hooks, on_message=(*hooks.on_message, self._on_message))),
            ACTIVE.set((*ACTIVE.get(), self)),
        )

    def __exit__(self, *exc_info: object) -> None:
        assert self._tokens is not None
        HOOKS.reset(self._tokens[0])
        ACTIVE.reset(self._tokens[1])

    def _process(self, party: object) -> Process:
        if isinstance(party, tuple):  # from another processor
            return Process(*party)
        assert isinstance(party, lowlevel.Task)
        return Process(processor_of(party), name_of_task(party))

    def _message(
        self, now: float, channel: State, sender: object, receiver: object, text: str
    ) -> Message:
        if not (name := channel.name):
            number = f" #{len(self._unnamed) + 1}" if self._unnamed else ""
            name = self._unnamed.setdefault(channel.serial, f"channel{number}")
        return Message(now, self._process(sender), self._process(receiver), name, text)

    def _on_message(self, channel: Any, sender: object, receiver: object, value: object) -> None:
        if receiver is None:
            return
        self.simulated = HOOKS.get().simulator is not None
        now = trio.current_time() if self.simulated else time.time() - self._origin
        message = self._message(now, channel, sender, receiver, brief(value))
        message = attrs.evolve(message, value=value)
        if self._keep is None or self._keep(message):
            self.messages.append(message)

    def _merge(self, messages: Iterable[Message]) -> None:
        """Add what another OS process recorded, in seconds since the epoch."""
        ours = (attrs.evolve(m, time=m.time - self._origin) for m in messages)
        self.messages += [m for m in ours if self._keep is None or self._keep(m)]
        self.messages.sort(key=lambda message: message.time)

    def to_chrome(self) -> str:
        """JSON for Perfetto or chrome://tracing."""
        return export.chrome(self.messages, self.work, self.simulated)

    def to_mermaid_sequence(self, *, by_processor: bool = False) -> str:
        """A Mermaid sequence diagram, with an arrow for each message.

        With *by_processor*, it shows processors and the messages between them.
        """
        return export.sequence(
            export.between_processors(self.messages) if by_processor else self.messages
        )

    def to_mermaid_network(self) -> str:
        """A Mermaid flowchart of the processes and the channels that carried messages."""
        return export.network(self.messages)


ACTIVE: ContextVar[tuple[Trace, ...]] = ContextVar("csplink traces", default=())
