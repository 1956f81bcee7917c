"""An upper bound from the number of items in a solution.

If the LP solution takes b items and a fraction, a real one takes at most b or at
least b + 1. Each case is bounded by moving its count into the objective: for any Lagrange
multiplier t >= 0, "at most b" is worth no more than t * b + LP(values - t), and "at least
b + 1" no more than LP(values + t) - t * (b + 1). Both are convex in t. On strongly
correlated items the best multiplier makes all ratios equal, and the bound is tight.
"""

from collections.abc import Iterator

import cython

from ..memory import vector
from ..search import Items

if not cython.compiled:
    from ..machine import Vector, exceeds, i64, scaled
else:
    from cython.cimports.knapsack._kernel.machine import Vector, exceeds, i64, scaled


@cython.final
@cython.cclass
class _Relaxation:
    items: object
    values: Vector
    weights: Vector
    capacity: i64
    gains: Vector
    sizes: Vector
    whole = cython.declare(i64, visibility="readonly")  # items taken whole by the last `solve`

    def __init__(self, items: Items) -> None:
        self.values, self.weights = memoryview(items.values), memoryview(items.weights)
        self.capacity = items.capacity
        self.gains, self.sizes = vector(len(items.values)), vector(len(items.values))

    def solve(self, scale: i64, bonus: i64) -> int:
        """The LP value, rounded down, of ``scale * value + bonus``, by quickselect."""
        gains: Vector = self.gains
        sizes: Vector = self.sizes
        low: i64 = 0
        high: i64 = 0
        for item in range(len(self.values)):
            gains[high], sizes[high] = scale * self.values[item] + bonus, self.weights[item]
            high += gains[high] > 0
        total: i64 = 0
        room = self.capacity
        random: i64 = 1
        while low < high:
            random = random * 48271 % 2147483647
            gain, size = gains[low + random % (high - low)], sizes[low + random % (high - low)]
            better, at, worse = low, low, high
            better_gain: i64 = 0
            better_size: i64 = 0
            while at < worse:
                g, s = gains[at], sizes[at]
                if exceeds(g, size, gain, s):
                    gains[at], sizes[at] = gains[better], sizes[better]
                    gains[better], sizes[better] = g, s
                    better_gain += g
                    better_size += s
                    better += 1
                    at += 1
                elif exceeds(gain, s, g, size):
                    worse -= 1
                    gains[at], sizes[at] = gains[worse], sizes[worse]
                    gains[worse], sizes[worse] = g, s
                else:
                    at += 1
            if better_size > room:
                high = better
                continue
            total += better_gain
            room -= better_size
            for low in range(better, worse):
                if sizes[low] > room:
                    self.whole = low
                    return total + scaled(room, gain, size)
                total += gains[low]
                room -= sizes[low]
            low = worse
        self.whole = low
        return total


def bounds(items: Items) -> Iterator[int]:
    """Yield an upper bound after each linear pass over the items; the last is the best."""
    relaxation = _Relaxation(items)
    plain = relaxation.solve(1, 0)
    count = relaxation.whole
    relaxation.solve(0, 1)
    at_most, at_least = plain, plain if relaxation.whole > count else 0
    yield plain

    low, high = 1, max(items.values, default=0)
    while low <= high:
        multiplier = (low + high) // 2
        at_most = min(at_most, relaxation.solve(1, -multiplier) + multiplier * count)
        low, high = (multiplier + 1, high) if relaxation.whole >= count else (low, multiplier - 1)
        yield max(at_most, at_least)

    headroom = ((1 << 63) - 1 - sum(items.values)) // (len(items.values) + 1)
    low, high = 1, min(headroom, 4 * max(max(items.values), max(items.weights)))
    while low <= high and at_least > at_most:
        multiplier = (low + high) // 2
        at_least = min(at_least, relaxation.solve(1, multiplier) - multiplier * (count + 1))
        low, high = (multiplier + 1, high) if relaxation.whole <= count else (low, multiplier - 1)
        yield max(at_most, at_least)
