"""Bounds, and often the solution, from another knapsack problem that is easier than ours.

A surrogate problem has one constraint that stands for the weight and for something else that we
know of solutions, so its optimum is a bound. With the right mix of the two its items are hardly
correlated any more, so it is quickly solved; and its best solution usually fits the real knapsack.
"""

from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import chain, compress, islice, pairwise, takewhile

from ..._problem.instance import MOST_TOTAL
from ..order import by_ratio
from ..search import Items
from . import rounding
from .context import Context
from .filling import Filling
from .frontier import Frontier
from .lines import Counts
from .merging import common_divisor

_NEAR = 12  # items on each side of the pivot in which to look for lines
_MOST_BONUSES, _MOST_LINES = 32, 12
_MOST_STEPS = 2_000_000  # in Python, for the counts and again for the filling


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


def _slope(items: Iterable[tuple[int, int]]) -> tuple[int, int]:
    """The rise and run of the line that most neighbours lie on. The rise is 0 if there is none."""
    pairs = pairwise(items)
    slopes = Counter(Fraction(v - u, w - x) for (u, x), (v, w) in pairs if w != x)
    slope, count = max(slopes.items(), key=lambda entry: entry[1], default=(Fraction(0), 0))
    return slope.as_integer_ratio() if count >= 3 and slope > 0 else (0, 1)


def by_lines(context: Context, unmerged: Items) -> Iterator[int]:
    """Where weights are nearly equal too: see `lines`."""
    values, weights, capacity = unmerged.values, unmerged.weights, unmerged.capacity
    if not (_nearly_equal(weights[:: len(weights) // 16 + 1]) and _nearly_equal(weights)):
        return
    rise, run = _slope(islice(dict.fromkeys(zip(values, weights, strict=True)), 4 * _NEAR))
    bonuses = [run * v - rise * w for v, w in zip(values, weights, strict=True)] if rise else []
    if not 0 < len(set(bonuses)) <= _MOST_LINES:
        return
    counts = Counts(rise, bonuses, weights, capacity)
    for bound in counts.search():
        yield bound // run
        if counts.steps > _MOST_STEPS:
            break

    def offer() -> None:
        value = sum(map(values.__getitem__, chosen := filling.chosen()))
        if value > context.goal.lower and filling.room >= 0:
            _publish(context, len(values), chosen, value)

    filling, paid = Filling(counts.lines, counts.best, capacity), 0
    offer()
    for _ in filling.exactly():
        if filling.steps > min(_MOST_STEPS, 50 * len(values) ** 2):
            break
        if filling.steps > paid:
            paid += 10 * len(values)
            yield bound // run
    offer()
    yield bound // run


def _nearly_equal(weights: Sequence[int]) -> bool:
    return 4 * max(weights) < 5 * min(weights)


def _singles(items: Items, part: slice) -> Iterator[tuple[int, int]]:
    """A *part* of the items, less the bundles of copies that follow each, and lie off its line."""
    pairs = pairwise(zip(items.values[part], items.weights[part], strict=True))
    return ((v, w) for (u, x), (v, w) in pairs if u * w != v * x)


def _few(bonuses: Iterable[int]) -> bool:
    """Whether few of them differ. It reads no further than it must."""
    distinct = set()
    for bonus in bonuses:
        distinct.add(bonus)
        if len(distinct) > _MOST_BONUSES:
            return False
    return True


def by_bonus(context: Context, pivot: int) -> Iterator[int]:
    """Where items lie on parallel lines, a value is a multiple of the weight plus one of a few
    bonuses. No solution beats a full knapsack with the most bonus that fits."""
    items = context.items
    near = [*_singles(items, slice(max(pivot - 4 * _NEAR, 0), pivot + 4 * _NEAR))]
    middle = len(near) // 2
    rise, run = _slope(near[max(middle - _NEAR, 0) : middle + _NEAR])
    if not rise or run * sum(items.values) >= MOST_TOTAL:
        return
    bonuses = (run * v - rise * w for v, w in zip(items.values, items.weights, strict=True))
    values = array("q", takewhile((0).__lt__, bonuses))  # they are in our order of ratios
    # Bundles have many multiples of one bonus, so there may be few among the single items alone.
    singly = (run * v - rise * w for v, w in _singles(items, slice(len(values))))
    if len(values) > pivot and (len(set(values)) <= _MOST_BONUSES or _few(singly)):
        easier = Items(values, items.weights[: len(values)], items.capacity)
        frontier = Frontier(easier, common_divisor(memoryview(values)), context.tuning.block)
        for _ in _turns(context, frontier):
            yield (rise * items.capacity + frontier.bound()) // run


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
        _publish(context, len(items.values), positions, value)


def _publish(context: Context, n: int, positions: list[int], value: int) -> None:
    context.solution = chosen = bytearray(n)
    for position in positions:
        chosen[position] = 1
    context.raise_best(value)
