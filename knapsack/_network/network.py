"""The whole network. The root runs in the caller, so work starts while the rest do."""

from collections.abc import Sequence
from typing import Any, Literal

import attrs

from csplink import PAR, PLACED_PAR, PROCESSOR, Channel

from .job import Job
from .ledger import Ledger
from .messages import OnLink, Stop
from .reporting import Console
from .stack import Holdings
from .topology import ROOT, Position
from .transputer import Summary, empty_holdings, transputer

Backend = Literal["local", "processes", "mpi"]


class Network:
    def __init__(self, job: Job, positions: Sequence[Position], start: Holdings | None = None):
        """With *start*, the root goes on from where a lone transputer was halted."""
        self._job, self._positions = job, positions
        self.root = empty_holdings(job, positions[ROOT]) if start is None else start
        if start is None:
            self.root.search.start()
        self.ledger = Ledger(positions, self.root.search.bound())
        self.root.tally = self.ledger.latest[ROOT].tally
        self._halt: Channel[Stop] = Channel("halt", buffer=1)

    async def halt(self, reason: str) -> None:
        """Cut the search short. Call it at most once."""
        await self._halt.writer.send(Stop(reason))

    async def run(self, backend: Backend) -> list[Summary]:
        links = {
            (p.number, neighbour): Channel[OnLink](f"T{p.number}-T{neighbour}", protocol=OnLink)
            for p in self._positions
            for neighbour in p.neighbours
        }

        def placed(position: Position, *more: Any) -> Any:
            here = position.number
            links_in = {n: links[n, here].reader for n in position.neighbours}
            links_out = {n: links[here, n].writer for n in position.neighbours}
            return PROCESSOR(
                transputer, self._job, position, links_in, links_out, *more, name=f"T{here}"
            )

        console = Console(self.ledger, self._halt.reader)
        if len(self._positions) == 1 and not self._job.seconds_per_step:
            return [await transputer(self._job, self._positions[ROOT], {}, {}, self.root, console)]
        root = placed(self._positions[ROOT], self.root, console)
        if len(self._positions) == 1:
            return await PLACED_PAR(root, backend="local")
        others = map(placed, self._positions[1:])
        first, rest = await PAR(
            PLACED_PAR(root, backend="local"), PLACED_PAR(*others, backend=backend)
        )
        return [*first, *rest]

    def known(self) -> list[Summary]:
        """The state of things by the root's books, for while it runs or if it never ends."""
        best, bound = self.root.best, max(self.ledger.bound, self.root.best.value)
        summaries = [Summary(best, bound, report.nodes) for report in self.ledger.latest]
        summaries[ROOT] = attrs.evolve(summaries[ROOT], nodes=self.root.search.nodes)
        return summaries
