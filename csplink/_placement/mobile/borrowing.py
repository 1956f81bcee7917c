"""The ends that a site has borrowed, from their arrival until it gives them back."""

import gc
import weakref
from collections import Counter
from collections.abc import Sequence
from typing import Any

import attrs

from ..._channel import end_on
from ..._core.channel import Side, State
from ..._core.ends import End
from ..._links import frames
from ..._links.broker import ChannelBroker
from ..._links.link import Endpoint
from ..._links.uplink import ELSEWHERE, Uplink
from ..notices import Forget
from ..processor import ProcessorLost
from . import passports
from .passports import CUSTOMS, Directory, Passport
from .routes import Routes

_SLACK, _SIMULATED_SLACK = 32, 1024  # unused loans that may gather before a sweep


@attrs.define(eq=False)
class Borrowed:
    link: Uplink
    side: Side
    end: "weakref.ref[End]"
    token: bytes
    origin: int
    closed: str | None = None  # how the handle was closed, if the lender knows of it
    count: int = 1  # messages that it came in
    lent: int = 0  # our own loans of this end to other sites
    inherited: int = 0  # open clones left by the borrowers of those loans
    clones: int = 0  # open clones reported to the lender when the loan ended
    parties: int = 0  # of a barrier, when the lender last heard from us

    @property
    def is_open(self) -> bool:
        """Whether the borrowed handle is open, or was when it was dropped."""
        end = self.end()
        return not (self.closed if end is None else end._closed)


