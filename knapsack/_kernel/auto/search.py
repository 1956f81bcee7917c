"""`auto` as the network sees it: a pool of subproblems."""

from collections.abc import Sequence
from functools import partial

from ..search import Items
from .context import Context
from .goal import Goal
from .merging import Bundles, common_divisor
from .partners import Part
from .scheduler import Scheduler
from .tuning import Tuning


class AutoSearch:
    """A `Search`. Whatever it is at work on counts as the top subproblem."""

    def __init__(self, items: Items, memory: int, tuning: Tuning) -> None:
        divisor = common_divisor(memoryview(items.weights))
        self._unmerged = Items(items.values, items.weights, items.capacity // divisor * divisor)
        self._bundles = Bundles(self._unmerged)
        goal = Goal(0, 1 << 62, common_divisor(memoryview(items.values)))
        self._context = Context(self._bundles.items, memory, tuning, goal)  # type: ignore[arg-type]
        self._scheduler = Scheduler(self._context)
        self._outgoing: tuple[int, Part] | None = None  # a partner, and what `give` has for it

    @property
    def best(self) -> int:
        return self._context.best

    @property
    def nodes(self) -> int:
        return self._context.nodes

    @property
    def work(self) -> int:
        return self._context.work

    @property
    def steps(self) -> int:
        return self._context.work

    @property
    def peak(self) -> int:
        return self._context.peak

    @property
    def worth_sharing(self) -> bool:
        return self._scheduler.worth_sharing()

    @property
    def out_of_memory(self) -> bool:
        return self._scheduler.lists.pile.stored > self._context.memory

    def __len__(self) -> int:
        return len(self._scheduler) + bool(self._outgoing)

    def __repr__(self) -> str:
        return f"<{len(self)} open>"

    def start(self) -> None:
        self._scheduler.start(self._unmerged, partial(AutoSearch, tuning=self._context.tuning))
        self._context.peak = 1

    def push(self, subproblem: Part) -> None:
        self._scheduler.arrivals.append(subproblem)
        self._context.peak = max(self.peak, len(self))

    def give(self, askers: Sequence[int], bottom: bool) -> tuple[int, Part]:
        if (outgoing := self._outgoing) is not None:
            self._outgoing = None
            return outgoing
        if (pile := self._scheduler.lists.pile).parked:
            return askers[0], Part.of(pile.unpark(bottom))
        return askers[0], self._scheduler.arrivals.pop()

    def _in_transit(self) -> list[Part]:
        return self._scheduler.arrivals + ([self._outgoing[1]] if self._outgoing else [])

    def subproblems(self) -> list[Part]:
        parked = map(Part.of, self._scheduler.lists.pile.parked)
        return [*parked, *self._in_transit(), *[Part("here", 0, 0)] * self._scheduler.busy()]

    def raise_best(self, value: int) -> None:
        self._context.raise_best(value)

    def bound(self) -> int:
        goal, parts = self._context.goal, self._in_transit()
        highest = max([self._scheduler.bound(), *(max(part.bound, part.lower) for part in parts)])
        return max(goal.lower, min(highest, goal.upper) // goal.unit * goal.unit)

    def run(self, budget: int, askers: Sequence[int]) -> bytes | None:
        context, scheduler = self._context, self._scheduler
        until = context.work + budget * (1 if scheduler.core_alone() else 3)  # lists are quicker
        while len(self) and not (self.out_of_memory or self._outgoing):
            self._outgoing = scheduler.share(askers) if askers else None
            if self._outgoing is None:
                scheduler.take_turn(until - context.work)
            if context.work >= until:
                break
        chosen, context.solution = context.solution, None
        if chosen is not None and len(chosen) != len(self._unmerged.values):
            return self._bundles.untie(chosen)
        return None if chosen is None else bytes(chosen)
