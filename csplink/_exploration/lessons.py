"""What a search has found to be unsafe. Until it finds otherwise, it assumes that:

- no end is used by two processes that could run side by side, unless its channel is shared;
- nobody can tell that a partner has *not* yet come, as a poll can, or a cancelled process;
- no object that two processes hold is changed.

Then a send, a receive and a close each commute with every step of another process. And a fair ALT
that is held at its *door*, before it looks at its guards, can only gain options.
"""

from collections.abc import Hashable


class Lessons:
    def __init__(self) -> None:
        self.polled: set[Hashable] = set()  # channels, by where they were made
        self.changing: set[Hashable] = set()  # kinds of shared object
        self.cancelled: set[Hashable] = set()  # processes, with their descendants, by function
        self.positions: set[Hashable] = set()  # from which a step has done something unsafe
        self.reused: set[Hashable] = set()  # names that two processes of one nursery have had
        self.facts: set[Hashable] = set()  # about the whole network: see below
        self._new: list[tuple[set[Hashable], Hashable]] = []

    @property
    def outdated(self) -> bool:
        return bool(self._new)

    def learn(self, lessons: set[Hashable], lesson: Hashable) -> None:
        """It takes effect at `apply`, so that the paths of a graph can be walked until then."""
        if lesson not in lessons:
            self._new.append((lessons, lesson))

    def apply(self) -> None:
        while self._new:
            lessons, lesson = self._new.pop()
            lessons.add(lesson)


UNREDUCED = "no step is safe"
POLLED_LINKS = "the order in which frames arrive can matter"
EARLY_TIMERS = "timers fire while processes are ready"
TRACED = "the network has a Trace of its own"
TIMED_LINKS = "links take the time that they are given"
