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

from collections.abc import Callable, Iterator
from typing import Any

from ..._copying.copier import Definitions
from ..._core.channel import Side
from ..._links import frames
from ..._links.link import Carrier, Link
from ..notices import Counts, Forget
from .borrowing import Borrower
from .lending import Lender
from .routes import Routes, Site, routes_in


class Loans:
    def __init__(self, site: Site) -> None:
        self._site, self.routes = site, Routes(site)
        self.borrower = Borrower(self.routes, self)
        self.lender = Lender(self.routes, self, self.borrower)
        self.on_settled: Callable[[], object] = lambda: None  # once the placement is ending

    # What a `Link` asks of its `Endpoint`

    @property
    def carrier(self) -> Carrier:
        return self._site.carrier

    def moved(self) -> None:
        pass

    def closed(self, route: int, end: object) -> None:
        self.borrower.closed(route, end)

    def dumps(self, value: object, peer: int, define: Callable[[Definitions], None]) -> bytes:
        return self.lender.dumps(peer, self._site.copier.message, value, peer, define)

    def loads(self, data: bytes, peer: int) -> Any:
        if routes := routes_in(data):
            return self.borrower.loads(data, peer, routes)
        return self._site.copier.load_message(data)

    # What a `Site` asks

    def deliver(self, source: int, frame: frames.LinkFrame | Forget) -> None:
        self.routes.received[source] += 1
        if isinstance(frame, Forget):
            self.lender.handle_forget(frame)
        elif frame.route in self.lender.loans:
            self.lender.deliver(frame)
        else:
            self.borrower.deliver(frame)
        self._check_settled()

    def disconnect(self, peer: int, lost: bool) -> None:
        self.routes.gone.add(peer)
        self.lender.disconnect(peer, lost)
        self.borrower.disconnect(peer, lost)
        self._check_settled()

    def counts(self) -> Counts:
        """All the loans with one peer count as one link."""
        sent, received = self.routes.sent.copy(), self.routes.received
        for link in self._links():
            sent[link.peer] += link.sent_frames
        peers = {*+sent, *received} - self.routes.gone
        return {(peer, -1): (sent[peer], received[peer]) for peer in peers}

    def sides(self) -> Iterator[Side]:
        return (side for link in self._links() for side in link.state.sides)

    def _links(self) -> Iterator[Link]:
        yield from (loan.link for loan in self.lender.loans.values())
        yield from (loan.link for loan in self.borrower.loans.values())

    @property
    def is_settled(self) -> bool:
        return not (self.lender.loans or self.borrower.loans)

    def _check_settled(self) -> None:
        if self.borrower.finishing and self.is_settled:
            self.on_settled()
