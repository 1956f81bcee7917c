"""Dynamic programming over a core that grows outward from the pivot.

Start from the items before the pivot. An item enters the core by being flipped:
one on the left may be dropped, one on the right added. A state is the weight and
value of one set of flips, and may be overweight. The list holds the states that
no other dominates and no bound rules out, by rising weight and so rising value.

A state's trail tells its flips: the low 32 bits for the steps of the current block,
and above them the entry in `history` that has the trail of an earlier block.
"""

import cython

from ..memory import WORD, vector
from ..search import Items

if not cython.compiled:
    from ..machine import Vector, exceeds, i64, scaled
else:
    from cython.cimports.knapsack._kernel.machine import Vector, exceeds, i64, scaled

FLIPS = cython.declare(i64, 0xFFFFFFFF)


@cython.final
@cython.cclass
class Frontier:
    count = cython.declare(i64, visibility="readonly")  # states in the list
    visited = cython.declare(i64, visibility="readonly")  # states made or carried so far
    work = cython.declare(i64, visibility="readonly")
    best = cython.declare(i64, visibility="public")
    upper = cython.declare(i64, visibility="public")  # no solution at all is worth more
    pivot = cython.declare(i64, visibility="readonly")  # the first item that the LP cannot take

    n: i64
    values: Vector
    weights: Vector
    capacity: i64
    unit: i64  # every value is a multiple of it
    block: i64  # steps to a block
    base_value: i64  # of the items before the pivot
    base_weight: i64

    left: i64
    right: i64
    states: Vector  # weight, value, trail
    spare: Vector
    history: Vector  # trail, block number; entry 0 is the start
    entries: i64
    steps: Vector  # the item of each step that made a state
    stepped: i64
    barren: Vector  # the items of those that made none
    barrens: i64

    # The step under way: how far the list and its flipped copy are merged.
    item: i64
    plain_at: i64
    flipped_at: i64
    merged: i64
    top_value: i64
    fruitful: cython.bint

    flips: Vector  # those of our best solution, until it is collected
    flipped: i64
    improved: cython.bint

    def __init__(self, items: Items, unit: int, block: int) -> None:
        self.n = len(items.values)
        self.values, self.weights = memoryview(items.values), memoryview(items.weights)
        self.capacity, self.unit, self.block = items.capacity, unit, block
        self.pivot = self.base_value = self.base_weight = 0
        while self.pivot < self.n and self.base_weight + self.weights[self.pivot] <= self.capacity:
            self.base_value += self.values[self.pivot]
            self.base_weight += self.weights[self.pivot]
            self.pivot += 1
        self.upper = self.base_value
        if self.pivot < self.n:
            room = self.capacity - self.base_weight
            self.upper += scaled(room, self.values[self.pivot], self.weights[self.pivot])
        self.flips = vector(self.n)
        self.visited = self.work = self.best = self.stepped = self.barrens = 0
        self.left, self.right = self.pivot - 1, self.pivot
        self.item, self.improved = -1, False
        self.count = self.entries = 1
        self.states, self.spare, self.history = vector(3), vector(0), vector(2)
        self.states[0], self.states[1] = self.base_weight, self.base_value
        self.steps, self.barren = vector(self.n + 1), vector(self.n)
        self._consider(self.base_value, 0, -1)

    # Growing the core

    def advance(self, budget: i64, most_bytes: i64) -> bool:
        """Do about *budget* work. Return False if the next step needs more than *most_bytes*."""
        until: i64 = self.work + budget
        while self.count:
            if self.best + self.unit > self.upper:
                self.count = 0
            elif self.item >= 0:
                self._merge(max(until - self.work, 64))
            else:
                self._skip_fixed_items()
                if self.left < 0 and self.right == self.n:
                    self.count = 0
                elif self.count > 1 and self.bytes_for_a_step() > most_bytes:
                    return False
                else:
                    self._begin_step()
                    continue
            if self.work >= until:
                break
        return True

    def bytes_for_a_step(self) -> int:
        """The list, one twice as long, and a history that may gain an entry for each of those."""
        return WORD * (13 * self.count + 3 * self.entries)

    @property
    def entered(self) -> int:
        """How many items have had their step."""
        return self.stepped + self.barrens

    @cython.cfunc
    def _skip_fixed_items(self) -> i64:
        while self.left >= 0 and (self.left == self.item or self._fixed(self.left)):
            self.left -= 1
        while self.right < self.n and (self.right == self.item or self._fixed(self.right)):
            self.right += 1
        return 0

    @cython.cfunc
    def _fixed(self, item: i64) -> cython.bint:
        """Whether some best solution, if it beats ours, leaves *item* unflipped."""
        self.work += 1
        sign: i64 = 1 if item >= self.pivot else -1
        value, weight = sign * self.values[item], sign * self.weights[item]
        if self.pivot == self.n:
            return True
        # Dembo and Hammer's bound: flip it, and make up the weight at the pivot's ratio.
        shortfall = self.best + self.unit - self.base_value - value
        room = self.capacity - self.base_weight - weight
        if exceeds(shortfall, self.weights[self.pivot], room, self.values[self.pivot]):
            return True
        # A flip that is no better than one that made no new state can be swapped for it.
        for at in range(self.barrens - 1, max(self.barrens - self.count - 16, 0) - 1, -1):
            other = self.barren[at]
            same_side: cython.bint = (other >= self.pivot) == (item >= self.pivot)
            if same_side and sign * self.values[other] >= value:  # noqa: SIM102
                if sign * self.weights[other] <= weight:
                    return True
        return False

    @cython.cfunc
    def _begin_step(self) -> i64:
        adding: cython.bint = self.right < self.n and (
            self.left < 0 or (self.stepped + self.barrens) & 1 == 0
        )
        self.item = self.steps[self.stepped] = self.right if adding else self.left
        if len(self.spare) < 6 * self.count:
            self.spare = vector(0)  # give the old one back first
            self.spare = vector(max(12 * self.count, 3 * 256), True)
        self.plain_at = self.flipped_at = self.merged = 0
        self.top_value, self.fruitful = -1, False
        self._skip_fixed_items()
        return 0

    @cython.cfunc
    def _merge(self, budget: i64) -> i64:
        old: Vector = self.states
        new: Vector = self.spare
        sign: i64 = 1 if self.item >= self.pivot else -1
        more_weight, more_value = sign * self.weights[self.item], sign * self.values[self.item]
        flip: i64 = 1
        flip <<= self.stepped % self.block
        # Spare room fills at the next right item's ratio at best; excess sheds at the left's.
        fill_value: i64 = self.values[self.right] if self.right < self.n else 0
        fill_weight: i64 = self.weights[self.right] if self.right < self.n else 1
        shed_value: i64 = self.values[self.left] if self.left >= 0 else 1
        shed_weight: i64 = self.weights[self.left] if self.left >= 0 else 0

        a, b, out, top = self.plain_at, self.flipped_at, self.merged, self.top_value
        end, capacity, goal = 3 * self.count, self.capacity, self.best + self.unit
        stop = min(a + b + 3 * budget, 2 * end)
        made: i64 = 0
        winner: i64 = 0
        while a + b < stop:
            plain: cython.bint = b == end
            if not plain and a < end:
                plain = old[a] < old[b] + more_weight or (
                    old[a] == old[b] + more_weight and old[a + 1] >= old[b + 1] + more_value
                )
            if plain:
                weight, value, trail = old[a], old[a + 1], old[a + 2]
                a += 3
            else:
                weight, value, trail = (
                    old[b] + more_weight,
                    old[b + 1] + more_value,
                    old[b + 2] | flip,
                )
                b += 3
            if value <= top:
                continue
            top = value
            if weight > capacity:
                if exceeds(goal - value, shed_weight, capacity - weight, shed_value):
                    continue
            else:
                if value >= goal:
                    goal, winner = value + self.unit, trail
                if exceeds(goal - value, fill_weight, capacity - weight, fill_value):
                    continue
            new[out], new[out + 1], new[out + 2] = weight, value, trail
            out += 3
            made |= trail
        self._consider(goal - self.unit, winner, -1)
        handled = (a + b - self.plain_at - self.flipped_at) // 3
        self.work += handled
        self.visited += handled
        self.plain_at, self.flipped_at, self.merged, self.top_value = a, b, out, top
        self.fruitful |= made & flip != 0
        if a + b == 2 * end:
            self._end_step()
        return 0

    @cython.cfunc
    def _end_step(self) -> i64:
        self.states, self.spare = self.spare, self.states
        self.count = self.merged // 3
        if self.fruitful:
            self.stepped += 1
            if self.stepped % self.block == 0:
                self._close_block()
        else:
            self.barren[self.barrens] = self.item
            self.barrens += 1
        self.item = -1
        return 0

    # Better solutions

    def pair(self) -> None:
        """Try each item outside the core with the one state that it completes best."""
        best_at: i64 = -1
        best_item: i64 = -1
        best_value = self.best
        for item in range(self.n):
            if self.left < item < self.right or item == self.item:
                continue
            sign: i64 = 1 if item >= self.pivot else -1
            room = self.capacity - sign * self.weights[item]
            low: i64 = 0
            high = self.count
            while low < high:
                middle = (low + high) >> 1
                if self.states[3 * middle] <= room:
                    low = middle + 1
                else:
                    high = middle
                self.work += 1
            if low and self.states[3 * low - 2] + sign * self.values[item] > best_value:
                best_value = self.states[3 * low - 2] + sign * self.values[item]
                best_at, best_item = low - 1, item
        if best_at >= 0:
            self._consider(best_value, self.states[3 * best_at + 2], best_item)

    @cython.cfunc
    def _consider(self, value: i64, trail: i64, extra: i64) -> i64:
        """Keep the solution with this *trail* and one *extra* flip, if it is the best."""
        if value <= self.best:
            return 0
        self.best, self.improved = value, True
        self.flips[0], self.flipped = extra, extra >= 0
        block = self.stepped // self.block
        while trail:
            for bit in range(self.block):
                if trail >> bit & 1:
                    self.flips[self.flipped] = self.steps[block * self.block + bit]
                    self.flipped += 1
            entry = trail >> 32
            trail, block = self.history[2 * entry], self.history[2 * entry + 1]
        return 0

    def collect(self) -> bytearray | None:
        """The best solution, if it was found here since the last call."""
        if not self.improved:
            return None
        self.improved = False
        chosen = bytearray(b"\1") * self.pivot + bytearray(self.n - self.pivot)
        for at in range(self.flipped):
            chosen[self.flips[at]] ^= 1
        return chosen

    # Trails

    @cython.cfunc
    def _close_block(self) -> i64:
        """Move every state's flips to the history, to make room for the next block's."""
        if len(self.history) < 2 * (self.entries + self.count):
            self._sweep(self.count)
        block = self.stepped // self.block - 1
        for at in range(self.count):
            trail = self.states[3 * at + 2]
            if trail & FLIPS:
                self.history[2 * self.entries], self.history[2 * self.entries + 1] = trail, block
                self.states[3 * at + 2] = self.entries << 32
                self.entries += 1
        self.work += self.count
        return 0

    @cython.cfunc
    def _sweep(self, more: i64) -> i64:
        """Keep just the history that the states lead to, with room for *more* entries and some."""
        number: Vector = vector(self.entries, True)  # first a mark, then the new number
        for at in range(self.count):
            number[self.states[3 * at + 2] >> 32] = 1
        live: i64 = 1
        for entry in range(self.entries - 1, 0, -1):
            if number[entry]:
                number[self.history[2 * entry] >> 32] = 1
                live += 1
        kept: Vector = vector(4 * (live + more), True)
        number[0], live = 0, 1
        for entry in range(1, self.entries):
            if number[entry]:
                trail = self.history[2 * entry]
                kept[2 * live] = number[trail >> 32] << 32 | trail & FLIPS
                kept[2 * live + 1] = self.history[2 * entry + 1]
                number[entry] = live
                live += 1
        for at in range(self.count):
            trail = self.states[3 * at + 2]
            self.states[3 * at + 2] = number[trail >> 32] << 32 | trail & FLIPS
        self.work += self.entries + self.count
        self.history, self.entries = kept, live
        return 0

    # The bound

    def bound(self) -> int:
        """No state here leads to a solution worth more; at least `best`."""
        left: i64 = self._edge(False)
        right: i64 = self._edge(True)
        highest = self.best
        for at in range(self.count):
            room, value = self.capacity - self.states[3 * at], self.states[3 * at + 1]
            item = right if room >= 0 else left
            if item == self.n:
                highest = max(highest, value)
            elif item >= 0 and exceeds(
                room, self.values[item], highest - value, self.weights[item]
            ):
                highest = value + scaled(room, self.values[item], self.weights[item])
        return max(self.best, min(highest, self.upper))

    @cython.cfunc
    def _edge(self, right: cython.bint) -> i64:
        """The next item on one side for `states`, which a step leaves as it is until its end."""
        if self.item >= 0 and right == (self.item >= self.pivot):
            return self.item
        return self.right if right else self.left
