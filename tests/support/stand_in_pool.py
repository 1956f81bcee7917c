"""The real transputers, over a pool that stands for every search tree up to some size."""

import attrs

from csplink import PAR, Channel, choose, eventually, reached
from knapsack._network.job import Job
from knapsack._network.ledger import Ledger, blank_tally
from knapsack._network.messages import Incumbent, Stop, Subproblem
from knapsack._network.reporting import Console
from knapsack._network.stack import Holdings
from knapsack._network.topology import ROOT, Position, positions
from knapsack._network.transputer import transputer

CROSSED, GIVEN = "a subproblem crosses a revival", "a subproblem arrives"


@attrs.define
class Pool:
    """A subproblem is a number of leaves. It is split in two in any way, or settled whole."""

    open: tuple[int, ...]
    nodes: int = 0  # leaves settled here
    best = steps = work = peak = 0
    out_of_memory = False

    def __len__(self):
        return len(self.open)

    def push(self, leaves):
        self.open += (leaves,)

    def give(self, askers, bottom):
        given, self.open = self.open[0], self.open[1:]
        return askers[0], given

    def raise_best(self, value):
        pass

    def bound(self):
        return sum(self.open)

    def run(self, budget, askers):
        leaves, self.open = self.open[-1], self.open[:-1]
        if left := choose(*range(leaves)):
            self.open += (left, leaves - left)
        else:
            self.nodes += leaves


class AuditedLedger(Ledger):
    """It starts with the number of leaves as its bound, and checks its own decision to stop."""

    def __init__(self, places, leaves):
        super().__init__(places, leaves)
        self.leaves = leaves

    def finished(self):
        finished = super().finished()
        settled = sum(report.nodes for report in self.latest)
        assert not finished or settled == self.leaves, "it stops before all is reported settled"
        return finished


class MarkedHoldings(Holdings):
    """Only an empty stack asks. So if it has work when more arrives, it has sent a `Revival`."""

    def note(self, neighbour, message):
        if isinstance(message, Subproblem):
            reached(CROSSED if len(self.search) or self.arrivals else GIVEN)
        super().note(neighbour, message)


def copying(message):
    """As in occam, the pool is copied when it is lent and returned. Sharing it costs states."""
    return lambda pool, *rest: message(attrs.evolve(pool), *rest)


async def network(count, leaves, ledger_type=AuditedLedger):
    """A ring of *count* transputers, on trees of up to ``2 * leaves - 1`` subproblems."""
    places = positions("ring", count)
    job = Job(items=None, rule=None, memory=0, slice=1)
    links = {(p.number, n): Channel(f"T{p.number}-T{n}") for p in places for n in p.neighbours}

    def start(place):
        here, is_root = place.number, place.number == ROOT
        pool = Pool((leaves,) if is_root else ())
        return transputer(
            job,
            place,
            {n: links[n, here].reader for n in place.neighbours},
            {n: links[here, n].writer for n in place.neighbours},
            MarkedHoldings(pool, Incumbent(0, b""), blank_tally(place)),
            Console(ledger_type(places, leaves), Channel("halt").reader) if is_root else None,
        )

    with eventually("the search ends"):
        summaries = await PAR(*map(start, places))
    assert not any(summary.bound for summary in summaries), "a subproblem was left open"
    assert sum(summary.nodes for summary in summaries) == leaves, "one was lost or solved twice"


async def between_two_givers():
    """One real transputer with no work. Each of two neighbours hears it ask, and gives some."""
    place = Position(3, (1, 2), rootward=1)
    ins, outs = ({n: Channel(f"{way} T{n}") for n in place.neighbours} for way in ("from", "to"))

    async def giver(source, out):
        await source.receive()
        await out.send(Subproblem(1))
        await out.send(Stop("finished"))
        while not isinstance(await source.receive(), Stop):
            pass

    await PAR(
        transputer(
            Job(items=None, rule=None, memory=0, slice=1),
            place,
            {n: link.reader for n, link in ins.items()},
            {n: link.writer for n, link in outs.items()},
            MarkedHoldings(Pool(()), Incumbent(0, b""), blank_tally(place)),
        ),
        *(giver(outs[n].reader, ins[n].writer) for n in place.neighbours),
    )
