"""The states that a search has met, and its edges. A *node* is a state's number, and 0 is the root.

There may be millions, so each fact about them is a column and there is no object for a node.
"""

from __future__ import annotations

from array import array
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

from .tables import Move

NOWHERE = -1  # in place of a node
_DONE = 2**31 - 1  # more than any rank


class Transition(NamedTuple):
    """What happens along an edge. Many edges share one."""

    moves: tuple[Move, ...] = ()
    movers: int = 0
    cause: Hashable = None  # opaque to the search; the model uses it to work out duties
    #: It reads the clock, or asks whether a fixed time has come. Time stands still in a cycle.
    polls_clock: bool = False


class Graph:
    def __init__(self, start: Any) -> None:
        self.states = [start]
        self.nodes = {start: 0}
        #: Of each node: the one from which it was first reached, by which edge, in how many steps.
        self.parents, self.arrivals, self.depths = array("i", [0]), array("I", [0]), array("i", [0])
        #: Its edges are those from its start to its end.
        self.starts, self.ends = array("I", [0]), array("I", [0])
        #: Indexed by edge. Edge 0 is a dummy that leads to the root.
        self.targets, self.transitions = array("i", [0]), [Transition()]
        self._low = array("i")

    def __len__(self) -> int:
        return len(self.states)

    def connect(self, node: int, states: Sequence[Any], transitions: Sequence[Transition]) -> range:
        """Give it these edges, in place of any that it had. Return the nodes that are new."""
        first = new = len(self.states)
        number, targets = self.nodes.setdefault, self.targets
        self.starts[node] = len(targets)
        self.transitions += transitions
        for state in states:
            targets.append(target := number(state, new))
            if target == new:
                steps = self.transitions[edge := len(targets) - 1].movers.bit_count() or 1
                self.states.append(state)
                self.parents.append(node)
                self.arrivals.append(edge)
                self.depths.append(self.depths[node] + steps)
                self.starts.append(0)
                self.ends.append(0)
                new += 1
        self.ends[node] = len(targets)
        return range(first, new)

    def edges(self, node: int) -> range:
        return range(self.starts[node], self.ends[node])

    def transitions_from(self, nodes: Iterable[int]) -> set[Transition]:
        found: dict[int, Transition] = {}  # by id, which is quicker to hash
        for node in nodes:
            some = self.transitions[self.starts[node] : self.ends[node]]
            found.update(zip(map(id, some), some, strict=True))
        return set(found.values())

    def moves(self, edges: Iterable[int]) -> list[Move]:
        return [move for edge in edges for move in self.transitions[edge].moves]

    def path(self, node: int) -> list[Move]:
        edges = []
        while node:
            edges.append(self.arrivals[node])
            node = self.parents[node]
        return self.moves(reversed(edges))

    def nearest(self, nodes: Iterable[int]) -> int:
        return min(nodes, key=self.depths.__getitem__)

    def closed(self, parts: Sequence[Sequence[int]]) -> list[Sequence[int]]:
        """The components among *parts* that no edge leaves."""
        inside, found = bytearray(len(self)), []
        is_inside, targets, starts, ends = inside.__getitem__, self.targets, self.starts, self.ends
        for part in parts:
            for node in part:
                inside[node] = True
            if all(all(map(is_inside, targets[starts[node] : ends[node]])) for node in part):
                found.append(part)
            for node in part:
                inside[node] = False
        return found

    def cycles(self, nodes: Collection[int], targets: Sequence[int]) -> list[Sequence[int]]:
        """Each strongly connected component among the *nodes* that has a cycle, by Tarjan's method.

        *targets* is the graph's own column, or a copy in which some edges lead `NOWHERE`.
        """
        # A node's rank is its place on the stack, from 1. Its low is 0 until it is visited, and
        # then the least rank that it is known to reach. The one after the last is that of NOWHERE.
        low, starts, ends = self._low, self.starts, self.ends
        low += array("i", [_DONE]) * (len(self) + 1 - len(low))
        for node in nodes:
            low[node] = 0
        found: list[Sequence[int]] = []
        stack, callers = array("i"), array("I")  # of each caller: its node, edge and rank
        for node in nodes:
            while not low[node] or callers:
                if low[node]:
                    rank, first, node = callers.pop(), callers.pop(), callers.pop()
                else:
                    stack.append(node)
                    first, rank = starts[node], len(stack)
                    low[node] = rank
                least = low[node]
                for edge in range(first, ends[node]):
                    if (reached := low[targets[edge]]) < least:
                        if not reached:  # visit it, and then look at this edge again
                            low[node] = least
                            callers.extend((node, edge, rank))
                            node = targets[edge]
                            break
                        least = reached
                else:
                    low[node] = least
                    if least == rank:
                        if len(stack) > rank or node in targets[starts[node] : ends[node]]:
                            found.append(stack[rank - 1 :])
                        while len(stack) >= rank:
                            low[stack.pop()] = _DONE
        return found

    def way(self, start: int, usable: Collection[int], is_last: Callable[[int], bool]) -> list[int]:
        """The shortest path of *usable* edges to one that *is_last* accepts. One must exist."""
        came: dict[int, tuple[int, int]] = {}
        todo = [start]
        for node in todo:
            for edge in filter(usable.__contains__, self.edges(node)):
                if is_last(edge):
                    way = [edge]
                    while node != start:
                        node, edge = came[node]
                        way.append(edge)
                    return way[::-1]
                if (target := self.targets[edge]) not in came and target != start:
                    came[target] = node, edge
                    todo.append(target)
        raise AssertionError("a component is connected")
