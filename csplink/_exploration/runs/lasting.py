"""What outlasts a run: globals, closures, classes, main's arguments, and all that they hold.

A run that begins with what an earlier one has left is not a run of the user's program. But to put
everything back would spoil a tally that a test keeps over all runs, and the two look alike. So a
first search only watches. If one of its runs begins with something changed, a second search gives
the verdict, and puts that back before each run.
"""

import _random
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress

from ..._core.text import printable
from ..fingerprints.library import Library
from ..fingerprints.parts import Global
from ..fingerprints.saving import Saved

_STUCK = (
    "A run changes {}, in a way that cannot be undone, so later runs did not begin as the first"
    " did. Make it inside main."
)
_NAMED = 3  # variables in one sentence


class Lasting:
    def __init__(self) -> None:
        self.changed: dict[str, None] = {}  # the variables with which some run would have begun
        self.doubts: dict[str, None] = {}  # as in `Library`
        self._puts_back = False
        # By `_key`, as first seen: the objects that code can read, and those that it only adds to.
        self._state: dict[Hashable, Saved] = {}
        self._logs: dict[Hashable, Saved] = {}
        self._seen: dict[Hashable, object] = {}  # which keeps their ids in use
        self._unordered: set[Hashable] = set()  # the sets whose order no code can see

    def names(self) -> str:
        """The variables that have been changed, for a sentence."""
        names, more = [*self.changed][:_NAMED], len(self.changed) - _NAMED
        return printable(" and ".join(names)) + f" and {more:,} more" * (more > 0)

    def before_run(self, library: Library) -> None:
        self._save(library)
        if self.changed and not self._puts_back:
            return
        for key, saved in self._state.items():
            if saved.has_changed():
                self.changed[saved.label] = None
                if self._puts_back and not saved.put_back() and key not in self._unordered:
                    self.doubts[_STUCK.format(printable(saved.label))] = None

    def _save(self, library: Library) -> None:
        for name, thing in library.things.items():
            key, is_read = _key(thing), name in library.first
            if key not in self._seen:
                self._seen[key] = thing
                if not _is_generator(thing):
                    with suppress(Exception):  # the verdict says that it cannot be read
                        self._logs[key] = Saved(thing, library.labels[name])
            if is_read and key in self._logs:
                self._state[key] = self._logs.pop(key)
            if is_read and isinstance(thing, set):
                (self._unordered.discard if library.is_ordered(name) else self._unordered.add)(key)

    @contextmanager
    def putting_back(self) -> Iterator[None]:
        """Round the second search. The logs will be its own; after a pass, the rest the first's."""
        tallies = []
        for saved in self._state.values():
            with suppress(Exception):
                tallies.append(Saved(saved.thing, saved.label))
        for saved in self._logs.values():
            saved.put_back()
        self._puts_back = True
        yield
        for saved in tallies:
            saved.put_back()


def _key(thing: object) -> Hashable:
    """Each library has its own `Global` for one variable."""
    return (id(thing.space), thing.name) if type(thing) is Global else id(thing)


def _is_generator(thing: object) -> bool:
    """Whether it is a random generator. `Draws` sees to it that a run seeds one before it draws."""
    kind = type(thing)
    return issubclass(kind, _random.Random) or kind.__module__.startswith("numpy.random")
