"""The `auto` rule: which method has the next turn.

The `Core` starts alone, and solves most instances. Once it has proved hard, the two lists take the
items that are still free, and the method that seems nearer its end gets most of the time.
Either may finish the search. Now and then there is a hunt, or the lists' best find is recovered.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from heapq import merge
from itertools import compress
from operator import itemgetter

import attrs

from . import pile, sweeps
from .core import Core
from .frontier import Frontier
from .goal import Goal
from .hunt import Hunt, exact_fits, thinned
from .lists import STATE, Lists, Pace
from .merging import Bundles, common_divisor
from .partners import Helper, Owner, Part
from .pile import Pile
from .recovery import recover
from .search import Items


@attrs.frozen
class Tuning:
    """When the dearer methods start to pay. A unit of work takes a few nanoseconds."""

    pair_after: float = 2  # passes over the items
    count_after: float = 40
    lists_after: float = 2000  # about what the lists spend in Python on taking each item
    lists_after_work: int = 1_000_000  # and at least so much work
    least_share: float = 1 / 32  # of the work, for a core that is behind
    fits: tuple[int, ...] = (24, 32, 38, 42, 44, 46)  # the numbers of items in hunts
    widths: tuple[int, ...] = (12_000, 80_000, 400_000)  # and of states
    share_after: int = 30_000_000  # work; with less, the lists are finished before help has come
    least_deal: int = 3_000_000
    least_turn: int = 50_000  # of the core beside the lists; a shorter one is mostly overhead
    block: int = 32
    pace: Pace = attrs.Factory(Pace)
    most_states: int = 1 << 60  # in one of the two lists, however much memory there is
    most_core_states: int = 1 << 60


class AutoSearch:
    """A `Search`. Whatever it is at work on counts as the top subproblem."""

    def __init__(self, items: Items, memory: int, tuning: Tuning) -> None:
        grain = common_divisor(memoryview(items.weights))
        self._whole = Items(items.values, items.weights, items.capacity // grain * grain)
        self._bundles = Bundles(self._whole)
        self._items: Items = self._bundles.items  # type: ignore[assignment]
        self._memory, self._tuning = memory, tuning
        self._goal = Goal(0, 1 << 62, common_divisor(memoryview(items.values)))
        self.best = self.nodes = self.work = self.peak = 0
        self._solution: bytearray | None = None  # if `best` has risen in this slice

        self._core: Core | None = None
        self._pile = Pile()
        self._step: Iterator[int] | None = None  # of the lists, half done
        self._listed: int | None = None  # the work of the lists, once they have begun
        self._core_credit = 0.0  # the work that the core may do before the lists go on
        self._aside: Iterator[int] | None = None  # a hunt or a recovery, half done
        self._hunts: Iterator[Hunt] = iter(())
        self._hunt: Hunt | None = None
        self._hunted = self._next_recovery = 0

        self._owner: Owner | None = None
        self._helper: Helper | None = None
        self._arrivals: list[Part] = []
        self._outgoing: Part | None = None
        self.addressee: int | None = None

    # What the network sees

    @property
    def out_of_memory(self) -> bool:
        return self._pile.stored > self._memory

    @property
    def steps(self) -> int:
        return self.work

    @property
    def worth_sharing(self) -> bool:
        leads = self._pile.current is not None and not self._core_leads()
        return leads and (self._listed or 0) >= self._tuning.share_after

    def _at_work(self) -> bool:
        return bool(
            self._core
            or self._pile.current
            or self._owner
            or self._step
            or self._aside
            or self._goal.find
            or self._outgoing  # the owner's last message is not its last subproblem
            or (self._helper and self._helper.busy(self._goal))
        )

    def __len__(self) -> int:
        return self._at_work() + len(self._pile.parked) + len(self._arrivals) + bool(self._outgoing)

    def __repr__(self) -> str:
        return f"<{len(self)} open>"

    def start(self) -> None:
        frontier = Frontier(self._items, self._goal.unit, self._tuning.block)
        self._core = Core(self._whole, frontier, self._tuning.pair_after, self._tuning.count_after)
        self._goal.ceiling, self.peak = frontier.ceiling, 1
        self._collect(frontier)

    def _collect(self, frontier: Frontier) -> None:
        if (chosen := frontier.collect()) is not None:
            self._solution = chosen
            self.raise_best(frontier.best)

    def push(self, subproblem: Part) -> None:
        self._arrivals.append(subproblem)
        self.peak = max(self.peak, len(self))

    def give(self, bottom: bool) -> Part:
        if (part := self._outgoing) is not None:
            self._outgoing = self.addressee = None
            self._aside = self._aside or iter(())  # we stay at work until the next slice
            return part
        if self._pile.parked:
            return self._as_part(self._pile.unpark(bottom))
        return self._arrivals.pop()

    def _as_part(self, lists: Lists) -> Part:
        return Part("lists", lists.bound, 0, lists)

    def subproblems(self) -> list[Part]:
        waiting = [*map(self._as_part, self._pile.parked), *self._arrivals]
        return [*waiting, *filter(None, [self._outgoing]), *[Part("here", 0, 0)] * self._at_work()]

    def raise_best(self, value: int) -> None:
        self.best = max(self.best, value)
        self._goal.floor = max(self._goal.floor, value)

    def bound(self) -> int:
        goal, pile = self._goal, self._pile
        lists = [*pile.parked, *filter(None, [self._owner.lists if self._owner else pile.current])]
        highest = max((one.bound for one in lists), default=None)
        if self._core is not None:  # it covers all that the lists do
            by_core = self._core.frontier.bound()
            highest = by_core if highest is None else min(highest, by_core)
        parts = [*self._arrivals, *filter(None, [self._outgoing])]
        bounds = [highest or 0, *(max(part.bound, part.floor) for part in parts)]
        return max(goal.floor, min(max(bounds), goal.ceiling) // goal.unit * goal.unit)

    def run(self, budget: int, askers: Sequence[int]) -> bytes | None:
        alone = self._core is not None and self._listed is None
        until = self.work + budget * (1 if alone else 3)  # the lists' work is the quicker
        while len(self) and not (self.out_of_memory or self._outgoing):
            if not (askers and self._share(askers)):
                self._take_a_turn(until - self.work)
            if self.work >= until:
                break
        chosen, self._solution = self._solution, None
        return None if chosen is None else self._bundles.untie(chosen)

    # Turns

    def _take_a_turn(self, budget: int) -> None:
        goal = self._goal
        if goal.find is not None and goal.find.value <= self.best:
            goal.find = None
        if goal.reached() or (self._owner and not self._step and self._owner.lists.hopeless(goal)):
            self._finish()
        searching = self._core or len(self._pile) or self._owner or self._step
        if self._aside is not None:
            if (work := next(self._aside, None)) is None:
                self._aside = None
            self.work += work or 1
        elif goal.find is not None and (not searching or self.work >= self._next_recovery):
            self._aside = self._recovery()
        elif self._arrivals and not (searching or (self._helper and self._helper.busy(goal))):
            self._take(self._arrivals.pop(0))
        elif self._hunt is not None and self.work >= 5 * (self._hunted + self._hunt[0]):
            self._aside = self._hunting(self._hunt[1])
        elif self._core is not None and (self._listed is None or self._core_credit > 0):
            self._advance_core(self._core, budget)
        else:
            self._advance_lists(budget)

    def _finish(self) -> None:
        self._core = self._owner = self._helper = self._step = self._hunt = None
        self._pile = Pile()

    def _core_share(self) -> float:
        """The core's work for each unit of the lists'."""
        lists, goal = self._owner.lists if self._owner else self._pile.current, self._goal
        if self._core is None or lists is None:
            return 0
        frontier, free = self._core.frontier, len(lists.places)
        shrinking = 10 * frontier.count < 9 * self._core.longest
        if shrinking or frontier.count * (free - frontier.entered) < lists.longest() * lists.middle:
            return 4
        # With a bound this tight, pairing may well hit it before either method is done.
        return 1 if 8 * (goal.ceiling - goal.floor) < goal.unit * free else self._tuning.least_share

    def _core_leads(self) -> bool:
        return self._core_share() > 1

    def _advance_core(self, core: Core, budget: int) -> None:
        frontier, goal, tuning = core.frontier, self._goal, self._tuning
        work, visited = core.work, frontier.visited
        hard = max(int(tuning.lists_after * len(self._items.values)), tuning.lists_after_work)
        frontier.best = goal.floor
        turn = max(int(self._core_credit), tuning.least_turn)
        budget = min(budget, hard - work if self._listed is None else turn)
        room = self._memory - self._pile.in_use()
        fits = core.advance(
            budget, room if self._listed is None or self._core_leads() else room // 8
        )
        fits &= frontier.count <= tuning.most_core_states
        self.work += core.work - work + 1
        self.nodes += frontier.visited - visited
        self._core_credit -= core.work - work + 1 if self._listed is not None else 0
        goal.ceiling = frontier.ceiling
        self._collect(frontier)
        if not frontier.count:
            self._finish()
        elif self._listed is None and (core.work >= hard or not fits):
            self._begin_lists()
        if not fits:
            self._core = None

    def _begin_lists(self) -> None:
        items, goal, tuning = self._items, self._goal, self._tuning
        free, taken = sweeps.undecided(items, goal.floor + goal.unit)
        fixed = list(compress(range(len(taken)), taken))
        self._pile.current = Lists(items, free, items.capacity, fixed, tuning.pace)
        self._listed = 0
        sizes = [size for size in tuning.fits if 6 * STATE << size // 2 <= self._memory]
        widths = [width for width in tuning.widths if 48 * STATE * width <= self._memory]
        fits = exact_fits(items, free, sizes, tuning.pace)
        thin = thinned(items, free, fixed, widths, tuning.pace)
        self._hunts = merge(fits, thin, key=itemgetter(0))
        self._hunt = next(self._hunts, None)
        self.work += 50 * len(free)

    def _advance_lists(self, budget: int) -> None:
        goal, memory = self._goal, self._memory
        limit = self._pile.stored + 3 * STATE * self._tuning.most_states
        if self._core is not None:
            if self._pile.in_use() + self._core.frontier.bytes_for_a_step() > memory // 2 and (
                not self._core_leads()
            ):
                self._core = None
            else:
                memory -= self._core.frontier.bytes_for_a_step() // 2
        memory = min(memory, limit)
        if self._step is None:
            if self._owner is not None and self._owner.waiting:
                self.work += max(budget, 1)
                return
            if self._helper is not None and self._helper.rest > 0:
                self._helper.rest -= max(budget, 1)
                self.work += max(budget, 1)
                return
            if len(self._pile):
                self._step = self._pile.step(goal, memory)
            elif (partner := self._owner or self._helper) and (
                self._owner or (self._helper and self._helper.busy(goal))
            ):
                self._step = partner.step(goal, memory)
            else:
                self.work += 1
                return
        if (work := next(self._step, None)) is None:
            self._step = None
            if self._core is not None and not (len(self._pile) or self._owner):
                self._finish()
            elif self._pile.parked:  # memory is short
                self._core = None
                self.peak = max(self.peak, len(self))
            elif not (len(self._pile) or self._owner):
                self._hunt = None
            return
        self.work += work
        self.nodes += work
        self._listed = (self._listed or 0) + work
        self._core_credit += work * self._core_share()

    def _room_aside(self) -> int:
        return max((self._memory - self._pile.in_use()) // 2, self._memory // 8)

    def _hunting(self, lists: Lists) -> Iterator[int]:
        began, self._hunt = self.work, None
        yield from pile.solve(lists, self._goal, self._room_aside())
        self._hunted += self.work - began + 20 * len(self._items.values)
        if self._core or len(self._pile) or self._owner:
            self._hunt = next(self._hunts, None)

    def _recovery(self) -> Iterator[int]:
        find, began = self._goal.find, self.work
        assert find is not None
        chosen = yield from recover(self._items, find, self._room_aside(), self._tuning.pace)
        if (value := sum(compress(self._items.values, chosen))) > self.best:
            self._solution = chosen
            self.raise_best(value)
        self._next_recovery = max(2 * self.work, self.work + 10 * (self.work - began))

    # Two transputers

    def _share(self, askers: Sequence[int]) -> bool:
        """Prepare a part for a neighbour, if it is time to."""
        goal, lists = self._goal, self._pile.current
        if (owner := self._owner) is not None:
            if owner.helper not in askers or goal.reached():
                return False
            self._outgoing = owner.answer(goal)
            if self._outgoing is not None and self._outgoing.role == "heavy":
                self._finish()
                self._aside = goal.find = None
        elif lists and lists.at_rest and lists.middle and lists.lendable and self.worth_sharing:
            self._pile.current = self._step = None
            owner = self._owner = Owner(lists, askers[0], self._tuning.least_deal)
            self._outgoing = owner.lend(goal)
        if owner is not None and self._outgoing is not None:
            self.addressee = owner.helper
        return self._outgoing is not None

    def _take(self, part: Part) -> None:
        self.nodes += 1
        self.work += 1
        self._goal.offer(part.find)
        self._goal.floor = max(self._goal.floor, part.floor)
        if part.role == "lists":
            self._pile.current = part.lists
            return
        if part.role == "light":
            assert part.lists is not None
            self._helper = Helper(part.lists, self._tuning.least_deal)
        if (helper := self._helper) is None:  # the goal has been reached
            return
        if part.lists is not None and part.role == "heavy":
            self._pile.current, self._helper = helper.unite(part.lists), None
            return
        if part.lists is not None and part.role == "items":
            self._aside = helper.unite(part.lists).join(self._goal)
        helper.take(part.items)
