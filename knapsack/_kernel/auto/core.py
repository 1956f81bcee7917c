"""The first method of `auto`: a `Frontier`, helped by pairing and by the cardinality bound."""

from collections.abc import Iterator
from functools import partial

from ..search import Items
from . import cardinality, surrogate
from .context import Context
from .frontier import Frontier
from .lists import Lists


class Core:
    def __init__(self, context: Context, unmerged: Items) -> None:
        self._context, tuning = context, context.tuning
        self.frontier = Frontier(context.items, context.goal.unit, tuning.block)
        self._longest = 0  # the most states that its list has held
        self._n = len(unmerged.values)
        self._next_pairing = int(tuning.pair_after * self._n)
        self._count_from = int(tuning.count_after * self._n)
        self._counting: Iterator[int] | None = cardinality.bounds(unmerged)
        if len(context.items.values) == self._n:  # nothing was merged, so the counts are the same
            self._counting = cardinality.bounds(unmerged, partial(surrogate.bounds, context))
        self._counted = 0  # the work spent on that
        self._publish()

    @property
    def work(self) -> int:
        return self.frontier.work + self._counted

    def advance(self, budget: int, most_bytes: int) -> bool:
        """Return False if the next step needs more than *most_bytes*."""
        context, frontier = self._context, self.frontier
        work, visited = self.work, frontier.visited
        frontier.best = context.goal.lower
        self._longest = max(self._longest, frontier.count)
        if self._counting is not None and frontier.work >= self._count_from + self._counted:
            if (upper := next(self._counting, None)) is None:
                self._counting = None
            else:
                frontier.upper = min(frontier.upper, upper)
                self._counted += self._n
            frontier.best = context.goal.lower  # a surrogate may have raised it
        elif frontier.work >= self._next_pairing:
            frontier.pair()
            self._next_pairing = 2 * frontier.work + 1
        if self._counting is not None:
            budget = min(budget, self._count_from + self._counted - frontier.work)
        fits = frontier.advance(min(budget, self._next_pairing - frontier.work), most_bytes)
        context.work += self.work - work + 1
        context.nodes += frontier.visited - visited
        self._publish()
        return fits and frontier.count <= context.tuning.most_core_states

    def _publish(self) -> None:
        self._context.goal.upper = self.frontier.upper
        if (chosen := self.frontier.collect()) is not None:
            self._context.solution = chosen
            self._context.raise_best(self.frontier.best)

    def share_beside(self, lists: Lists) -> float:
        """The work that it deserves for each unit of the *lists*'."""
        frontier, goal, free = self.frontier, self._context.goal, len(lists.places)
        shrinking = 10 * frontier.count < 9 * self._longest
        if shrinking or frontier.count * (free - frontier.entered) < lists.longest() * lists.middle:
            return 4
        # With a bound this tight, pairing may well hit it before either method is done.
        tight = 8 * (goal.upper - goal.lower) < goal.unit * free
        return 1 if tight else self._context.tuning.least_share
