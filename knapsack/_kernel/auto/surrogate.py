"""Bounds, and often the solution, from another knapsack problem that is easier than ours.

A surrogate problem has one constraint that stands for the weight and for something else that we
know of solutions, so its optimum is a bound. With the right mix of the two its items are hardly
correlated any more, so it is quickly solved; and its best solution usually fits the real knapsack.
"""

from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import chain, compress, pairwise, takewhile

from ..._problem.instance import MOST_TOTAL
from ..order import by_ratio
from ..search import Items
from . import rounding
from .context import Context
from .filling import Filling
from .frontier import Frontier
from .merging import common_divisor

_NEAR = 12  # items on each side of the pivot in which to look for lines
_MOST_BONUSES = 32


def by_count(context: Context, shift: int, count: int) -> Iterator[int]:
    """For one case of `cardinality`. A solution of at most k items still fits when s > 0 is added
    to each weight, and s * k to the capacity. So does one of at least k items when s < 0."""
    items = context.items
    if items.capacity + sum(items.weights) + abs(shift) * (len(items.values) + 1) >= MOST_TOTAL:
        return
    weights, capacity = [weight + shift for weight in items.weights], items.capacity + shift * count
    if min(weights) < 0:  # such an item is taken, and makes room
        capacity -= sum(weight for weight in weights if weight < 0)
        weights = [max(weight, 0) for weight in weights]
    yield from _bounds(context, weights, capacity) if capacity >= 0 else [0]


def by_rounding(context: Context, pivot: int) -> Iterator[int]:
    """For all solutions, if the cut closes most of the gap."""
    gap = context.goal.upper - context.goal.lower
    if constraint := rounding.constraint(context.items, pivot, 3 * gap // 4):
        yield from _bounds(context, *constraint)


def by_bonus(context: Context, pivot: int) -> Iterator[int]:
    """Where items lie on parallel lines, a value is a multiple of the weight plus one of a few
    bonuses. No solution beats a full knapsack with the most bonus that fits."""
    items = context.items
    near = slice(max(pivot - _NEAR, 0), pivot + _NEAR)
    pairs = pairwise(zip(items.values[near], items.weights[near], strict=True))
    slopes = Counter(Fraction(v - u, w - x) for (u, x), (v, w) in pairs if w != x)
    slope, count = max(slopes.items(), key=lambda entry: entry[1], default=(Fraction(0), 0))
    rise, run = slope.as_integer_ratio()
    if rise <= 0 or count < 3 or run * sum(items.values) >= MOST_TOTAL:
        return
    bonuses = (run * v - rise * w for v, w in zip(items.values, items.weights, strict=True))
    values = array("q", takewhile((0).__lt__, bonuses))  # they are in our order of ratios
    if len(values) > pivot and len(set(values)) <= _MOST_BONUSES:
        easier = Items(values, items.weights[: len(values)], items.capacity)
        frontier = Frontier(easier, common_divisor(memoryview(values)), context.tuning.block)
        taken = None
        for _ in _turns(context, frontier):
            yield (bound := (rise * items.capacity + frontier.bound()) // run)
            taken = frontier.collect() or taken
        if taken is not None:
            yield from (bound for _ in _fill(context, easier, taken))


def _fill(context: Context, bonuses: Items, taken: Sequence[int]) -> Iterator[None]:
    """A selection with the most bonus meets that bound, if it can be made to weigh enough."""
    weights, values = bonuses.weights, context.items.values
    room, kinds = bonuses.capacity - sum(compress(weights, taken)), bonuses.values
    commonest = max(set(kinds), key=kinds.count)
    alike = [weight for weight, kind in zip(weights, kinds, strict=True) if kind == commonest]
    if room <= (spread := max(alike) - min(alike)):  # one swap may do, and the core finds those
        return

    def offer() -> None:
        if (value := sum(map(values.__getitem__, chosen := filling.chosen()))) > context.goal.lower:
            _offer(context, chosen, value)

    filling = Filling(kinds, weights, taken, room)
    filling.roughly()
    offer()
    yield from filling.exactly(spread)
    offer()
    yield


def _bounds(context: Context, weights: Sequence[int], capacity: int) -> Iterator[int]:
    """Yield falling bounds, and publish any better solution that fits."""
    items, goal = context.items, context.goal
    columns = memoryview(items.values), memoryview(array("q", weights))
    positions, values, sizes, free = by_ratio(*columns, capacity, False)
    given = sum(items.values[position] for position in free)
    frontier = Frontier(Items(values, sizes, capacity), goal.unit, context.tuning.block)
    for _ in _turns(context, frontier):
        if (taken := frontier.collect()) is not None and given + frontier.best > goal.lower:
            _offer(context, [*chain(free, compress(positions, taken))], given + frontier.best)
        frontier.best = max(frontier.best, goal.lower - given)
        yield given + frontier.bound()


def _turns(context: Context, frontier: Frontier) -> Iterator[None]:
    """Yield before the first, and after each."""
    tuning, n = context.tuning, len(context.items.values)
    context.work += 8 * n
    for turn in range(1, tuning.surrogate_turns + 1):
        yield
        work, visited, room = frontier.work, frontier.visited, context.memory // 8
        if not frontier.count or not frontier.advance(tuning.surrogate_turn * n, room):
            return
        if turn.bit_count() == 1:
            frontier.pair()
        context.work += frontier.work - work
        context.nodes += frontier.visited - visited


def _offer(context: Context, positions: list[int], value: int) -> None:
    items = context.items
    if sum(map(items.weights.__getitem__, positions)) <= items.capacity:
        context.solution = chosen = bytearray(len(items.values))
        for position in positions:
            chosen[position] = 1
        context.raise_best(value)
