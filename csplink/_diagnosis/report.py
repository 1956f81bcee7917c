"""The text of a report: who waits, for what, where, and in which cycle."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from .._core.marks import public
from .._core.text import printable
from .network import Network, find_cycle
from .snapshot import Snapshot

if TYPE_CHECKING:
    from .._tracing.trace import Trace

NOBODY = "no process is waiting"
_LISTED = 200  # processes named in one report


class Stopped(Exception):
    """A run was ended with processes still waiting.

    Attributes:
        schedule: The text to give to ``simulate(schedule=...)``. None after a real run.
        trace: A `Trace` of the run that led here. None after a real run.
    """

    schedule: str | None = None
    trace: "Trace | None" = None
    _snapshots: Sequence[Snapshot] = ()


@public
class Deadlock(Stopped):
    """No process can ever move again. The text says where each one is blocked.

    After a simulated run, `schedule` replays it and `trace` has the messages that led here.
    """

    def to_mermaid(self) -> str:
        """A flowchart of the waiting processes and their channels, with the cycle marked."""
        from .diagram import flowchart

        return flowchart(Network(self._snapshots))


def _lines(network: Network, cycle: list[str]) -> list[str]:
    lines = []
    for waiter in network.waiters[:_LISTED]:
        lines += [f"  {waiter.label} {waiter.doing}, {waiter.location}", *network.abandoned(waiter)]
        if waiter.disabled:
            lines.append(f"    disabled by a false precondition: {waiter.disabled}")
    if len(network.waiters) > _LISTED:
        lines.append(f"  and {len(network.waiters) - _LISTED:,} more")
    if cycle:
        steps = cycle[:_LISTED] + ["..."] * (len(cycle) > _LISTED) + cycle[:1]
        lines.append("cycle: " + " -> ".join(steps))
    return list(map(printable, lines))


def deadlock(snapshots: Sequence[Snapshot], heading: str = "no process can move:") -> Deadlock:
    network = Network(snapshots)
    error = Deadlock("\n".join([heading, *_lines(network, find_cycle(network.graph()))]))
    error._snapshots = snapshots
    return error


def waiting(snapshot: Snapshot, stuck: Callable[[], set[str]]) -> str:
    """Others may still move, so a cycle is named only among the processes that *stuck* gives."""
    snapshot.waiters.sort(key=lambda waiter: waiter.since)
    network = Network([snapshot])
    graph = network.graph()
    among = stuck() if find_cycle(graph) else set()
    graph = {one: [to for to in graph[one] if to in among] for one in graph if one in among}
    lines = _lines(network, find_cycle(graph))
    return "\n".join(["waiting, the longest first:", *lines]) if lines else NOBODY
