"""Hunts: smaller searches that prove nothing, but find the good solutions that bounds need."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence
from itertools import count

from .lists import Lists, Pace
from .search import Items

Hunt = tuple[int, Lists]  # with the work that it may take


def thinned(
    items: Items, free: Sequence[int], taken: Sequence[int], widths: Sequence[int], pace: Pace
) -> Iterator[Hunt]:
    """The whole search, with lists that are kept short."""
    for width in widths:
        lists = Lists(items, free, items.capacity, taken, pace)
        lists.width = width
        yield width * len(free) // 3, lists


def exact_fits(
    items: Items, free: Sequence[int], sizes: Sequence[int], pace: Pace
) -> Iterator[Hunt]:
    """Full lists over a few items that are almost as good as the pivot.

    In a subset sum the bound is tight, and all that is missing is a solution that fills the
    knapsack. Two lists over k items hold 2**k solutions. There is a hunt for each of *sizes*, and
    then, while there are items just as good as the pivot, the largest again with others.
    """
    values, weights, room, pivot = items.values, items.weights, items.capacity, 0
    while pivot < len(weights) - 1 and weights[pivot] <= room:
        room, pivot = room - weights[pivot], pivot + 1

    def loss(at: int) -> int:
        return abs(values[at] * weights[pivot] - values[pivot] * weights[at])

    # Of equally good items the lightest, since their sums lie closest together.
    nearest = heapq.nsmallest(
        8 * max(sizes, default=0), free, key=lambda at: (loss(at), weights[at])
    )
    for number in count() if sizes else ():
        size, start = sizes[min(number, len(sizes) - 1)], max(number - len(sizes) + 1, 0) * 4
        window = nearest[start : start + size]
        if size > len(free) - 4 or len(window) < size or (start and loss(window[-1])):
            return
        room, taken = items.capacity - sum(weights[at] for at in window) // 2, []
        for at in sorted(set(range(len(weights))).difference(window)):
            if weights[at] <= room:
                room -= weights[at]
                taken.append(at)
        yield 1 << size // 2, Lists(items, sorted(window), items.capacity, taken, pace)
