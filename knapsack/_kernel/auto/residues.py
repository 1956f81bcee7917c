"""A search for problems in which all but a few weights share a divisor.

Call those weights round, and the few odd. Round items fill the knapsack only in whole divisors,
so the odd items alone decide what residue is wasted. Other bounds miss that waste, and so are
never reached. Here we branch on the odd items, highest bound first. A leaf is a knapsack of round
items, whose capacity can be rounded down, and an ordinary search solves it.

The bound is Gomory's group relaxation. Price weight at the pivot's ratio, and call an item's value
less its price its profit. Any solution is worth the price of the capacity, plus its items' profits,
less the price of its waste. So take every round item that has a profit, and the odd items that
are best for profit and waste together. To keep them whole, prices and profits are multiplied by
the pivot's weight.
"""

from __future__ import annotations

import heapq
import random
from array import array
from bisect import bisect_right
from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import accumulate, compress, islice
from math import gcd

from ..search import Items, Search
from . import sweeps
from .context import Context
from .merging import common_divisor

NewSearch = Callable[[Items, int], Search]  # of these items, within so many bytes

_MOST_ODD = 128  # enough for a dozen items with quantities, which are split into several each
_ODD_PER_RESIDUE = 12
_SAMPLES, _SAMPLE = 32, 6  # the divisor is sought in so many samples, of so many weights
_ENTRY_WORK, _NODE_WORK, _ITEM_WORK = 150, 1500, 40
_ENTRY_BYTES, _NODE_BYTES = 250, 500


