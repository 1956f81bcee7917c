"""What `calculation` tells the root, and when it calls a stop: at the end, or at a limit."""

import math

import attrs
import trio

from csplink import Reader, Writer

from .job import Job
from .ledger import Ledger
from .messages import Busy, Empty, ForOutput, Idle, Loan, Progress, Report, Stop

FINISHED, MEMORY_LIMIT, NODE_LIMIT = "finished", "memory_limit", "node_limit"


@attrs.frozen
class Console:
    """What the root alone has: the ledger, and a channel on which its user can halt it."""

    ledger: Ledger
    halt: Reader[Stop]


@attrs.define
class Reporter:
    job: Job
    number: int
    console: Console | None
    verdict: Writer[Stop]
    to_output: Writer[ForOutput]
    _nodes: int = 0
    _next_progress: float = 0.0
    _stopped: bool = False
    _idle: bool = attrs.Factory(lambda self: self.console is None, takes_self=True)

    async def busy(self) -> None:
        if self._idle:
            self._idle = False
            await self.report(Busy(self.number))

    async def idle(self, empty: Empty) -> None:
        self._idle = True
        await self.report(Idle(self.number, empty.tally, self._nodes, empty.best))

    async def progress(self, loan: Loan) -> None:
        """After each slice: report if it is time to, and stop at a limit."""
        search, every = loan.search, self.job.report_every
        nodes = self._nodes = search.nodes
        if len(search) and every < math.inf and trio.current_time() >= self._next_progress:
            self._next_progress = trio.current_time() + every
            await self.report(Progress(self.number, loan.tally, nodes, search.best, search.bound()))
        if search.out_of_memory:
            await self.stop(MEMORY_LIMIT)
        elif nodes > self.job.most_nodes:
            await self.stop(NODE_LIMIT)

    async def report(self, state: Report) -> None:
        if self.console is None:
            await self.to_output.send(state)
        else:
            self.console.ledger.enter(state)
            if self.console.ledger.finished():
                await self.stop(FINISHED)

    async def stop(self, reason: str) -> None:
        if not self._stopped:
            self._stopped = True
            await self.verdict.send(Stop(reason))  # buffered, since `stack` may be sending to us
