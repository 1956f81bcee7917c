"""Giving the caller ordinary ends, once every loan has been given back.

A processor's report then has its `Estate`: the channels that it made, and of which the caller may
have an end. The caller builds each anew, and moves the ends that it had borrowed onto it.
"""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs

from ..._copying.copier import Copier
from ..._core.channel import State
from ..._core.ends import End
from ..._core.failures import Failure
from ..._core.identity import Sender
from ..._links.broker import ChannelBroker
from ..._links.downlink import Downlink
from ..._links.frames import Frame, Parcel
from ..._links.link import Carrier, Link
from ..._links.phases import BarrierState
from ..._links.stopwatch import named
from ..._links.uplink import Uplink
from ..._links.waits import Undeliverable
from ..processor import ProcessorLost
from . import passports
from .loans import Borrowed, Loans
from .passports import CUSTOMS, Passport, Pattern


@attrs.frozen
class _Bequest:
    origins: list[int]
    pattern: Pattern
    sides: list[tuple[int, bool, Failure | None]]  # the handles, whether closed, and the failure
    buffer: Sequence[tuple[Sender, bytes]]


@attrs.frozen
class Estate:
    channels: list[_Bequest]
    closed: dict[bytes, str]  # how each handle was, by its token
    aliases: dict[int, int]  # origins here that have turned out to be others' channels


def dumps(loans: Loans, copier: Copier, value: object, what: str, peer: int) -> bytes:
    """For a report. Its ends are only named, and the estate must follow."""

    def stamp(end: End) -> Passport:
        origin = loans.origin_of(end, loans.new_route())
        loans.bequests[end, origin] = None
        return passports.passport_of(end, loans.directory.token(end), None, origin)

    def special(thing: object) -> Any:
        return passports.reduce(thing, loans.directory, stamp)

    return copier.dumps(value, what, peer, special=special)


def estate_of(loans: Loans, pickle: Callable[[object], bytes]) -> Estate:
    def pickled(value: object) -> bytes:
        try:
            return pickle(value)
        except TypeError as error:  # perhaps nobody will ask for it
            return pickle(Undeliverable(str(error)))

    origins: dict[State, list[int]] = {}
    buffers: dict[State, list[tuple[Sender, bytes]]] = {}
    aliases: dict[int, int] = {}
    seen = 0
    while more := list(loans.bequests)[seen:]:  # a buffer may hold further ends
        seen += len(more)
        for end, origin in more:
            if not loans.begins_here(origin):
                continue
            if (state := _behind(end)) in loans.origins:
                aliases[origin] = loans.origins[state]
                continue
            if state not in buffers:
                buffers[state] = [(named(sender), pickled(value)) for sender, value in state.buffer]
            origins.setdefault(state, []).append(origin)
    channels = []
    for state, buffer in buffers.items():
        sides = [(side.handles, side.closed, side.failure) for side in state.sides]
        channels.append(_Bequest(origins[state], passports.pattern_of(state), sides, buffer))
    closed = {loans.directory.token(end): end._closed for end, _ in loans.bequests if end._closed}
    return Estate(channels, closed, aliases)


def _behind(end: End) -> State:
    """Its real channel, which it may have reached by a loopback since a placement of ours ended."""
    state = end._side.state
    while (up := ChannelBroker.ensure(state).up) and isinstance(up.carrier, _Loopback):
        state = up.carrier.dissolve()
    return state


class Heir:
    """The host's part. It loads the reports, and `settle`s once the *placed* channels are back."""

    def __init__(
        self, loans: Loans, copier: Copier, placed: Mapping[int, State], estates: Sequence[Estate]
    ) -> None:
        self._loans, self._copier, self.directory = loans, copier, loans.directory
        self._states = dict(placed)  # by origin
        for end, origin in loans.bequests:
            if loans.begins_here(origin):
                self._states[origin] = end._side.state
        self._closed: dict[bytes, str] = {}
        self._built: list[tuple[State, _Bequest]] = []
        for estate in estates:
            self._closed |= estate.closed
            for bequest in estate.channels:
                self._build(bequest)
        for estate in estates:
            known = {a: self._states[b] for a, b in estate.aliases.items() if b in self._states}
            self._states |= known

    def _build(self, bequest: _Bequest) -> None:
        state = passports.state_from(bequest.pattern, not self._loans.carrier.real)
        for side, fields in zip(state.sides, bequest.sides, strict=True):
            side.handles, side.closed, side.failure = fields
        self._states |= dict.fromkeys(bequest.origins, state)
        self._built.append((state, bequest))

    def loads(self, data: bytes) -> Any:
        reset = CUSTOMS.set(self)
        try:
            return self._copier.loads(data)
        finally:
            CUSTOMS.reset(reset)

    def admit(self, passport: Passport) -> End:
        end: End | None = self.directory.find(passport.token)
        if end is None:
            if (state := self._states.get(passport.origin)) is None:
                state = passports.state_from(passport.pattern, False)
                state.sides[passport.writes].handles = 1
                _lose(state)
            closed = self._closed.get(passport.token, passport.closed)
            end = passports.counted_end(state.sides[passport.writes], closed)
            self.directory.add(passport.token, end)
        return end

    def settle(self) -> None:
        for state, bequest in self._built:
            for sender, data in bequest.buffer:
                try:
                    value = self.loads(data)
                except Exception as error:
                    value = Undeliverable(f"a message on {state} cannot be unpickled: {error!r}")
                state.buffer.append((sender, value))
            ChannelBroker.ensure(state).retire()
        returned, self._loans.returned = self._loans.returned, []
        for loan in returned:
            real, lost = self._states.get(loan.origin), ChannelBroker.ensure(loan.link.state).lost
            if real is None or (lost and real.shared):  # nobody knows how many handles it has
                _lose(loan.link.state)
            else:
                _move(loan, real, self._closed.get(loan.token, loan.closed))


def _lose(state: State) -> None:
    ChannelBroker.ensure(state).lose(ProcessorLost(f"{state} was lost with its processor"))


def _move(loan: Borrowed, state: State, closed: str | None) -> None:
    """Put a borrowed end on the real channel. *closed* is what the processors knew of it."""
    side, end, copy = loan.side, loan.end(), ChannelBroker.ensure(loan.link.state)
    real, home = state.sides[side.writes], ChannelBroker.ensure(state)
    for _ in range(loan.parties - copy.state.parties if type(copy.state) is BarrierState else 0):
        home.resign()
    real.mark_broken(side.failure)
    side.handles -= loan.inherited  # the real one counts those now, and ours below
    clones = loan.clones - loan.inherited
    twin = passports.counted_end(real, closed)
    in_use = side.waiting or (side.ending and side.ending.waiting) or any(copy.claims.on)
    if in_use or copy.down or clones or side.handles > bool(end is None or not end._closed):
        _Loopback(loan, twin, clones)
    elif end is not None:
        if end._closed:
            twin._close(end._closed)
        end._side, end._closed = real, twin._closed
    home.retire()


class _Loopback(Carrier):
    """A link within one loop, for an end that cannot be moved because it is in use."""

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
        """One that a frame causes waits until that has been handled."""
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
            if not isinstance(link.carrier, _Loopback):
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
