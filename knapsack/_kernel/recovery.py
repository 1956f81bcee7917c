"""Working out the items of a `Find`.

Each piece is a smaller knapsack whose best value is known. The two lists solve it, and give
smaller pieces in turn. That takes a few hundredths of the work that made the find.
"""

from __future__ import annotations

from collections.abc import Generator

from .goal import Find, Goal
from .lists import Lists, Pace
from .pile import solve
from .search import Items


def recover(items: Items, find: Find, memory: int, pace: Pace) -> Generator[int, None, bytearray]:
    """Return a 0 or 1 for each item. The solution may be worth more than was promised."""
    chosen, finds = bytearray(len(items.values)), [find]
    while finds:
        find = finds.pop()
        for position in find.taken:
            chosen[position] = 1
        for piece in find.pieces:
            free = [at for at in piece.positions if items.weights[at] <= piece.weight]
            if sum(items.weights[at] for at in free) <= piece.weight:
                finds.append(Find(0, free, ()))
                continue
            lists = Lists(items, free, piece.weight, (), pace)
            lists.most_items = 3 * len(free) // 4  # so that the pieces get smaller
            goal = Goal(piece.value - 1, piece.value)
            yield 20 * len(free)
            yield from solve(lists, goal, memory)
            assert goal.find is not None
            finds.append(goal.find)
    return chosen
