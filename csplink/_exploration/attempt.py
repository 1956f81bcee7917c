"""One search by one strategy, as far as its last state, a failure or a limit."""

import math
from collections.abc import Callable, Sequence

from .model import tables as t
from .model.reduction import Outdated
from .model.search import Node, Search
from .model.tables import Miss, Move
from .runs.limits import Halt, Stop
from .strategies import Strategy

_STATES_A_SCHEDULE = 25
_SHORTENING = 3000  # states, in which to look for a shorter failure
_RUN = 100  # states, for which a run counts in that


class Attempt:
    """*after_run* is called each time that the strategy has learnt something."""

    def __init__(self, strategy: Strategy, after_run: Callable[[Strategy], None]) -> None:
        self.strategy, self.subject, self._after_run = strategy, strategy.subject, after_run
        self._budget = self.subject.budget
        self.search = self._new_search()
        self.stop = Stop.FINISHED
        self.latest = self.search.root  # the last node to be visited
        self.failure: Sequence[Move] | None = None
        self._patience = math.inf  # for finding a shorter one

    def _new_search(self) -> Search:
        return Search(self.strategy.model(), self._fill, self._visit, self._fail)

    def run(self) -> None:
        while True:
            try:
                self.search.run()
            except Outdated:
                self.search = self._new_search()
                continue
            except Halt as halt:
                self.stop = halt.reason
            self._budget.states = len(self.search.nodes)
            self._after_run(self.strategy)
            return

    def _visit(self, node: Node) -> None:
        budget, self.latest = self._budget, node
        budget.states = len(self.search.nodes)
        budget.check()
        self._patience -= 1
        if self._patience < 0:
            raise Halt(Stop.FAILED)
        if node.depth > self.subject.limits.max_steps:
            raise Halt(Stop.STEPS)
        if budget.states > _STATES_A_SCHEDULE * max(budget.max_schedules, 1000):
            raise Halt(Stop.STATES)

    def _fill(self, node: Node, miss: Miss) -> None:
        if self._budget.schedules >= self._budget.max_schedules:
            raise Halt(Stop.SCHEDULES)
        self._patience -= _RUN
        failure = self.strategy.fill(node.path(), miss)
        self._after_run(self.strategy)
        if failure is None:
            self._budget.schedules += 1
        else:
            self._found(failure)

    def _fail(self, node: Node) -> None:
        self._found(node.path())

    def _found(self, path: Sequence[Move]) -> None:
        """Look a while longer, for a failure that is nearer."""
        if self.failure is None or len(path) < len(self.failure):
            self.failure, self._patience = path, min(self._patience, _SHORTENING)
            self.search.horizon = sum(move[0] != t.ARRIVE for move in path)
