"""One transputer: the four processes in PAR, sharing nothing.

links in --> input ------------------------> output --> links out
              |  \\                            ^  ^
              |   +--> stack -----------------+  |
              |         | ^                      |
              |         v |                      |
              +----> calculation ----------------+
"""

import attrs

from csplink import PAR, Channel, Reader, Writer

from .calculation import calculation
from .input import input
from .job import Job
from .ledger import blank_tally
from .messages import ForCalculation, ForOutput, From, Incumbent, OnLink, Report, Return, Stop
from .output import output
from .pacing import Pacer
from .reporting import Console, Reporter
from .stack import Holdings, stack
from .topology import Position


@attrs.frozen
class Summary:
    """What one transputer did, and what it was left with."""

    best: Incumbent
    bound: int
    nodes: int
    work: int = 0
    peak: int = 0
    messages: int = 0
    given: int = 0  # subproblems
    reason: str = ""


def empty_holdings(job: Job, position: Position) -> Holdings:
    search = job.rule.search(job.items, job.memory, len(position.neighbours))
    return Holdings(search, Incumbent(0, bytes(len(job.items.values))), blank_tally(position))


async def transputer(
    job: Job,
    position: Position,
    links_in: dict[int, Reader[OnLink]],
    links_out: dict[int, Writer[OnLink]],
    own: Holdings | None = None,
    console: Console | None = None,
) -> Summary:
    own = own or empty_holdings(job, position)
    arrived: Channel[From] = Channel("arrived")
    reports: Channel[Report] = Channel("reports")
    lent: Channel[ForCalculation] = Channel("lent")
    returned: Channel[Return] = Channel("returned")
    verdict: Channel[Stop] = Channel("verdict", buffer=1)
    relayed: Channel[ForOutput] = Channel("relayed")
    shared: Channel[ForOutput] = Channel("shared")
    found: Channel[ForOutput] = Channel("found")
    stop, _, messages, _ = await PAR(
        stack(
            own,
            position.neighbours,
            job.share_bottom,
            arrived.reader,
            returned.reader,
            verdict.reader,
            lent.writer,
            shared.writer,
        ),
        input(links_in, console is not None, arrived.writer, reports.writer, relayed.writer),
        output(position, [relayed.reader, shared.reader, found.reader], links_out),
        calculation(
            Pacer(job, bool(position.neighbours)),
            Reporter(job, position.number, console, verdict.writer, found.writer),
            lent.reader,
            reports.reader,
            returned.writer,
            found.writer,
        ),
    )
    search, given = own.search, sum(own.tally.sent.values())
    figures = search.nodes, search.work, search.peak, messages, given
    return Summary(own.best, search.bound(), *figures, stop.reason)
