"""One search by one strategy, as far as its last state, a failure or a limit."""

import math
from collections.abc import Callable, Sequence

from .model import tables as t
from .model.search import BATCH, Model, Search
from .model.space import Outdated
from .model.tables import Miss, Move
from .runs.limits import Halt, Stop
from .strategies import Strategy

_STATES_A_SCHEDULE = 25
_SHORTENING = 3000  # states, in which to look for a shorter failure
_FIRST_MILESTONE = 1000  # states. Each later one is four times the last
_RUN = 100  # the cost of one real run, in states, against _SHORTENING


class Attempt:
    """*after_run* is called each time that the strategy has learnt something.

    It searches what *model* gives, and shows the search to *at_milestone* now and then as it grows.
    """

    def __init__(
        self,
        strategy: Strategy,
        after_run: Callable[[Strategy], None],
        model: Callable[[], Model],
        at_milestone: Callable[[Search], object] = lambda _: None,
    ) -> None:
        self.strategy, self.subject, self._after_run = strategy, strategy.subject, after_run
        self._model, self._budget = model, self.subject.budget
        self._at_milestone, self._milestone = at_milestone, _FIRST_MILESTONE
        self.search = self._new_search()
        self.stop = Stop.FINISHED
        self.latest = 0  # the last node to be visited
        self.failure: Sequence[Move] | None = None
        self._patience = math.inf  # states left in which to look for a shorter failure

    def _new_search(self) -> Search:
        deep = self.subject.limits.max_steps
        return Search(self._model(), self._fill, self._visit, self._fail, deep)

    def run(self) -> None:
        while True:
            try:
                self.search.run()
            except Outdated:
                self.search = self._new_search()
                continue
            except Halt as halt:
                self.stop = halt.reason
            self._budget.states = len(self.search.graph)
            self._after_run(self.strategy)
            return

    def _visit(self, node: int) -> None:
        budget, self.latest = self._budget, node
        budget.states = len(self.search.graph)
        budget.check()
        self._patience -= BATCH
        if self._patience < 0:
            raise Halt(Stop.FAILED)
        if self.search.graph.depths[node] > self.subject.limits.max_steps:
            raise Halt(Stop.STEPS)
        if budget.states > _STATES_A_SCHEDULE * max(budget.max_schedules, 1000):
            raise Halt(Stop.STATES)
        if budget.states > self._milestone:
            self._milestone *= 4
            self._at_milestone(self.search)

    def _fill(self, node: int, miss: Miss) -> None:
        self._budget.check()
        if self._budget.schedules >= self._budget.max_schedules:
            raise Halt(Stop.SCHEDULES)
        self._patience -= _RUN
        failure = self.strategy.fill(self.search.graph.path(node), miss)
        self._after_run(self.strategy)
        if failure is None:
            self._budget.schedules += 1
        else:
            self._found(failure)

    def _fail(self, node: int) -> None:
        self._found(self.search.graph.path(node))

    def _found(self, path: Sequence[Move]) -> None:
        """Keep the shortest failure so far, and search a little longer for a shorter one."""
        if self.failure is None or len(path) < len(self.failure):
            self.failure, self._patience = path, min(self._patience, _SHORTENING)
            self.search.horizon = sum(move[0] != t.ARRIVE for move in path)
