"""What every rule offers the network."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from typing import Any, Protocol

import attrs


@attrs.frozen
class Items:
    """Items by falling value per weight. Each has a positive value and weight, and fits."""

    values: array[int]
    weights: array[int]
    capacity: int


class Search(Protocol):
    """A pool of open subproblems, with the rule that works on them."""

    @property
    def nodes(self) -> int:
        """Subproblems handled so far; for `auto`, states."""

    @property
    def work(self) -> int:
        """Items scanned and heap steps taken so far."""

    @property
    def steps(self) -> int:
        """What simulated time is charged for."""

    @property
    def peak(self) -> int:
        """The most open subproblems there have been at once."""

    @property
    def best(self) -> int:
        """The paper's z: the value of the best solution known here."""

    @property
    def out_of_memory(self) -> bool:
        """Whether it can go no further within its memory limit."""

    @property
    def worth_sharing(self) -> bool:
        """Whether a search on one processor has proved hard, in a way that more would help."""

    def __len__(self) -> int:
        """The number of open subproblems."""

    def start(self) -> None:
        """Open the whole problem."""

    def push(self, subproblem: Any) -> None:
        """Open a subproblem that another pool gave away."""

    def give(self, askers: Sequence[int], bottom: bool) -> tuple[int, Any]:
        """Remove the top subproblem, or the shallowest, of two or more. Return it after its taker:
        the first of *askers* that can use it."""

    def subproblems(self) -> list[Any]:
        """What is open, for inspection."""

    def raise_best(self, value: int) -> None:
        """Learn of a solution found elsewhere."""

    def bound(self) -> int:
        """No solution that is open here is worth more than this; at least `best`."""

    def run(self, budget: int, askers: Sequence[int]) -> bytes | None:
        """Handle one subproblem, and more until *budget* work is done.

        *askers* are the neighbours that are waiting for work. If `best` has risen,
        return its solution: a 0 or 1 for each item.
        """
