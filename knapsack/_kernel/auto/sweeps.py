"""The inner loops of the two lists.

A list is a vector of (weight, value) pairs, both rising, with room for one more pair after its
end. Positions count words, not pairs. Each loop does a stretch, and returns where it got to.
"""

import cython

from ..search import Items

if not cython.compiled:
    from ..machine import Vector, exceeds, i64, scaled
else:
    from cython.cimports.knapsack._kernel.machine import Vector, exceeds, i64, scaled

_HEAVIEST = cython.declare(i64, 0x7FFFFFFFFFFFFFFF)


def fitting(states: Vector, end: i64, room: i64) -> int:
    """The end of the states that weigh no more than *room*."""
    low: i64 = 0
    high: i64 = end >> 1
    while low < high:
        middle: i64 = (low + high) >> 1
        if states[2 * middle] <= room:
            low = middle + 1
        else:
            high = middle
    return 2 * low


def merge(
    old: Vector,
    end: i64,
    new: Vector,
    more_weight: i64,
    more_value: i64,
    plain: i64,
    grown: i64,
    stop: i64,
    out: i64,
) -> tuple[int, int, bool]:
    """Merge the states from *plain* on with those from *grown* to *stop*, which take the item.

    Return *plain*, *out*, and whether a state with the item was kept. Most such states are
    dominated, in long runs, so branches are well predicted and beat a branch-free merge.
    """
    old[end] = _HEAVIEST
    top: i64 = new[out - 1] if out else -1
    made: cython.bint = False
    next_weight: i64 = old[plain]
    while grown < stop:
        weight: i64 = old[grown] + more_weight
        value: i64 = old[grown + 1] + more_value
        grown += 2
        while next_weight < weight:
            if old[plain + 1] > top:
                top = old[plain + 1]
                new[out], new[out + 1] = next_weight, top
                out += 2
            plain += 2
            next_weight = old[plain]
        if value > top and (next_weight != weight or old[plain + 1] < value):
            top, made = value, True
            new[out], new[out + 1] = weight, value
            out += 2
    return plain, out, made


def first_better(states: Vector, start: i64, end: i64, value: i64) -> int:
    while start < end and states[start + 1] <= value:
        start += 2
    return start


def tabulate(items: Items, places: bytearray, own: i64, skipped: i64, table: Vector) -> int:
    """For the LP bound of the items that a list has yet to take. Return the table's last row.

    A row has the weight and value of the items before one, and then that one's own.
    """
    values: Vector = memoryview(items.values)
    weights: Vector = memoryview(items.weights)
    row: i64 = 0
    table[0] = table[1] = 0
    for item in range(len(values)):
        if places[item] != own and places[item] != skipped:
            weight, value = weights[item], values[item]
            table[row + 2], table[row + 3] = weight, value
            table[row + 4], table[row + 5] = table[row] + weight, table[row + 1] + value
            row += 4
    table[row + 2], table[row + 3] = 1, 0
    return row


def prune(
    states: Vector,
    at: i64,
    stop: i64,
    out: i64,
    table: Vector,
    row: i64,
    capacity: i64,
    lower: i64,
    unit: i64,
    highest: i64,
    greedy: cython.bint,
) -> tuple[int, int, int, tuple[int, int, int, int] | None]:
    """Keep the states whose LP bound beats *lower*.

    Return *out*, *row*, the *highest* bound, and with *greedy* any better solution: its value,
    the weight and value of its state, and how many of the table's items complete it.
    """
    found_row: i64 = -1
    found_weight: i64 = 0
    found_value: i64 = 0
    while at < stop:
        weight, value = states[at], states[at + 1]
        at += 2
        while table[row] > capacity - weight:
            row -= 4
        room: i64 = capacity - weight - table[row]
        whole: i64 = value + table[row + 1]
        if whole > lower and greedy:
            lower, found_row, found_weight, found_value = whole, row, weight, value
        if exceeds(lower + unit - whole, table[row + 2], room, table[row + 3]):
            continue
        if not exceeds(highest + 1 - whole, table[row + 2], room, table[row + 3]):
            highest = whole + scaled(room, table[row + 3], table[row + 2])
        states[out], states[out + 1] = weight, value
        out += 2
    found = None if found_row < 0 else (lower, found_weight, found_value, found_row // 4)
    return out, row, highest, found


def thin(states: Vector, end: i64, table: Vector, row: i64, capacity: i64) -> int:
    """Of each two neighbouring states keep the one with the higher bound. Return the new end."""
    out: i64 = 0
    previous: i64 = 0
    at: i64
    for at in range(0, end, 2):
        weight, value = states[at], states[at + 1]
        while table[row] > capacity - weight:
            row -= 4
        part: i64 = scaled(capacity - weight - table[row], table[row + 3], table[row + 2])
        bound: i64 = value + table[row + 1] + part
        if at & 2 == 0:
            out += 2
        if at & 2 == 0 or bound > previous:
            states[out - 2], states[out - 1], previous = weight, value, bound
    return out


def join(
    few: Vector, at: i64, stop: i64, many: Vector, end: i64, capacity: i64, lower: i64
) -> tuple[int, int, int]:
    """Complete each state of *few* with the best of *many*, before *end*, that fits.

    Return *end*, and the positions of the best pair that beats *lower*, or -1.
    """
    best_few: i64 = -1
    best_many: i64 = -1
    while at < stop:
        room: i64 = capacity - few[at]
        while end > 128 and many[end - 128] > room:
            end -= 128
        while end and many[end - 2] > room:
            end -= 2
        if end and few[at + 1] + many[end - 1] > lower:
            lower, best_few, best_many = few[at + 1] + many[end - 1], at, end - 2
        at += 2
    return end, best_few, best_many


def undecided(items: Items, goal: i64) -> tuple[list[int], bytearray]:
    """The items that a solution worth *goal* may take or leave, and those that it must take.

    This is Dembo and Hammer's bound: flip the item, and make up the weight at the pivot's ratio.
    """
    values: Vector = memoryview(items.values)
    weights: Vector = memoryview(items.weights)
    n: i64 = len(items.values)
    room: i64 = items.capacity
    pivot: i64 = 0
    while pivot < n and weights[pivot] <= room:
        room -= weights[pivot]
        goal -= values[pivot]
        pivot += 1
    free, taken = [], bytearray(n)
    for item in range(n):
        sign: i64 = 1 if item >= pivot else -1
        if pivot < n and not exceeds(
            goal - sign * values[item], weights[pivot], room - sign * weights[item], values[pivot]
        ):
            free.append(item)
        elif item < pivot:
            taken[item] = 1
    return free, taken
