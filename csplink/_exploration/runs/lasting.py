"""What outlasts a run: globals, closures, classes, main's arguments, and all that they hold.

A run that begins with what an earlier one has left is not a run of the user's program. But to put
everything back would spoil a tally that a test keeps over all runs, and the two look alike. So a
first search only watches. If one of its runs begins with something changed, a second search gives
the verdict, and puts that back before each run.
"""

import sys
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import SourceFileLoader

from ..._core.marks import PACKAGE
from ..._core.text import first_few, printable
from ..fingerprints.bytecode import analyse
from ..fingerprints.library import Library
from ..fingerprints.parts import Global
from ..fingerprints.saving import Saved
from ..fingerprints.trust import is_installed

_STUCK = (
    "A run changes {}, in a way that cannot be undone, so later runs did not begin as the first"
    " did. Make it inside main."
)
_IMPORTED = (
    "Only one run imports {}, which may read or write {}, and that does not stay as it was. Import"
    " the module before calling explore."
)
_NAMED = 3  # variables in one sentence


class CannotPutBack(Exception):
    """No run may follow: with only its parts put back, an object may be broken."""


class Lasting:
    def __init__(self) -> None:
        self.changed: dict[str, None] = {}  # the variables with which some run would have begun
        self.doubts: dict[str, None] = {}  # sentences, each of which rules out a second search
        self._puts_back = False
        # As the first search left them.
        self._left_state: list[Saved] = []
        self._left_logs: list[Saved] = []
        # By `_key`, as first seen: the objects that code can read, and those that it only adds to.
        self._state: dict[Hashable, Saved] = {}
        self._logs: dict[Hashable, Saved] = {}
        self._seen: dict[Hashable, object] = {}  # which keeps their ids in use
        self._unordered: set[Hashable] = set()  # the sets whose order no code can see
        #: For each object that was there when a run imported a module of the user's, that module.
        self._importers: dict[Hashable, str] = {}

    def names(self) -> str:
        """The variables that have been changed, for a sentence."""
        return printable(first_few([*self.changed], _NAMED, " and "))

    def before_run(self, library: Library) -> None:
        self._save(library)
        self.compare()

    def compare(self) -> None:
        """Note what has changed, and in the second search put it back."""
        if self.changed and not self._puts_back:
            return
        for key, saved in self._state.items():
            if not saved.has_changed():
                continue
            self.changed[saved.label] = None
            if self._puts_back:
                self._doubt_import(key)
                if not saved.put_back() and key not in self._unordered:
                    self.doubts[_STUCK.format(printable(saved.label))] = None
        if self._puts_back and self.doubts:
            raise CannotPutBack

    def _save(self, library: Library, label: str = "") -> None:
        with_subclasses = library.program.sees_subclasses()
        for name, thing in library.things.items():
            key, is_read = _key(thing), name in library.first
            if key not in self._seen:
                self._seen[key] = thing
                with suppress(Exception):  # the verdict says that it cannot be read
                    self._logs[key] = Saved(thing, label or library.labels[name], with_subclasses)
            if is_read and key in self._logs:
                self._state[key] = self._logs.pop(key)
            if is_read and isinstance(thing, set):
                (self._unordered.discard if library.is_ordered(name) else self._unordered.add)(key)

    def begin_second_search(self) -> None:
        self._left_state, self._left_logs = _saved_now(self._state), _saved_now(self._logs)
        for saved in self._logs.values():
            saved.put_back()
        self._puts_back = True

    def as_the_first_left(self, logs: bool = False) -> None:
        for saved in self._left_state + self._left_logs if logs else self._left_state:
            saved.put_back()

    @contextmanager
    def importing(self, name: str) -> Iterator[None]:
        """Round an import, which cannot be undone, and so is taken to come before every run.

        What it changes is saved anew, and the user's new modules before a run can change them.
        That is only true to a real run if they meet no variable that changes.
        """
        older = sys.modules.keys() - {name}
        saves = [(table, key) for table in (self._state, self._logs) for key in table]
        intact = [(table, key) for table, key in saves if not table[key].has_changed()]
        try:
            yield
        finally:
            new = [one for one in [*sys.modules] if one not in older and _is_users(one)]
            if not all(map(_stands_alone, new)):
                self._importers = dict.fromkeys(self._state, new[-1]) | self._importers
                for key in [key for key, saved in self._state.items() if saved.has_changed()]:
                    self._doubt_import(key)
            for table, key in intact:
                if table[key].has_changed():
                    with suppress(Exception):
                        table[key] = Saved(table[key].thing, table[key].label)
            if new:
                (library := Library()).begin(None, [sys.modules[one] for one in new])
                self._save(library, f"a variable of the module {new[-1]}")

    def _doubt_import(self, key: Hashable) -> None:
        if module := self._importers.get(key):
            self.doubts[_IMPORTED.format(module, printable(self._state[key].label))] = None


def _saved_now(table: dict[Hashable, Saved]) -> list[Saved]:
    found = []
    for saved in table.values():
        with suppress(Exception):
            found.append(Saved(saved.thing, saved.label))
    return found


def _key(thing: object) -> Hashable:
    """Each library has its own `Global` for one variable."""
    return (id(thing.space), thing.name) if type(thing) is Global else id(thing)


def _stands_alone(name: str) -> bool:
    """Whether a module imports only installed ones, and so has no way to the user's variables."""
    loader = sys.modules[name].__loader__
    code = loader.get_code(name) if isinstance(loader, SourceFileLoader) else None
    return code is not None and all(
        one in sys.modules and is_installed(one) for one in analyse(code).imports
    )


def _is_users(module: str) -> bool:
    if is_installed(module) or module.partition(".")[0] == PACKAGE:
        return False
    return str(getattr(sys.modules.get(module), "__file__", "")).endswith(".py")
