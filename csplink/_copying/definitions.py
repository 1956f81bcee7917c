"""The definitions that a processor has, and the functions that a pickle calls to get them."""

import linecache
import marshal
import os
import sys
from collections import deque
from collections.abc import Callable
from contextvars import ContextVar
from types import FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, WeakValueDictionary

import attrs

from .._core.marks import incidental
from .assignments import Assignment, ReceivedGlobals, as_sent
from .variables import Space, is_state

Token = bytes
#: In a copy of a script that may look itself up, the names that the original has.
ALL_NAMES = "<names>"


class Invocation:
    """Unpickles as ``function(*args)``."""

    def __init__(self, function: Callable[..., object], *args: object) -> None:
        self._call = function, args

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return self._call


@incidental()
class Registry:
    def __init__(self) -> None:
        self.tokens: WeakKeyDictionary[Any, Token] = WeakKeyDictionary()
        self.things: WeakValueDictionary[Token, Any] = WeakValueDictionary()
        self.foreign: set[Token] = set()  # the modules that are copies of another's
        self.copies: WeakSet[Any] = WeakSet()  # and the definitions that are
        # Definitions' globals (a module or a dict), the bare object()s among them, and type hints.
        self.lasting: dict[Token, Any] = {}
        self.lasting_tokens: dict[int, Token] = {}  # by the id of the globals or the object
        self.originals: dict[tuple[int, str], Any] = {}  # the objects that globals came with

    def token(self, thing: object) -> Token:
        if thing not in self.tokens:
            self.add(os.urandom(12), thing)
        return self.tokens[thing]

    def add(self, token: Token, thing: object) -> None:
        self.tokens[thing], self.things[token] = token, thing

    def keep(self, thing: object, token: Token | None = None) -> Token:
        key = id(vars(thing) if isinstance(thing, ModuleType) else thing)
        token = self.lasting_tokens.setdefault(key, token or os.urandom(12))
        self.lasting[token] = thing
        return token

    def stand_for_the_script(self) -> None:
        """Make ``__main__`` show our copies of the script's definitions, as pickle expects."""
        sys.modules["__main__"] = script = ModuleType("__main__")
        vars(script)["__getattr__"] = self._of_script

    def _of_script(self, name: str) -> Any:
        homes = [vars(home) for home in self.lasting.values() if isinstance(home, ModuleType)]
        found = [home[name] for home in homes if home["__name__"] == "__main__" and name in home]
        things = (thing for thing in self.things.values() if thing.__module__ == "__main__")
        found += [thing for thing in things if thing.__qualname__ == name]
        left_behind = not found and any(name in home.get(ALL_NAMES, ()) for home in homes)
        if left_behind and not name.startswith("__"):  # an AttributeError would pass for an answer
            raise TypeError(
                f"the script's {name!r} is looked up by name, but a processor has only the globals"
                " that its functions name; put the choices in a dict, and look in that"
            )
        if not found or name.startswith("__"):
            raise AttributeError(f"this processor has no copy of the script's {name!r}")
        return found[0]


#: An MPI rank outlives its processors, so there each has a registry of its own.
REGISTRY: ContextVar[Registry] = ContextVar("csplink definitions", default=Registry())  # noqa: B039


@attrs.define
class Loading:
    registry: Registry
    failures: dict[Token, str]  # why a definition that was sent is missing
    recent: deque[object]  # definitions that are kept only for a while
    received: ReceivedGlobals
    #: By their ids, our own modules' globals as they were when the message was sent.
    spaces: dict[int, Space] = attrs.Factory(dict)
    met: dict[Token, Any] = attrs.Factory(dict)  # those that the pickle contains
    new: dict[Token, Any] = attrs.Factory(dict)  # and of them, those that we lacked
    #: What is left to do for some of the new ones, once all are filled.
    afterwards: dict[Token, Callable[[], None]] = attrs.Factory(dict)

    def finish(self) -> None:
        """In the order in which they were made, so that a class comes after its bases."""
        for token in list(self.new):
            if token in self.afterwards:
                self.afterwards.pop(token)()


LOADING: ContextVar[Loading] = ContextVar("csplink unpickling")


