"""Heuristics: smaller searches that prove nothing, but find the good solutions that bounds need."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import count

from ..search import Items
from . import pile
from .context import Context
from .lists import STATE, Lists
from .tuning import Pace

Heuristic = tuple[int, Lists]  # with the work that it may take


class Heuristics:
    """Runs them cheapest first, in about a fifth of the time."""

    def __init__(self, context: Context) -> None:
        self._context, self._spent = context, 0
        self._planned: Iterator[Heuristic] = iter(())
        self.next: Heuristic | None = None

    def plan(self, whole: Lists) -> None:
        items, memory, tuning = self._context.items, self._context.memory, self._context.tuning
        sizes = [size for size in tuning.fits if 6 * STATE << size // 2 <= memory]
        widths = [width for width in tuning.widths if 48 * STATE * width <= memory]
        fits = exact_fits(items, whole.positions, sizes, tuning.pace)
        beams = beam_searches(items, whole.positions, whole.taken, widths, tuning.pace)
        self._planned = heapq.merge(fits, beams, key=lambda heuristic: heuristic[0])
        self.prepare_next()

    def prepare_next(self) -> None:
        self.next = next(self._planned, None)

    def due(self) -> Lists | None:
        work, lists = self.next or (0, None)
        return lists if self._context.work >= 5 * (self._spent + work) else None

    def hand_over(self, work_left: int) -> Lists | None:
        """The next, for a helper, unless the search would then have to wait for it."""
        work, lists = self.next or (0, None)
        if lists is None or 3 * work > 2 * work_left:
            return None
        self.prepare_next()
        return lists.copy(*(side.stored() for side in lists.sides))

    def run(self, lists: Lists, memory: int) -> Iterator[int]:
        context, began, self.next = self._context, self._context.work, None
        yield from pile.solve(lists, context.goal, memory)
        self._spent += context.work - began + 20 * len(context.items.values)


def beam_searches(
    items: Items, free: Sequence[int], taken: Sequence[int], widths: Sequence[int], pace: Pace
) -> Iterator[Heuristic]:
    """The whole search, with lists that are kept short."""
    for width in widths:
        lists = Lists(items, free, items.capacity, taken, pace)
        lists.width = width
        yield width * len(free) // 3, lists


def exact_fits(
    items: Items, free: Sequence[int], sizes: Sequence[int], pace: Pace
) -> Iterator[Heuristic]:
    """Full lists over a few items that are almost as good as the pivot.

    In a subset sum the bound is tight, and all that is missing is a solution that fills the
    knapsack. Two lists over k items hold 2**k solutions. There is one for each of *sizes*, and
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
