"""What the two lists are looking for, and what they have found."""

from collections.abc import Sequence

import attrs


@attrs.frozen
class Piece:
    """Some of these items are worth *value* together, within *weight*. Which, is not recorded."""

    positions: Sequence[int]
    weight: int
    value: int


@attrs.frozen
class Find:
    """A solution that is known to exist: the items *taken*, and some of each piece."""

    value: int
    taken: Sequence[int]
    pieces: Sequence[Piece]


@attrs.define
class Goal:
    lower: int  # bound: a solution worth this much exists, so only better ones matter
    upper: int  # bound: none is worth more
    unit: int = 1  # every value is a multiple of it
    find: Find | None = None  # the best whose items are yet to be worked out

    def reached(self) -> bool:
        return self.lower + self.unit > self.upper

    def offer(self, find: Find | None) -> None:
        if find is not None and (self.find is None or find.value > self.find.value):
            self.find, self.lower = find, max(self.lower, find.value)
