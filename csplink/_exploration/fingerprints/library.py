"""What exists before a run begins, which is mostly code. It is read once for each search.

A fingerprint has only the name of such an object, and whoever uses it must see whether the object
has changed.
"""

import functools
import sys
import types
from collections.abc import Container, Hashable, Iterable
from typing import Any, NamedTuple

from . import timing
from .bytecode import Ahead, Code, analyse
from .mentions import Mention, mentions, resolve
from .parts import Global
from .program import Program
from .traversal import BUDGET, NAMED, Traversal, bits
from .trust import is_installed, is_library, module_of

_HASHES = (
    "hash() in {} gave one value for each thing. For a string, it gives others in another run,"
    " unless PYTHONHASHSEED is set."
)
_FUNCTION = 50  # the cost of analysing one function, in objects, against the budget


class Restart(Exception):
    """Something has come to light that the search did not allow for."""


class Position(NamedTuple):
    """What is to be read of any frame that is suspended at one place."""

    code: Code
    in_library: bool
    all_live: bool
    live: dict[str, bool]
    ahead: Ahead
    timers: Container[str]  # the variables that hold readings of a real clock, only to show them


class Library:
    """The objects that outlast a run, and whatever else the traversals of one search share."""

    def __init__(self) -> None:
        self.names: dict[int, int] = {}  # by id
        # By name, the first traversal of each object that some code can read.
        self.first: dict[int, Traversal] = {}
        self.things: dict[int, object] = {}
        self.labels: dict[int, str] = {}
        self.opaque = 0  # mask of the objects that cannot be read
        self.missing: set[str] = set()  # modules that some code imports, and are not loaded
        self.unread: dict[str, None] = {}  # what could not be read, or controlled
        self.doubts: dict[str, None] = {}  # sentences, each of which rules out a pass
        self.assumptions: dict[str, None] = {}  # sentences, on which a pass relies
        self.buffers: dict[str, int] = {}  # how many messages each held when it was last read
        self.logs = False  # whether any code can log
        self.blind = False  # frames cannot be read on this interpreter
        self.program = Program()
        self.cells: dict[
            int, str
        ] = {}  # the variable's name, by id, of each that has been met; a library's is empty
        self.may_draw = False  # whether any code may come to a source of randomness
        self.fingerprints: dict[object, int] = {}
        self._next, self._spent, self._has_begun = 1, 0, False
        self._ordered: dict[int, bool] = {}  # for each set that has a name
        self._closures: dict[int, tuple[int, int]] = {}
        self._codes: dict[int, tuple[types.CodeType, Code]] = {}
        self._mentions: dict[tuple[Code, Ahead, int], tuple[object, list[Mention]]] = {}
        self._shown: dict[tuple[Code, int], timing.Shown] = {}
        self._positions: dict[Hashable, tuple[object, Position]] = {}
        self._globals: dict[tuple[int, str], Global] = {}

    @property
    def is_outdated(self) -> bool:
        """Whether a module has been loaded whose globals should have been read."""
        return any(name in sys.modules for name in self.missing)

    def new_name(self, width: int = 1) -> int:
        name = -(-self._next // width) * width
        self._next = name + width
        return name

    def code(self, code: types.CodeType) -> Code:
        if (known := self._codes.get(id(code))) is None:  # hashing a code object is slow
            known = self._codes[id(code)] = code, analyse(code)
            self._spent += _FUNCTION
        return known[1]

    def position(self, frame: types.FrameType) -> Position:
        offset, space, sees_frames = frame.f_lasti, frame.f_globals, self.program.sees_frames
        key = id(frame.f_code), offset, id(space), sees_frames
        if (known := self._positions.get(key)) is None:
            code, module = self.code(frame.f_code), module_of(space, frame.f_code)
            # A task that waits in trio has left it a function that can see the variables.
            all_live = str(module).startswith("trio.") or sees_frames
            live = code.everything if all_live else code.live(offset)
            timers = () if is_library(module) or all_live else self.shown(code, space).variables
            found = Position(code, is_library(module), all_live, live, code.ahead(offset), timers)
            known = self._positions[key] = space, found  # which keeps its id in use
        return known[1]

    def variable(self, space: dict[str, Any], name: str) -> Global:
        return self._globals.setdefault((id(space), name), Global(space, name))

    def mentions(self, code: Code, ahead: Ahead, space: dict[str, Any]) -> list[Mention]:
        if (found := self._mentions.get((code, ahead, id(space)))) is None:
            self.program.add(code, space)
            self._note_hashing(code, space)
            used = ahead._replace(globals=ahead.globals - self.shown(code, space).clocks)
            found = space, list(mentions(code, used, space, self.variable, self.missing))
            self._mentions[code, ahead, id(space)] = found
        return found[1]

    def _note_hashing(self, code: Code, space: dict[str, Any]) -> None:
        source = code.code
        if source.co_name == "__hash__" or is_installed(module_of(space, source)):
            return
        if any(resolve(space, path) is hash for path in code.whole.globals):
            place = f"{source.co_name} ({source.co_filename}:{source.co_firstlineno})"
            self.assumptions[_HASHES.format(place)] = None

    def shown(self, code: Code, space: dict[str, Any]) -> timing.Shown:
        if (found := self._shown.get((code, id(space)))) is None:
            found = self._shown[code, id(space)] = timing.shown(code, space)
        return found

    def name(self, thing: object, label: str) -> int:
        if (name := self.names.get(id(thing))) is None:
            name = self.names[id(thing)] = self.new_name()
            self.things[name], self.labels[name] = thing, label
        return name

    def begin(self, main: object, args: Iterable[object]) -> Traversal:
        """Read all that exists before a run does."""
        if not self._has_begun:
            self._read_all(main, args)
            if self.program.has_mattered:
                self.first, self._closures, self._ordered = {}, {}, {}
                self.opaque = self._spent = 0
        whole = self._read_all(main, args)
        self._has_begun = True
        self.may_draw |= bool(whole.unread)
        return whole

    def _read_all(self, main: object, args: Iterable[object]) -> Traversal:
        first, whole = _First(self, "main's arguments"), Traversal(self)
        first.finish(lambda: first.values([main, *args]))
        whole.finish(lambda: (first.fingerprint, *map(whole.refer, bits(first.refs))))
        whole.logs, whole.unread = whole.logs | first.logs, whole.unread | first.unread
        return whole

    def closure(self, name: int) -> tuple[int, int]:
        """Masks of what was initially reachable from *name*: readable, and append-only."""
        if (found := self._closures.get(name)) is None:
            refs, logs, todo = 1 << name, 0, [name]
            for one in todo:
                if (traversal := self.first.get(one)) is None:
                    traversal = self.first[one] = _First(self, self.labels[one])
                    traversal.finish(functools.partial(traversal.node, self.things[one]))
                    self._spent += 1
                    self.opaque |= bool(traversal.unread) << one
                todo += bits(traversal.refs & ~refs)
                refs, logs = refs | traversal.refs, logs | traversal.logs
            found = self._closures[name] = refs, logs
        return found

    def is_ordered(self, name: int) -> bool:
        """Whether some code can see the order of a set that has a name, as far as is known."""
        return self._ordered.setdefault(name, False)

    def note_ordered(self, name: int) -> None:
        was_left_out, self._ordered[name] = self._ordered.get(name) is False, True
        if was_left_out and self._has_begun:
            raise Restart

    def note_identity(self) -> None:
        """Start tracking identity, and restart the search if it began without."""
        was_left_out, self.program.sees_identity = not self.program.sees_identity, True
        if was_left_out and self._has_begun:
            self._has_begun = False
            raise Restart

    def number(self, fingerprint: object) -> int:
        return self.fingerprints.setdefault(fingerprint, len(self.fingerprints))


class _First(Traversal):
    """Reads one library object, and gives each mutable object inside it a name of its own."""

    def name_of(self, thing: object) -> int | None:
        return self.library.name(thing, self._variable)

    def refer(self, name: int) -> object:
        self.refs |= 1 << name
        return NAMED, name

    def node(self, thing: object) -> object:
        if self.library._spent > BUDGET:
            return self.unreadable("all that main can reach, which is too much")
        return super().node(thing)

    def _report(self) -> None:
        """Report nothing: an unreadable object is reported only when a process reaches it."""
