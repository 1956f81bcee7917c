"""What the user's code, taken as a whole, is able to find out.

Some state shows only to code that looks for it: the order of a set, whether two equal values are
one object, the lines in a traceback. To read it always would keep apart many states that are
alike, so it is read if any of the code that main can reach may look.
"""

import types
from collections.abc import Iterable, Iterator
from typing import Any

from ..._core.marks import PACKAGE
from . import opcodes
from .bytecode import Code, analyse
from .kinds import is_value
from .mentions import resolve

Space = dict[str, Any]

#: With these, code can get at a variable or an attribute without naming it.
_REFLECTION = {"getattr", "vars", "locals", "__dict__", "attrgetter", "asdict", "astuple"}
_FRAMES = {"f_locals", "getargvalues", "getcoroutinelocals", "getgeneratorlocals"}
_TRACEBACKS = {"__traceback__", "exc_info", "traceback", "format_exc", "format_exception"}
#: These tell equal values apart, or change one that is frozen.
_IDENTITY = {"is_", "is_not", "weakref", "WeakSet", "WeakKeyDictionary", "WeakValueDictionary"}
_DICTS = {"__dict__", "vars"}
_THAWING = {"__setattr__", *_DICTS}
_ANNOTATIONS = {"__annotations__", "get_annotations", "get_type_hints", "fields"}
_CONSTRUCTORS = {"__init__", "__post_init__", "__attrs_post_init__"}


class Program:
    def __init__(self) -> None:
        self.codes: dict[tuple[Code, int], tuple[Code, Space]] = {}
        self.sees_identity = self.sees_frames = self.sees_dicts = False
        self.literals: dict[int, tuple[object, object]] = {}  # by id: each, and where it stands
        # A query was answered, and code added later could change the answer.
        self._was_asked = False
        self._names: set[str] = set()
        self._exposed: set[str] = set()
        self._reflects = False
        self._assigned: set[str] = set()
        # Globals taken as sentinels in `is` tests; assigning to one voids that.
        self._markers: set[str] = set()

    def add(self, code: Code, space: Space) -> None:
        if (code, id(space)) in self.codes:
            return
        self.codes[code, id(space)] = code, space
        if _is_generated(code.code):
            return
        self._exposed |= code.whole.exposed_shared
        if space.get("__name__") != f"{PACKAGE}.components":  # which only pass values on
            self._names |= code.names
            self._reflects |= not (code.understood and _REFLECTION.isdisjoint(code.names))
            self._reflects |= any(step.opname == "MATCH_CLASS" for step in code.flow.steps)
            self._assigned |= {s.argval for s in code.flow.steps if s.opname in opcodes.ASSIGN}
            self.sees_dicts |= not _DICTS.isdisjoint(code.names)
            self.sees_frames |= not _FRAMES.isdisjoint(code.names)
            self.sees_identity |= self._tells_values_apart(code, space)
        for inner in code.inner:
            self.add(inner, space)

    @property
    def has_mattered(self) -> bool:
        """Whether what was read before all its code was known might now be read otherwise."""
        sees_more = self.sees_identity or self.sees_frames or self.sees_dicts
        return self._was_asked or sees_more or self.sees_subclasses() or self.sees_annotations()

    def exposes(self, name: str) -> bool:
        """Whether a set in a global, cell or attribute of this name may have its order seen."""
        self._was_asked = True
        return self._reflects or name in self._exposed

    def sees_tracebacks(self) -> bool:
        self._was_asked = True
        return not _TRACEBACKS.isdisjoint(self._names)

    def sees_cache_counts(self) -> bool:
        self._was_asked = True
        return "cache_info" in self._names

    def sees_subclasses(self) -> bool:
        return "__subclasses__" in self._names

    def sees_annotations(self) -> bool:
        return not _ANNOTATIONS.isdisjoint(self._names)

    def note_literals(self, code: types.CodeType) -> None:
        """Record the identity of each literal, since equal code objects have separate ones."""
        if id(code) not in self.literals:
            for number, literal in enumerate(_literals([code])):
                self.literals.setdefault(id(literal), (literal, (analyse(code), number)))

    def _tells_values_apart(self, code: Code, space: Space) -> bool:
        own = {step.argval for step in code.flow.steps if step.opname in opcodes.NAMING}
        if own & _IDENTITY or (own & _THAWING and not _thaws_only_itself(code)):
            return True
        if any(resolve(space, path) is id for path in code.whole.globals):
            return True
        for operands in _compared(code):
            if not any(self._is_marker(code, space, at) for at in operands):
                return True
        return not self._markers.isdisjoint(self._assigned)

    def _is_marker(self, code: Code, space: Space, at: int | None) -> bool:
        """Whether an operand of ``is`` is a singleton, such as None, a class or an enum member."""
        if at is None:
            return False
        step, path = code.flow.steps[at], code.flow.path(at)
        if step.opname == "LOAD_CONST":
            return type(step.argval) in (bool, types.NoneType, types.EllipsisType)
        if step.opname == "LOAD_COMMON_CONSTANT" or code.flow.callee(at) == ("type",):
            return True
        if step.argval == "__class__":
            return True
        self._markers.update(path)
        return (thing := resolve(space, path)) is not None and not is_value(type(thing))


def _thaws_only_itself(code: Code) -> bool:
    """Whether it is a constructor, whose every ``object.__setattr__`` is given self."""
    flow, me = code.flow, code.code.co_varnames[:1]
    calls = (at for at in range(len(flow.steps)) if flow.callee(at) == ("object", "__setattr__"))
    targets = (flow.chain(one) for at in calls for one in flow.operands[at][1:2])
    return code.code.co_name in _CONSTRUCTORS and all(
        tuple(step.argval for step in target) == me for target in targets
    )


def _literals(things: Iterable[object]) -> Iterator[object]:
    for thing in things:
        yield thing
        if isinstance(thing, types.CodeType | tuple | frozenset):
            yield from _literals(thing.co_consts if isinstance(thing, types.CodeType) else thing)


def _compared(code: Code) -> Iterator[list[int | None]]:
    flow = code.flow
    return (flow.operands[at] for at, step in enumerate(flow.steps) if step.opname == "IS_OP")


def _is_generated(code: types.CodeType) -> bool:
    """Whether it is a method that dataclasses or attrs has written."""
    by_attrs = code.co_filename.startswith("<attrs generated")
    return by_attrs or code.co_qualname.startswith("__create_fn__")
