"""Finds a fair run that goes round for ever inside an `eventually` block. It knows only the graph.

All of fairness is said by a `Duty` on each edge, in two ways:

- An edge may run up *debts*. A run that takes it again and again must pay each of them again and
  again, by taking an edge that pays any one of the debt's tokens. These are Streett's pairs.
- The edges of one node that have the same *draw* are the outcomes of a random choice. The scheduler
  picks the draw but not the outcome, so a run that keeps making it there meets every outcome.

A set of edges is *fair* if it is strongly connected, pays its own debts and has all the outcomes of
its draws. Those of a fair run, from some time on, are such a set. To find one, split the graph into
components, strike out the edges that break either rule in theirs, and repeat until none does.
"""

from __future__ import annotations

from array import array
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import attrs

from .graph import NOWHERE, Graph, Transition

Tokens = frozenset[Hashable]
#: Time passes. A timer that is never set anew is owed this.
TIME = "time"
#: Nothing pays this. It is in the debt to a timer that the search does not let fire early.
HELD_BACK = "held back"
#: Nothing pays this, and a step that polls the clock owes it: a real clock does not stand still.
STILL_CLOCK = "still clock"


class Block(NamedTuple):
    """An `eventually` block that a process is in."""

    process: int
    depth: int  # among its blocks, from 0 for the outermost


@attrs.frozen(eq=False)
class Duty:
    debts: frozenset[Tokens]
    pays: Tokens
    draw: Hashable
    inside: frozenset[Block]  # the blocks that the edge stays inside throughout
    #: Another draw at this node whose outcomes this one can also have. It has no `beside` itself.
    beside: Hashable = None


class Starvation(NamedTuple):
    block: Block
    start: int  # the nearest node of the cycle
    edges: set[int]  # a fair set


class Fairness:
    """Finds fair cycles. *duties* gives the duties of a state's edges; *check* may raise."""

    def __init__(
        self,
        graph: Graph,
        parts: Sequence[Sequence[int]],
        duties: Callable[[Any, Sequence[Transition]], Sequence[Duty]],
        check: Callable[[], None],
    ) -> None:
        self._graph, self._check = graph, check
        none = Duty(frozenset(), frozenset(), None, frozenset())
        self._duties = [none] * len(graph.targets)
        self._parts = sorted(parts, key=lambda part: graph.depths[graph.nearest(part)])
        for part in parts:
            for node in part:
                check()
                edges = slice(graph.starts[node], graph.ends[node])
                self._duties[edges] = duties(graph.states[node], graph.transitions[edges])

    def starvation(self, waived: Hashable = None) -> Starvation | None:
        """Debts that have the *waived* token count as paid. Inner blocks are tried first."""
        graph, duties = self._graph, self._duties
        blocks = {block for duty in set(duties) for block in duty.inside}
        for block in sorted(blocks, key=lambda block: (-block.depth, block.process)):
            inside = {duty for duty in set(duties) if block in duty.inside}
            targets = graph.targets[:]
            for edge, duty in enumerate(duties):
                if duty not in inside:
                    targets[edge] = NOWHERE
            if part := next(self._fair_parts(targets, frozenset([waived])), None):
                edges = {e for node in part for e in graph.edges(node) if targets[e] != NOWHERE}
                return Starvation(block, graph.nearest(part), edges)
        return None

    def _fair_parts(self, targets: array[int], waived: Tokens) -> Iterator[Sequence[int]]:
        todo = self._parts[::-1]
        while todo:
            for part in self._graph.cycles(todo.pop(), targets):
                self._check()
                if self._strike_out(part, targets, waived):
                    todo.append(part)
                else:
                    yield part

    def _strike_out(self, part: Sequence[int], targets: array[int], waived: Tokens) -> bool:
        """Remove edges that no fair set in *part* can have. Return whether any was inside it."""
        graph, duties, inside = self._graph, self._duties, set(part)
        met = {duties[e] for node in part for e in graph.edges(node) if targets[e] in inside}
        paid = waived.union(*(duty.pays for duty in met))
        unpaid = {duty for duty in met if any(map(paid.isdisjoint, duty.debts))}
        has_struck = False
        for node in part:
            edges = graph.edges(node)
            lost = {
                duties[e].draw for e in edges if targets[e] not in inside or duties[e] in unpaid
            }
            for edge in edges if lost else ():
                if duties[edge].draw in lost or duties[edge].beside in lost:
                    has_struck |= targets[edge] in inside
                    targets[edge] = NOWHERE
        return has_struck

    def turn(self, found: Starvation) -> list[int]:
        """One way round that pays its own debts, and takes each option of its draws."""
        graph, duties = self._graph, self._duties
        payable = frozenset().union(*(duties[edge].pays for edge in found.edges))

        def gives(edge: int) -> Collection[Hashable]:
            return {*duties[edge].pays, graph.transitions[edge]}

        def needs(node: int, edge: int) -> Iterator[Tokens]:
            yield from (debt for debt in duties[edge].debts if debt & payable)
            for other in graph.edges(node):
                if duties[other].draw in (duties[edge].draw, duties[edge].beside):
                    yield frozenset([graph.transitions[other]])

        return round_trip(graph, found.start, found.edges, needs, gives)


def round_trip(
    graph: Graph,
    start: int,
    usable: Collection[int],
    needs: Callable[[int, int], Iterable[Tokens]],
    gives: Callable[[int], Collection[Hashable]],
) -> list[int]:
    """A cycle through *start* in which some edge *gives* a token of each set that one *needs*."""
    trip: list[int] = []
    node, given, owed = start, set[Hashable](), set[Tokens]()
    while not trip or owed or node != start:
        wanted = frozenset().union(*owed)

        def is_last(edge: int, wanted: Tokens = wanted) -> bool:
            return not wanted.isdisjoint(gives(edge)) if wanted else graph.targets[edge] == start

        for edge in graph.way(node, usable, is_last):
            given.update(gives(edge))
            owed.update(needs(node, edge))
            trip.append(edge)
            node = graph.targets[edge]
        owed = {tokens for tokens in owed if given.isdisjoint(tokens)}
    return trip
