"""One party to a PLACED PAR, with its halves of the links.

Each site that has an end of a channel has its own copy of the channel. One of them is the home,
and the others are guests. What a copy holds depends on the channel's `Layout`:

| Layout     | The channel              | Home               | A guest's buffer holds            |
|------------|--------------------------|--------------------|-----------------------------------|
| RENDEZVOUS | not shared, no buffer    | with the reader    | nothing                           |
| STREAM     | not shared, has a buffer | with the reader    | a copy of each message not taken  |
| SPREAD     | shared, or passed whole  | the host, or for a | a mark, while the home may have   |
|            |                          | buffer its server  | messages                          |

In the first two, an end that is on another site is *away*, and may not be used here. The host
may have given both ends away, and is then neither home nor guest. In the third, every site has
copies of the handles that it was given, and closing one copy closes the others.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import attrs

from .._copying.copier import Copier, Definitions
from .._copying.definitions import Registry
from .._core.channel import Sent, State
from .._core.ends import End
from .._core.failures import Failure
from .._links import grants
from .._links.broker import ChannelBroker
from .._links.causes import Causes
from .._links.downlink import Downlink
from .._links.frames import After, Define, Frame, Notice
from .._links.leases import ReadLease, WriteLease
from .._links.link import Carrier, Link
from .._links.uplink import ELSEWHERE, Uplink
from .._links.waits import Undeliverable
from .mobile.loans import Loans
from .notices import Cancel, Counts, Forget, Gone, Suspect
from .processor import ProcessorLost
from .wiring import BUFFER_SERVER, HOST_SITE, Layout, Route, buffered


@attrs.define
class Leftovers:
    """What is known of a site's part in a channel, once it has ended."""

    progress: int | None = 0  # of a stream; for any buffer, None if it is in doubt
    #: The home's buffer, or the last that a stream's writer sent. None if it did not report.
    messages: list[Sent] | None = None
    taken: int = 0  # as far as a stream's writer knows
    unposted: int = 0  # what it sent after the home had gone
    closed: Sequence[bool] = (False, False)  # of each side
    failures: Sequence[Failure | None] = (None, None)
    dropped: Mapping[int, str] = attrs.Factory(dict)  # how each handle was closed, if it was
    clones: Sequence[int] = (0, 0)  # of each side, the handles that it made and left open


def _copies(route: Route, handles: Mapping[int, End], site: int) -> dict[int, End]:
    """The open handles of a spread channel that *site* has a copy of."""
    numbers = route.handles_at(site) if route.spread else []
    return {n: handles[n] for n in numbers if handles[n]._closed is None}


def gap(state: State, names: Mapping[int, str], site: int) -> Sent:
    """A buffer entry that raises `ProcessorLost`, in place of messages lost with *site*."""
    reason = f"messages on {state} may have been lost here, with processor {names[site]}"
    return (names[site], "buffer"), Undeliverable(reason, ProcessorLost)


def _has_leases(state: State, route: Route) -> bool:
    return route.home == BUFFER_SERVER and state.capacity >= grants.PLENTY


def _readers(broker: ChannelBroker) -> set[int]:
    return {link.peer for link in broker.down if link.open[False]} - {HOST_SITE}


