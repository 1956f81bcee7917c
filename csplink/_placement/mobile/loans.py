"""The ends that one site has lent to others, and borrowed from them.

Each loan is a link of its own, whose route is negative. The lender makes its half when it has
pickled a message, and the borrower when it unpickles it, whether or not the send then happens.

- A loan lasts until the borrower says `Forget`, since nothing there refers to the end any more.
  That also undoes a send that did not happen. Messages with the end may be on their way meanwhile,
  so both count them, and the loan ends when the counts agree.
- A site that has the end already goes on using its own, and forgets the loan. So the loans of one
  handle form a tree, which can always be taken down from its leaves.
- A handle of a shared channel is counted on the site that made it. A borrower may clone it, so the
  loan keeps the side open too, as any guest's link does.
"""

import gc
import itertools
import struct
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

import attrs

from ..._channel import end_on
from ..._copying.copier import Copier, Definitions
from ..._core.channel import Side, State
from ..._core.ends import End, UsageError
from ..._links import frames
from ..._links.broker import ChannelBroker
from ..._links.downlink import Downlink
from ..._links.link import Carrier, Link
from ..._links.uplink import ELSEWHERE, Uplink
from ..notices import Counts, Forget
from ..processor import ProcessorLost
from . import passports
from .passports import CUSTOMS, DIRECTORY, Passport

_SITE_BITS = 24  # the low bits of a route say which site has lent it
_SLACK, _SIMULATED_SLACK = 32, 1024  # unused loans that may gather before a sweep
#: A pickle ends in a full stop. One with loans is followed by their routes, a count and this.
_LADEN = b"!"


class _Site(Protocol):
    number: int
    carrier: Carrier
    copier: Copier
    names: Mapping[int, str]


@attrs.define(eq=False)
class Borrowed:
    link: Uplink
    side: Side
    end: "weakref.ref[End]"
    token: bytes
    origin: int
    closed: str | None = None  # how the handle was, if the lender knows
    count: int = 1  # messages that it came in
    lent: int = 0  # loans that rest on it
    inherited: int = 0  # open clones that those have left behind
    clones: int = 0  # all that the lender was told of, when it was given back
    parties: int = 0  # of a barrier, when the lender last heard from us


@attrs.define(eq=False)
class _Lent:
    link: Downlink
    end: End
    origin: int
    parent: Borrowed | None
    count: int = 0  # messages that it went in


