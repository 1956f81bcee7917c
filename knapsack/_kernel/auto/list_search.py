"""The second method of `auto`: the two lists, searched here alone or with a partner."""

from collections.abc import Iterator, Sequence
from itertools import compress

from . import sweeps
from .context import Context
from .heuristics import Heuristics
from .lists import Lists
from .partners import Helper, Owner, Part
from .pile import Pile, solve


class ListSearch:
    def __init__(self, context: Context) -> None:
        self._context, self._goal = context, context.goal
        self.work = 0
        self.clear()

    def clear(self) -> None:
        self.pile = Pile()  # what we search alone
        self.step: Iterator[int] | None = None  # half done
        self._owner: Owner | None = None
        self._helper: Helper | None = None

    def begin(self) -> Lists:
        """Open the whole problem, less the items that bounds can fix."""
        context, items = self._context, self._context.items
        free, taken = sweeps.undecided(items, self._goal.lower + self._goal.unit)
        fixed = list(compress(range(len(taken)), taken))
        self.pile.current = Lists(items, free, items.capacity, fixed, context.tuning.pace)
        context.work += 50 * len(free)
        return self.pile.current

    def current(self) -> Lists | None:
        return self._owner.lists if self._owner else self.pile.current

    def bounds(self) -> list[int]:
        return [lists.bound for lists in (*self.pile.parked, self.current()) if lists]

    def unfinished(self) -> bool:
        """Whether there are lists that we answer for. A helper answers for none."""
        return bool(self.pile or self._owner)

    def busy(self) -> bool:
        return bool(self.current() or self.step or (self._helper and self._helper.busy(self._goal)))

    def lent_in_vain(self) -> bool:
        return bool(self._owner and not self.step and self._owner.lists.hopeless(self._goal))

    def advance(self, budget: int, memory: int) -> int | None:
        """Return the work done on the lists, or None at the end of a step."""
        context, owner, helper = self._context, self._owner, self._helper
        if self.step is None:
            if (owner and owner.waiting) or (helper and helper.rests(max(budget, 1))):
                context.work += max(budget, 1)
                return 0
            if stepping := self.pile or owner or (self.busy() and helper):
                self.step = stepping.step(self._goal, memory)
            else:
                context.work += 1
                return 0
        if (work := next(self.step, None)) is None:
            self.step = None
            return None
        self.work += work
        context.work += work
        context.nodes += work
        return work

    @property
    def helped(self) -> bool:
        return self._owner is not None

    def share(
        self, askers: Sequence[int], worth_it: bool, heuristics: Heuristics
    ) -> tuple[int, Part] | None:
        """Answer our helper if it is among the *askers*, or make the first of them our helper."""
        goal, lists = self._goal, self.pile.current
        if (owner := self._owner) is not None:
            if owner.helper not in askers or goal.reached():
                return None
            if heuristic := heuristics.hand_over(owner.work_left()):
                return owner.helper, Part("try", owner.lists.bound, goal.lower, heuristic)
            if part := owner.answer(goal):
                return owner.helper, part
        elif worth_it and lists and lists.at_rest and lists.middle and lists.lendable:
            self.pile.current = self.step = None
            self._owner = Owner(lists, self._context.tuning.least_deal, askers[0])
            return askers[0], self._owner.lend(goal)
        return None

    def take(self, part: Part) -> Iterator[int] | None:
        """Take on a neighbour's part. If it is a heuristic, return its search."""
        context, goal = self._context, self._goal
        context.nodes += 1
        context.work += 1
        goal.offer(part.find)
        goal.lower = max(goal.lower, part.lower)
        match part.role, part.lists, self._helper:
            case "lists", lists, _:
                self.pile.current = lists
            case "light", Lists() as light, _:
                self._helper = Helper(light, context.tuning.least_deal)
                self._helper.take(part.items)
            case "try", Lists() as heuristic, _:
                return solve(heuristic, goal, context.memory // 4)
            case "items", _, Helper() as helper:  # we have none if the goal has been reached
                helper.take(part.items)
            case "heavy", Lists() as heavy, Helper() as helper:
                self.pile.current, self._helper = helper.unite(heavy), None
        return None