class Site:
    carrier: Carrier  # set by the backend

    def __init__(self, number: int, registry: Registry | None = None) -> None:
        self.copier = Copier(registry)
        self.number = number
        self.links: dict[tuple[int, int], Link] = {}  # by peer and route
        self.names: Mapping[int, str] = {}  # of every site
        self.loans = Loans(self)

    def carrying(self) -> ExitStack:
        return self.carrier.carrying(lambda peer: self.loans.disconnect(peer, lost=True))

    def dumps(self, value: object, peer: int, define: Callable[[Definitions], None]) -> bytes:
        return self.loans.dumps(value, peer, define)

    def loads(self, data: bytes, peer: int) -> Any:
        return self.loans.loads(data, peer)

    def connect(
        self,
        state: State,
        route: Route,
        handles: Mapping[int, End],
        names: Mapping[int, str],
        open_on_host: Sequence[bool] = (),
    ) -> None:
        """Link our copy of a channel to the others."""
        self.loans.borrower.origins[state] = route.number
        here, broker, layout = self.number, ChannelBroker.ensure(state), route.layout(state)
        broker.spread |= layout is Layout.SPREAD
        for side in () if layout is Layout.SPREAD else state.sides:
            given = any(writes == side.writes for writes, _ in route.handles)
            if route.site_of(side.writes) != here and (given or here != HOST_SITE):
                broker.away[side.writes] = names[route.site_of(side.writes)]
        if here == route.home:
            self._become_home(broker, route, handles, open_on_host)
        elif here in route.guests():
            self._become_guest(broker, route, handles)
        else:
            state.buffer.clear()  # it has gone to the home

    def _become_home(
        self,
        broker: ChannelBroker,
        route: Route,
        handles: Mapping[int, End],
        open_on_host: Sequence[bool],
    ) -> None:
        state = broker.state
        streams = route.layout(state) is Layout.STREAM
        for guest in route.guests():
            down = Downlink(state, self, route.number, guest, streams, broker)
            down.handles = _copies(route, handles, guest)
            for side in state.sides if route.spread else ():
                given = any(route.handles[n][0] == side.writes for n in down.handles)
                down.open[side.writes] = given if guest else open_on_host[side.writes]
                side.handles += down.open[side.writes]
            broker.down.append(down)
            self.links[guest, route.number] = down
        if _has_leases(state, route):
            lost, readers = partial(gap, state, self.names), partial(_readers, broker)
            broker.grants = grants.Grants(state, broker.claims, broker.advance, lost, readers)
        if broker.up is not None and streams:
            broker.up.moved()  # we now relay this stream, so report its count as unknown

    def _become_guest(
        self, broker: ChannelBroker, route: Route, handles: Mapping[int, End]
    ) -> None:
        state = broker.state
        streams, fill = route.layout(state) is Layout.STREAM, len(state.buffer)
        if route.spread and state.capacity and not (state.reading.closed or state.writing.closed):
            fill = 1  # so that readers see no end before the home does
        state.buffer.clear()
        state.buffer.extend([ELSEWHERE] * fill)
        up = Uplink(state, self, route.number, route.home, streams, broker, route.spread)
        up.handles = _copies(route, handles, self.number)
        if _has_leases(state, route):
            # A processor may be killed at any moment, so it tells of each message that it takes.
            batches = self.number == HOST_SITE and self.carrier.real
            batch, causes = grants.window(state) // 2 if batches else 1, self._causes()
            up.leases = ReadLease(up, causes, batch), WriteLease(up, causes)
        self.links[route.home, route.number] = up
        broker.move_home(up)
        for down in broker.down if streams else ():
            down.moved()

    def _causes(self) -> Causes:
        if (carrier := self.carrier).causes is None:
            carrier.causes = Causes(self.number, BUFFER_SERVER, carrier.transmit, carrier.real)
        return carrier.causes

    def notify(self, peer: int, notice: Notice) -> None:
        """Transmit a notice on which processes may act."""
        if self.carrier.causes is not None:
            self.carrier.causes.tell(peer)
        self.carrier.transmit(peer, notice)

    def leftovers(self, state: State, route: Route) -> Leftovers:
        left = Leftovers(closed=[side.closed for side in state.sides])
        left.failures = [side.failure for side in state.sides]
        if self.number == route.home:
            left.messages = buffered(state)
        for link in self.links.values():
            if link.route == route.number and link.streams:
                left.progress = link.progress()
                if isinstance(link, Uplink):
                    left.taken, left.unposted = link.taken, link.count - link.posted
                    left.messages = link.in_flight() if route.home != HOST_SITE else []
        return left

    def moved(self) -> None:
        pass

    def closed(self, route: int, end: object) -> None:
        pass

    def spread_cancel(self, cancel: Cancel, peers: Collection[int]) -> None:
        for peer in sorted(set(peers) - {HOST_SITE}):
            self.notify(peer, Suspect(cancel) if peer == BUFFER_SERVER else cancel)

    def suspect_processors(self) -> None:
        for link in list(self.links.values()):
            if isinstance(link, Downlink) and link.peer != HOST_SITE and link.open[False]:
                link.suspect()

    def deliver(self, source: int, frame: Frame) -> None:
        if isinstance(frame, Notice):
            self.handle(source, frame)
        elif (link := self.links.get((source, frame.route))) is not None:
            link.received_frames += 1
            link.handle(frame)
        elif frame.route < 0:
            self.loans.deliver(source, frame)

    def handle(self, source: int, frame: Frame) -> None:
        """A frame that is for no link of ours."""
        if isinstance(frame, Define):
            self.copier.define(source, frame.definitions)
        elif isinstance(frame, After):
            self._causes().hear(frame)
        elif isinstance(frame, Forget):
            self.loans.deliver(source, frame)
        elif isinstance(frame, Gone):
            self.disconnect(source, frame.lost)

    def counts(self) -> Counts:
        for link in self.links.values():
            if isinstance(link, Downlink):
                link.tell_taken()  # now, or a thread would send this frame after the count
            elif isinstance(link, Uplink) and self.carrier.real:
                link.end_leases()  # also sends frames that must be counted
        return self.loans.counts() | {
            key: (link.sent_frames, link.received_frames)
            for key, link in self.links.items()
            if not link.alone
        }

    def disconnect(self, peer: int, lost: bool = False, doubt: Exception | None = None) -> None:
        for link in list(self.links.values()):
            if link.peer == peer and not link.alone:
                link.disconnect(lost, doubt)
        self.loans.disconnect(peer, lost)