class Loans:
    def __init__(self, site: _Site) -> None:
        self._site, self.directory = site, DIRECTORY.get()
        self._serials = itertools.count(1)
        self.lent: dict[int, _Lent] = {}  # by route
        self.borrowed: dict[int, Borrowed] = {}
        self._routes: dict[tuple[int, End], int] = {}  # of what is lent, by peer
        self._by_state: dict[State, Borrowed] = {}
        #: Of the channels that are the placement's own, or that we had to give back at its end.
        self.origins: dict[State, int] = {}
        self.bequests: dict[tuple[End, int], None] = {}  # what the caller may get, with origins
        self.returned: list[Borrowed] = []  # at the end of the placement
        self.finishing = False
        self.on_settled: Callable[[], object] = lambda: None  # when it has finished
        self.waiting: list[tuple[int, End, Passport]] | None = None  # to be lent, once we can
        self._stamped: list[tuple[End, Passport]] = []  # in the pickle that is being made
        self._arrived: set[int] = set()  # and the new loans of one that is being loaded
        self._peer = 0  # for whom, or from whom
        self._unwanted: dict[int, Counter[int]] = {}  # routes to forget, by peer
        self._kept: list[End | None] = []  # a stream's writer may have to unpickle these again
        self._pinned: list[End | None] = []  # in a simulation, so that none dies between sweeps
        self._until_sweep = 0
        self._sent, self.received = Counter[int](), Counter[int]()  # frames, by peer
        self._gone: set[int] = set()

    # What a `Link` asks of its `Endpoint`

    @property
    def carrier(self) -> Carrier:
        return self._site.carrier

    def moved(self) -> None:
        pass

    def closed(self, route: int, end: object) -> None:
        loan = self.borrowed.get(route)
        if loan and isinstance(end, End) and loan.end() is end and not loan.link.alone:
            if loan.closed is None:
                loan.link.send(frames.Drop(route, 0, end._closed or ""))
            loan.closed = end._closed

    def dumps(self, value: object, peer: int, define: Callable[[Definitions], None]) -> bytes:
        return self.lending(peer, self._site.copier.message, value, peer, define)

    def loads(self, data: bytes, peer: int) -> Any:
        if data[-1:] != _LADEN:
            return self._site.copier.loads(data)
        (count,) = struct.unpack_from("!I", data, len(data) - 5)
        routes = struct.unpack_from(f"!{count}q", data, len(data) - 5 - 8 * count)
        outer = self._peer, self._arrived
        self._peer, self._arrived, reset = peer, set(), CUSTOMS.set(self)
        try:
            return self._site.copier.loads(data)
        finally:
            CUSTOMS.reset(reset)
            arrived, (self._peer, self._arrived) = self._arrived, outer
            for route in routes:
                if route and not self._is_ours(route):
                    self._account(peer, route, route in arrived)

    # Lending

    def lending(self, peer: int, pickle: Callable[..., bytes], *args: Any, **options: Any) -> bytes:
        """Call *pickle*, and lend *peer* the ends that it meets."""
        self._peer = peer
        try:
            data = pickle(*args, special=self._reduce, **options)
        finally:
            if stamped := self._stamped:
                self._stamped = []
        if not stamped:
            return data
        stamped = list(dict(stamped).items())  # it may have been pickled twice
        for end, passport in stamped:
            if self.waiting is None:
                self._lend(peer, end, passport)
            else:
                self.waiting.append((peer, end, passport))
        routes = [passport.route or 0 for _, passport in stamped]
        return data + struct.pack(f"!{len(routes)}qI", *routes, len(routes)) + _LADEN

    def _reduce(self, thing: object) -> Any:
        return passports.reduce(thing, self.directory, self._stamp)

    def _stamp(self, end: End) -> Passport:
        if passports.is_away(end):
            raise UsageError(f"{end._misuse()}; send it from there")
        route = self._routes.get((self._peer, end)) or self.new_route()
        origin = self.lent[route].origin if route in self.lent else self.origin_of(end, route)
        token = self.directory.token(end)
        passport = passports.passport_of(end, token, None if end._closed else route, origin)
        self._stamped.append((end, passport))
        return passport

    def new_route(self) -> int:
        return -(next(self._serials) << _SITE_BITS | self._site.number + 1)

    def _is_ours(self, route: int) -> bool:
        return -route % (1 << _SITE_BITS) == self._site.number + 1

    def origin_of(self, end: End, otherwise: int) -> int:
        state = end._side.state
        loan = self._by_state.get(state)
        return loan.origin if loan else self.origins.get(state, otherwise)

    def begins_here(self, origin: int) -> bool:
        return origin < 0 and self._is_ours(origin)

    def begin(self) -> None:
        """The host has a carrier now, and has sent the assignments."""
        waiting, self.waiting = self.waiting or [], None
        for one in waiting:
            self._lend(*one)

    def _lend(self, peer: int, end: End, passport: Passport) -> None:
        if (route := passport.route) is None or peer in self._gone:
            self._kept += [end] * (peer in self._gone)
            return
        if (loan := self.lent.get(route)) is None:
            side = end._side
            broker = ChannelBroker.ensure(side.state)
            link = Downlink(side.state, self, route, peer, False, broker)
            link.handles[0], link.closed, link.is_loose = end, list(passport.shut), True
            link.open[side.writes] = side.state.shared
            side.handles += side.state.shared
            broker.down.append(link)
            parent = self._by_state.get(side.state)
            loan = self.lent[route] = _Lent(link, end, passport.origin, parent)
            self._routes[peer, end] = route
            if parent is not None:
                parent.lent += 1
        loan.count += 1

    def _end_loan(self, loan: _Lent, clones: int = 0, lost: bool = False) -> None:
        link, side = loan.link, loan.end._side
        del self.lent[link.route]
        self._routes.pop((link.peer, loan.end), None)
        self._sent[link.peer] += link.sent_frames
        side.handles += clones
        broker = ChannelBroker.ensure(link.state)
        link.disconnect(lost, None)
        link.release(side)
        broker.down.remove(link)
        broker.retire()
        if (parent := loan.parent) is not None:
            parent.lent -= 1
            parent.inherited += clones
            self._give_back_if_done(parent)

    # Borrowing

    def admit(self, passport: Passport) -> End:
        known: End | None = self.directory.find(passport.token)
        route = passport.route
        if route is not None and self._is_ours(route) and known is None:
            raise LookupError("the end that it had is gone")
        if known is not None and not passports.is_away(known):
            if passport.closed:  # word of that is on its way
                known._close(passport.closed)
            return known
        if route is not None and (loan := self.borrowed.get(route)):  # it was about to be forgotten
            end = passports.counted_end(loan.side, loan.closed)
            loan.end = weakref.ref(end)
        else:
            end = self._copy(passport, known)
        self.directory.add(passport.token, end)
        return end

    def _copy(self, passport: Passport, away: End | None) -> End:
        """An end that the caller gave *away* is the same object when it comes home."""
        state = passports.state_from(passport.pattern, not self.carrier.real)
        for side in state.sides:
            side.closed, side.failure = passport.shut[side.writes], passport.failures[side.writes]
        side = state.sides[passport.writes]
        end = end_on(side, passport.closed)
        if away is not None:
            away._side, away._closed, end = side, passport.closed, away
        if (route := passport.route) is None:
            return end
        if state.capacity and not any(passport.shut):
            state.buffer.append(ELSEWHERE)  # so that readers see no end before the home does
        broker = ChannelBroker.ensure(state)
        broker.spread, broker.lost = True, passport.lost
        broker.clones = weakref.WeakSet() if state.shared else None
        broker.up = link = Uplink(state, self, route, self._peer, False, broker, spread=True)
        loan = Borrowed(link, side, weakref.ref(end), passport.token, passport.origin)
        self.borrowed[route] = self._by_state[state] = loan
        self._arrived.add(route)
        if not self.carrier.real:
            self._pinned.append(end)
        return end

    def _account(self, peer: int, route: int, is_new: bool) -> None:
        """A message has come with this loan."""
        if (loan := self.borrowed.get(route)) is None:
            self._unwanted.setdefault(peer, Counter())[route] += 1
        elif not is_new:
            loan.count += 1
        self._until_sweep -= 1
        if self.finishing:
            self._wind_up([loan] if loan else [])
        elif self._until_sweep < -(_SLACK if self.carrier.real else _SIMULATED_SLACK):
            self.sweep()

    def sweep(self) -> None:
        """Forget the loans that are unused. It is due again when their number may have doubled."""
        if not self.carrier.real:  # the run must not depend on when garbage is collected
            self._pinned.clear()
            gc.collect()
        self._forget([loan for loan in self.borrowed.values() if _is_unused(loan)])
        self._until_sweep = len(self.borrowed)
        if not self.carrier.real:
            self._pinned = [loan.end() for loan in self.borrowed.values()]

    def _forget(self, loans: list[Borrowed]) -> None:
        """These, and those that were never wanted."""
        unwanted, self._unwanted = self._unwanted, {}
        news = {peer: [(*one, 0) for one in routes.items()] for peer, routes in unwanted.items()}
        for loan in loans:
            link, end = loan.link, loan.end()
            is_open = not (loan.closed if end is None else end._closed)
            loan.clones = (loan.side.handles - is_open) * link.state.shared
            news.setdefault(link.peer, []).append((link.route, loan.count, loan.clones))
            self._remove(loan)
        for peer in sorted(news.keys() - self._gone):
            self._sent[peer] += 1
            self.carrier.transmit(peer, Forget(news[peer], self.finishing))

    def _remove(self, loan: Borrowed) -> None:
        link = loan.link
        del self.borrowed[link.route], self._by_state[link.state]
        self._sent[link.peer] += link.sent_frames
        link.alone = True

    # Frames

    def deliver(self, source: int, frame: frames.LinkFrame) -> None:
        self.received[source] += 1
        if (lent := self.lent.get(frame.route)) is not None:
            lent.link.handle(frame)
            if type(frame) is frames.Drop and lent.count > 1:  # another copy may be on its way
                lent.link.send(frame)
        elif (loan := self.borrowed.get(frame.route)) is None:
            self._forget([])  # its lender may be waiting for us to release it
        elif type(frame) is not frames.Drop:
            loan.link.handle(frame)
            self._give_back_if_done(loan)
        elif loan.closed is None:
            loan.closed = frame.how
            if (end := loan.end()) is None:
                loan.side.drop(loan, frame.how)
            else:
                end._close(frame.how)

    def handle_forget(self, source: int, notice: Forget) -> None:
        self.received[source] += 1
        for route, count, clones in notice.loans:
            if (loan := self.lent.get(route)) is not None:
                if notice.final:
                    self.bequests[loan.end, loan.origin] = None
                loan.count -= count
                if not loan.count:
                    self._end_loan(loan, clones)
        self._check_settled()

    def disconnect(self, peer: int, lost: bool) -> None:
        self._gone.add(peer)
        for lent in [loan for loan in self.lent.values() if loan.link.peer == peer]:
            self._kept.append(lent.end)
            self._end_loan(lent, lost=lost)
        for loan in [loan for loan in self.borrowed.values() if loan.link.peer == peer]:
            reason = f"{loan.link.state} was lost with processor {self._site.names[peer]}"
            loan.link.disconnect(lost, None)
            ChannelBroker.ensure(loan.link.state).lose(ProcessorLost(reason))
            self._give_back_if_done(loan)
        self._check_settled()

    def counts(self) -> Counts:
        """A loan may have ended on one side only, so all those with a peer count as one link."""
        sent = self._sent.copy()
        for link in self._links():
            sent[link.peer] += link.sent_frames
        peers = {*+sent, *self.received} - self._gone
        return {(peer, -1): (sent[peer], self.received[peer]) for peer in peers}

    def _links(self) -> Iterator[Link]:
        yield from (loan.link for loan in self.lent.values())
        yield from (loan.link for loan in self.borrowed.values())

    def sides(self) -> Iterator[Side]:
        return (side for link in self._links() for side in link.state.sides)

    # The end of the placement

    @property
    def is_settled(self) -> bool:
        return not (self.lent or self.borrowed)

    def finish(self) -> None:
        """Give back each loan, as soon as nothing is under way on it and none rests on it."""
        self.finishing = True
        self._wind_up(list(self.borrowed.values()))

    def _wind_up(self, loans: list[Borrowed]) -> None:
        self._forget([])
        for loan in loans:
            self._give_back_if_done(loan)

    def _give_back_if_done(self, loan: Borrowed) -> None:
        """Until its own borrowers have given it back, their last closes must pass through."""
        if not self.finishing or loan.lent or self.borrowed.get(loan.link.route) is not loan:
            return
        if not loan.link.alone:
            loan.parties = getattr(loan.link.state, "parties", 0)
            loan.link.withdraw()
        if loan.link.is_idle:
            self.origins[loan.link.state] = loan.origin
            self.returned.append(loan)
            self._forget([loan])
            loan.link.disconnect(False, None)  # an ALT may be waiting for its first word
            self._check_settled()

    def _check_settled(self) -> None:
        if self.finishing and self.is_settled:
            self.on_settled()


def _is_unused(loan: Borrowed) -> bool:
    broker = ChannelBroker.ensure(loan.link.state)
    if any(end is not None and not end._closed for end in (loan.end(), *(broker.clones or ()))):
        return False
    return loan.link.is_idle and not (broker.down or any(broker.claims.on) or broker.holders)