class Borrower:
    def __init__(self, routes: Routes, endpoint: Endpoint) -> None:
        self._routes, self._endpoint = routes, endpoint
        self.loans: dict[int, Borrowed] = {}  # by route
        self.by_state: dict[State, Borrowed] = {}
        #: The origin of each placed channel, and of each loan given back as the placement ends.
        self.origins: dict[State, int] = {}
        self.returned: list[Borrowed] = []  # loans given back as the placement ends
        self.finishing = False
        self._peer, self._arrived = 0, set[int]()  # the message being loaded, and its new loans
        self._unwanted: dict[int, Counter[int]] = {}  # routes to forget, by peer
        self._pinned: list[End | None] = []  # in a simulation, so that none dies between sweeps
        self._until_sweep = 0

    @property
    def directory(self) -> Directory:
        return self._routes.directory

    def origin_of(self, end: End, otherwise: int) -> int:
        state = end._side.state
        loan = self.by_state.get(state)
        return loan.origin if loan else self.origins.get(state, otherwise)

    def loads(self, data: bytes, peer: int, routes: Sequence[int]) -> Any:
        outer = self._peer, self._arrived
        self._peer, self._arrived, reset = peer, set(), CUSTOMS.set(self)
        try:
            return self._routes.site.copier.load_message(data)
        finally:
            CUSTOMS.reset(reset)
            arrived, (self._peer, self._arrived) = self._arrived, outer
            for route in routes:
                if route and not self._routes.is_ours(route):
                    self._account(peer, route, route in arrived)

    def admit(self, passport: Passport) -> End:
        known: End | None = self.directory.find(passport.token)
        route = passport.route
        if route is not None and self._routes.is_ours(route) and known is None:
            raise LookupError("the end that it had is gone")
        if known is not None and not passports.is_away(known):
            if passport.closed:  # word of that is on its way
                known._close(passport.closed)
            return known
        if route is not None and (loan := self.loans.get(route)):  # it was about to be forgotten
            end = passports.counted_end(loan.side, loan.closed)
            loan.end = weakref.ref(end)
        else:
            end = self._copy(passport, known)
        self.directory.add(passport.token, end)
        return end

    def _copy(self, passport: Passport, away: End | None) -> End:
        """An end that the caller gave *away* is the same object when it comes home."""
        state = passports.state_from(passport.pattern, not self._routes.site.carrier.real)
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
        broker.up = link = Uplink(
            state, self._endpoint, route, self._peer, False, broker, spread=True
        )
        loan = Borrowed(link, side, weakref.ref(end), passport.token, passport.origin)
        self.loans[route] = self.by_state[state] = loan
        self._arrived.add(route)
        if not self._routes.site.carrier.real:
            self._pinned.append(end)
        return end

    def _account(self, peer: int, route: int, is_new: bool) -> None:
        """Count a message that carried this loan, and sweep or give back loans if that is due."""
        if (loan := self.loans.get(route)) is None:
            self._unwanted.setdefault(peer, Counter())[route] += 1
        elif not is_new:
            loan.count += 1
        self._until_sweep -= 1
        if self.finishing:
            self._wind_up([loan] if loan else [])
        elif self._until_sweep < -(_SLACK if self._routes.site.carrier.real else _SIMULATED_SLACK):
            self.sweep()

    def sweep(self) -> None:
        """Forget the loans that are unused. It is due again when their number may have doubled."""
        if (
            not self._routes.site.carrier.real
        ):  # the run must not depend on when garbage is collected
            self._pinned.clear()
            gc.collect()
        self._forget([loan for loan in self.loans.values() if _is_unused(loan)])
        self._until_sweep = len(self.loans)
        if not self._routes.site.carrier.real:
            self._pinned = [loan.end() for loan in self.loans.values()]

    def _forget(self, loans: list[Borrowed]) -> None:
        """Send the lenders `Forget` for *loans*, and for the loans that we never took up."""
        unwanted, self._unwanted = self._unwanted, {}
        news = {peer: [(*one, 0) for one in routes.items()] for peer, routes in unwanted.items()}
        for loan in loans:
            link = loan.link
            loan.clones = (loan.side.handles - loan.is_open) * link.state.shared
            news.setdefault(link.peer, []).append((link.route, loan.count, loan.clones))
            self._remove(loan)
        for peer in sorted(news.keys() - self._routes.gone):
            self._routes.sent[peer] += 1
            self._routes.site.carrier.transmit(peer, Forget(news[peer], self.finishing))

    def _remove(self, loan: Borrowed) -> None:
        link = loan.link
        del self.loans[link.route], self.by_state[link.state]
        self._routes.sent[link.peer] += link.sent_frames
        link.alone = True

    def closed(self, route: int, end: object) -> None:
        loan = self.loans.get(route)
        if loan and isinstance(end, End) and loan.end() is end and not loan.link.alone:
            if loan.closed is None:
                loan.link.send(frames.Drop(route, 0, end._closed or ""))
            loan.closed = end._closed

    def deliver(self, frame: frames.LinkFrame) -> None:
        if (loan := self.loans.get(frame.route)) is None:
            self._forget([])  # its lender may be waiting for us to release it
        elif type(frame) is not frames.Drop:
            loan.link.handle(frame)
            self.give_back_if_done(loan)
        elif loan.closed is None:
            loan.closed = frame.how
            if (end := loan.end()) is None:
                loan.side.drop(loan, frame.how)
            else:
                end._close(frame.how)

    def disconnect(self, peer: int, lost: bool) -> None:
        for loan in [loan for loan in self.loans.values() if loan.link.peer == peer]:
            reason = f"{loan.link.state} was lost with processor {self._routes.site.names[peer]}"
            loan.link.disconnect(lost, None)
            ChannelBroker.ensure(loan.link.state).lose(ProcessorLost(reason))
            self.give_back_if_done(loan)

    def finish(self) -> None:
        """Give back each loan, as soon as nothing is under way on it and none rests on it."""
        self.finishing = True
        self._wind_up(list(self.loans.values()))

    def _wind_up(self, loans: list[Borrowed]) -> None:
        self._forget([])
        for loan in loans:
            self.give_back_if_done(loan)

    def give_back_if_done(self, loan: Borrowed) -> None:
        """When finishing, give *loan* back once it is idle and no longer lent on.

        It must outlast our own loans of the end, since their closes are relayed through it.
        """
        if not self.finishing or loan.lent or self.loans.get(loan.link.route) is not loan:
            return
        if not loan.link.alone:
            loan.parties = getattr(loan.link.state, "parties", 0)
            loan.link.withdraw()
        if loan.link.is_idle:
            self.origins[loan.link.state] = loan.origin
            self.returned.append(loan)
            self._forget([loan])
            loan.link.disconnect(False, None)  # an ALT may be waiting for its first word


def _is_unused(loan: Borrowed) -> bool:
    broker = ChannelBroker.ensure(loan.link.state)
    if any(end is not None and not end._closed for end in (loan.end(), *(broker.clones or ()))):
        return False
    return loan.link.is_idle and not (broker.down or any(broker.claims.on) or broker.holders)
