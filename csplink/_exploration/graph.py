"""The states that have been met, and the ways between them."""

from __future__ import annotations

import heapq
import itertools
from collections import deque
from collections.abc import Hashable, Iterator
from typing import NamedTuple

#: A way out of a state: one of its options, and then each choice up to the next state.
Way = tuple[int, ...]


class Edge(NamedTuple):
    target: Node | None  # None if the run ends
    steps: int
    movers: int  # a bit for each process that took a step
    takes_time: bool = False


class Node:
    def __init__(self, options: tuple[int, ...], living: int, has_timer: bool) -> None:
        self.options, self.living, self.has_timer = options, living, has_timer
        self.untried: list[Way] = [(option,) for option in reversed(range(len(options)))]
        self.edges: dict[Way, Edge] = {}
        self.depth = 0  # in steps, by the shortest path known
        self.origin: tuple[Node, Way] | None = None
        self.spent = False  # nothing that it leads to is untried
        self.put_off: list[Way] = []  # needed only if safe steps alone can go round from here

    def put_off_all_but(self, option: int) -> None:
        self.untried.remove((option,))
        self.put_off, self.untried = self.untried, [(option,)]

    def path(self) -> list[Way]:
        ways, node = [], self
        while node.origin is not None:
            node, way = node.origin
            ways.append(way)
        return ways[::-1]

    def successors(self) -> Iterator[Node]:
        return (edge.target for edge in self.edges.values() if edge.target is not None)


class Graph:
    def __init__(self) -> None:
        self.root = Node((0,), 0, False)
        self.nodes: dict[Hashable, Node] = {}
        self._unfinished = deque([self.root])

    def add(self, key: Hashable, node: Node) -> None:
        self.nodes[key] = node
        self._unfinished.append(node)

    def link(self, source: Node, way: Way, edge: Edge) -> None:
        source.edges[way] = edge
        target, depth = edge.target, source.depth + edge.steps
        if target is not None and (target.origin is None or depth < target.depth):
            target.depth, target.origin = depth, (source, way)

    def oldest_unfinished(self) -> Node | None:
        while self._unfinished and not self._unfinished[0].untried:
            self._unfinished.popleft()
        return self._unfinished[0] if self._unfinished else None

    def nearest_unfinished(self, start: Node) -> list[Way] | None:
        """A run goes on from where it is if it can, since a new one starts from the root."""
        if start.untried:
            return []
        origins: dict[Node, tuple[Node, Way] | None] = {start: None}
        queue = deque([start])
        while queue:
            node = queue.popleft()
            if node.untried:
                ways = []
                while (origin := origins[node]) is not None:
                    node, way = origin
                    ways.append(way)
                return ways[::-1]
            for way, (target, *_) in node.edges.items():
                if target is not None and not target.spent and target not in origins:
                    origins[target] = node, way
                    queue.append(target)
        for node in origins:
            node.spent = True
        return None

    def by_depth(self) -> Iterator[Node]:
        """Dijkstra's search, which mends `Node.origin`. A node may gain edges while it is out."""
        order, done = itertools.count(), set[Node]()
        heap: list[tuple[int, int, Node, tuple[Node, Way] | None]] = [(0, -1, self.root, None)]
        while heap:
            depth, _, node, origin = heapq.heappop(heap)
            if node not in done:
                done.add(node)
                node.depth, node.origin = depth, origin
                yield node
                for way, (target, steps, *_) in node.edges.items():
                    if target is not None:
                        heapq.heappush(heap, (depth + steps, next(order), target, (node, way)))

    def resume_ignored(self) -> bool:
        """In each cycle that puts options off at every state, take them up at one, if any."""
        hasty = [node for node in self.nodes.values() if node.put_off]
        done = {self.root, *self.nodes.values()}.difference(hasty)
        found = [cycle for node in hasty if node not in done for cycle in cycles(node, done)]
        for node, *_ in found:
            node.untried, node.put_off = node.put_off, []
            self._unfinished.append(node)
        for node in self.nodes.values() if found else ():
            node.spent = False
        return bool(found)


def cycles(start: Node, done: set[Node]) -> Iterator[list[Node]]:
    """Each strongly connected component that has one, outside *done*, by Tarjan's method."""
    low, stack = {start: 0}, [start]
    visits = [(start, start.successors(), 0)]
    while visits:
        node, successors, index = visits[-1]
        for target in successors:
            if target in done:
                continue
            if target not in low:
                low[target] = len(stack)
                visits.append((target, target.successors(), len(stack)))
                stack.append(target)
                break
            low[node] = min(low[node], low[target])
        else:
            visits.pop()
            if low[node] < index:
                low[visits[-1][0]] = min(low[visits[-1][0]], low[node])
                continue
            component = stack[index:]
            del stack[index:]
            done.update(component)
            if len(component) > 1 or node in node.successors():
                yield component


def is_trap(component: list[Node]) -> bool:
    """Whether a run that has come to it can never leave."""
    inside = set(component)
    return all(
        not n.untried and all(e.target in inside for e in n.edges.values()) for n in component
    )
