"""Giving the caller ordinary ends, once every loan has been given back.

A processor's report then has its `Estate`: the channels that it made, and of which the caller may
have an end. The caller builds each anew, and moves the ends that it had borrowed onto it.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs

from ..._copying.copier import Copier
from ..._core.channel import State
from ..._core.ends import End
from ..._core.failures import Failure
from ..._core.identity import Sender
from ..._links.broker import ChannelBroker
from ..._links.phases import BarrierState
from ..._links.stopwatch import named
from ..._links.waits import Undeliverable
from ..processor import ProcessorLost
from . import passports
from .borrowing import Borrowed
from .loans import Loans
from .loopback import Loopback
from .passports import CUSTOMS, Directory, Passport, Pattern


@attrs.frozen
class _Bequest:
    origins: list[int]
    pattern: Pattern
    sides: list[tuple[int, bool, Failure | None]]  # the handles, whether closed, and the failure
    buffer: Sequence[tuple[Sender, bytes]]


@attrs.frozen
class Estate:
    channels: list[_Bequest]
    closed: dict[bytes, str]  # how each closed handle was closed, by its token
    aliases: dict[int, int]  # origins here that have turned out to be others' channels


def naming_ends(loans: Loans) -> Callable[[object], Any]:
    """Make a report's pickling hook, which names each end and records it for the `Estate`."""

    def stamp(end: End) -> Passport:
        origin = loans.borrower.origin_of(end, loans.routes.new())
        loans.lender.bequests[end, origin] = None
        return passports.passport_of(end, loans.routes.directory.token(end), None, origin)

    return lambda thing: passports.reduce(thing, loans.routes.directory, stamp)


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
    while more := list(loans.lender.bequests)[seen:]:  # a buffer may hold further ends
        seen += len(more)
        for end, origin in more:
            if not loans.routes.is_ours(origin):
                continue
            if (state := _behind(end)) in loans.borrower.origins:
                aliases[origin] = loans.borrower.origins[state]
                continue
            if state not in buffers:
                buffers[state] = [(named(sender), pickled(value)) for sender, value in state.buffer]
            origins.setdefault(state, []).append(origin)
    channels = []
    for state, buffer in buffers.items():
        sides = [(side.handles, side.closed, side.failure) for side in state.sides]
        channels.append(_Bequest(origins[state], passports.pattern_of(state), sides, buffer))
    closed = {
        loans.routes.directory.token(end): end._closed
        for end, _ in loans.lender.bequests
        if end._closed
    }
    return Estate(channels, closed, aliases)


def _behind(end: End) -> State:
    """The real channel of *end*, dissolving any loopbacks left by our nested placements."""
    state = end._side.state
    while (up := ChannelBroker.ensure(state).up) and isinstance(up.carrier, Loopback):
        state = up.carrier.dissolve()
    return state


class _Unpickler:
    def __init__(self, copier: Copier, directory: Directory) -> None:
        self._copier, self.directory = copier, directory

    def loads(self, data: bytes) -> Any:
        reset = CUSTOMS.set(self)
        try:
            return self._copier.loads(data)
        finally:
            CUSTOMS.reset(reset)

    def admit(self, passport: Passport) -> End:
        state = passports.state_from(passport.pattern, False)
        return passports.counted_end(state.sides[passport.writes], "has yet to arrive")


def preview(copier: Copier, data: bytes) -> Any:
    """Load an error before the estates have come, with stand-ins for its ends."""
    return _Unpickler(copier, Directory()).loads(data)


class Heir(_Unpickler):
    """The host's part. It loads the reports, and `settle`s once the *placed* channels are back."""

    def __init__(
        self, loans: Loans, copier: Copier, placed: Mapping[int, State], estates: Sequence[Estate]
    ) -> None:
        super().__init__(copier, loans.routes.directory)
        self._loans = loans
        self._states = dict(placed)  # by origin
        for end, origin in loans.lender.bequests:
            if loans.routes.is_ours(origin):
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
        returned, self._loans.borrower.returned = self._loans.borrower.returned, []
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
    if in_use or copy.down:
        Loopback(loan, twin, clones)
    else:
        still_open = side.handles - loan.is_open
        real.handles += (still_open - clones) * state.shared
        if end is not None:
            if end._closed:
                twin._close(end._closed)
            end._closed = twin._closed
        for one in filter(None, (end, *(copy.clones or ()))):
            one._side = real
            home.cloned(one)
        if state.shared and not real.handles:
            home.dropped(real, None)
    home.retire()
