"""The first method of `auto`: a `Frontier`, helped by pairing and by tighter bounds."""

from collections.abc import Iterator
from functools import partial

from ..search import Items
from . import cardinality, surrogate
from .context import Context
from .frontier import Frontier
from .lists import Lists


def _bounds(context: Context, unmerged: Items, pivot: int) -> Iterator[int]:
    """Upper bounds, from the methods that cost least first."""
    if pivot < len(context.items.values):
        yield from surrogate.by_lines(context, unmerged)
        yield from surrogate.by_bonus(context, pivot)
        yield from surrogate.by_rounding(context, pivot)
    if len(context.items.values) == len(unmerged.values):  # so the counts are the same
        yield from cardinality.bounds(unmerged, partial(surrogate.by_count, context))
    else:
        yield from cardinality.bounds(unmerged)


class Core:
    def __init__(self, context: Context, unmerged: Items) -> None:
        self._context, tuning = context, context.tuning
        self.frontier = Frontier(context.items, context.goal.unit, tuning.block)
        self._longest = 0  # the most states that its list has held
        self._n = len(unmerged.values)
        self._next_pairing = int(tuning.pair_after * self._n)
        self._count_from = int(tuning.count_after * self._n)
        self._counting: Iterator[int] | None = _bounds(context, unmerged, self.frontier.pivot)
        self._counted = 0  # the work spent on that
        self._publish()

    @property
    def work(self) -> int:
        return self.frontier.work + self._counted

    def advance(self, budget: int, most_bytes: int) -> bool:
        """Return False if the next step needs more than *most_bytes*."""
        context, frontier = self._context, self.frontier
        work, visited = frontier.work, frontier.visited
        frontier.best = context.goal.lower
        self._longest = max(self._longest, frontier.count)
        if self._counting is not None and frontier.work >= self._count_from + self._counted:
            self._count(self._counting)
        elif frontier.work >= self._next_pairing:
            frontier.pair()
            self._next_pairing = 2 * frontier.work + 1
        if self._counting is not None:
            budget = min(budget, self._count_from + self._counted - frontier.work)
        fits = frontier.advance(min(budget, self._next_pairing - frontier.work), most_bytes)
        context.work += frontier.work - work + 1
        context.nodes += frontier.visited - visited
        self._publish()
        return fits and frontier.count <= context.tuning.most_core_states

    def _count(self, bounds: Iterator[int]) -> None:
        context, frontier, began = self._context, self.frontier, self._context.work
        for upper in bounds:
            frontier.upper = min(frontier.upper, upper)
            context.work += self._n
            if (
                upper <= context.goal.lower
                or context.work - began >= context.tuning.least_turn // 8
            ):
                break
        else:
            self._counting = None
        self._counted += context.work - began
        frontier.best = context.goal.lower  # a surrogate may have raised it

    def _publish(self) -> None:
        self._context.goal.upper = min(self._context.goal.upper, self.frontier.upper)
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
