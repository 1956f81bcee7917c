"""What outlasts a run: globals, closures, classes, main's arguments, and all that they hold.

A run that begins with what an earlier one has left is not a run of the user's program. But to put
everything back would spoil a tally that a test keeps over all runs, and the two look alike. So a
first search only watches. If one of its runs begins with something changed, a second search gives
the verdict, and puts that back before each run.
"""

import importlib
import sys
import types
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress

from ..._core.marks import PACKAGE
from ..._core.text import printable
from ..fingerprints.library import Library
from ..fingerprints.parts import Global
from ..fingerprints.saving import Saved
from ..fingerprints.trust import is_installed

_STUCK = (
    "A run changes {}, in a way that cannot be undone, so later runs did not begin as the first"
    " did. Make it inside main."
)
_IMPORTED = (
    "Only the first run imports {}, so later runs did not begin as it did. Import that before"
    " calling explore."
)
_NAMED = 3  # variables in one sentence


class Lasting:
    def __init__(self) -> None:
        self.changed: dict[str, None] = {}  # the variables with which some run would have begun
        self.doubts: dict[str, None] = {}  # as in `Library`
        self._puts_back = False
        self._forget()

    def _forget(self) -> None:
        # By `_key`, as first seen: the objects that code can read, and those that it only adds to.
        self._state: dict[Hashable, Saved] = {}
        self._logs: dict[Hashable, Saved] = {}
        self._seen: dict[Hashable, object] = {}  # which keeps their ids in use
        self._unordered: set[Hashable] = set()  # the sets whose order no code can see
        self._modules = {*sys.modules}

    def names(self) -> str:
        """The variables that have been changed, for a sentence."""
        names, more = [*self.changed][:_NAMED], len(self.changed) - _NAMED
        return printable(" and ".join(names)) + f" and {more:,} more" * (more > 0)

    def before_run(self, library: Library) -> None:
        self._save(library)
        if self._puts_back:
            self._put_back()
            self.doubts |= dict.fromkeys(map(_IMPORTED.format, self._imported()))
        elif not self.changed:
            self.changed = {one.label: None for one in self._state.values() if one.has_changed()}
            self.changed |= {f"the module {name}": None for name in self._imported()}

    def _save(self, library: Library) -> None:
        with_subclasses = library.program.sees_subclasses()
        for name, thing in library.things.items():
            key, is_read = _key(thing), name in library.first
            if key not in self._seen:
                self._seen[key] = thing
                with suppress(Exception):  # the verdict says that it cannot be read
                    self._logs[key] = Saved(thing, library.labels[name], with_subclasses)
            if is_read and key in self._logs:
                self._state[key] = self._logs.pop(key)
            if is_read and isinstance(thing, set):
                (self._unordered.discard if library.is_ordered(name) else self._unordered.add)(key)

    def _put_back(self) -> None:
        for key, saved in self._state.items():
            if saved.has_changed():
                self.changed[saved.label] = None
                if not saved.put_back() and key not in self._unordered:
                    self.doubts[_STUCK.format(printable(saved.label))] = None

    @contextmanager
    def putting_back(self) -> Iterator[None]:
        """Round the second search. The logs will be its own; after a pass, the rest the first's."""
        tallies = []
        for saved in self._state.values():
            with suppress(Exception):
                tallies.append(Saved(saved.thing, saved.label))
        for saved in self._logs.values():
            saved.put_back()
        self._put_back()
        with self._imported_afresh():
            self._forget()
            self._puts_back = True
            yield
            for saved in tallies:
                saved.put_back()

    # Modules that a run imports

    def _imported(self) -> list[str]:
        """The user's modules that runs have loaded."""
        return [name for name in [*sys.modules] if name not in self._modules and _is_users(name)]

    @contextmanager
    def _imported_afresh(self) -> Iterator[None]:
        """The step that imported a module may have changed it, before it could be saved.

        So it is loaded again, as if before main. That is no different unless the import itself
        changes what a run can read.
        """
        used = {name: sys.modules.pop(name) for name in self._imported()}
        try:
            for name in used:
                try:
                    before = [one for one in self._state.values() if not one.has_changed()]
                    importlib.import_module(name)
                    is_harmless = not any(
                        one.has_changed() for one in before if not _is_module(one)
                    )
                except Exception:
                    sys.modules[name], is_harmless = used[name], False
                if not is_harmless:
                    self.doubts[_IMPORTED.format(name)] = None
            yield
        finally:
            sys.modules.update(used)
            for name, module in used.items():
                package, _, attribute = name.rpartition(".")
                if package in sys.modules:
                    setattr(sys.modules[package], attribute, module)


def _key(thing: object) -> Hashable:
    """Each library has its own `Global` for one variable."""
    return (id(thing.space), thing.name) if type(thing) is Global else id(thing)


def _is_users(module: str) -> bool:
    if is_installed(module) or module.partition(".")[0] == PACKAGE:
        return False
    return str(getattr(sys.modules.get(module), "__file__", "")).endswith(".py")


def _is_module(saved: Saved) -> bool:
    """Whether it is a variable that holds a module, as a package has for each that is loaded."""
    thing = saved.thing
    return type(thing) is Global and type(thing.space.get(thing.name)) is types.ModuleType
