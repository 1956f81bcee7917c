"""What the parts of one `AutoSearch` share: the problem, the best solution and the counts."""

import attrs

from ..search import Items
from .goal import Goal
from .tuning import Tuning


@attrs.define
class Context:
    items: Items  # with equal ones merged
    memory: int  # bytes
    tuning: Tuning
    goal: Goal
    best: int = 0
    solution: bytearray | None = None  # if `best` has risen in this slice; perhaps unmerged
    nodes: int = 0
    work: int = 0
    peak: int = 0

    def raise_best(self, value: int) -> None:
        self.best = max(self.best, value)
        self.goal.lower = max(self.goal.lower, value)
