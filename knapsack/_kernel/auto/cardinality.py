"""An upper bound from the number of items in a solution.

If the LP solution takes b items and a fraction, a real one takes at most b or at
least b + 1. Each case is bounded by moving its count into the objective: for any Lagrange
multiplier t >= 0, "at most b" is worth no more than t * b + LP(values - t), and "at least
b + 1" no more than LP(values + t) - t * (b + 1). Both are convex in t. On strongly
correlated items the best multiplier makes all ratios equal, and the bound is tight.
Where it is not, the multiplier gives the shift for a `surrogate` problem.
"""

from collections.abc import Callable, Iterator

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
    gain = cython.declare(i64, visibility="readonly")  # of the item that it split, or 0
    size = cython.declare(i64, visibility="readonly")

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
                    self.whole, self.gain, self.size = low, gain, size
                    return total + scaled(room, gain, size)
                total += gains[low]
                room -= sizes[low]
            low = worse
        self.whole, self.gain, self.size = low, 0, 0
        return total


Tighten = Callable[[int, int], Iterator[int]]  # a case's further bounds, from its shift and count


def bounds(items: Items, tighten: Tighten = lambda *_: iter(())) -> Iterator[int]:
    """Yield an upper bound after each linear pass over the items; the last is the best."""
    relaxation = _Relaxation(items)
    plain = relaxation.solve(1, 0)
    count = relaxation.whole
    relaxation.solve(0, 1)
    uppers = [plain, plain if relaxation.whole > count else 0]
    yield plain

    dearest = max(items.values, default=0)
    headroom = ((1 << 63) - 1 - sum(items.values)) // (len(items.values) + 1)
    highest = min(headroom, 4 * max(dearest, max(items.weights, default=0)))
    cases = [
        _case(relaxation, -1, count, dearest, plain, tighten),
        _case(relaxation, 1, count + 1, highest, plain, tighten),
    ]
    while True:
        worse = int(uppers[1] > uppers[0])  # only that case can lower the bound
        if (upper := next(cases[worse], None)) is None:
            return
        uppers[worse] = min(uppers[worse], upper)
        yield max(uppers)


def _case(
    relaxation: _Relaxation, sign: int, count: int, high: int, best: int, tighten: Tighten
) -> Iterator[int]:
    """Bounds for at most *count* items if *sign* is -1, and for at least so many if it is 1."""
    low, shift = 1, 0
    while low <= high:
        multiplier = (low + high) // 2
        upper = relaxation.solve(1, sign * multiplier) - sign * multiplier * count
        if upper < best and relaxation.gain:
            best, shift = upper, -sign * multiplier * relaxation.size // relaxation.gain
        too_few = relaxation.whole < count
        low, high = (multiplier + 1, high) if too_few == (sign > 0) else (low, multiplier - 1)
        yield upper
    if shift:
        yield from tighten(shift, count)
