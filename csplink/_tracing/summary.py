"""A trace as a table of who waited."""

from collections import defaultdict
from collections.abc import Sequence

from .._core.text import printable
from .events import Message, Process

_NAMED = 2  # processes at one end of a channel
_CLEARLY = 3  # times as long as for the next


def _parties(processes: Sequence[Process]) -> str:
    names = list(dict.fromkeys(map(str, processes)))
    return ", ".join(names) if len(names) <= _NAMED else f"{len(names)} processes"


def _row(channel: str, messages: Sequence[Message]) -> list[str]:
    return [
        printable(channel),
        printable(_parties([one.sender for one in messages])),
        printable(_parties([one.receiver for one in messages])),
        f"{len(messages):,}",
        f"{sum(one.sender_waited for one in messages):.3f}",
        f"{sum(one.receiver_waited for one in messages):.3f}",
    ]


def _slowest(messages: Sequence[Message]) -> Process | None:
    """The one for whom others waited longest, less what it waited itself, if that is clear."""
    balance = defaultdict[Process, float](float)
    for one in messages:
        balance[one.receiver] += (difference := one.sender_waited - one.receiver_waited)
        balance[one.sender] -= difference
    ranked = sorted(balance, key=balance.__getitem__, reverse=True)
    most, second = [*map(balance.__getitem__, ranked[:2]), 0, 0][:2]
    return ranked[0] if most >= max(_CLEARLY * second, 0.0005) else None


def table(messages: Sequence[Message], simulated: bool) -> str:
    channels = defaultdict[str, list[Message]](list)
    for message in messages:
        channels[message.channel].append(message)
    rows = [["channel", "from", "to", "messages", "senders waited", "receivers waited"]]
    rows += [_row(*entry) for entry in channels.items()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligns = [str.ljust] * 3 + [str.rjust] * 3
    lines = [
        "  ".join(
            align(cell, width) for align, cell, width in zip(aligns, row, widths, strict=True)
        )
        for row in rows
    ]
    lines.append(f"Waits are in {'simulated ' * simulated}seconds.")
    if (slowest := _slowest(messages)) is not None:
        lines[-1] += printable(f" The others waited most for {slowest}.")
    return "\n".join(lines)
