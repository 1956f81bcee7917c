"""Horowitz and Sahni's two lists, with dominance and bounds.

One list of undominated (weight, value) states takes items from the heavy end, the other from the
light end. When they have met, the best solution is a state of each. States keep no trail, so
that they take 16 bytes; `recovery` works out the items afterwards.

Methods that take long are generators, which yield the work done since they last did.
"""

from __future__ import annotations

import copy
import math
from array import array
from collections.abc import Generator, Iterator, Sequence
from itertools import compress, islice

import attrs

from ..memory import WORD, vector
from ..search import Items
from . import sweeps
from .goal import Find, Goal, Piece
from .tuning import Pace

#: An item's place: in a list, still between the two, of no use, or for another processor's list.
HEAVY, LIGHT, MIDDLE, SKIPPED, ELSEWHERE = range(5)
STATE = 2 * WORD
_BAND = 6  # weights that differ by less than 2**-6 count as equal, and the better ratio goes first
_OVERHEAD = 500  # the work that the Python of one step is worth
_PRUNE_AFTER = 12  # passes over a list; bounds fall slowly, and cost more than merging


@attrs.define(eq=False)
class StateList:
    words: memoryview | bytearray  # the latter when it is to be stored or sent
    count: int = 1
    barren: tuple[tuple[int, int], ...] = ()  # weight and value of items that made no new state
    taken: int = 0  # items
    unpruned: int = 0  # the work since it was last pruned
    pruned_count: int = 0
    cursor: int = 0  # in its order of the items

    @property
    def states(self) -> memoryview:
        return self.words if type(self.words) is memoryview else memoryview(self.words).cast("q")

    def stored(self, start: int = 0, stop: int | None = None) -> StateList:
        stop = self.count if stop is None else stop
        if type(self.words) is bytearray and stop - start == self.count:
            return copy.copy(self)
        words = bytearray(self.states[2 * start : 2 * stop + 2])
        return attrs.evolve(self, words=words, count=stop - start)


def _orders(items: Items) -> list[array[int]]:
    weights, bands, band, top = items.weights, [0] * len(items.weights), 0, 0
    for item in sorted(range(len(weights)), key=weights.__getitem__, reverse=True):
        if not top or weights[item] < top - (top >> _BAND):
            band, top = band + 1, weights[item]
        bands[item] = band
    numbers = range(len(weights))
    return [array("q", sorted(numbers, key=bands.__getitem__, reverse=r)) for r in (False, True)]


