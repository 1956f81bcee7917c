"""The variables that a definition takes with it, and whether they have changed since."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from logging import Logger
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from .wrappers import CACHED

Space = dict[str, Any]
_ATOMS = frozenset([type(None), bool, int, float, str, bytes, FunctionType, ModuleType, type])
_CHANGED = object()
_LONGEST_TABLE = 256  # entries of a container that are searched for functions


class Variable(NamedTuple):
    label: str
    value: object


def variables_of(thing: Any) -> Iterator[Variable]:
    """Those of a function, class or module that is copied."""
    if type(thing) is not FunctionType:
        for name, value in vars(thing).items():
            if not name.startswith(("__", "_abc_")):
                yield Variable(f"the variable {thing.__name__}.{name}", value)
        return
    code, user = thing.__code__, thing.__qualname__
    for name in _names(code):
        if name in thing.__globals__:
            yield Variable(f"the global {name!r} of {user}", thing.__globals__[name])
    for name, value in _closure(thing).items():
        yield Variable(f"the variable {name!r} of {user}", value)
    last_first = reversed(code.co_varnames[: code.co_argcount]), reversed(thing.__defaults__ or ())
    for name, value in (
        dict(zip(*last_first, strict=False)) | (thing.__kwdefaults__ or {})
    ).items():
        yield Variable(f"the default of {name!r} in {user}", value)


def _names(code: CodeType) -> list[str]:
    """The globals that it uses, as cloudpickle finds them."""
    from cloudpickle.cloudpickle import _extract_code_globals

    return list(_extract_code_globals(code))


def names_attribute(code: CodeType, name: str) -> bool:
    inner = (one for one in code.co_consts if isinstance(one, CodeType))
    return name in code.co_names or any(names_attribute(one, name) for one in inner)


def _closure(function: FunctionType) -> Space:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it is empty
            found[name] = cell.cell_contents
    return found


def globals_used(function: Any, follow: Callable[[Space], bool]) -> list[tuple[Space, str]]:
    """By *function*, and by the functions that it calls or wraps, in the spaces to *follow*."""
    used, seen, todo = [], set(), [function]
    while todo:
        if id(one := todo.pop()) in seen:
            continue
        seen.add(id(one))
        todo += _held_by(one)
        if type(one) is FunctionType:
            space = one.__globals__
            for name in _names(one.__code__) if follow(space) else ():
                if name in space:
                    used.append((space, name))
                    todo.append(space[name])
    return used


def _held_by(thing: Any) -> Iterable[object]:
    """Where a function may be found, to be called."""
    if (kind := type(thing)) is FunctionType:
        defaults = *(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()
        return vars(thing).get("__wrapped__"), *_closure(thing).values(), *defaults
    if kind is CACHED:
        return [vars(thing).get("__wrapped__")]
    if kind is partial:
        return thing.func, *thing.args, *thing.keywords.values()
    if kind is dict or kind is list or kind is tuple:
        entries = islice(thing.values() if kind is dict else thing, _LONGEST_TABLE)
        return [one for one in entries if callable(one)]
    return ()


def sharing_data_with(function: FunctionType) -> list[object]:
    """The functions that it calls, if they share its mutable globals and have no other state."""
    space = function.__globals__
    own = {name: space[name] for name in _names(function.__code__) if name in space}
    if not (data := {name for name, value in own.items() if _is_state(value)}):
        return []
    uses = [pair for one in own.values() for pair in globals_used(one, lambda its: its is space)]
    theirs = {name for _, name in uses if space[name] is None or _is_state(space[name])}
    if not theirs or not theirs <= data:
        return []
    return [*own.values(), *(space[name] for _, name in uses)]


def _is_state(value: object) -> bool:
    return type(value) not in _ATOMS and not isinstance(value, type | tuple | frozenset | Logger)


class SentGlobals:
    """The globals that have gone to other processors, as they were then.

    The functions of one module share their globals there, and a later one overwrites none, since
    jobs may be waiting that need the old value. So one that needs a new value is *outdated*: it
    travels in each message, with globals of its own.
    """

    def __init__(self, digest: Callable[[object], int | None]) -> None:
        self._digest = digest
        self._spaces: dict[int, Space] = {}  # each is kept, so that its id stays its own
        self._then: dict[tuple[int, str], tuple[object, int | None]] = {}
        self._uses: WeakKeyDictionary[Any, list[tuple[Space, str]]] = WeakKeyDictionary()

    def note(self, function: FunctionType) -> None:
        space = self._spaces[id(function.__globals__)] = function.__globals__
        for name in _names(function.__code__):
            if name in space and (id(space), name) not in self._then:
                value = space[name]
                digest = None if type(value) in _ATOMS else self._digest(value)
                self._then[id(space), name] = value, digest

    def outdated(self, function: Any, sent: bool) -> bool:
        """Looking inside values is slow, so for one that was *sent* only assignments count."""
        if (uses := self._uses.get(function)) is None:
            uses = globals_used(function, lambda space: id(space) in self._spaces)
            if sent:
                self._uses[function] = uses
        outdated = False
        for space, name in uses:
            if (then := self._then.get((id(space), name))) is None:
                continue
            value, digest = then
            if space.get(name) is not value or (
                not sent and digest is not None and self._digest(value) != digest
            ):
                self._then[id(space), name], outdated = (_CHANGED, None), True
        return outdated
