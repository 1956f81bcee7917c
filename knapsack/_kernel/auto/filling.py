"""Filling the knapsack exactly, by swapping items for heavier ones of the same bonus.

Where weights are nearly equal, each swap gains little, so hundreds may be needed. No core grows
wide enough for that. But there are so many pairs that almost any small gap is some pair's.
"""

import random
from collections import defaultdict
from collections.abc import Iterator, Sequence

_TRIES = 300  # random swaps, after each of which one more may close the gap


class Filling:
    def __init__(
        self, bonuses: Sequence[int], weights: Sequence[int], taken: Sequence[int], room: int
    ) -> None:
        self._weights, self.room = weights, room
        groups = defaultdict[int, tuple[list[int], list[int]]](lambda: ([], []))
        for item, bonus in enumerate(bonuses):
            groups[bonus][not taken[item]].append(item)
        self._all = list(groups.values())  # of each bonus, the items that are in and out
        self._mixed = [group for group in self._all if all(group)]

    def chosen(self) -> list[int]:
        return [item for inside, _ in self._all for item in inside]

    def _swap(self, inside: list[int], at: int, outside: list[int], to: int, most: int) -> bool:
        """Make it if it leaves from none to *most* room."""
        room = self.room + self._weights[inside[at]] - self._weights[outside[to]]
        if 0 <= room <= most:
            inside[at], outside[to], self.room = outside[to], inside[at], room
        return 0 <= room <= most

    def roughly(self) -> None:
        """The lightest that are in make way for the heaviest that are out."""
        for inside, outside in self._mixed:
            inside.sort(key=self._weights.__getitem__)
            outside.sort(key=self._weights.__getitem__, reverse=True)
            for at in range(min(len(inside), len(outside))):
                self._swap(inside, at, outside, at, self.room)

    def exactly(self, spread: int) -> Iterator[None]:
        """Yield after each pass over the items. A swap gains at most *spread*."""
        draw, weights = random.Random(0), self._weights
        for _ in range(_TRIES if self._mixed and self.room <= spread else 0):
            for inside, outside in self._mixed:
                places = {weights[item] - self.room: to for to, item in enumerate(outside)}
                for at, item in enumerate(inside):
                    if weights[item] in places:
                        self._swap(inside, at, outside, places[weights[item]], 0)
                        return
            inside, outside = draw.choice(self._mixed)
            for _ in range(20):
                at, to = draw.randrange(len(inside)), draw.randrange(len(outside))
                if self._swap(inside, at, outside, to, spread // 2):
                    break
            yield
