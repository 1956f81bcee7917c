"""A `surrogate` problem from Gomory's mixed-integer rounding cut.

The LP solution takes the items before the pivot, and leaves some room. Call a *flip* the dropping
of one of those or the adding of another, and measure its weight in pivots. The flips of a solution
weigh less than one pivot together, and no more than none when each is rounded as in `_rounded`.
Unlike a count, this knows that a light item cannot make way for a heavy one.

The surrogate adds a multiple of this cut to the weight constraint. Any multiple gives a bound.
We take the largest at which the LP still wants no flip that matters.
"""

from collections.abc import Sequence
from fractions import Fraction

import cython

from ..._problem.instance import MOST_TOTAL
from ..search import Items

if not cython.compiled:
    from ..machine import Vector, i64, scaled
else:
    from cython.cimports.knapsack._kernel.machine import Vector, i64, scaled


@cython.cfunc
def _rounded(flip: i64, pivot: i64, room: i64, times: i64) -> i64:
    """So many *times* its whole pivots, and the share of one more by which it passes the room."""
    return times * (flip // pivot) + scaled(times, max(flip % pivot - room, 0), pivot - room)


def _price(items: Items, at: i64, room: i64) -> Fraction:
    """The most that the LP can be charged for one of the cut, before it would make some flip."""
    values: Vector = memoryview(items.values)
    weights: Vector = memoryview(items.weights)
    pivot: i64 = weights[at]
    ratio, least = float(values[at]) / float(pivot), float(values[at])
    slight = float(room) / pivot / 64  # near twins of the pivot may flip: they change little
    first: i64 = -1
    for item in range(len(values)):
        sign: i64 = 1 if item >= at else -1
        over: i64 = sign * weights[item] % pivot
        # What the flip loses in value, and what rounding takes off its weight.
        loss = sign * (ratio * weights[item] - values[item])
        saved = min(float(over), float(pivot - over) * room / (pivot - room)) / pivot
        if saved > slight and loss < least * saved:
            least, first = loss / saved, item
    if first < 0:
        return Fraction(0)
    # Once more in fractions, since a bound that is one too high proves nothing.
    over = (weights[first] if first >= at else -weights[first]) % pivot
    lost = abs(Fraction(values[at], pivot) * weights[first] - values[first])
    return lost / (Fraction(over, pivot) - Fraction(max(over - room, 0), pivot - room))


def constraint(items: Items, at: i64, gain: int) -> tuple[Sequence[int], int] | None:
    """The surrogate's weights and capacity, if they lower the LP's bound by more than *gain*.

    The pivot is the item *at* this position.
    """
    value, weight, total = items.values[at], items.weights[at], sum(items.weights)
    left = items.capacity - sum(items.weights[:at])
    price = _price(items, at, left)
    if price >= value or price * left <= gain * weight:
        return None
    multiple = int(price * weight / (value - price))  # the price, as a weight
    if multiple * (total // weight + len(items.weights)) + total >= MOST_TOTAL:
        return None
    weights = items.weights[:]
    column: Vector = memoryview(weights)
    pivot: i64 = weight
    room: i64 = left
    times: i64 = multiple
    for item in range(len(column)):
        sign: i64 = 1 if item >= at else -1
        column[item] += sign * _rounded(sign * column[item], pivot, room, times)
    return weights, sum(weights[:at]) + room
