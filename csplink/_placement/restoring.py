"""Giving the caller its channels back, with the messages and closed sides that processors left."""

from collections.abc import Mapping

from .._core.channel import State
from .._links.broker import ChannelBroker
from .._links.downlink import Downlink
from .site import Leftovers, Site
from .wiring import BUFFER_SERVER, HOST_SITE, Route


def restore(
    host: Site, state: State, route: Route, reported: Mapping[int, Leftovers], home_name: str
) -> None:
    """Undo `Site.connect`."""
    broker, left = ChannelBroker.ensure(state), dict(reported)
    if route.home != HOST_SITE:
        left[HOST_SITE] = host.leftovers(state, route)
        broker.up = None
        state.buffer.clear()
        if not state.reading.closed:
            state.buffer.extend(((home_name, "buffer"), value) for value in _unread(route, left))
    for key in [key for key, link in host.links.items() if link.route == route.number]:
        if isinstance(link := host.links.pop(key), Downlink):
            broker.down.remove(link)
    for side in state.sides:
        if route.home == BUFFER_SERVER:
            side.handles += left[BUFFER_SERVER].clones[side.writes] if BUFFER_SERVER in left else 0
            closed = not side.handles
        else:
            closed = not route.spread and any(one.closed[side.writes] for one in left.values())
            if route.site_of(side.writes) != HOST_SITE:
                broker.away[side.writes] = None
        if closed:
            side.shut()
    broker.retire()


def _unread(route: Route, left: dict[int, Leftovers]) -> list[object]:
    """A channel's buffer, and after it what was on its way there. Nothing, if its home was lost."""
    if (home := left.get(route.home)) is None:
        return []
    writer = None if route.spread or not route.guests() else left.get(route.guests()[0])
    missing = 0 if writer is None else writer.count - home.count
    return home.messages + (writer.messages[-missing:] if writer and missing > 0 else [])
