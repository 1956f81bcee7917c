"""`output` sends to neighbours. It always accepts, and no link waits for another.

                      +--> sender --> link
input, stack, --> route
calculation           +--> sender --> link
"""

from collections.abc import Sequence

import attrs
import trio

from csplink import ALT, PAR, Channel, Reader, Writer

from .messages import (
    Busy,
    ForOutput,
    From,
    Idle,
    Incumbent,
    OnLink,
    Progress,
    Request,
    Revival,
    Stop,
    To,
)
from .topology import Position


@attrs.define
class Queue:
    """One link's unsent messages, in order. Each replaces any that it makes out of date."""

    unsent: dict[object, OnLink] = attrs.Factory(dict)
    stopped: bool = False

    def put(self, message: OnLink) -> None:
        if self.stopped:
            return
        match message:
            case Incumbent():  # it keeps the old one's place, ahead of any later idle
                self.unsent[Incumbent] = message
                return
            case Request() | Revival():
                key: object = Request
            case Idle(origin) | Busy(origin) | Progress(origin):
                key = origin
            case _:  # a second subproblem is never asked for before the first has arrived
                key = object()
        self.unsent.pop(key, None)
        self.unsent[key] = message
        self.stopped = isinstance(message, Stop)


@attrs.define
class Queues:
    of: dict[int, Queue]
    rootward: int | None
    best: int = 0

    def accept(self, item: ForOutput) -> None:
        match item:
            case To(neighbour, message):
                self.of[neighbour].put(message)
            case From(source, Incumbent() as incumbent):
                self._spread(incumbent, source)
            case Incumbent():
                self._spread(item, None)
            case Idle() | Busy() | Progress() if self.rootward is not None:
                self.of[self.rootward].put(item)

    def _spread(self, incumbent: Incumbent, source: int | None) -> None:  # rule 6
        if incumbent.value > self.best:
            self.best = incumbent.value
            for neighbour, queue in self.of.items():
                if neighbour == source:
                    queue.unsent.pop(Incumbent, None)
                else:
                    queue.put(incumbent)


async def route(
    queues: Queues, sources: Sequence[Reader[ForOutput]], senders: dict[int, Writer[OnLink]]
) -> None:
    while True:
        heads = [(n, next(iter(q.unsent))) for n, q in queues.of.items() if q.unsent]
        offers = [senders[n].offer(queues.of[n].unsent[key]) for n, key in heads]
        try:
            index, item = await ALT(*offers, *sources)
        except trio.EndOfChannel:
            break
        if index < len(heads):
            neighbour, key = heads[index]
            del queues.of[neighbour].unsent[key]
        else:
            queues.accept(item)
    for sender in senders.values():
        sender.close()


async def sender(queued: Reader[OnLink], link: Writer[OnLink]) -> int:
    count = 0
    async for message in queued:
        await link.send(message)
        count += 1
    return count


async def output(
    position: Position, sources: Sequence[Reader[ForOutput]], links: dict[int, Writer[OnLink]]
) -> int:
    """Return the number of messages sent."""
    inner = {neighbour: Channel[OnLink](f"for T{neighbour}") for neighbour in links}
    queues = Queues({neighbour: Queue() for neighbour in links}, position.rootward)
    if not links:
        await route(queues, sources, {})
        return 0
    _, *counts = await PAR(
        route(queues, sources, {neighbour: c.writer for neighbour, c in inner.items()}),
        *(sender(inner[neighbour].reader, link) for neighbour, link in links.items()),
    )
    return sum(counts)