class Lists:
    """The search over the *free* ones of some items, with those in *taken* fixed."""

    def __init__(
        self, whole: Items, free: Sequence[int], capacity: int, taken: Sequence[int], pace: Pace
    ) -> None:
        self.positions, self.taken = array("q", free), array("q", taken)
        self.offset = sum(map(whole.values.__getitem__, taken))
        values = array("q", map(whole.values.__getitem__, free))
        weights = array("q", map(whole.weights.__getitem__, free))
        self.items = Items(values, weights, capacity - sum(map(whole.weights.__getitem__, taken)))
        self.places = bytearray([MIDDLE]) * len(free)
        self.middle = len(free)
        self.orders = _orders(self.items)
        self.sides = [StateList(vector(4), int(self.items.capacity >= 0)) for _ in range(2)]
        self.bound = self.offset + sum(values)
        self.only: int | None = None  # the one list that may grow
        self.most_items = len(free)  # in either list
        self.width = math.inf  # longer lists are thinned out, and then prove nothing
        self.finds = True  # whether to look for solutions
        self.lendable = True  # whether the light list may still go to a neighbour
        self.at_rest = True  # between two steps
        self.work = 0
        self._pace, self._next_join = pace, 0
        self._spare: memoryview | None = None

    def __repr__(self) -> str:
        heavy, light = self.sides
        return f"lists of {heavy.count} and {light.count}, {self.middle} items to go"

    def copy(self, heavy: StateList, light: StateList) -> Lists:
        other = copy.copy(self)
        other.places, other.sides, other._spare = bytearray(self.places), [heavy, light], None
        return other

    def longest(self) -> int:
        return max(side.count for side in self.sides)

    def next_item(self, which: int) -> int:
        """Take the next item for a list out of the middle."""
        side, order = self.sides[which], self.orders[which]
        while self.places[order[side.cursor]] != MIDDLE:
            side.cursor += 1
        self.places[order[side.cursor]] = ELSEWHERE
        self.middle -= 1
        return order[side.cursor]

    def put_back(self, items: Sequence[int]) -> None:
        for item in items:
            self.places[item] = MIDDLE
        self.middle += len(items)
        for side in self.sides:
            side.cursor = 0

    def hopeless(self, goal: Goal) -> bool:
        empty = not (self.sides[HEAVY].count and self.sides[LIGHT].count)
        return empty or min(self.bound, goal.upper) < goal.lower + goal.unit

    def grow(self, goal: Goal, most_states: int) -> Generator[int, None, int | None]:
        """Give one item to a list. If that would pass *most_states*, return the list instead."""
        heavy, light = self.sides
        which = int(light.count < heavy.count) if self.only is None else self.only
        if self.only is None and self.sides[which].taken >= self.most_items:
            which = 1 - which
        side, item = self.sides[which], self.next_item(which)
        weight, value = self.items.weights[item], self.items.values[item]
        if any(w <= weight and v >= value for w, v in side.barren):  # that one would do as well
            self.places[item] = SKIPPED
            yield _OVERHEAD // 8
            return None
        self.at_rest = False
        made = yield from self._merge(side, weight, value, most_states)
        if made is None:
            self.places[item], self.middle = MIDDLE, self.middle + 1
            self.sides[1 - which].cursor = 0
            self.at_rest = True
            return which
        self.places[item] = which if made else SKIPPED
        side.taken += made
        if not made:
            kept = (pair for pair in side.barren[-31:] if pair[0] < weight or pair[1] > value)
            side.barren = (*kept, (weight, value))
        due = side.unpruned >= _PRUNE_AFTER * (side.count + len(self.places) // 4)
        if (
            due
            or side.count > self.width
            or 3 * side.count > 4 * side.pruned_count + len(self.places) // 8
        ):
            yield from self._prune(which, goal)
        if self.work >= self._next_join and self.finds:
            yield from self.join(goal)
        self.at_rest = True
        yield _OVERHEAD
        return None

    def _merge(
        self, side: StateList, weight: int, value: int, most: int
    ) -> Generator[int, None, bool | None]:
        """Return whether the item made a new state, or None if there was no room."""
        old, end, stretch = side.states, 2 * side.count, 2 * self._pace.stretch
        last = sweeps.fitting(old, end, self.items.capacity - weight)
        largest = max(2 * most, end) + stretch + 2
        if self._spare is None or len(self._spare) < min(end + last + 2, largest):
            self._spare = None  # give the old one back first
            self._spare = vector(min(4 * end + 64, largest), True)
        new, plain, out, made = self._spare, 0, 0, False
        for grown in range(0, last, stretch):
            stop, before = min(grown + stretch, last), plain
            plain, out, more = sweeps.merge(old, end, new, weight, value, plain, grown, stop, out)
            made |= more
            work = (plain - before + stop - grown) // 2
            self.work += work
            side.unpruned += work
            if made and out + end - plain > 2 * most:
                return None
            if stop < last:
                yield work
            else:
                yield work + (end - plain) // 4
        if made:
            plain = sweeps.first_better(old, plain, end, new[out - 1])
            new[out : out + end - plain] = old[plain:end]
            self._spare = old if type(side.words) is memoryview else None
            side.words, side.count = new, (out + end - plain) // 2
        return made

    def _prune(self, which: int, goal: Goal) -> Iterator[int]:
        side, table = self.sides[which], vector(4 * len(self.places) + 8)
        row = last_row = sweeps.tabulate(self.items, self.places, which, SKIPPED, table)
        states, end, stretch = side.states, 2 * side.count, 2 * self._pace.stretch
        capacity, out, highest = self.items.capacity, 0, 0
        for at in range(0, end, stretch):
            stop, lower = min(at + stretch, end), goal.lower - self.offset
            out, row, highest, found = sweeps.prune(
                states, at, stop, out, table, row, capacity, lower, goal.unit, highest, self.finds
            )
            if found is not None:
                total, weight, value, count = found
                rest = compress(self.positions, (p not in (which, SKIPPED) for p in self.places))
                taken = [*self.taken, *islice(rest, count)]
                goal.offer(Find(self.offset + total, taken, [self._piece(which, weight, value)]))
            yield (stop - at) // 2 + len(self.places) // 2 * (at == 0)
        if out // 2 > 2 * self.width / 3:
            out = sweeps.thin(states, out, table, last_row, capacity)
        side.count = side.pruned_count = out // 2
        side.unpruned = 0
        self.bound = min(self.bound, max(self.offset + highest, goal.lower))

    def join(self, goal: Goal) -> Iterator[int]:
        """Offer the best solution that is a state of each list."""
        shorter = int(self.sides[LIGHT].count < self.sides[HEAVY].count)
        few, many = self.sides[shorter].states, self.sides[1 - shorter].states
        last, end = 2 * self.sides[shorter].count, 2 * self.sides[1 - shorter].count
        for at in range(0, last, 2 * self._pace.stretch):
            stop, before = min(at + 2 * self._pace.stretch, last), end
            lower = goal.lower - self.offset
            end, a, b = sweeps.join(few, at, stop, many, end, self.items.capacity, lower)
            if a >= 0:
                pieces = (
                    self._piece(shorter, *few[a : a + 2]),
                    self._piece(1 - shorter, *many[b : b + 2]),
                )
                goal.offer(Find(self.offset + few[a + 1] + many[b + 1], self.taken, pieces))
            yield (stop - at + min(before - end, 32 * (stop - at))) // 2
        self._next_join = int(self.work * self._pace.join_growth)

    def _piece(self, which: int, weight: int, value: int) -> Piece:
        return Piece(list(compress(self.positions, map(which.__eq__, self.places))), weight, value)

    def halve(self, which: int) -> Lists:
        """Keep the heavier half of a list, and return a search with the other.

        From now on the other list stays as it is, so that all the parts can share it.
        """
        side, half = self.sides[which], self.sides[which].count // 2
        self._spare, self.only, self.lendable = None, which, False
        self.sides[1 - which] = self.sides[1 - which].stored()
        other = self.copy(*map(copy.copy, self.sides))
        other.sides[which], self.sides[which] = side.stored(0, half), side.stored(half)
        return other
