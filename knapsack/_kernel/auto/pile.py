"""The two lists within a memory limit: a list that outgrows it is halved, and one half waits."""

from collections.abc import Iterator

from .goal import Goal
from .lists import STATE, Lists


class Pile:
    def __init__(self) -> None:
        self.current: Lists | None = None
        self.parked: list[Lists] = []
        self.stored = 0  # the bytes of what is parked
        self._users: dict[int, int] = {}  # how many parked searches share each list

    def __len__(self) -> int:
        return len(self.parked) + (self.current is not None)

    def park(self, lists: Lists) -> None:
        self.parked.append(lists)
        self._weigh(lists, 1)

    def unpark(self, bottom: bool = False) -> Lists:
        lists = self.parked.pop(0 if bottom else -1)
        self._weigh(lists, -1)
        return lists

    def _weigh(self, lists: Lists, sign: int) -> None:
        self.stored += sign * (len(lists.places) + 300)
        for side in lists.sides:
            users = self._users.pop(id(side.words), 0) + sign
            if users:
                self._users[id(side.words)] = users
            if users == (sign > 0):  # the first to come, or the last to go
                self.stored += sign * STATE * side.count

    def in_use(self) -> int:
        """Bytes. A step needs a third list, as long as the longest."""
        return self.stored + (0 if self.current is None else 3 * STATE * self.current.longest())

    def most_states(self, memory: int) -> int:
        """As many as are free, until little is left. Then there must be room for a halving at
        every step to come: the search has become depth first."""
        assert self.current is not None
        free = memory - self.stored
        if not self.parked:
            frozen = self.current.only is not None
            return max(free // (STATE * (4 if frozen else 3)), 2)
        return max(max(free - memory // 8, free // (self.current.middle + 1)) // (3 * STATE), 2)

    def step(self, goal: Goal, memory: int) -> Iterator[int]:
        if self.current is None:
            self.current = self.unpark()
        lists = self.current
        if lists.hopeless(goal):
            self.current = None
        elif not lists.middle:
            lists.at_rest = False
            yield from lists.join(goal)
            self.current = None
        elif (full := (yield from lists.grow(goal, self.most_states(memory)))) is not None:
            self.park(lists.halve(full))
            yield len(lists.places) + 5000
        yield 1


def solve(lists: Lists, goal: Goal, memory: int) -> Iterator[int]:
    pile = Pile()
    pile.current = lists
    while len(pile) and not goal.reached():
        yield from pile.step(goal, memory)
