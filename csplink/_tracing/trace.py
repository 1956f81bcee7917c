"""The recorder."""

import time
from collections import Counter
from collections.abc import Callable, Iterable
from contextvars import ContextVar, Token
from typing import Any, Self

import attrs
from trio import lowlevel

from .._core.channel import State
from .._core.hooks import HOOKS, Effect, Hooks, announce
from .._core.identity import HOST, Sender, name_of_task, processor_of
from .._core.marks import incidental
from .._core.text import brief
from .._links import stopwatch
from . import export, summary
from .events import Message, Process, Work


def with_stopwatch(hooks: Hooks) -> Hooks:
    if hooks.stopwatch is not None:
        return hooks
    return attrs.evolve(hooks, stopwatch=stopwatch.timed, sleep=stopwatch.timed(hooks.sleep))


def stamp_last(channel: State) -> None:
    """A send has just ended, with its message in the buffer."""
    sender, value = channel.buffer[-1]
    channel.buffer[-1] = stopwatch.stamped(sender), value


@incidental(lambda trace: (trace._origin, trace._tokens, trace._unnamed, trace._counts))
class Trace:
    """Records every message taken inside ``with Trace() as trace:``, on any processor.

    The block may stand round `run` or `simulate`, or inside a process.

    Args:
        keep: Called with each message as it is taken; say False to leave it out.

    Attributes:
        messages: In order of time: seconds since the block began, or simulated seconds.
        work: The stretches of simulated time that `compute` charged.
        simulated: Whether the times are simulated.
    """

    def __init__(self, keep: Callable[[Message], object] | None = None) -> None:
        self.messages: list[Message] = []
        self.work: list[Work] = []
        self.simulated = False
        self._keep = keep
        self._origin = 0.0
        self._unnamed: dict[int, str] = {}  # channels, by serial
        self._counts = Counter[str]()  # of those, and of barriers
        self._notes: list[tuple[Process, str]] = []  # who was left waiting, and for what
        self._loop_from: int | None = None  # the messages from this one on repeat for ever
        self._tokens: tuple[Token[Hooks], Token[tuple[Trace, ...]]] | None = None

    def __enter__(self) -> Self:
        self._start(time.time())  # the one clock that OS processes and hosts share
        return self

    def _start(self, origin: float) -> None:
        announce(Effect.OTHER, "a Trace")
        self._origin = origin
        hooks = with_stopwatch(HOOKS.get())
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
            return Process(*party[:2])
        assert isinstance(party, lowlevel.Task)
        return Process(processor_of(party), name_of_task(party))

    def _message(
        self, channel: State, parties: tuple[Sender, Sender], text: str, value: Any, *times: float
    ) -> Message:
        if not (name := channel.name or self._unnamed.get(channel.serial)):
            self._counts[channel.NOUN] += 1
            number = f" #{self._counts[channel.NOUN]}" * (self._counts[channel.NOUN] > 1)
            name = self._unnamed[channel.serial] = f"{channel.NOUN}{number}"
        now, began, ended, asked = times
        sender, receiver = map(self._process, parties)
        time = now if self.simulated else now - self._origin
        waits = max(ended - began, 0), max(now - asked, 0)
        return Message(time, sender, receiver, name, text, value, *waits, now - ended)

    def _on_message(
        self, channel: State, sender: Sender, receiver: lowlevel.Task | None, value: object
    ) -> None:
        if receiver is None:
            stamp_last(channel)
            return
        self.simulated = HOOKS.get().simulator is not None
        times = stopwatch.times(sender, receiver, channel.capacity > 0, stopwatch.now())
        message = self._message(channel, (sender, receiver), brief(value), value, *times)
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

        With *by_processor*, it shows processors and the messages between them. If it would be too
        long for Mermaid, it keeps its end and says how much is left out.
        """
        way, notes = self.messages[: self._loop_from], self._notes
        turn = None if self._loop_from is None else self.messages[self._loop_from :]
        if by_processor:
            way, turn = export.between_processors(way), turn and export.between_processors(turn)
            notes = [(Process(HOST, one.processor), f"{one.name} {text}") for one, text in notes]
        return export.sequence(way, turn, notes)

    def summary(self) -> str:
        """A table: each channel's messages, and how long its senders and its receivers waited."""
        return summary.table(self.messages, self.simulated)

    def to_mermaid_network(self) -> str:
        """A Mermaid flowchart of the processes and the channels that carried messages."""
        return export.network(self.messages)


ACTIVE: ContextVar[tuple[Trace, ...]] = ContextVar("csplink traces", default=())
