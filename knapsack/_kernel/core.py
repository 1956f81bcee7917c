"""The first method of `auto`: a `Frontier`, helped by pairing and by the cardinality bound."""

from __future__ import annotations

from collections.abc import Iterator

from . import cardinality
from .frontier import Frontier
from .search import Items


class Core:
    """*pair_after* and *count_after* are in passes over the items."""

    def __init__(
        self, items: Items, frontier: Frontier, pair_after: float, count_after: float
    ) -> None:
        self.frontier = frontier
        self.longest = 0  # the most states that its list has held
        self._n = len(items.values)
        self._next_pairing = int(pair_after * self._n)
        self._count_from = int(count_after * self._n)
        self._counting: Iterator[int] | None = cardinality.bounds(items)
        self._counted = 0  # the work spent on that

    @property
    def work(self) -> int:
        return self.frontier.work + self._counted

    def advance(self, budget: int, most_bytes: int) -> bool:
        """Return False if the next step needs more than *most_bytes*."""
        frontier = self.frontier
        self.longest = max(self.longest, frontier.count)
        if self._counting is not None and frontier.work >= self._count_from + self._counted:
            if (ceiling := next(self._counting, None)) is None:
                self._counting = None
            else:
                frontier.ceiling = min(frontier.ceiling, ceiling)
                self._counted += self._n
        elif frontier.work >= self._next_pairing:
            frontier.pair()
            self._next_pairing = 2 * frontier.work + 1
        if self._counting is not None:
            budget = min(budget, self._count_from + self._counted - frontier.work)
        return frontier.advance(min(budget, self._next_pairing - frontier.work), most_bytes)
