"""The ends that a site has lent, from when it pickles them until their borrowers forget them."""

from collections.abc import Callable
from typing import Any

import attrs

from ..._core.ends import End, UsageError
from ..._links import frames
from ..._links.broker import ChannelBroker
from ..._links.downlink import Downlink
from ..._links.link import Endpoint
from ..notices import Forget
from . import passports
from .borrowing import Borrowed, Borrower
from .passports import Passport
from .routes import Routes, with_routes


@attrs.define(eq=False)
class _Lent:
    link: Downlink
    end: End
    origin: int
    parent: Borrowed | None
    count: int = 0  # messages that it went in


class Lender:
    def __init__(self, routes: Routes, endpoint: Endpoint, borrower: Borrower) -> None:
        self._routes, self._endpoint, self._borrower = routes, endpoint, borrower
        self.loans: dict[int, _Lent] = {}  # by route
        self._route_of: dict[tuple[int, End], int] = {}  # by peer
        self.bequests: dict[tuple[End, int], None] = {}  # what the caller may get, with origins
        self.waiting: list[tuple[int, End, Passport]] | None = None  # to be lent, once we can
        self._peer, self._stamped = 0, list[tuple[End, Passport]]()  # of the pickle being made
        self._kept: list[End] = []  # a stream's writer may have to unpickle these again

    def dumps(self, peer: int, pickle: Callable[..., bytes], *args: Any, **options: Any) -> bytes:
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
        return with_routes(data, [passport.route or 0 for _, passport in stamped])

    def _reduce(self, thing: object) -> Any:
        return passports.reduce(thing, self._routes.directory, self._stamp)

    def _stamp(self, end: End) -> Passport:
        if passports.is_away(end):
            raise UsageError(f"{end._misuse()}; send it from there")
        route = self._route_of.get((self._peer, end)) or self._routes.new()
        origin = (
            self.loans[route].origin
            if route in self.loans
            else self._borrower.origin_of(end, route)
        )
        token = self._routes.directory.token(end)
        passport = passports.passport_of(end, token, None if end._closed else route, origin)
        self._stamped.append((end, passport))
        return passport

    def begin(self) -> None:
        """Make the loans that were deferred until the host had sent the assignments."""
        waiting, self.waiting = self.waiting or [], None
        for one in waiting:
            self._lend(*one)

    def _lend(self, peer: int, end: End, passport: Passport) -> None:
        if (route := passport.route) is None or peer in self._routes.gone:
            self._kept += [end] * (peer in self._routes.gone)
            return
        if (loan := self.loans.get(route)) is None:
            side = end._side
            broker = ChannelBroker.ensure(side.state)
            link = Downlink(side.state, self._endpoint, route, peer, False, broker)
            link.handles[0], link.closed, link.is_loose = end, list(passport.shut), True
            link.open[side.writes] = side.state.shared
            side.handles += side.state.shared
            broker.down.append(link)
            parent = self._borrower.by_state.get(side.state)
            loan = self.loans[route] = _Lent(link, end, passport.origin, parent)
            self._route_of[peer, end] = route
            if parent is not None:
                parent.lent += 1
        loan.count += 1

    def _end_loan(self, loan: _Lent, clones: int = 0, lost: bool = False) -> None:
        link, side = loan.link, loan.end._side
        del self.loans[link.route]
        self._route_of.pop((link.peer, loan.end), None)
        self._routes.sent[link.peer] += link.sent_frames
        side.handles += clones
        broker = ChannelBroker.ensure(link.state)
        link.disconnect(lost, None)
        link.release(side)
        broker.down.remove(link)
        broker.retire()
        if (parent := loan.parent) is not None:
            parent.lent -= 1
            parent.inherited += clones
            self._borrower.give_back_if_done(parent)

    def deliver(self, frame: frames.LinkFrame) -> None:
        loan = self.loans[frame.route]
        loan.link.handle(frame)
        if type(frame) is frames.Drop and loan.count > 1:  # another copy may be on its way
            loan.link.send(frame)

    def handle_forget(self, notice: Forget) -> None:
        for route, count, clones in notice.loans:
            if (loan := self.loans.get(route)) is not None:
                if notice.final:
                    self.bequests[loan.end, loan.origin] = None
                loan.count -= count
                if not loan.count:
                    self._end_loan(loan, clones)

    def disconnect(self, peer: int, lost: bool) -> None:
        for lent in [loan for loan in self.loans.values() if loan.link.peer == peer]:
            self._kept.append(lent.end)
            self._end_loan(lent, lost=lost)
