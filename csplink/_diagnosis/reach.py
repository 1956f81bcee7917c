"""Which channels some code could get at, found by following references."""

import gc
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import attrs
import trio

from .._core.channel import Side, State
from .._core.marks import PACKAGE, Role, role_of

#: Their objects lead to every process of the run, as those of our own `Role.MACHINERY` do.
_TRIOS_MACHINERY = "trio._core", "trio.lowlevel"
_OPAQUE = ModuleType, FrameType, trio.Nursery, trio.CancelScope
#: Their globals hold no channel. pytest rewrites every assert to name one of its modules.
_LIBRARIES = {*sys.stdlib_module_names, PACKAGE, "trio", "attr", "outcome", "_pytest", "pytest"}


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def globals_used(code: CodeType, scope: dict[str, Any]) -> list[object]:
    """The globals that a user's *code* names, and what it names in the modules among them."""
    names, scopes, found = dict.fromkeys(_names(code)), [scope], []
    for one in scopes:
        if not _is_library(one.get("__name__")):
            for value in (one[name] for name in names if name in one):
                found.append(value)
                if type(value) is ModuleType and not any(vars(value) is s for s in scopes):
                    scopes.append(vars(value))
    return found


def _referents(thing: Any) -> Iterable[object]:
    """Only types are asked, since a proxy or a mock may lie."""
    kind = type(thing)
    if issubclass(kind, State):
        return [message for _, message in thing.buffer]
    if issubclass(kind, Side):
        return [thing.state]
    if kind is FunctionType:
        held = thing.__closure__, thing.__defaults__, thing.__kwdefaults__, vars(thing)
        return [*held, *globals_used(thing.__code__, thing.__globals__)]
    if issubclass(kind, type):
        opaque = _is_library(getattr(thing, "__module__", None))
    else:
        module = str(getattr(kind, "__module__", None))
        opaque = issubclass(kind, _OPAQUE) or module.startswith(_TRIOS_MACHINERY)
        opaque = opaque or Role.MACHINERY in role_of(module)
    return () if opaque else gc.get_referents(thing)


@attrs.define
class Reach:
    """A search that can be given more to start from."""

    budget: int  # of objects to look at
    _seen: dict[int, object] = attrs.Factory(dict)

    @property
    def gave_up(self) -> bool:
        return len(self._seen) >= self.budget

    def avoid(self, things: Iterable[object]) -> None:
        self._seen.update((id(thing), thing) for thing in things)

    def extend(self, roots: Iterable[object]) -> list[State]:
        """The channels that *roots* lead to, and earlier roots did not; the nearest first."""
        queue, found = deque(roots), []
        while queue and not self.gave_up:
            thing: Any = queue.popleft()
            if id(thing) not in self._seen:
                self._seen[id(thing)] = thing
                if issubclass(type(thing), State):
                    found.append(thing)
                queue += filter(gc.is_tracked, _referents(thing))
        return found
