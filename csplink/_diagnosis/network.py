"""Who waits for whom, over all the loops of a network."""

from collections import defaultdict
from collections.abc import Sequence

from .snapshot import EndKey, Snapshot, User, Waiter

Graph = dict[str, list[str]]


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