def known(token: Token) -> Any:
    loading = LOADING.get()
    try:
        thing = loading.registry.things[token]
    except KeyError:
        why = loading.failures.get(token)
        raise LookupError(f"its class or function could not be built here: {why}") from None
    if loading.spaces and type(thing) is FunctionType:
        space, name = thing.__globals__, thing.__name__
        if space.get(name) is thing:
            return loading.spaces.get(id(space), space)[name]
    return thing


def first_known(tokens: list[Token], otherwise: type) -> Any:
    things = LOADING.get().registry.things
    return next((things[token] for token in tokens if token in things), otherwise)


def outline(token: Token, make: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """The definition that we have, or else an empty one for `fill`."""
    loading = LOADING.get()
    if (thing := loading.registry.things.get(token)) is None:
        thing = loading.new[token] = make(*args)
        loading.registry.add(token, thing)
        loading.registry.copies.add(thing)
    loading.met[token] = thing
    return thing


def fill(thing: Any, how: tuple[Token, Callable[[Any, Any], object], Any]) -> None:
    token, setter, state = how
    if token in LOADING.get().new:
        setter(thing, state)


def fill_function(function: Any, how: tuple[Callable[[Any, Any], object], Any]) -> None:
    """Globals that the function finds here already are left as they are."""
    setter, (state, slots) = how
    ours = function.__globals__
    added = slots["__globals__"] = {k: v for k, v in slots["__globals__"].items() if k not in ours}
    setter(function, (state, slots))
    if id(ours) in LOADING.get().registry.lasting_tokens:
        for name, value in added.items():
            _note_original(ours, name, value)


def _note_original(space: Space, name: str, value: object) -> None:
    if is_state(value):
        LOADING.get().registry.originals.setdefault((id(space), name), value)


def original(sent: Assignment) -> Any:
    """The object that a global came with, though we may have assigned another to it since."""
    registry = LOADING.get().registry
    if sent.home not in registry.lasting:
        return sent.value
    space = _space(registry.lasting[sent.home])
    if sent.home not in registry.foreign and id(space.get(sent.name)) == sent.address:
        return space[sent.name]
    return registry.originals.get((id(space), sent.name), sent.value)


def assign(
    token: Token, basics: Space, assignments: list[Assignment], written: set[str], for_now: bool
) -> None:
    loading, space = LOADING.get(), _space(module(token, basics))
    if token not in loading.registry.foreign:
        loading.spaces[id(space)] = as_sent(space, assignments, written)
        return
    for one in assignments:
        if one.version is None and one.name not in space:
            _note_original(space, one.name, one.value)
        loading.received.assign(space, one, for_now)


def fill_enum(kind: Any, how: tuple[Any, ...]) -> None:
    setter, state, members, values = how
    setter(kind, state)
    for name, fields in members.items():
        vars(kind[name]).update(fields)
    for value, name in values:  # its own __new__ may have given a member several
        if name in members:
            kind._value2member_map_.setdefault(value, kind[name])


def module(token: Token, basics: dict[str, Any]) -> Any:
    registry = LOADING.get().registry
    if token not in registry.lasting:
        made = ModuleType(basics.get("__name__", "__main__"))
        vars(made).update(basics)
        if made.__name__ != "__main__":
            del made.__spec__  # from 3.15, linecache warns of any other whose spec is None
        registry.keep(made, token)
        registry.foreign.add(token)
    return registry.lasting[token]


def fill_module(made: ModuleType, names: dict[str, Any]) -> None:
    for name, value in names.items():
        vars(made).setdefault(name, value)


def globals_of(token: Token, basics: dict[str, Any]) -> Any:
    space = _space(module(token, basics))
    return LOADING.get().spaces.get(id(space), space)


def _space(home: Any) -> Space:
    return home if isinstance(home, dict) else vars(home)


def sentinel(token: Token) -> Any:
    registry = LOADING.get().registry
    if token not in registry.lasting:
        registry.keep(object(), token)
    return registry.lasting[token]


def code(data: bytes, source: tuple[Any, ...] | None) -> Any:
    """*source* is linecache's entry for a file that is not on disk, such as a notebook cell."""
    made = marshal.loads(data)
    if source is not None:
        linecache.cache.setdefault(made.co_filename, source)
    return made
