"""A breadth-first search of a model that may have gaps, and may leave events out.

A state at which the model has a gap is parked until nothing else is left. Then the gap is filled.
When no state is parked, two things can still send the search back to a state that was reduced:

- The model has since learnt something that bears on that reduction.
- The state is in a part of the graph that has no way out, and there some process can move and is
  never selected. This is the reduction's condition on cycles.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import attrs

from .fairness import Duty
from .graph import Graph, Transition
from .tables import Miss

BATCH = 16  # expansions, for each call of `visit`


@attrs.frozen(eq=False)
class Selection:
    """How a state was reduced."""

    selected: int  # the processes whose events are all among the edges
    left_out: int  # and the others that can move
    epoch: int  # `Reduction.epoch` at the time, to detect a stale selection


class Expansion(NamedTuple):
    states: Sequence[Any]
    transitions: Sequence[Transition]  # to each of those
    selection: Selection | None = None  # None if no event is left out
    failed: bool = False  # with an error or in a deadlock


class Model(Protocol):
    start: Any

    def expand(self, state: Any, movers: int, wanted: int) -> Expansion:
        """Select at least the *wanted*. The *movers* have moved last. Raises `Miss`."""

    def is_stale(self, state: Any, epoch: int) -> bool: ...
    def waiting(self, state: Any) -> int: ...
    def has_timer(self, state: Any) -> bool: ...
    def duties(self, state: Any, transitions: Sequence[Transition]) -> Sequence[Duty]: ...


class Search:
    """*fill* mends a gap, and *fail* sees each failed node.

    *visit* sees one node in each `BATCH` before it is expanded, and all that are over *deep*.
    """

    def __init__(
        self,
        model: Model,
        fill: Callable[[int, Miss], None],
        visit: Callable[[int], None],
        fail: Callable[[int], None],
        deep: float = math.inf,
    ) -> None:
        self.model, self._fill, self._visit, self._fail, self._deep = model, fill, visit, fail, deep
        self.graph = Graph(model.start)
        self.selections: list[Selection | None] = [None]  # of each node
        # Once a failure is found, only nodes shallower than this are expanded.
        self.horizon = math.inf
        self._wanted: dict[int, int] = {}  # by node, the processes that were put off for ever
        self._queue, self._parked = deque([0]), deque[int]()
        self._newest, self._expansions = True, 0
        self._cycles: tuple[list[Sequence[int]], list[Sequence[int]]] | None = None

    def run(self) -> None:
        queue, parked = self._queue, self._parked
        while queue or parked or self._reopen():
            while queue:
                if self._expand(node := queue.popleft()):
                    parked.append(node)
            if not parked:
                continue
            # Oldest and newest in turn: a failure may be near, or at the end of a long way.
            self._newest = not self._newest and self.horizon == math.inf
            node = parked.pop() if self._newest else parked.popleft()
            if miss := self._expand(node):
                self._fill(node, miss)
                queue.append(node)
            else:
                self._newest = not self._newest

    def _expand(self, node: int) -> Miss | None:
        graph = self.graph
        if (depth := graph.depths[node]) >= self.horizon:
            return None
        if not self._expansions % BATCH or depth > self._deep:
            self._visit(node)
        self._expansions += 1
        movers = graph.transitions[graph.arrivals[node]].movers
        try:
            states, transitions, self.selections[node], failed = self.model.expand(
                graph.states[node], movers, self._wanted.get(node, 0)
            )
        except Miss as miss:
            return miss.with_traceback(None)
        self._cycles = None
        if new := graph.connect(node, states, transitions):
            self._queue += new
            self.selections += [None] * len(new)
        if failed:
            self._fail(node)
        return None

    def reduced(self) -> Iterator[tuple[int, Selection]]:
        """The nodes at which events were left out."""
        return ((node, one) for node, one in enumerate(self.selections) if one is not None)

    def _reopen(self) -> bool:
        if self.horizon == math.inf and any(self.selections):
            self._reopen_stale()
            if not self._queue:
                self._reopen_ignored()
        return bool(self._queue)

    def _reopen_stale(self) -> None:
        is_stale, states = self.model.is_stale, self.graph.states
        self._queue += [node for node, one in self.reduced() if is_stale(states[node], one.epoch)]

    def _reopen_ignored(self) -> None:
        for part in self.terminal_components():
            selected = 0
            for one in set(map(self.selections.__getitem__, part)):
                selected |= -1 if one is None else one.selected
            for node in part if selected > 0 else ():
                if (one := self.selections[node]) and (ignored := one.left_out & ~selected):
                    self._wanted[node] = self._wanted.get(node, 0) | ignored
                    self._queue.append(node)
                    break

    def _components(self) -> tuple[list[Sequence[int]], list[Sequence[int]]]:
        if self._cycles is None:
            parts = self.graph.cycles(range(len(self.graph)), self.graph.targets)
            self._cycles = parts, self.graph.closed(parts)
        return self._cycles

    def cycles(self) -> list[Sequence[int]]:
        """The strongly connected components that have a cycle."""
        return self._components()[0]

    def terminal_components(self) -> list[Sequence[int]]:
        """The cyclic components that a run can never leave."""
        return self._components()[1]
