"""A link within one loop, for a borrowed end that is in use when its placement ends."""

from collections import deque
from collections.abc import Callable
from typing import Any

from ..._core.channel import State
from ..._core.ends import End
from ..._core.identity import Sender
from ..._links.broker import ChannelBroker
from ..._links.downlink import Downlink
from ..._links.frames import Frame, Parcel
from ..._links.link import Carrier, Link
from ..._links.uplink import Uplink
from .borrowing import Borrowed


class Loopback(Carrier):
    """It joins the borrowed copy of a channel to the real one, on which *twin* is the end."""

    real = False

    def __init__(self, loan: Borrowed, twin: End, clones: int) -> None:
        side, real, end = loan.side, twin._side, loan.end()
        copy, self._home = ChannelBroker.ensure(side.state), ChannelBroker.ensure(real.state)
        self.carrier, self._frames = self, deque[tuple[int, Any]]()
        down = Downlink(real.state, self, -1, 1, False, self._home)
        up = Uplink(side.state, self, -1, 0, False, copy, spread=True)
        self._links: tuple[Link, Link] = down, up
        self._down, self._twin, self._copy = down, twin, side
        down.is_loose = up.is_loose = True
        down.closed = list(up.closed)
        down.open[side.writes] = real.state.shared and bool(clones or not twin._closed)
        real.handles += down.open[side.writes] - clones
        self._home.down.append(down)
        copy.lost = None
        side.other.mark_broken(real.other.failure)
        if end is not None:
            down.handles[0], up.handles[0] = twin, end
        copy.move_home(up)
        if end is not None and (how := twin._closed or end._closed):
            for one in twin, end:
                one._close(how)
        if not side.handles:
            down.release(real)
        self._home.advance()

    def dissolve(self) -> State:
        """Have the real channel count the copy's clones itself, and return it."""
        if self._down.open[(real := self._twin._side).writes]:
            self._down.open[real.writes] = False
            real.handles += self._copy.handles - (not self._twin._closed) - 1
        return real.state

    def transmit(self, peer: int, frame: Frame) -> None:
        """Deliver *frame* at once, or queue it if another frame is being handled."""
        self._frames.append((peer, frame))
        if len(self._frames) == 1:
            while self._frames:
                peer, first = self._frames[0]
                try:
                    self._links[peer].handle(first)
                finally:
                    self._frames.popleft()

    def hurry(self) -> None:
        for link in self._home.links():
            if not isinstance(link.carrier, Loopback):
                link.carrier.hurry()

    def wrap(self, sender: Sender, value: object, pickled: Callable[[object], bytes]) -> Parcel:
        return sender, False, value

    def moved(self) -> None:
        pass

    def closed(self, route: int, end: object) -> None:
        pass

    def dumps(self, *_: object) -> bytes:
        raise NotImplementedError

    loads = dumps
