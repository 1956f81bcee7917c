"""Which method has the next turn.

The `Core` starts alone, and solves most instances. Once it has proved hard, the two lists take the
items that are still free, and the method that seems nearer its end gets most of the time.
Either may finish the search. Now and then a heuristic runs, or the lists' best find is recovered.
Where most weights share a divisor, the search by `residues` has turns too, and may close the gap.
"""

from collections.abc import Iterator, Sequence

from ..search import Items
from . import residues
from .context import Context
from .core import Core
from .heuristics import Heuristics
from .list_search import ListSearch
from .lists import STATE, Lists
from .partners import Part
from .recovery import Recovery


class Scheduler:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.core: Core | None = None
        self.lists = ListSearch(context)
        self.arrivals: list[Part] = []  # from neighbours, and not yet begun
        self._heuristics, self._recovery = Heuristics(context), Recovery(context)
        self._aside: Iterator[int] | None = None  # a short task that both methods wait for
        self._credit: float | None = None  # once the lists have begun, the work owed to the core
        self._residues: Iterator[int] | None = None
        self._residues_from = self._residues_work = 0

    def start(self, unmerged: Items, new_search: residues.NewSearch) -> None:
        tuning, n = self._context.tuning, len(unmerged.values)
        self.core = Core(self._context, unmerged)
        self._residues = residues.search(self._context, unmerged, new_search)
        self._residues_from = max(int(tuning.residues_after * n), tuning.residues_after_work)

    def busy(self) -> bool:
        return bool(self.core or self._aside or self._context.goal.find or self.lists.busy())

    def __len__(self) -> int:
        return self.busy() + len(self.lists.pile.parked) + len(self.arrivals)

    def core_alone(self) -> bool:
        return self.core is not None and self._credit is None

    def worth_sharing(self) -> bool:
        hard = self.lists.work >= self._context.tuning.share_after
        return hard and self.lists.pile.current is not None and not self._core_leads()

    def bound(self) -> int:
        bounds = self.lists.bounds()
        if self.core is None:
            return max(bounds, default=0)
        by_core = self.core.frontier.bound()  # it covers all that the lists do
        return min(max(bounds, default=by_core), by_core)

    def share(self, askers: Sequence[int]) -> tuple[int, Part] | None:
        """One of the *askers* and a part for it, if it is time for one."""
        if outgoing := self.lists.share(askers, self.worth_sharing(), self._heuristics):
            if outgoing[1].role == "heavy":  # the helper answers for the search from now on
                self._finish()
                self._aside = self._context.goal.find = None
            self._aside = self._aside or iter(())  # stay busy: a last subproblem is never given
        return outgoing

    def take_turn(self, budget: int) -> None:
        context, goal, lists = self._context, self._context.goal, self.lists
        if goal.find is not None and goal.find.value <= context.best:
            goal.find = None
        if goal.reached() or lists.lent_in_vain():
            self._finish()
        searching = self.core or lists.unfinished() or lists.step
        if self._aside is not None:
            if (work := next(self._aside, None)) is None:
                self._aside = None
            context.work += work or 1
        elif goal.find is not None and (not searching or self._recovery.due()):
            self._aside = self._recovery.run(goal.find, self._room_aside())
        elif self.arrivals and not (searching or lists.busy()):
            self._aside = lists.take(self.arrivals.pop(0))
        elif self._residues is not None and self._residues_due():
            self._advance_residues(self._residues)
        elif not lists.helped and (heuristic := self._heuristics.due()):
            self._aside = self._run_heuristic(heuristic)
        elif self.core is not None and (self._credit is None or self._credit > 0):
            self._advance_core(self.core, budget)
        else:
            self._advance_lists(budget)

    def _finish(self) -> None:
        self.core = self._residues = self._heuristics.next = None
        self.lists.clear()

    def _residues_due(self) -> bool:
        others = self._context.work - self._residues_work - self._residues_from
        return self._residues_work <= self._context.tuning.residues_share * others

    def _advance_residues(self, turns: Iterator[int]) -> None:
        work = next(turns, None)
        self._context.work += work or 0
        self._residues_work += work or 0
        if work is None or self._residues_work > self._context.tuning.residues_work:
            self._residues = None

    def _core_share(self) -> float:
        lists = self.lists.current()
        return 0 if self.core is None or lists is None else self.core.share_beside(lists)

    def _core_leads(self) -> bool:
        return self._core_share() > 1

    def _advance_core(self, core: Core, budget: int) -> None:
        context, tuning = self._context, self._context.tuning
        hard = max(int(tuning.lists_after * len(context.items.values)), tuning.lists_after_work)
        room, began = context.memory - self.lists.pile.in_use(), context.work
        if self._credit is None:
            fits = core.advance(min(budget, hard - core.work), room)
        else:
            turn = max(int(self._credit), tuning.least_turn)
            fits = core.advance(min(budget, turn), room if self._core_leads() else room // 8)
            self._credit -= context.work - began
        if not core.frontier.count:
            self._finish()
        elif self._credit is None and (core.work >= hard or not fits):
            self._credit = 0.0
            self._heuristics.plan(self.lists.begin())
        if not fits:
            self.core = None

    def _advance_lists(self, budget: int) -> None:
        context, lists, memory = self._context, self.lists, self._context.memory
        if self.core is not None:
            needed = self.core.frontier.bytes_for_a_step()
            if lists.pile.in_use() + needed > memory // 2 and not self._core_leads():
                self.core = None
            else:
                memory -= needed // 2
        memory = min(memory, lists.pile.stored + 3 * STATE * context.tuning.most_states)
        if (work := lists.advance(budget, memory)) is not None:
            if self._credit is not None:
                self._credit += work * self._core_share()
        elif lists.pile.parked:  # memory is short
            self.core = None
            context.peak = max(context.peak, len(self))
        elif not lists.unfinished():
            self._heuristics.next = None
            if self.core is not None:
                self._finish()

    def _room_aside(self) -> int:
        memory = self._context.memory
        return max((memory - self.lists.pile.in_use()) // 2, memory // 8)

    def _run_heuristic(self, lists: Lists) -> Iterator[int]:
        yield from self._heuristics.run(lists, self._room_aside())
        if self.core or self.lists.unfinished():
            self._heuristics.prepare_next()
