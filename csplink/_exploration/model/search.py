"""A breadth-first search of a model that may have gaps, and may leave events out.

A state at which the model has a gap is parked until nothing else is left. Then the gap is filled.
When no state is parked, two things can still send the search back to a state that was reduced:

- The model has learnt something that bears on that reduction, so the state's *stamp* has changed.
- The state is in a part of the graph that has no way out, and there some process can move and is
  never selected. This is the reduction's condition on cycles.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import attrs

from .tables import TICK, Miss, Move


class Edge(NamedTuple):
    target: Any
    moves: tuple[Move, ...]
    movers: int


class Expansion(NamedTuple):
    edges: list[Edge]
    enabled: int = 0  # the processes that can move
    selected: int = -1  # those whose events are all among the edges
    failed: bool = False  # with an error or in a deadlock


class Model(Protocol):
    start: Any

    def expand(self, state: Any, turn: int, wanted: int) -> Expansion:
        """Select at least the *wanted*. *turn* is the bit of the last to move. Raises `Miss`."""

    def stamp(self, state: Any) -> int: ...
    def waiting(self, state: Any) -> int: ...
    def has_timer(self, state: Any) -> bool: ...


@attrs.define(eq=False)
class Node:
    state: Any
    parent: Node | None = None
    moves: tuple[Move, ...] = ()  # from there
    depth: int = 0  # in steps
    turn: int = 0
    targets: tuple[Node, ...] = ()
    movers: int = 0  # along any of its edges
    ticks: bool = False
    enabled: int = 0
    selected: int = -1
    wanted: int = 0
    stamp: int = 0

    def path(self) -> list[Move]:
        parts, node = [], self
        while node.parent is not None:
            parts.append(node.moves)
            node = node.parent
        return [move for moves in reversed(parts) for move in moves]


class Search:
    """*fill* mends a gap, *visit* sees each node before its expansion, and *fail* a failed one."""

    def __init__(
        self,
        model: Model,
        fill: Callable[[Node, Miss], None],
        visit: Callable[[Node], None],
        fail: Callable[[Node], None],
    ) -> None:
        self.model, self._fill, self._visit, self._fail = model, fill, visit, fail
        self.root = Node(model.start)
        self.nodes = {model.start: self.root}
        self.horizon = float("inf")  # a finite one looks only for a failure that is nearer
        self._queue, self._parked = deque([self.root]), deque[Node]()
        self._newest = True

    def run(self) -> None:
        while self._queue or self._parked or self._reopen():
            if self._queue:
                if self._expand(node := self._queue.popleft()):
                    self._parked.append(node)
                continue
            # Oldest and newest in turn: a failure may be near, or at the end of a long way.
            self._newest = not self._newest and self.horizon == float("inf")
            node = self._parked.pop() if self._newest else self._parked.popleft()
            if miss := self._expand(node):
                self._fill(node, miss)
                self._queue.append(node)
            else:
                self._newest = not self._newest

    def _expand(self, node: Node) -> Miss | None:
        if node.depth >= self.horizon:
            return None
        self._visit(node)
        try:
            found = self.model.expand(node.state, node.turn, node.wanted)
        except Miss as miss:
            return miss.with_traceback(None)
        edges, node.enabled, node.selected, failed = found
        if node.enabled & ~node.selected:
            node.stamp = self.model.stamp(node.state)
        targets, node.movers, node.ticks = [], 0, False
        for state, moves, movers in edges:
            if (target := self.nodes.get(state)) is None:
                depth = node.depth + max(movers.bit_count(), 1)
                target = self.nodes[state] = Node(state, node, moves, depth, movers & -movers)
                self._queue.append(target)
            targets.append(target)
            node.movers |= movers
            node.ticks = node.ticks or any(move[0] == TICK for move in moves)
        node.targets = tuple(targets)
        if failed:
            self._fail(node)
        return None

    def _reopen(self) -> bool:
        reduced = [node for node in self.nodes.values() if node.enabled & ~node.selected]
        if not reduced or self.horizon < float("inf"):
            return False
        self._queue += [node for node in reduced if node.stamp != self.model.stamp(node.state)]
        for terminal in () if self._queue else self.terminal_components():
            selected = 0
            for node in terminal:
                selected |= node.selected
            for node in terminal:
                if ignored := node.enabled & ~selected:
                    node.wanted |= ignored
                    self._queue.append(node)
                    break
        return bool(self._queue)

    def cycles(self) -> Iterator[list[Node]]:
        return _components(self.nodes.values())

    def terminal_components(self) -> Iterator[list[Node]]:
        """The parts that a run can go round, and never leave."""
        for part in self.cycles():
            inside = set(part)
            if all(inside.issuperset(node.targets) for node in part):
                yield part

    def turn(self, part: list[Node], start: Node, check: Callable[[], None]) -> list[Move] | None:
        """One way round a *part* of `cycles`, in which every process moves that can in there.

        Nodes keep no edges, so they are expanded again. If the search has not finished, the model
        may have changed since, and then there may be no way.
        """
        inside, edges, unmoved = {node.state: node for node in part}, {}, 0
        for node in part:
            check()
            try:
                found = self.model.expand(node.state, node.turn, node.wanted).edges
            except Miss:
                return None
            edges[node.state] = [edge for edge in found if edge.target in inside]
            for edge in edges[node.state]:
                unmoved |= edge.movers
        turn: list[Edge] = []
        while not turn or unmoved or turn[-1].target != start.state:
            way = _way(edges, turn[-1].target if turn else start.state, unmoved, start.state)
            if way is None:
                return None
            turn += way
            unmoved &= ~way[-1].movers
        return [move for edge in turn for move in edge.moves]


def _way(edges: dict[Any, list[Edge]], start: Any, movers: int, home: Any) -> list[Edge] | None:
    """The shortest that ends with a step of one of the *movers*, or without any, at *home*."""
    came: dict[Any, tuple[Any, Edge]] = {}
    todo = [start]
    for state in todo:
        for edge in edges[state]:
            if edge.movers & movers if movers else edge.target == home:
                way = [edge]
                while state != start:
                    state, earlier = came[state]
                    way.append(earlier)
                return way[::-1]
            if edge.target not in came and edge.target != start:
                came[edge.target] = state, edge
                todo.append(edge.target)
    return None


def _components(nodes: Iterable[Node]) -> Iterator[list[Node]]:
    """Each strongly connected component that has a cycle, by Tarjan's method."""
    done, low, stack = set[Node](), dict[Node, int](), list[Node]()
    visits: list[tuple[Node | None, Iterator[Node], int]] = [(None, iter(nodes), 0)]
    while visits:
        node, targets, index = visits[-1]
        for target in targets:
            if target in done:
                continue
            if target not in low:
                low[target] = len(stack)
                visits.append((target, iter(target.targets), len(stack)))
                stack.append(target)
                break
            assert node is not None
            low[node] = min(low[node], low[target])
        else:
            visits.pop()
            if node is None:
                return
            if low[node] < index and (above := visits[-1][0]) is not None:
                low[above] = min(low[above], low[node])
                continue
            component = stack[index:]
            del stack[index:]
            done.update(component)
            if len(component) > 1 or node in node.targets:
                yield component
