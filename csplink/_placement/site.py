"""One party to a PLACED PAR, with its halves of the links."""

from collections.abc import Collection, Mapping, Sequence

import attrs

from .._copying.copier import Copier
from .._copying.definitions import Registry
from .._core.channel import State
from .._core.ends import End
from .._links.broker import ChannelBroker
from .._links.downlink import Downlink
from .._links.frames import Define, Frame, Notice
from .._links.link import Carrier, Link
from .._links.uplink import ELSEWHERE, Uplink
from .notices import Counts, Gone, Suspect
from .wiring import HOST_SITE, Route


@attrs.define
class Leftovers:
    """What is known of a site's part in a channel, once it has ended."""

    progress: int | None = 0  # of a stream; for any buffer, None if it is in doubt
    #: The home's buffer, or the last that a stream's writer sent. None if it did not report.
    messages: list[object] | None = None
    taken: int = 0  # as far as a stream's writer has heard
    unposted: int = 0  # what it sent after the home had gone
    closed: Sequence[bool] = (False, False)  # of each side
    dropped: Mapping[int, str] = attrs.Factory(dict)  # how each handle was closed, if it was
    clones: Sequence[int] = (0, 0)  # of each side, the handles that it made and left open


class Site:
    carrier: Carrier  # set by the backend

    def __init__(self, number: int, registry: Registry | None = None) -> None:
        self.copier = Copier(registry)
        self.number = number
        self.links: dict[tuple[int, int], Link] = {}  # by peer and route

    def connect(
        self,
        state: State,
        route: Route,
        handles: Mapping[int, End],
        names: Mapping[int, str],
        open_on_host: Sequence[bool] = (),
    ) -> None:
        """Link our copy of a channel to the others."""
        here, guests, broker = self.number, route.guests(), ChannelBroker.ensure(state)
        if not route.spread:
            for side in state.sides:
                given = any(writes == side.writes for writes, _ in route.handles)
                if route.site_of(side.writes) != here and (given or here != HOST_SITE):
                    broker.away[side.writes] = names[route.site_of(side.writes)]
        broker.spread |= route.spread
        streams = bool(state.capacity) and not route.spread

        def copies(site: int) -> dict[int, End]:
            numbers = route.handles_at(site) if route.spread else []
            return {n: handles[n] for n in numbers if handles[n]._closed is None}

        if here == route.home:
            for guest in guests:
                down = Downlink(state, self, route.number, guest, streams, broker)
                down.handles = copies(guest)
                for side in state.sides if route.spread else ():
                    given = any(route.handles[n][0] == side.writes for n in down.handles)
                    down.open[side.writes] = given if guest else open_on_host[side.writes]
                    side.handles += down.open[side.writes]
                broker.down.append(down)
                self.links[guest, route.number] = down
            if broker.up is not None and streams:
                broker.up.moved()  # it is a relay now, and cannot vouch for its figure
            return
        # The buffer has gone to the home. A stream's writer still has to know how full it is.
        fill = len(state.buffer)
        state.buffer.clear()
        if here in guests:
            if (
                route.spread and state.capacity and not state.reading.closed
            ):  # so that readers see no end before the home does
                fill = fill if state.writing.closed else 1
            state.buffer.extend([ELSEWHERE] * fill)
            up = Uplink(state, self, route.number, route.home, streams, broker)
            up.handles = copies(here)
            self.links[route.home, route.number] = up
            broker.move_home(up)
            for down in broker.down if streams else ():
                down.moved()

    def leftovers(self, state: State, route: Route) -> Leftovers:
        left = Leftovers(closed=[side.closed for side in state.sides])
        if self.number == route.home:
            left.messages = [value for _, value in state.buffer]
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

    def suspect(self, sites: Collection[int]) -> None:
        for link in list(self.links.values()):
            if isinstance(link, Downlink) and link.peer in sites and link.open[False]:
                link.suspect()

    def deliver(self, source: int, frame: Frame) -> None:
        if isinstance(frame, Notice) or (link := self.links.get((source, frame.route))) is None:
            self.hear(source, frame)
        else:
            link.heard += 1
            link.hear(frame)

    def hear(self, source: int, frame: Frame) -> None:
        """A frame that is for no link of ours."""
        if isinstance(frame, Define):
            self.copier.define(source, frame.definitions)
        elif isinstance(frame, Suspect):
            self.suspect(frame.sites)
        elif isinstance(frame, Gone):
            self.part_from(source, frame.lost)

    def counts(self) -> Counts:
        for link in self.links.values():
            if isinstance(link, Downlink):
                link.tell_taken()  # or a thread would, after we have counted
        return {key: (link.said, link.heard) for key, link in self.links.items() if not link.alone}

    def part_from(self, peer: int, lost: bool = False, doubt: Exception | None = None) -> None:
        for link in list(self.links.values()):
            if link.peer == peer and not link.alone:
                link.part(lost, doubt)
