"""A bound, and often the solution, from one constraint that stands for weight and count together.

A solution of at most k items still fits when s > 0 is added to each weight, and s * k to the
capacity. So does one of at least k items when s < 0. The optimum of that problem is therefore a
bound for those solutions. With the s that makes its LP take k items, the items are hardly
correlated any more, so it is quickly solved; and its best solution usually fits the real knapsack.
"""

from array import array
from collections.abc import Iterator
from itertools import chain, compress

from ..._problem.instance import MOST_TOTAL
from ..order import by_ratio
from ..search import Items
from .context import Context
from .frontier import Frontier


def bounds(context: Context, shift: int, count: int) -> Iterator[int]:
    """Yield falling bounds for the case, and publish any better solution that fits."""
    items, goal, tuning = context.items, context.goal, context.tuning
    n = len(items.values)
    if items.capacity + sum(items.weights) + abs(shift) * (n + 1) >= MOST_TOTAL:
        return
    weights, capacity = [weight + shift for weight in items.weights], items.capacity + shift * count
    if min(weights) < 0:  # such an item is taken, and makes room
        capacity -= sum(weight for weight in weights if weight < 0)
        weights = [max(weight, 0) for weight in weights]
    if capacity < 0:
        yield 0
        return
    columns = memoryview(items.values), memoryview(array("q", weights))
    positions, values, sizes, free = by_ratio(*columns, capacity, False)
    given = sum(items.values[position] for position in free)
    frontier = Frontier(Items(values, sizes, capacity), goal.unit, tuning.block)
    context.work += 8 * n
    for _ in range(tuning.surrogate_turns):
        if (taken := frontier.collect()) is not None and given + frontier.best > goal.lower:
            _offer(context, [*chain(free, compress(positions, taken))], given + frontier.best)
        frontier.best = max(frontier.best, goal.lower - given)
        yield given + frontier.bound()
        work, visited, open_ = frontier.work, frontier.visited, frontier.count
        if not open_ or not frontier.advance(tuning.surrogate_turn * n, context.memory // 8):
            return
        context.work += frontier.work - work
        context.nodes += frontier.visited - visited


def _offer(context: Context, positions: list[int], value: int) -> None:
    items = context.items
    if sum(map(items.weights.__getitem__, positions)) <= items.capacity:
        context.solution = chosen = bytearray(len(items.values))
        for position in positions:
            chosen[position] = 1
        context.raise_best(value)
