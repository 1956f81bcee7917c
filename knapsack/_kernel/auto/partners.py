"""The two lists on two transputers.

The *owner* keeps the heavy list, and lends the light one to a neighbour, its *helper*. Whenever the
helper asks for work it is dealt the next few items from the light end, so the lists meet wherever
each has done as much as the other. The owner then sends its list, and the helper joins the two.
The light list grows the faster, so each item that it takes saves the owner less than it costs.
The helper is therefore given the heuristics to try first.

All of these travel as ordinary subproblems. The owner answers for the whole search until it has
sent its list, so the helper may count as idle between two deals.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs

from .goal import Find, Goal
from .lists import ELSEWHERE, HEAVY, LIGHT, MIDDLE, STATE, Lists, StateList

_LARGEST_DEAL = 8
_REST = 300  # times the least work of a deal; a slice of resting takes far less than one of work


@attrs.frozen(repr=False)
class Part:
    """A subproblem of the `auto` rule, as it travels."""

    role: str  # "lists" to finish alone; or for a helper, "light", "items", "try", "heavy"
    bound: int
    lower: int
    lists: Lists | None = None
    items: tuple[int, ...] = ()
    find: Find | None = None

    @classmethod
    def of(cls, lists: Lists) -> Part:
        return cls("lists", lists.bound, 0, lists)

    @property
    def size(self) -> int:
        """In bytes."""
        sides = self.lists.sides if self.lists else ()
        return sum(STATE * side.count for side in sides) + 8 * len(self.items) + 16

    def __repr__(self) -> str:
        return f"{self.role}: {self.lists or self.items or 'at work'}, gU={self.bound}"


def _stub() -> StateList:
    return StateList(bytearray(2 * STATE))


@attrs.define
class _Partner:
    lists: Lists
    least_work: int  # that a deal should keep the helper busy for
    _full: bool = attrs.field(default=False, init=False)

    def step(self, goal: Goal, memory: int) -> Iterator[int]:
        most = max(memory // (3 * STATE), 2)  # the helper needs room for both lists, and a step
        self._full = (yield from self.lists.grow(goal, most)) is not None


@attrs.define
class Owner(_Partner):
    helper: int
    _deal: int = 1
    _dealt_at: int = 0

    def lend(self, goal: Goal) -> Part:
        self.lists.lendable = False
        lent = self.lists.copy(_stub(), self.lists.sides[LIGHT].stored())
        lent.places = lent.places.replace(bytes([MIDDLE]), bytes([ELSEWHERE]))
        lent.middle, lent.only, lent.finds = 0, LIGHT, False
        self.lists.only = HEAVY  # our copy of the light list still serves to find solutions
        return attrs.evolve(self._items(goal), role="light", lists=lent)

    def _items(self, goal: Goal) -> Part:
        lists = self.lists
        brief = lists.work - self._dealt_at < self.least_work
        self._deal = min(2 * self._deal, _LARGEST_DEAL) if brief else max(self._deal // 2, 1)
        self._dealt_at = lists.work
        items = [lists.next_item(LIGHT) for _ in range(min(self._deal, lists.middle // 8 + 1))]
        return Part("items", lists.bound, goal.lower, items=tuple(items))

    def answer(self, goal: Goal) -> Part | None:
        """For a helper that has asked; None if we must first finish our last step."""
        lists = self.lists
        if not self.waiting:
            return self._items(goal)
        if not lists.at_rest:
            return None
        heavy = lists.copy(lists.sides[HEAVY].stored(), _stub())
        return Part("heavy", lists.bound, goal.lower, heavy, find=goal.find)

    def work_left(self) -> int:
        """A guess."""
        return 0 if self._full else self.lists.sides[HEAVY].count * self.lists.middle

    @property
    def waiting(self) -> bool:
        return self._full or not self.lists.middle


@attrs.define
class Helper(_Partner):
    """When its list is as long as memory allows, it keeps the items that it is dealt for when it
    has both lists. It then rests before it asks again, so that the owner is left most of them."""

    rest: int = 0  # work

    def busy(self, goal: Goal) -> bool:
        lists = self.lists
        to_grow = lists.middle and not (self._full or lists.hopeless(goal))
        return bool(not lists.at_rest or to_grow or self.rest > 0)

    def rests(self, work: int) -> bool:
        if resting := self.rest > 0:
            self.rest -= work
        return resting

    def take(self, items: Sequence[int]) -> None:
        self.lists.put_back(items)
        self.rest = _REST * self.least_work * self._full

    def unite(self, heavy: Lists) -> Lists:
        ours = self.lists
        both = heavy.copy(heavy.sides[HEAVY], ours.sides[LIGHT])
        for item, place in enumerate(ours.places):
            if place != ELSEWHERE:
                both.places[item] = place
        both.middle, both.only = both.places.count(MIDDLE), None
        both.bound = min(ours.bound, heavy.bound)
        both.put_back(())
        return both
