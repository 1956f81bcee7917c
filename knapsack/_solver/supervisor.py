"""Runs the network for one solve, and halts it at the time limit or on Ctrl-C."""

import time
from collections.abc import Callable

import attrs
import trio

import csplink

from .._network import costs
from .._network.job import SLICE, Job
from .._network.network import Backend, Network
from .._network.topology import positions
from .._network.transputer import Summary
from .._problem.numbers import Number
from .options import Options
from .prepared import Found, Prepared
from .result import Result
from .rounding import settled

_LOOK = 0.02  # seconds between looks at the clock and for Ctrl-C
_REPORT = 0.2  # between reports of progress
_GRACE = 0.1  # for the network to halt by itself, before it is cancelled
_SPREAD = "spread"


def first_cause(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return str(error) or type(error).__name__


@attrs.frozen
class Snapshot:
    value: Number
    bound: Number
    nodes: int
    seconds: float  # real ones


@attrs.define
class Supervisor:
    options: Options
    on_progress: Callable[[Snapshot], None] | None = None
    started: float = attrs.Factory(time.perf_counter)
    interrupted: bool = False  # a signal handler or another thread may set it
    _reason: str | None = None
    _error: str | None = None

    @property
    def simulated(self) -> bool:
        return self.options.backend == "simulated"

    def _elapsed(self) -> float:
        return time.perf_counter() - self.started

    async def solve(self, prepared: Prepared) -> Result:
        found = await settled(prepared, self._search)
        seconds = trio.current_time() if self.simulated else self._elapsed()
        return prepared.result(found, seconds, self.simulated, self._error)

    async def _search(self, prepared: Prepared) -> Found:
        options = self.options
        job = Job(
            prepared.items,
            options.rule,
            options.memory,
            options.share_bottom,
            slice=1 if self.simulated else SLICE,
            report_every=_REPORT,
            seconds_per_step=costs.SECONDS_PER_STEP * self.simulated,
        )
        root, summaries = None, None
        if len(options.positions) == 1 and not self.simulated:
            # Most instances take one slice, and are done sooner than a watch could be set up.
            first = Network(attrs.evolve(job, most_nodes=-1), options.positions)
            root, summaries = first.root, await first.run("local")
        if summaries is None or (root is not None and len(root.search)):
            network = Network(job, options.positions, root)
            summaries = await self._run(network, prepared)
            if summaries[0].reason == _SPREAD and len(network.root.search):
                ring = positions("ring", options.spread_to)
                self.options = attrs.evolve(options, positions=ring, spread_to=1)
                summaries = await self._run(Network(job, ring, network.root), prepared)
        return prepared.found(summaries, failed=self._error is not None)

    async def _run(self, network: Network, prepared: Prepared) -> list[Summary]:
        backend: Backend = "processes" if self.simulated else self.options.backend  # type: ignore[assignment]
        self._reason, summaries = None, None
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._watch, network, prepared, nursery.cancel_scope)
                summaries = await network.run(backend)
                nursery.cancel_scope.cancel()
        except* (csplink.ProcessorLost, MemoryError, OSError, NotImplementedError) as failures:
            self._error = first_cause(failures)
        return summaries or [attrs.evolve(s, reason=self._reason or "") for s in network.known()]

    def _reason_to_halt(self, network: Network) -> str | None:
        if self.interrupted:
            return "interrupted"
        elapsed = self._elapsed()
        if max(elapsed, trio.current_time() * self.simulated) >= self.options.time_limit:
            return "time_limit"
        return _SPREAD if self.options.spread_to > 1 and network.root.search.worth_sharing else None

    async def _watch(self, network: Network, prepared: Prepared, scope: trio.CancelScope) -> None:
        shown = self._elapsed()
        due = max(self.options.time_limit, shown)
        while (reason := self._reason_to_halt(network)) is None:
            if self.on_progress is not None and self._elapsed() >= shown + _REPORT:
                shown, known = self._elapsed(), network.known()
                value, bound = prepared.worth(known[0].best.value), prepared.worth(known[0].bound)
                self.on_progress(Snapshot(value, bound, sum(s.nodes for s in known), shown))
            await trio.sleep(_LOOK)
        self._reason = reason
        await network.halt(reason)
        if len(self.options.positions) > 1 and not self.simulated:  # some may not even have started
            scope.deadline = trio.current_time() + _GRACE - max(self._elapsed() - due, 0)
