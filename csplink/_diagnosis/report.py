"""The text of a report: who waits, for what, where, and in which cycle."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from .._core.marks import public
from .._core.text import printable
from .snapshot import EndKey, Snapshot, User, Waiter

if TYPE_CHECKING:
    from .._tracing.trace import Trace

NOBODY = "no process is waiting"
_LISTED = 200  # processes named in one report

Graph = dict[str, list[str]]


class Stopped(Exception):
    """A run was ended with processes still waiting."""

    #: The text to give to ``simulate(schedule=...)``. None after a real run.
    schedule: str | None = None
    #: A `Trace` of the run that led here. None after a real run.
    trace: "Trace | None" = None
    _snapshots: Sequence[Snapshot] = ()


@public
class Deadlock(Stopped):
    """No process can ever move again. The text says where each one is blocked."""

    def to_mermaid(self) -> str:
        """A flowchart of the waiting processes and their channels, with the cycle marked."""
        from .diagram import flowchart

        return flowchart(Network(self._snapshots))


class Network:
    """The snapshots of all its loops, joined."""

    def __init__(self, snapshots: Sequence[Snapshot]) -> None:
        self.waiters = [waiter for snapshot in snapshots for waiter in snapshot.waiters]
        self._users: dict[EndKey, User] = {}
        self._holders: defaultdict[EndKey, list[str]] = defaultdict(list)
        for snapshot in snapshots:
            for key, user in snapshot.users.items():
                if key not in self._users or not user.returned:
                    self._users[key] = user
            for key, labels in snapshot.holders.items():
                self._holders[key] += labels

    def partner(self, waiter: Waiter, end: EndKey) -> str | None:
        """Who is to use *end*: its last user, or whoever started that one, or its only holder."""
        user = self._users.get(end)
        if user is not None and not user.returned:
            return user.label
        own = {waiter.label, *waiter.ancestors}
        holders = [label for label in self._holders[end][:64] if label not in own]
        for label in user.ancestors if user else ():
            if label in holders:
                return label
        if not holders and user is None:
            holders = [label for label in self._holders[end[0], None][:64] if label not in own]
        return holders[0] if len(holders) == 1 else None

    def abandoned(self, waiter: Waiter) -> list[str]:
        return [
            f"    {user.label} last used {name}, and returned without closing it"
            for end, name in waiter.needs[:8]
            if (user := self._users.get(end)) and user.returned and not self.partner(waiter, end)
        ]

    def graph(self) -> Graph:
        """Who waits for whom. A process in a PAR waits for its components."""
        graph: defaultdict[str, dict[str, None]] = defaultdict(dict)
        for waiter in self.waiters:
            partners = (self.partner(waiter, end) for end, _ in waiter.needs)
            graph[waiter.label].update(dict.fromkeys(filter(None, partners)))
        for waiter in self.waiters:
            for child, parent in zip(
                [waiter.label, *waiter.ancestors], waiter.ancestors, strict=False
            ):
                graph[parent][child] = None
        return {label: [to for to in targets if to in graph] for label, targets in graph.items()}


def find_cycle(graph: Graph) -> list[str]:
    done: set[str] = set()
    for start in graph:
        path = {start: iter(graph[start])}
        while path:
            last = next(reversed(path))
            step = next((label for label in path[last] if label not in done), None)
            if step is None:
                done.add(path.popitem()[0])
            elif step in path:
                walked = list(path)
                return walked[walked.index(step) :]
            else:
                path[step] = iter(graph[step])
    return []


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