def shared_divisor(weights: array[int], positions: Sequence[int]) -> int:
    """A large divisor of all but a few of the weights at *positions*, or 1.

    One that divides all *weights* does not count: a leaf would be the same problem again.
    """
    drawn = [weights[at] for at in random.Random(0).choices(positions, k=_SAMPLES * _SAMPLE)]
    candidates = {gcd(*drawn[at::_SAMPLES]) for at in range(_SAMPLES)}
    common = common_divisor(memoryview(weights))
    merits = {1: 0.0}
    for divisor in sorted(candidates - {common}):
        # Many odd weights reach each of a few residues, and then there is no waste to find.
        most = min(len(positions) // 4, _MOST_ODD, _ODD_PER_RESIDUE * (divisor // common - 1))
        odd = [*islice((at for at in positions if weights[at] % divisor), most + 1)]
        if len(odd) <= most:
            # Not simply the largest: with quantities, twice the divisor divides most weights too.
            merits[divisor] = divisor / (len(odd) + _ODD_PER_RESIDUE)
    return max(merits, key=merits.__getitem__)


def search(context: Context, items: Items, new_search: NewSearch) -> Iterator[int]:
    """Lower the goal's upper bound and publish solutions, yielding the work done. It may give up
    at any point. *items* are not merged."""
    free, taken = sweeps.undecided(items, context.goal.lower + context.goal.unit)
    if free and (divisor := shared_divisor(items.weights, free)) > 1:
        yield _ITEM_WORK * len(items.values)
        yield from _Tree(context, items, free, taken, divisor).search(new_search)


class _Table:
    """The highest profit for each residue that a choice of some odd items can weigh."""

    def __init__(self, profits: dict[int, int], divisor: int, price: int) -> None:
        self._divisor, self._price = divisor, price
        self._residues = sorted(profits)  # the first is 0, for no items
        self._best = list(accumulate((profits[r] + price * r for r in self._residues), max))

    def best(self, room: int) -> int:
        """The most that a choice makes in profit, less the price of what it wastes of *room*."""
        residue = room % self._divisor
        below = self._best[bisect_right(self._residues, residue) - 1]
        above = self._best[-1] - self._price * self._divisor  # it wraps round
        return max(below, above) - self._price * residue


class _Tree:
    def __init__(
        self, context: Context, items: Items, free: list[int], taken: bytearray, divisor: int
    ) -> None:
        self._context, self._items, self._taken, self._divisor = context, items, taken, divisor
        self._memory = context.memory // 16  # for each of the tables, the nodes and a leaf
        values, weights = items.values, items.weights
        self._pivot = bisect_right(list(accumulate(weights)), items.capacity)
        self._price, self._scale = values[self._pivot], weights[self._pivot]
        self._round = [at for at in free if weights[at] % divisor == 0]
        # Last come the items that cost least to change, since the tables may cover only the last.
        self._odd = [at for at in free if weights[at] % divisor]
        self._odd.sort(key=lambda at: (abs(self._profit(at)), weights[at]), reverse=True)

    def _profit(self, at: int) -> int:
        return self._scale * self._items.values[at] - self._price * self._items.weights[at]

    def _tabulate(self) -> Generator[int, None, list[_Table]]:
        """A table for each depth, of the round items and the odd ones yet to be decided."""
        divisor = self._divisor
        spare = min(self._context.tuning.most_residues, self._memory // _ENTRY_BYTES)
        profits = {0: sum(max(self._profit(at), 0) for at in self._round)}
        tables = [_Table(profits, divisor, self._price)]
        for at in reversed(self._odd):
            if 2 * len(profits) > spare:  # from here on, ignore the waste
                divisor, profits = 1, {0: max(profits.values())}
            weight, more = self._items.weights[at], self._profit(at)
            for residue, profit in list(profits.items()):
                reached = (residue + weight) % divisor
                profits[reached] = max(profits.get(reached, profit + more), profit + more)
            tables.append(_Table(profits, divisor, self._price))
            spare -= len(profits)
            yield _ENTRY_WORK * len(profits)
        return tables[::-1]

    def search(self, new_search: NewSearch) -> Iterator[int]:
        goal, values, weights = self._context.goal, self._items.values, self._items.weights
        tables = yield from self._tabulate()
        # A node is its negated bound and age, its depth, room and value, and a bit for each odd
        # item taken. So of equal bounds the newest comes first, which dives to a leaf.
        nodes: list[tuple[int, int, int, int, int, int]] = []
        seen: set[tuple[int, int, int]] = set()

        def push(depth: int, room: int, value: int, bits: int) -> None:
            if room >= 0 and (depth, room, value) not in seen:
                seen.add((depth, room, value))
                bound = value + (self._price * room + tables[depth].best(room)) // self._scale
                heapq.heappush(nodes, (-bound, -len(seen), depth, room, value, bits))

        room = self._items.capacity - sum(compress(weights, self._taken))
        push(0, room, sum(compress(values, self._taken)), 0)
        while nodes and -nodes[0][0] >= goal.lower + goal.unit:
            if len(seen) * _NODE_BYTES > self._memory:
                return
            negated, _, depth, room, value, bits = heapq.heappop(nodes)
            goal.upper = min(goal.upper, -negated)
            if depth < len(self._odd):
                at = self._odd[depth]
                for take in (0, 1) if at < self._pivot else (1, 0):  # the LP's choice is newest
                    weight, more = take * weights[at], take * values[at]
                    push(depth + 1, room - weight, value + more, bits | take << depth)
            elif not (yield from self._solve_leaf(room, value, bits, new_search)):
                return
            yield _NODE_WORK
        goal.upper = min(goal.upper, goal.lower)

    def _solve_leaf(
        self, room: int, value: int, bits: int, new_search: NewSearch
    ) -> Generator[int, None, bool]:
        """Fill *room* with round items. Return False if memory ran out."""
        context, items = self._context, self._items
        fitting = [at for at in self._round if items.weights[at] <= room]
        values = array("q", [items.values[at] for at in fitting])
        weights = array("q", [items.weights[at] for at in fitting])
        odd = [at for depth, at in enumerate(self._odd) if bits >> depth & 1]
        self._offer(odd, value)
        yield _ITEM_WORK * len(self._round)
        if not fitting:
            return True
        leaf = new_search(Items(values, weights, room), self._memory)
        unit = common_divisor(memoryview(values))
        leaf.start()
        while len(leaf) and not leaf.out_of_memory:
            # A search looks for one unit more than its best, so that must be a multiple.
            leaf.raise_best((context.goal.lower - value) // unit * unit)
            work, visited = leaf.work, leaf.nodes
            if (chosen := leaf.run(context.tuning.least_turn, ())) is not None:
                worth = value + sum(compress(values, chosen))
                self._offer([*odd, *compress(fitting, chosen)], worth)
            context.nodes += leaf.nodes - visited
            yield leaf.work - work
        return not len(leaf)

    def _offer(self, positions: list[int], value: int) -> None:
        if value > self._context.goal.lower:
            self._context.solution = chosen = self._taken.copy()
            for position in positions:
                chosen[position] = 1
            self._context.raise_best(value)
