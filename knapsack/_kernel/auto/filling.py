"""Filling the knapsack exactly, by swapping items for others on the same line.

There are so many pairs that almost any small gap is the difference of one of them.
"""

import random
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence

from .lines import Choice, Line


def _near(weights: Sequence[int], edge: int, slack: int) -> tuple[int, int]:
    """The items that may cross the *edge* of the lightest selection, or of the heaviest.

    There is one more on each side, so that the lightest selection among them is sure to fit.
    """
    if not 0 < edge < len(weights):
        return edge, edge
    start = min(bisect_left(weights, weights[edge] - slack), edge)
    stop = max(bisect_right(weights, weights[edge - 1] + slack), edge)
    return max(start - 1, 0), min(stop + 1, len(weights))


class Filling:
    def __init__(self, lines: Sequence[Line], choice: Choice, capacity: int) -> None:
        """It begins with the heaviest items of *choice* that it can quickly find."""
        self.room, self.steps = capacity, 0
        self._weights: dict[int, int] = {}
        self._fixed: list[int] = []
        self._groups: list[tuple[list[int], list[int]]] = []  # of a line, the items in and out
        above, below = capacity - choice.least, max(choice.most - capacity, 0)
        for line, count in zip(lines, choice.counts, strict=True):
            edge = count if above < below else len(line.items) - count
            start, stop = _near(line.weights, edge, min(above, below))
            fixed = line.items[:start] if above < below else line.items[stop:]
            split = start + count - len(fixed)
            self._weights |= zip(line.items, line.weights, strict=True)
            self._fixed += fixed
            self._groups.append((line.items[start:split], line.items[split:stop][::-1]))
        self.room -= sum(map(self._weights.__getitem__, self.chosen()))
        for inside, outside in self._groups:  # the lightest make way for the heaviest
            for at in range(min(len(inside), len(outside))):
                self._swap(inside, at, outside, at, self.room)

    def chosen(self) -> list[int]:
        return self._fixed + [item for inside, _ in self._groups for item in inside]

    def _swap(self, inside: list[int], at: int, outside: list[int], to: int, most: int) -> bool:
        """Make it if it leaves from none to *most* room."""
        room = self.room + self._weights[inside[at]] - self._weights[outside[to]]
        if 0 <= room <= most:
            inside[at], outside[to], self.room = outside[to], inside[at], room
        return 0 <= room <= most

    def exactly(self) -> Iterator[None]:
        """Swap at random, and yield, until one more swap closes the gap. That may be never."""
        draw, weights = random.Random(0), self._weights
        groups = [group for group in self._groups if all(group)]
        free = [weights[item] for inside, outside in groups for item in inside + outside]
        spread = max(free, default=0) - min(free, default=0)
        while groups and self.room:
            for inside, outside in groups:
                places = {weights[item] - self.room: to for to, item in enumerate(outside)}
                for at, item in enumerate(inside):
                    if weights[item] in places:
                        self._swap(inside, at, outside, places[weights[item]], 0)
                        return
            inside, outside = draw.choice(groups)
            for _ in range(20):
                at, to = draw.randrange(len(inside)), draw.randrange(len(outside))
                if self._swap(inside, at, outside, to, max(spread // 2, self.room)):
                    break
            self.steps += len(free) + 50
            yield
