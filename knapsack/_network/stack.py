"""`stack` owns the open subproblems, and balances the load by the rules of 3.2.2."""

import attrs

from csplink import ALT, Reader, Writer

from .._kernel.search import Search
from .messages import (
    Empty,
    ForCalculation,
    ForOutput,
    From,
    Incumbent,
    Loan,
    Request,
    Return,
    Revival,
    Stop,
    Subproblem,
    Tally,
    To,
)


@attrs.define
class Holdings:
    """What `stack` owns."""

    search: Search
    best: Incumbent
    tally: Tally
    askers: list[int] = attrs.Factory(list)  # neighbours whose request stands, oldest first
    #: They join the pool when `calculation` returns it.
    arrivals: list[Subproblem] = attrs.Factory(list)

    def note(self, neighbour: int, message: object) -> None:
        match message:
            case Request(received):  # rule 3
                if received == self.tally.sent[neighbour] and neighbour not in self.askers:
                    self.askers.append(neighbour)
            case Revival() if neighbour in self.askers:  # rule 4
                self.askers.remove(neighbour)
            case Subproblem():  # kept even if we are busy: it may have crossed our revival
                self.tally = self.tally.after_receiving(neighbour)
                self.arrivals.append(message)
            case Incumbent():
                self.improve(message)

    def improve(self, found: Incumbent | None) -> None:
        if found is not None and found.value > self.best.value:
            self.best = found

    def update_pool(self) -> None:
        self.search.raise_best(self.best.value)
        while self.arrivals:
            self.search.push(self.arrivals.pop(0).work)


def whom_to_ask(own: Holdings, neighbours: tuple[int, ...]) -> tuple[int, ...]:
    """Rule 1: when the pool runs empty, ask every neighbour."""
    return neighbours


def can_spare(own: Holdings) -> bool:
    """Rule 3: serve a request from a pool of two or more."""
    return len(own.search) >= 2


async def stack(
    own: Holdings,
    neighbours: tuple[int, ...],
    share_bottom: bool,
    from_input: Reader[From],
    from_calculation: Reader[Return],
    verdict: Reader[Stop],
    to_calculation: Writer[ForCalculation],
    to_output: Writer[ForOutput],
) -> Stop:
    lent = idle = False
    stop: Stop | None = None
    while lent or stop is None:
        if not lent:
            own.update_pool()
            while own.askers and can_spare(own):  # rule 3
                asker, work = own.search.give(own.askers, share_bottom)
                own.askers.remove(asker)
                own.tally = own.tally.after_sending(asker)
                await to_output.send(To(asker, Subproblem(work)))
            if len(own.search):  # rule 5
                await to_calculation.send(Loan(own.search, own.tally, tuple(own.askers)))
                lent, idle = True, False
            elif not idle:  # rule 1
                for neighbour in whom_to_ask(own, neighbours):
                    await to_output.send(To(neighbour, Request(own.tally.received[neighbour])))
                await to_calculation.send(Empty(own.tally, own.best.value))
                idle = True

        match await ALT(from_calculation, from_input, verdict):
            case _, Return(search, found):
                own.search, lent = search, False
                own.improve(found)
            case (_, Stop() as order) | (_, From(_, Stop() as order)):
                stop = stop or order
            case _, From(source, message):
                own.note(source, message)
                if isinstance(message, Subproblem):  # rule 2
                    for neighbour in neighbours:
                        if neighbour != source:
                            await to_output.send(To(neighbour, Revival()))

    with to_output:
        for neighbour in neighbours:
            await to_output.send(To(neighbour, stop))
    await to_calculation.send(stop)
    async for late in from_input:  # if the search was cut short, these count toward the bound
        own.note(late.neighbour, late.message)
    own.update_pool()
    return stop
