"""The protocol: every message, on the links and inside a transputer (3.2.1)."""

from __future__ import annotations

import attrs

from .._kernel.search import Search


@attrs.frozen
class Tally:
    """How many subproblems have crossed each of a transputer's links, by neighbour."""

    sent: dict[int, int]
    received: dict[int, int]

    def after_sending(self, neighbour: int) -> Tally:
        return Tally({**self.sent, neighbour: self.sent[neighbour] + 1}, self.received)

    def after_receiving(self, neighbour: int) -> Tally:
        return Tally(self.sent, {**self.received, neighbour: self.received[neighbour] + 1})


# Between neighbours


@attrs.frozen
class Request:
    """Send me a subproblem, unless more than I have received are already on their way."""

    received: int


@attrs.frozen
class Revival:
    """I have one now; forget my request."""


@attrs.frozen(repr=False)
class Subproblem:
    work: object  # as a `Search` gave it

    def __repr__(self) -> str:
        return f"Subproblem({self.work})"


@attrs.frozen
class Incumbent:
    value: int
    solution: bytes = attrs.field(repr=False)  # a 0 or 1 for each item


@attrs.frozen
class Stop:
    """Halt. It is the last message on every link."""

    reason: str


# Relayed to the root


@attrs.frozen
class Busy:
    """I have received a subproblem."""

    origin: int


@attrs.frozen
class Progress:
    """I am at work, and nothing here is worth more than *bound*."""

    origin: int
    tally: Tally = attrs.field(repr=False)
    nodes: int = attrs.field(repr=False)
    best: int = attrs.field(repr=False)
    bound: int = attrs.field(repr=False)


@attrs.frozen
class Idle:
    """I have no subproblem."""

    origin: int
    tally: Tally = attrs.field(repr=False)
    nodes: int = attrs.field(repr=False)
    best: int = attrs.field(repr=False)


Report = Busy | Progress | Idle
OnLink = Request | Revival | Subproblem | Incumbent | Stop | Report


# Inside a transputer


@attrs.frozen
class From:
    neighbour: int
    message: Request | Revival | Subproblem | Incumbent | Stop


@attrs.frozen
class To:
    neighbour: int
    message: Request | Revival | Subproblem | Stop


@attrs.frozen
class Loan:
    """`stack` lends its pool to `calculation`, and keeps its hands off until the `Return`."""

    search: Search
    tally: Tally = attrs.field(repr=False)
    askers: tuple[int, ...]  # the neighbours that are waiting for work


@attrs.frozen
class Return:
    search: Search
    found: Incumbent | None


@attrs.frozen
class Empty:
    """The stack or heap is empty."""

    tally: Tally = attrs.field(repr=False)
    best: int


ForCalculation = Loan | Empty | Stop
ForOutput = To | From | Incumbent | Report
