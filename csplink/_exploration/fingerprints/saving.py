"""Saving what an object holds, and putting that back into the same object.

Only one object is saved, not those inside it. Nothing here is trusted: whether it has been put back
is found by reading its parts again.
"""

import _random
import array
import collections
import contextlib
import decimal
import functools
import logging
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from . import whole
from .kinds import same
from .parts import Global, Logging, layers, parts_of, slots

Restore = Callable[[], object]

_MISSING = object()
_CACHE = type(functools.cache(len))
#: In these modules, `__setstate__` can be given an object that is in use. Elsewhere it may be right
#: only for a new one: it would wreck an `itertools.cycle`.
_SETTABLE = "_io", "numpy.random"
#: State that these C types show as attributes.
_FIELDS: dict[type, tuple[str, ...]] = {
    types.CellType: ("cell_contents",),
    types.FunctionType: ("__name__", "__qualname__", "__doc__", "__defaults__", "__kwdefaults__"),
    BaseException: ("args", "__traceback__", "__cause__", "__context__", "__suppress_context__"),
}


class Saved:
    """Raises an `Exception` if *thing* cannot be read."""

    def __init__(self, thing: object, label: str, with_subclasses: bool = False) -> None:
        self.thing, self.label, self._kind = thing, label, type(thing)
        is_base = with_subclasses and isinstance(thing, type)
        self._parts = _class_and_subclasses if is_base else parts_of(self._kind)
        self._steps = [*_steps(thing)]
        self._then = self._parts(thing)
        #: Whether each reading makes new parts, as a pickled form may. Those are compared by value.
        self._is_remade = not same(self._then, self._parts(thing))
        if self.has_changed():
            raise TypeError("no two readings are alike")

    def has_changed(self) -> bool:
        try:
            now = self._parts(self.thing)
            is_same = self._then == now if self._is_remade else same(self._then, now)
        except Exception:
            return True
        if is_same:
            return type(self.thing) is not self._kind
        return not _is_submodule(self.thing)

    def put_back(self) -> bool:
        """Return whether it is now as it was."""
        if not self.has_changed():
            return True
        for step in self._steps:
            with contextlib.suppress(Exception):
                step()
        return not self.has_changed() or (self._kind is _CACHE and self._differs_only_in_values())

    def _differs_only_in_values(self) -> bool:
        """A bounded cache's entries cannot be set. Those that nobody can change may come and go."""
        then, now = ({id(one): one for one in x} for x in (self._then, self._parts(self.thing)))
        return all(_is_fixed(then.get(key, now.get(key))) for key in then.keys() ^ now.keys())


def _is_submodule(thing: object) -> bool:
    """Whether it is the variable that importing a submodule sets, once, in its package."""
    if type(thing) is not Global:
        return False
    module = sys.modules.get(f"{thing.space.get('__name__')}.{thing.name}")
    return module is not None and thing.space.get(thing.name) is module


def _is_fixed(thing: object) -> bool:
    """By Python's rule that what is hashed by its value does not change."""
    if isinstance(thing, tuple | frozenset):
        return all(map(_is_fixed, thing))
    kind: Any = type(thing)
    return thing is None or isinstance(thing, type) or kind.__hash__ not in (None, object.__hash__)


def _class_and_subclasses(kind: Any) -> list[Any]:
    return [*parts_of(type(kind))(kind), *type.__subclasses__(kind)]


def _steps(thing: Any) -> Iterator[Restore]:
    kind = type(thing)
    if kind is Global:
        yield functools.partial(_bind, thing, thing.space.get(thing.name, _MISSING))
    elif kind is Logging:
        yield functools.partial(_configure, logging.root.manager.disable, _settings())
    elif issubclass(kind, type):
        yield functools.partial(_define, thing, dict(vars(thing)))
    else:
        *added, base = layers(kind)
        yield from _contents(base, thing)
        names = [name for one, some in _FIELDS.items() if issubclass(kind, one) for name in some]
        names += [slot.__name__ for one in added for slot in slots(one)]
        for name in ["__class__", *names]:
            yield functools.partial(_assign, thing, name, _attribute(thing, name))
        if type(attributes := getattr(thing, "__dict__", None)) is dict:
            yield from _contents(dict, attributes)


def _contents(base: Any, thing: Any) -> Iterator[Restore]:
    """By the methods of its C type *base*, since a subclass's may do more."""
    if base in (list, bytearray, array.array):
        everything = slice(None)
        yield functools.partial(
            base.__setitem__, thing, everything, base.__getitem__(thing, everything)
        )
    elif issubclass(base, dict):
        yield functools.partial(_refill, base, thing, [*base.items(thing)])
    elif base in (set, collections.deque):
        yield functools.partial(base.clear, thing)
        fill = set.update if base is set else collections.deque.extend
        yield functools.partial(fill, thing, [*base.__iter__(thing)])
    elif base is _CACHE and not thing.cache_info().currsize:
        yield thing.cache_clear
    elif base is decimal.Context:
        yield functools.partial(_copy_settings, thing.copy(), thing)
    elif base is _random.Random:
        yield functools.partial(base.setstate, thing, base.getstate(thing))
    elif hasattr(base, "__array_interface__") and hasattr(base, "__setitem__"):
        yield functools.partial(base.__setitem__, thing, ..., base.copy(thing))
    elif base.__module__.startswith(_SETTABLE) and hasattr(base, "__setstate__"):
        for state in whole.pickled_form(base, thing)[2:3]:
            yield functools.partial(base.__setstate__, thing, state)


def _refill(base: Any, table: object, items: list[tuple[object, object]]) -> None:
    base.clear(table)
    for key, value in items:
        base.__setitem__(table, key, value)


def _copy_settings(source: decimal.Context, context: decimal.Context) -> None:
    for name in "prec", "rounding", "Emin", "Emax", "capitals", "clamp", "flags", "traps":
        setattr(context, name, getattr(source, name))


def _bind(variable: Global, value: object) -> None:
    variable.space[variable.name] = value
    if value is _MISSING:
        del variable.space[variable.name]


def _attribute(thing: object, name: str) -> object:
    try:
        return object.__getattribute__(thing, name)
    except (AttributeError, ValueError):  # an empty slot, or an empty cell
        return _MISSING


def _assign(thing: object, name: str, value: object) -> None:
    if value is _MISSING:
        object.__delattr__(thing, name)
    else:
        object.__setattr__(thing, name, value)


def _define(kind: type, members: Mapping[str, object]) -> None:
    for name in vars(kind).keys() - members:
        type.__delattr__(kind, name)
    for name, member in members.items():
        if vars(kind).get(name, _MISSING) is not member:
            type.__setattr__(kind, name, member)


def _settings() -> dict[logging.Logger, tuple[Any, ...]]:
    return {
        one: (one.level, one.propagate, one.disabled, one.handlers[:], one.filters[:])
        for one in Logging.loggers()
    }


def _configure(disable: int, settings: Mapping[logging.Logger, tuple[Any, ...]]) -> None:
    for one in Logging.loggers():
        values = settings.get(one, (logging.NOTSET, True, False, (), ()))
        one.level, one.propagate, one.disabled, one.handlers[:], one.filters[:] = values
    logging.disable(disable)  # which also makes the loggers forget the old levels
