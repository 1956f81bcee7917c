"""Giving the caller its channels back. However a placement ends, `restore` makes this true:

1. No link is left, and no end is away. An operation of the caller's that has not happened waits on.
2. A buffer holds, in order, each message that was sent and not taken, and no other. Where nobody
   can know which those are, it holds one entry in their place that fails its receiver.
3. A handle is closed if a processor is known to have closed it. Its clones that were left open
   still count, if it lived to report them. A side with no open handle is closed. A channel that
   was broken anywhere is broken.

It goes by one `Leftovers` for each site. A site that never started has done nothing. One that was
killed has left at most its last `StreamCounts`, and word of what it `Closed`. The buffer is
in one of three states, which say who knows what is in it:

- KEPT: the host was the home, so it has the buffer. A writer that was killed may have sent more.
- MOVED: one other site had it all. Its report gives it; without one it is untouched, or lost.
- SPLIT: a stream ran to another site. Its writer knows what it sent and the home what was taken,
  so either one's report is enough.
"""

import enum
from collections.abc import Iterator, Mapping, Sequence

from .._core.channel import Sent, State
from .._core.ends import End
from .._links.broker import ChannelBroker
from .._links.downlink import Downlink
from .._links.link import Link
from .._links.phases import BarrierState
from .site import Leftovers, Site, gap
from .wiring import HOST_SITE, Layout, Route

_LOST: Sent = (), None  # in place of messages that nobody knows


class _Buffer(enum.Enum):
    KEPT, MOVED, SPLIT = range(3)


def restore(
    host: Site,
    state: State,
    route: Route,
    handles: Sequence[End],
    left: Mapping[int, Leftovers],
    names: Mapping[int, str],
    initial: Sequence[Sent],
) -> None:
    """Undo `Site.connect`. *initial* was in the buffer then."""
    broker = ChannelBroker.ensure(state)
    links = [
        host.links.pop(key) for key, link in list(host.links.items()) if link.route == route.number
    ]

    if (buffer := _state_of_buffer(state, route)) is not _Buffer.KEPT:
        broker.up = None
        state.buffer.clear()
        unread = _of_stream if buffer is _Buffer.SPLIT else _of_home
        for site, sent in unread(route, left, initial) if state.capacity else ():
            state.buffer.append(gap(state, names, site) if sent is _LOST else sent)
    elif links and _writer_lost_some(links[0], left):
        broker.put(gap(state, names, links[0].peer))
    if state.reading.closed:
        state.buffer.clear()

    for side in state.sides:
        side.handles += sum(one.clones[side.writes] for one in left.values())
        if not route.spread and route.site_of(side.writes) != HOST_SITE:
            broker.away[side.writes] = None
    for link in links:
        if isinstance(link, Downlink):
            broker.down.remove(link)
            for side in state.sides:
                side.handles -= link.open[side.writes]
        elif not link.alone:
            link.disconnect(False, None)
    for one in left.values():
        for side in state.sides:
            side.mark_broken(one.failures[side.writes])
    for one in left.values():
        for number, how in one.dropped.items():
            handles[number]._close(how)
    for side in () if type(state) is BarrierState else state.sides:
        if route.spread and not side.handles and not broker.away[side.writes]:
            broker.dropped(side, None)
        elif not route.spread and any(one.closed[side.writes] for one in left.values()):
            side.shut()
    broker.retire()


def _state_of_buffer(state: State, route: Route) -> _Buffer:
    if route.home == HOST_SITE:
        return _Buffer.KEPT
    linked = route.layout(state) is Layout.STREAM and route.guests()
    return _Buffer.SPLIT if linked else _Buffer.MOVED


def _writer_lost_some(link: Link, left: Mapping[int, Leftovers]) -> bool:
    """Whether messages streamed to the caller may be missing. None are if `Close` arrived."""
    return link.streams and not link.state.writing.closed and left[link.peer].progress != link.count


def _of_home(
    route: Route, left: Mapping[int, Leftovers], initial: Sequence[Sent]
) -> Iterator[tuple[int, Sent]]:
    """What belongs in a MOVED buffer, each with the site that it was on."""
    home = left[route.home]
    untouched = [_LOST] if home.progress is None else initial
    return ((route.home, x) for x in (untouched if home.messages is None else home.messages))


def _of_stream(
    route: Route, left: Mapping[int, Leftovers], initial: Sequence[Sent]
) -> Iterator[tuple[int, Sent]]:
    """The same for a SPLIT one. Its messages are numbered from 0, the first of *initial*."""
    home = left[route.home]
    site = route.site_of(writes=True)
    writer, known = left[site], dict(enumerate(initial))
    sent = len(initial) + (writer.progress or 0)
    known.update(enumerate(writer.messages or (), sent - len(writer.messages or ())))
    if (taken := home.progress) is None:
        taken = sent - writer.unposted
        if writer.taken < taken:
            yield route.home, _LOST
    known.update(enumerate(home.messages or (), taken))
    end, lost = max([sent, *(number + 1 for number in known)]), False
    for number in range(taken, end):
        if number in known or not lost:
            yield site if (lost := number not in known) else route.home, known.get(number, _LOST)
    if writer.progress is None and not (home.closed[True] or lost):
        yield site, _LOST
