"""Working out the items of a `Find`.

Each piece is a smaller knapsack whose best value is known. The two lists solve it, and give
smaller pieces in turn. That takes a few hundredths of the work that made the find.
"""

from collections.abc import Generator, Iterator
from itertools import compress

from ..search import Items
from .context import Context
from .goal import Find, Goal
from .lists import Lists
from .pile import solve
from .tuning import Pace


class Recovery:
    """Recovers ever more rarely while the search goes on, since most finds are soon beaten."""

    def __init__(self, context: Context) -> None:
        self._context, self._next = context, 0

    def due(self) -> bool:
        return self._context.work >= self._next

    def run(self, find: Find, memory: int) -> Iterator[int]:
        context, began = self._context, self._context.work
        chosen = yield from recover(context.items, find, memory, context.tuning.pace)
        if (value := sum(compress(context.items.values, chosen))) > context.best:
            context.solution = chosen
            context.raise_best(value)
        self._next = max(2 * context.work, context.work + 10 * (context.work - began))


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
