"""Items of nearly equal weight, whose values lie on a few parallel lines.

A value is then a multiple of the weight, plus its line's *bonus*. Given how many items come from
each line, the bonus is fixed, and the weight lies between that of the lightest such items and
that of the heaviest. So the best counts give a bound, which `filling` can usually meet.

No core grows wide enough for such items, since a swap gains little and hundreds may be needed.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple


def _sums(numbers: Iterable[int]) -> list[int]:
    return list(accumulate(numbers, initial=0))


class Line:
    def __init__(self, bonus: int, items: list[int], weights: Sequence[int]) -> None:
        self.bonus, self.items = bonus, sorted(items, key=weights.__getitem__)
        self.weights = [weights[item] for item in self.items]
        self.lightest, self.heaviest = _sums(self.weights), _sums(reversed(self.weights))


class Choice(NamedTuple):
    """How many are taken from each of the first lines."""

    bound: int
    counts: tuple[int, ...] = ()
    bonus: int = 0
    least: int = 0  # weight
    most: int = 0


class _Rest:
    """What the later lines can add to a choice."""

    def __init__(self, lines: Sequence[Line], slope: int) -> None:
        items = [(line.bonus, weight) for line in lines for weight in line.weights]
        self._lightest = _sums(sorted(weight for _, weight in items))
        self._values = _sums(sorted((b + slope * weight for b, weight in items), reverse=True))
        items = [item for item in items if item[0] > 0]
        self._largest = _sums(bonus for bonus, _ in items)  # the lines are in that order
        # Whole numbers that are in the order of the ratios, which floats may not be.
        scale = self._lightest[-1] ** 2
        items.sort(key=lambda item: -item[0] * scale // item[1])
        self._bonuses, self._weights = (_sums(item[at] for item in items) for at in (0, 1))
        self._items = [*items, (0, 1)]

    def most(self, room: int) -> tuple[int, int]:
        """Bounds on the bonus and on the value that fit in *room*."""
        count, whole = bisect_right(self._lightest, room) - 1, bisect_right(self._weights, room) - 1
        bonus, weight = self._items[whole]
        by_ratio = self._bonuses[whole] + (room - self._weights[whole]) * bonus // weight
        by_count = self._largest[min(count, len(self._largest) - 1)]
        return min(by_ratio, by_count), self._values[count]


class Counts:
    """Branch and bound over how many items to take from each line. Values must be positive."""

    def __init__(self, slope: int, bonuses: Sequence[int], weights: Sequence[int], capacity: int):
        groups = defaultdict[int, list[int]](list)
        for item, bonus in enumerate(bonuses):
            groups[bonus].append(item)
        self.lines = [Line(bonus, groups[bonus], weights) for bonus in sorted(groups, reverse=True)]
        self._slope, self._capacity = slope, capacity
        self._rests = [_Rest(self.lines[at + 1 :], slope) for at in range(len(self.lines))]
        self.best = Choice(0, (0,) * len(self.lines))
        self.steps = 0

    def search(self) -> Iterator[int]:
        """Yield bounds. If it is run to its end, the last is that of `best`."""
        stack = self._branches(Choice(0))
        while stack:
            choice = stack.pop()
            if choice.bound <= self.best.bound:
                continue
            if len(choice.counts) == len(self.lines):
                self.best = choice
                continue
            stack += self._branches(choice)
            if len(choice.counts) < len(self.lines) - 1 or not stack:
                yield max(self.best.bound, *(one.bound for one in stack), 0)
        yield self.best.bound

    def _branches(self, choice: Choice) -> list[Choice]:
        """Those that may beat `best`, the likeliest last."""
        line, rest = self.lines[len(choice.counts)], self._rests[len(choice.counts)]
        slope, capacity, found = self._slope, self._capacity, []
        fitting = bisect_right(line.lightest, capacity - choice.least) - 1
        counts: Iterable[int] = range(fitting + 1)
        if line is self.lines[-1]:  # more is better until the knapsack is full, and then linear
            full = bisect_left(line.heaviest, capacity - choice.most)
            counts = {min(count, fitting) for count in (max(full - 1, 0), full, fitting)}
        for count in counts:
            self.steps += 1
            bonus = choice.bonus + count * line.bonus
            least, most = choice.least + line.lightest[count], choice.most + line.heaviest[count]
            more_bonus, more_value = rest.most(capacity - least)
            bound = bonus + min(slope * capacity + more_bonus, slope * most + more_value)
            if bound > self.best.bound:
                found.append(Choice(bound, (*choice.counts, count), bonus, least, most))
        return sorted(found)
