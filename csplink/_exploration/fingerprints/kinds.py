"""How an object behaves, where that decides how it is read."""

import collections
import functools
import gc
import random
import sys
import types
import weakref
from collections.abc import Sequence
from operator import is_
from typing import Any

import attrs

from .bytecode import analyse
from .frames import SUSPENDED, frame_of
from .parts import Global
from .trust import IMMUTABLE_TYPE, is_library, is_own

#: Containers that code can append to without reading them.
LOGS = (list, set, collections.deque)
_HOLDERS = (list, tuple, dict, set, collections.deque, types.CellType, types.GeneratorType)
_LOOKED_AT = 2000  # the most objects to scan behind a dead variable before treating it as live


def is_value(kind: type) -> bool:
    """Whether it is known to be immutable, and is compared by what it holds."""
    if hasattr(kind, "__del__"):
        return False
    if issubclass(kind, tuple | frozenset | str | bytes | int | float):
        return not kind.__dictoffset__
    frozen = kind.__setattr__ is Global.__setattr__ or getattr(
        vars(kind).get("__dataclass_params__"), "frozen", False
    )
    members = (member for base in kind.__mro__ for member in vars(base).values())
    caches = frozen and any(isinstance(one, functools.cached_property) for one in members)
    return frozen and not caches and kind.__eq__ is not object.__eq__


def is_interned(thing: object) -> bool:
    """Whether it is the one number or text that Python keeps for all that are equal to it."""
    if type(thing) is str:
        return sys.intern((thing + " ")[:-1]) is thing
    return type(thing) is int and int.__add__(thing, 0) is thing


def has_only_attributes(thing: object) -> bool:
    """Whether its parts are names and values, which the user's code alone looks up."""
    if isinstance(thing, type) or type(thing) is types.SimpleNamespace:
        return True
    return all(map(is_own, type(thing).__mro__[:-1]))


def is_bookkeeping(kind: type, attribute: str) -> bool:
    """Whether it is a set that trio or csplink makes for itself, such as of waiting tasks."""
    if kind.__module__.startswith("trio"):
        return True
    if not (is_library(kind.__module__) and attrs.has(kind)):
        return False
    field = attrs.fields_dict(kind).get(attribute)
    return field is not None and getattr(field.default, "factory", None) is set


def may_draw(kind: type) -> bool:
    """Whether it is a generator of random numbers, or another package's C type."""
    in_c = any(
        one.__flags__ & IMMUTABLE_TYPE for one in kind.__mro__ if not is_library(one.__module__)
    )
    return in_c or issubclass(kind, random.Random) or kind.__module__.startswith("numpy.")


def cleans_up(thing: Any) -> bool:
    """Whether code of the user's runs when it is dropped."""
    kind = type(thing)
    if kind in SUSPENDED[1:]:
        frame = frame_of(thing)
        return frame is not None and analyse(frame.f_code).cleans_up
    if not is_own(kind):
        return False
    return hasattr(kind, "__del__") or any(map(_has_callback, weakref.getweakrefs(thing)))


def _has_callback(ref: Any) -> bool:
    """Whether a weak reference has a callback. A proxy forwards attributes, so ask `gc`."""
    return bool(gc.get_referents(ref) if type(ref) in weakref.ProxyTypes else ref.__callback__)


def leads_to_clean_up(thing: object) -> bool:
    """Whether dropping it may drop something that `cleans_up`."""
    found = {id(thing): thing}
    for one in (todo := [thing]):
        if cleans_up(one) or len(found) > _LOOKED_AT:
            return True
        if is_own(type(one)) or isinstance(one, _HOLDERS):
            for part in gc.get_referents(one):
                if gc.is_tracked(part) and id(part) not in found and not isinstance(part, type):
                    todo.append(found.setdefault(id(part), part))
    return False


def same(then: Sequence[Any], now: Sequence[Any]) -> bool:
    """Whether two lists of parts are alike. Some parts are made afresh each time."""
    return len(then) == len(now) and (all(map(is_, then, now)) or all(map(_alike, then, now)))


def _alike(then: Any, now: Any) -> bool:
    kind = type(then)
    if then is now or kind is not type(now):
        return then is now
    if kind is float:  # -0.0 equals 0.0
        return bool(then.hex() == now.hex())
    return same(then, now) if kind is tuple else kind in (int, str, bytes) and then == now
