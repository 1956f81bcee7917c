"""Fewer items with the same sums.

Of three equal items, two can be tied into one of double the size: any number
from none to three can still be taken. The double may equal another item in turn.
So k copies, or many multiples of one item, shrink to a few of each size.
"""

from array import array
from math import gcd
from typing import Any

import cython

from ..memory import vector
from ..search import Items

if not cython.compiled:
    from ..machine import Vector, exceeds, i64
else:
    from cython.cimports.knapsack._kernel.machine import Vector, exceeds, i64


@cython.final
@cython.cclass
class Bundles:
    """*items*, whose equal ratios must come lightest first, tied into bundles.

    Bundles 0 to n - 1 are the items themselves; later ones each have two halves.
    """

    items = cython.declare(object, visibility="readonly")  # the bundles that are left
    n: i64
    count: i64
    kept: Vector  # their numbers
    halves: Vector

    def __init__(self, items: Items) -> None:
        n: i64 = len(items.values)
        capacity: i64 = items.capacity
        values: Vector = memoryview(items.values + array("q", [0]) * n)
        weights: Vector = memoryview(items.weights + array("q", [0]) * n)
        self.n, self.count = n, 0
        self.kept, self.halves = vector(n), vector(2 * n)
        made: i64 = n
        start: i64 = 0
        while start < n:
            stop = start + 1
            while stop < n and not exceeds(
                values[start], weights[stop], values[stop], weights[start]
            ):
                stop += 1
            double = made  # the doubles of this ratio come out lightest first, too
            held: i64 = 0  # how many of the last ones kept have the current weight
            while start < stop or double < made:
                if double == made or (start < stop and weights[start] <= weights[double]):
                    bundle = start
                    start += 1
                else:
                    bundle = double
                    double += 1
                if held and weights[self.kept[self.count - 1]] != weights[bundle]:
                    held = 0
                if held < 2:
                    self.kept[self.count] = bundle
                    self.count += 1
                    held += 1
                    continue
                self.count -= 1
                held -= 1
                if 2 * weights[bundle] <= capacity:  # or else at most one of them can be taken
                    self.halves[2 * (made - n)] = bundle
                    self.halves[2 * (made - n) + 1] = self.kept[self.count]
                    values[made], weights[made] = 2 * values[bundle], 2 * weights[bundle]
                    made += 1
        self.items = Items(self._column(values), self._column(weights), capacity)

    def _column(self, numbers: Vector) -> Any:
        result = array("q", [0]) * self.count
        column: Vector = memoryview(result)
        for at in range(self.count):
            column[at] = numbers[self.kept[at]]
        return result

    def untie(self, chosen: bytearray) -> bytes:
        """Turn a 0 or 1 for each bundle that is left into one for each item."""
        taken: bytearray = bytearray(2 * self.n)
        for at in range(self.count):
            taken[self.kept[at]] = chosen[at]
        for double in range(self.n - 1, -1, -1):
            if taken[self.n + double]:
                taken[self.halves[2 * double]] = 1
                taken[self.halves[2 * double + 1]] = 1
        return bytes(taken[: self.n])


def common_divisor(numbers: Vector) -> int:
    divisor: i64 = 0
    for at in range(len(numbers)):
        if divisor == 0 or numbers[at] % divisor:
            divisor = gcd(divisor, numbers[at])
            if divisor == 1:
                break
    return max(divisor, 1)
