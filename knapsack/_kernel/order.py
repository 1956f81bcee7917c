"""Sorting items by value per weight, exactly."""

from array import array
from typing import Any

import cython

from .memory import vector

if not cython.compiled:
    from .machine import Vector, exceeds, i64
else:
    from cython.cimports.knapsack._kernel.machine import Vector, exceeds, i64

COMPILED = bool(cython.compiled)


def by_ratio(values: Vector, weights: Vector, capacity: i64, lightest_first: cython.bint) -> Any:
    """Return the positions, values and weights of the items that need a decision.

    They come by falling value per weight. Equal ratios keep their order, unless
    *lightest_first*. Also return the positions of the items that are free to take.
    """
    source: Vector = vector(3 * len(values))  # value, weight, position
    target: Vector = vector(3 * len(values))
    free = []
    end: i64 = 0
    for position in range(len(values)):
        if values[position] > 0 and weights[position] == 0:
            free.append(position)
        elif values[position] > 0 and weights[position] <= capacity:
            source[end] = values[position]
            source[end + 1] = weights[position]
            source[end + 2] = position
            end += 3

    run: i64 = 3
    while run < end:
        start: i64 = 0
        while start < end:
            middle: i64 = min(start + run, end)
            stop: i64 = min(middle + run, end)
            left: i64 = start
            right: i64 = middle
            while start < stop:
                take_right: cython.bint = left == middle
                if not take_right and right < stop:
                    a, b = source[left], source[left + 1]
                    c, d = source[right], source[right + 1]
                    take_right = exceeds(c, b, a, d) | (
                        lightest_first & (d < b) & (not exceeds(a, d, c, b))
                    )
                at: i64 = right if take_right else left
                right += 3 * take_right
                left += 3 - 3 * take_right
                target[start] = source[at]
                target[start + 1] = source[at + 1]
                target[start + 2] = source[at + 2]
                start += 3
        source, target = target, source
        run *= 2

    columns = [array("q", [0]) * (end // 3) for _ in range(3)]
    for field in range(3):
        column: Vector = memoryview(columns[field])
        for item in range(end // 3):
            column[item] = source[3 * item + field]
    return columns[2], columns[0], columns[1], free
