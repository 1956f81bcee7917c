"""One run: its settings, and how it is measured."""

import time
from functools import partial

import attrs
import trio

from .._kernel.rules import Rule
from .._kernel.search import Items
from .._network import costs
from .._network.job import SLICE, Job
from .._network.network import Network
from .._network.reporting import FINISHED
from .._network.topology import positions
from .._network.transputer import Summary
from .._problem.generator import Recipe
from .._problem.instance import Instance
from .._solver.memory import memory_each
from .._solver.prepared import Prepared

SIMULATED, REAL = "simulated", "processes"
FORMAT = 2


@attrs.frozen
class Run:
    part: str
    n: int
    pattern: str
    wp: float
    maximum: int  # of unit values and of weights; the least are 10
    seed: int  # of the instance, and of the schedule
    rule: str
    node_budget: int  # shared equally among the processors
    backend: str = SIMULATED
    processors: int = 1
    topology: str = "ring"
    share: str = "top"
    tie_break: str = "default"
    order: int = 3
    seconds_per_work: float = costs.SECONDS_PER_STEP
    #: The version of the cost model. In 1, a unit of the kernel's own work was charged.
    format: int = FORMAT

    @property
    def instance(self) -> Recipe:
        return Recipe(self.n, self.seed, self.wp, self.pattern, 10, self.maximum, 10, self.maximum)

    def items(self) -> Items:
        return Prepared(Instance.checked(*self.instance.generate()), lightest_first=False).items


@attrs.frozen
class Outcome:
    status: str  # "optimal" or "cut_off"
    seconds: float  # simulated, if the backend is
    value: int
    nodes: int
    work: int
    messages: int
    subproblems: int  # passed between processors
    peak: int  # the sum of each processor's largest open set

    @property
    def finished(self) -> bool:
        return self.status == "optimal"


async def _timed(network: Network, simulated: bool) -> tuple[list[Summary], float]:
    start = time.perf_counter()
    summaries = await network.run("processes")
    return summaries, trio.current_time() if simulated else time.perf_counter() - start


def measure(run: Run) -> Outcome:
    simulated = run.backend == SIMULATED
    job = Job(
        run.items(),
        Rule(run.rule, run.tie_break == "bln", run.order, first_of_ties=True),
        memory_each(None, run.processors),
        run.share == "bottom",
        # A lone processor hears from nobody, so long slices give it the very same time.
        slice=1 if simulated and run.processors > 1 else SLICE,
        most_nodes=run.node_budget / run.processors,
        seconds_per_step=run.seconds_per_work * simulated,
    )
    main = partial(_timed, Network(job, positions(run.topology, run.processors)), simulated)
    summaries, seconds = costs.simulate(main, run.seed) if simulated else trio.run(main)
    return Outcome(
        "optimal" if all(s.reason == FINISHED for s in summaries) else "cut_off",
        seconds,
        max(s.best.value for s in summaries),
        sum(s.nodes for s in summaries),
        sum(s.work for s in summaries),
        sum(s.messages for s in summaries),
        sum(s.given for s in summaries),
        sum(s.peak for s in summaries),
    )
