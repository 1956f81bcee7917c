"""The paper's branch and bound (2.1), with its node and variable rules (2.2).

A node is one decision and a pointer to its parent, so it has the same size
whatever n is. `fixed` spells out the decisions of one node, the current one, and is
moved along the tree to each node that is worked on. Node 0 is the root.
"""

from collections.abc import Sequence

import cython

from ..memory import WORD, vector
from ..search import Items
from .node import Node

if not cython.compiled:
    from ..machine import Vector, i64, scaled
else:
    from cython.cimports.knapsack._kernel.machine import Vector, i64, scaled

NODE_BYTES = 10 * WORD  # nine fields and a place in the heap


@cython.final
@cython.cclass
class TreeSearch:
    """A `Search` by one of DFN1-4 and BUN1-4."""

    nodes = cython.declare(i64, visibility="readonly")
    work = cython.declare(i64, visibility="readonly")
    peak = cython.declare(i64, visibility="readonly")
    best = cython.declare(i64, visibility="readonly")
    out_of_memory = cython.declare(cython.bint, visibility="readonly")  # never: it goes depth first
    worth_sharing = cython.declare(cython.bint, visibility="readonly")  # users say how many share

    bounded: i64  # children
    trials: i64  # forced packs, and the LPs of rule 1

    n: i64
    values: Vector
    weights: Vector
    lightest: Vector  # the least weight from each item on

    best_first: cython.bint
    variable_rule: i64
    ties_by_lower: cython.bint
    order: i64
    first_of_ties: cython.bint

    # The nodes.
    parent: Vector  # of a freed node: the next freed one
    decision: Vector  # 2 * item + x
    depth: Vector
    value: Vector  # of the items fixed to 1
    room: Vector  # the capacity that they leave
    upper: Vector  # gU, rounded down
    lower: Vector  # gL, where ties need it
    pivot: Vector
    users: Vector  # children, plus one if open, plus one if current
    made: i64
    freed: i64
    alive: i64
    most_alive: i64

    # The open nodes. BUN uses the stack too, while memory is full.
    stack: Vector
    stacked: i64
    heap: Vector
    heaped: i64

    current: i64
    fixed: Vector  # 0 for a free item, else 1 + x
    solution: bytearray
    improved: cython.bint
    sliced: cython.bint  # whether it is run for more than a node at a time
    listed: Vector  # scratch for rules 1 and 4
    weight_sums: Vector
    value_sums: Vector

    def __init__(
        self,
        items: Items,
        best_first: bool,
        variable_rule: int,
        ties_by_lower: bool,
        first_of_ties: bool,
        order: int,
        memory: int,
        links: int,
    ) -> None:
        self.n = n = len(items.values)
        self.values, self.weights = memoryview(items.values), memoryview(items.weights)
        self.best_first, self.variable_rule = best_first, variable_rule
        self.ties_by_lower, self.order = ties_by_lower, min(order, n)
        self.first_of_ties = first_of_ties
        self.lightest = vector(n + 1)
        self.lightest[n] = items.capacity + 1
        for item in range(n - 1, -1, -1):
            self.lightest[item] = min(self.lightest[item + 1], self.weights[item])

        # A dive keeps at most two nodes a level, and so does the one that each link may bring.
        whole_tree: i64 = 4  # a bare literal would be shifted as a 32-bit int
        whole_tree <<= min(n, 58)
        self.most_alive = min(memory // NODE_BYTES, whole_tree) if best_first else 0
        size = self.most_alive + 2 * (n + 2) * (links + 2)
        self.parent, self.decision, self.depth = vector(size), vector(size), vector(size)
        self.value, self.room, self.pivot = vector(size), vector(size), vector(size)
        self.upper, self.lower, self.users = vector(size), vector(size), vector(size)
        self.stack, self.heap = vector(size), vector(size)
        self.fixed, self.listed = vector(n), vector(n)
        self.weight_sums, self.value_sums = vector(n + 1), vector(n + 1)
        self.solution = bytearray(n)
        self.bounded = self.trials = 0
        self.nodes = self.work = self.peak = self.best = self.stacked = self.heaped = 0
        self.improved = self.sliced = self.out_of_memory = self.worth_sharing = False
        self.current = self.freed = 0
        self.made = self.alive = 1
        self.room[0], self.users[0] = items.capacity, 2

    # The loop of section 2.1

    def run(self, budget: i64, askers: Sequence[int]) -> bytes | None:
        until: i64 = self.work + budget
        self.improved, self.sliced = False, budget > 1
        while self.stacked + self.heaped:
            node = self._pop()
            self.nodes += 1
            self.work += 1
            if self.upper[node] > self.best:
                self._expand(node)
            self._release(node)
            if self.work >= until:
                break
        return bytes(self.solution) if self.improved else None

    @cython.cfunc
    def _expand(self, node: i64) -> i64:
        self._move_to(node)
        self._try_pack(node, -1)
        if self.upper[node] <= self.best:  # as it is when the LP solution is integral
            return 0
        if self.variable_rule == 1:
            item = self._by_upper_bounds(node)
        elif self.variable_rule == 2:
            item = self.pivot[node]
        elif self.variable_rule == 3:
            item = self.depth[node]  # this rule fixes the items in order
        else:
            item = self._by_forced_packs(node)
            if self.upper[node] <= self.best:
                return 0
        self._branch(node, item, 0)
        if self.weights[item] <= self.room[node]:
            self._branch(node, item, 1)
        return 0

    @cython.cfunc
    @cython.inline
    def _branch(self, node: i64, item: i64, x: i64) -> i64:
        child = self._child(node, 2 * item + x)
        self.bounded += 1
        self.fixed[item] = 1 + x
        pivot = self.pivot[node]
        if (item < pivot and x == 1) or (item > pivot and x == 0):  # the LP solution still holds
            self.upper[child], self.pivot[child] = self.upper[node], pivot
        else:
            self._relax(child)
        self._open(child)
        self.fixed[item] = 0
        return 0

    # The bounds. Each reads `fixed`, which must describe the node.

    @cython.cfunc
    @cython.inline
    def _first_free(self, node: i64) -> i64:
        return self.depth[node] if self.variable_rule == 3 else 0

    @cython.cfunc
    @cython.inline
    def _relax(self, node: i64) -> i64:
        """gU: take free items until one, the pivot, does not fit, and that one in part."""
        value, room = self.value[node], self.room[node]
        item = first = self._first_free(node)
        while item < self.n:
            if not self.fixed[item]:
                if self.weights[item] > room:
                    value += scaled(room, self.values[item], self.weights[item])
                    break
                value += self.values[item]
                room -= self.weights[item]
            item += 1
        self.work += item - first + 1
        self.upper[node], self.pivot[node] = value, item
        return 0

    @cython.cfunc
    @cython.inline
    def _pack(self, node: i64, forced: i64, record: cython.bint) -> i64:
        """gL: take *forced* if it is an item, and then each free item that fits."""
        value, room = self.value[node], self.room[node]
        if forced >= 0:
            value += self.values[forced]
            room -= self.weights[forced]
        item = first = self._first_free(node)
        while self.lightest[item] <= room:
            if self.weights[item] <= room and not self.fixed[item] and item != forced:
                value += self.values[item]
                room -= self.weights[item]
                if record:
                    self.solution[item] = 1
            item += 1
        self.work += item - first + 1
        return value

    @cython.cfunc
    @cython.inline
    def _try_pack(self, node: i64, forced: i64) -> i64:
        value = self._pack(node, forced, False)
        if value > self.best:
            for item in range(self.n):
                self.solution[item] = self.fixed[item] == 2 or item == forced
            self.work += self.n
            self.best, self.improved = self._pack(node, forced, True), True
        return value

    # Variable rules 1 and 4

    @cython.cfunc
    def _by_upper_bounds(self, node: i64) -> i64:
        """The item whose better child has the highest gU: the first, or whose other is lowest."""
        count: i64 = 0
        for item in range(self.n):
            if not self.fixed[item]:
                self.listed[count] = item
                self.weight_sums[count + 1] = self.weight_sums[count] + self.weights[item]
                self.value_sums[count + 1] = self.value_sums[count] + self.values[item]
                count += 1
        self.work += self.n
        value, room, pivot = self.value[node], self.room[node], self.pivot[node]
        choice: i64 = -1
        highest: i64 = -1
        lowest: i64 = 0
        for position in range(count):
            item = self.listed[position]
            without = within = self.upper[node]
            if item <= pivot:  # leaving it out is like taking it with that much more room
                without = value - self.values[item] + self._fill(count, room + self.weights[item])
            if item >= pivot:
                within = -1
                if self.weights[item] <= room:
                    within = (
                        value + self.values[item] + self._fill(count, room - self.weights[item])
                    )
            high, low = max(without, within), min(without, within)
            self.trials += 1 + (item == pivot)
            if self.first_of_ties and high == self.upper[node]:  # no child can have more
                return item
            if high > highest or (high == highest and low < lowest):
                choice, highest, lowest = item, high, low
        return choice

    @cython.cfunc
    def _fill(self, count: i64, room: i64) -> i64:
        """The LP value of the *count* listed items in *room*, by bisection."""
        low: i64 = 0
        high: i64 = count
        while low < high:
            middle = (low + high + 1) >> 1
            if self.weight_sums[middle] <= room:
                low = middle
            else:
                high = middle - 1
            self.work += 1
        if low == count:
            return self.value_sums[low]
        item = self.listed[low]
        part = scaled(room - self.weight_sums[low], self.values[item], self.weights[item])
        return self.value_sums[low] + part

    @cython.cfunc
    def _by_forced_packs(self, node: i64) -> i64:
        """BLV: of the first k items that the pack skips, the one that packs best when forced."""
        room = self.room[node]
        choice = self.pivot[node]
        highest: i64 = -1
        skipped: i64 = 0
        item: i64 = 0
        while item < self.n and skipped < self.order:
            if not self.fixed[item] and self.weights[item] <= room:
                room -= self.weights[item]
            elif not self.fixed[item]:
                skipped += 1
                if self.weights[item] <= self.room[node]:
                    self.trials += 1
                    value = self._try_pack(node, item)
                    if value > highest:
                        choice, highest = item, value
            item += 1
        self.work += item
        return choice

    # The node rules

    @cython.cfunc
    @cython.inline
    def _deeper(self, a: i64, b: i64) -> cython.bint:
        """Whether DFN takes *a* no later than *b*."""
        if self.depth[a] != self.depth[b]:
            return self.depth[a] > self.depth[b]
        if self.ties_by_lower:
            return self.lower[a] >= self.lower[b]
        return self.upper[a] >= self.upper[b]

    @cython.cfunc
    @cython.inline
    def _higher(self, a: i64, b: i64) -> cython.bint:
        """Whether BUN takes *a* before *b*."""
        self.work += 1
        if self.upper[a] != self.upper[b]:
            return self.upper[a] > self.upper[b]
        if self.ties_by_lower and self.lower[a] != self.lower[b]:
            return self.lower[a] > self.lower[b]
        if self.depth[a] != self.depth[b]:
            return self.depth[a] > self.depth[b]
        return self.decision[a] & 1 > self.decision[b] & 1

    @cython.cfunc
    @cython.inline
    def _open(self, node: i64) -> i64:
        if self.ties_by_lower:
            self.lower[node] = self._pack(node, -1, False)
        if self.stacked == 0 and self.alive < self.most_alive:
            self.heaped += 1
            self._settle(self.heaped - 1, node)
        else:
            at = self.stacked
            while at and not self._deeper(node, self.stack[at - 1]):
                self.stack[at] = self.stack[at - 1]
                at -= 1
            self.stack[at] = node
            self.stacked += 1
        self.peak = max(self.peak, self.stacked + self.heaped)
        return 0

    @cython.cfunc
    @cython.inline
    def _pop(self) -> i64:
        if self.stacked == 0:
            return self._unheap(0)
        self.stacked -= 1
        return self.stack[self.stacked]

    @cython.cfunc
    def _unheap(self, at: i64) -> i64:
        node = self.heap[at]
        self.heaped -= 1
        if at < self.heaped:
            self._settle(at, self.heap[self.heaped])
        return node

    @cython.cfunc
    def _settle(self, at: i64, node: i64) -> i64:
        """Put *node* in the heap, starting from the vacancy *at*."""
        while 2 * at + 1 < self.heaped:
            below = 2 * at + 1
            if below + 1 < self.heaped and self._higher(self.heap[below + 1], self.heap[below]):
                below += 1
            if not self._higher(self.heap[below], node):
                break
            self.heap[at] = self.heap[below]
            at = below
        while at and self._higher(node, self.heap[(at - 1) >> 1]):
            self.heap[at] = self.heap[(at - 1) >> 1]
            at = (at - 1) >> 1
        self.heap[at] = node
        return 0

    # The tree

    @cython.cfunc
    @cython.inline
    def _child(self, node: i64, decision: i64) -> i64:
        child = self.freed
        if child:
            self.freed = self.parent[child]
        elif self.made < len(self.parent):
            child = self.made
            self.made += 1
        else:
            raise MemoryError("more subproblems were pushed than the tree has room for")
        self.alive += 1
        item, x = decision >> 1, decision & 1
        self.parent[child], self.decision[child] = node, decision
        self.depth[child] = self.depth[node] + 1
        self.value[child] = self.value[node] + x * self.values[item]
        self.room[child] = self.room[node] - x * self.weights[item]
        self.users[child] = 1
        self.users[node] += 1
        return child

    @cython.cfunc
    @cython.inline
    def _release(self, node: i64) -> i64:
        self.users[node] -= 1
        while self.users[node] == 0:
            above = self.parent[node]
            self.parent[node] = self.freed
            self.freed = node
            self.alive -= 1
            node = above
            self.users[node] -= 1
        return 0

    @cython.cfunc
    @cython.inline
    def _move_to(self, node: i64) -> i64:
        old, common = self.current, node
        while old != common:
            if self.depth[old] >= self.depth[common]:
                self.fixed[self.decision[old] >> 1] = 0
                old = self.parent[old]
            else:
                common = self.parent[common]
            self.work += 1
        new = node
        while new != common:
            self.fixed[self.decision[new] >> 1] = 1 + (self.decision[new] & 1)
            new = self.parent[new]
        self.users[node] += 1
        self._release(self.current)
        self.current = node
        return 0

    # What the network sees

    @property
    def steps(self) -> int:
        """What the paper's program would have done. It works out every bound from scratch."""
        return self.nodes + self.n * self.bounded + self.n * self.trials // 2

    def __len__(self) -> int:
        return self.stacked + self.heaped

    def __repr__(self) -> str:
        return f"<{len(self)} open>"

    def start(self) -> None:
        self.push(Node((), 0))

    def push(self, subproblem: Node) -> None:
        node: i64 = 0
        self.users[0] += 1
        for depth, decision in enumerate(subproblem.decisions):
            if depth in subproblem.forks:
                self._enter(self._child(node, decision ^ 1))
            child = self._child(node, decision)
            self._release(node)
            node = child
        self._enter(node)

    @cython.cfunc
    def _enter(self, node: i64) -> i64:
        self._move_to(node)
        self._relax(node)
        self._open(node)
        return 0

    def give(self, askers: Sequence[int], bottom: bool) -> tuple[int, Node]:
        node: i64
        if not bottom:
            node = self._pop()
        elif self.heaped:  # the shallowest among the best, so that the search stays short
            at: i64 = 0
            for other in range(1, min(self.heaped, 1024)):
                if self.depth[self.heap[other]] < self.depth[self.heap[at]]:
                    at = other
            node = self._unheap(at)
        elif self.sliced and not self.best_first:
            return askers[0], self._give_half()
        else:
            node = self.stack[0]
            self.stacked -= 1
            for at in range(self.stacked):
                self.stack[at] = self.stack[at + 1]
        subproblem = self._describe(node)
        self._release(node)
        return askers[0], subproblem

    def _give_half(self) -> Node:
        """Every other open node along one path. Whoever asks waits for the end of a slice, and a
        single node may keep it busy for less than that."""
        last: i64 = self.stacked // 2 * 2 - 2
        path, at = self._describe(self.stack[last]), last - 2
        bound, forks, given = path.bound, set(), {last}
        step: i64 = self.stack[last]
        while step and at >= 0:
            other: i64 = self.stack[at]
            if self.depth[other] < self.depth[step]:
                step = self.parent[step]
                continue
            siblings: cython.bint = self.parent[other] == self.parent[step]
            if siblings and other and self.decision[other] == self.decision[step] ^ 1:
                bound = max(bound, self.upper[other])
                forks.add(self.depth[other] - 1)
                given.add(at)
            at -= 2
        count, self.stacked = self.stacked, 0
        for at in range(count):
            if at in given:
                self._release(self.stack[at])
            else:
                self.stack[self.stacked] = self.stack[at]
                self.stacked += 1
        return Node(path.decisions, bound, frozenset(forks))

    def _describe(self, node: i64) -> Node:
        bound, decisions = self.upper[node], []
        while node:
            decisions.append(self.decision[node])
            node = self.parent[node]
        return Node(tuple(reversed(decisions)), bound)

    def subproblems(self) -> list[Node]:
        heap = [self._describe(self.heap[at]) for at in range(self.heaped)]
        return heap + [self._describe(self.stack[at]) for at in range(self.stacked)]

    def raise_best(self, value: i64) -> None:
        self.best = max(self.best, value)

    def bound(self) -> int:
        highest = max(self.best, self.upper[self.heap[0]] if self.heaped else 0)
        for at in range(self.stacked):
            highest = max(highest, self.upper[self.stack[at]])
        return highest
