"""An object as a table of *slots*, each of which can be read or written without the others."""

import collections
import functools
import logging
import pickle
import random
import types
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import trio

from ..._core.marks import PACKAGE
from ..fingerprints import kinds
from ..fingerprints.parts import Global, parts_of
from ..fingerprints.trust import IMMUTABLE_TYPE, is_installed, is_own, module_of

MISSING: Any = object()
Slots = dict[Hashable, Any]

_ATOMS = int, float, complex, str, bytes, range, type(None)
_CODE = types.FunctionType, type, types.ModuleType
#: What these hold is the run's, or is kept apart or passed on by real processors themselves.
_NO_VARIABLES = trio.lowlevel.Task, trio.Nursery, logging.Logger, type(functools.cache(len))
_GLOBAL_RANDOM = random.random.__self__  # type: ignore[attr-defined]
_DEPTH = 6  # how deep `alike` compares two objects


class Attribute(str):
    """The key of an attribute, which an item's key never equals."""

    __slots__ = ()
    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return type(other) is Attribute and str.__eq__(self, other)


@functools.lru_cache(1024)
def is_users(module: str | None) -> bool:
    """Whether its variables count. An installed package's are mostly caches, and not the user's."""
    return not (is_installed(module) or str(module).startswith(f"{PACKAGE}._"))


def is_users_class(kind: type) -> bool:
    return is_own(kind) and is_users(kind.__module__)


@functools.lru_cache(1024)
def _is_followed(kind: Any) -> bool:
    package = kind.__module__.partition(".")[0]
    is_shared_memory = package in ("mmap", "multiprocessing")
    return not (issubclass(kind, _ATOMS + _NO_VARIABLES) or package == PACKAGE or is_shared_memory)


def has_slots(thing: Any) -> bool:
    kind: Any = type(thing)
    if issubclass(kind, type):
        return is_users_class(thing)
    if kind is types.ModuleType:
        return is_users(thing.__name__)
    if kind is Global:
        return is_users(module_of(thing.space))
    return _is_followed(kind) and kind.__name__ != "memmap" and thing is not _GLOBAL_RANDOM


def is_code(thing: object) -> bool:
    """Whether only its attributes can be read. Whatever else is done with it runs code."""
    return issubclass(type(thing), _CODE)


def slots_of(thing: Any) -> Slots:
    kind: Any = type(thing)
    found = Slots()
    if kind is Global:
        return {None: thing.space.get(thing.name, MISSING)}
    if kind is types.CellType:
        return {None: next(iter(parts_of(kind)(thing)), MISSING)}
    if is_code(thing):
        return {Attribute(k): v for k, v in vars(thing).items() if not k.startswith("__")}
    if issubclass(kind, dict):
        found.update(dict.items(thing))
    elif issubclass(kind, list | tuple | collections.deque):
        found.update(enumerate(thing))
    elif issubclass(kind, set | frozenset):
        found.update((member, member) for member in thing)
    elif not has_attributes(thing):
        return {None: _parts(thing)}
    if has_attributes(thing):
        state: Any = object.__getstate__(thing)
        for table in filter(None, state if type(state) is tuple else [state]):
            for name, value in table.items():
                if not isinstance(getattr(kind, name, None), functools.cached_property):
                    found[Attribute(name)] = value
    return found


def has_attributes(thing: object) -> bool:
    """Whether it is the user's, with nothing in it but attributes and items."""
    kind: Any = type(thing)
    return _has_attributes(kind)


@functools.lru_cache(1024)
def _has_attributes(kind: Any) -> bool:
    plain = object, dict, list, tuple, set, collections.deque, types.SimpleNamespace
    bases = [base for base in kind.__mro__ if base.__flags__ & IMMUTABLE_TYPE]
    return (is_users_class(kind) or kind is types.SimpleNamespace) and all(
        b in plain for b in bases
    )


def _parts(thing: object) -> tuple[object, ...]:
    if type(thing) is types.MethodType:
        return (thing.__self__,)
    if not type(thing).__flags__ & IMMUTABLE_TYPE:
        with suppress(Exception):  # a pickle leaves out what is only cached, as a path's text is
            return (pickle.dumps(thing),)
    try:
        return tuple(parts_of(type(thing))(thing))
    except Exception:  # the verdict says that it cannot be read
        return ()


def changes(then: Slots, now: Slots) -> list[Hashable]:
    keys = [*now, *(key for key in then if key not in now)]
    return [key for key in keys if not same(then.get(key, MISSING), now.get(key, MISSING))]


def same(one: object, other: object) -> bool:
    return one is other or kinds.same([one], [other])


def alike(one: Any, other: Any, depth: int = _DEPTH) -> bool:
    """Whether one could be a copy of the other."""
    if same(one, other):
        return True
    if type(one) is not type(other) or is_code(one) or not (depth and has_slots(one)):
        return False
    ours, theirs = slots_of(one), slots_of(other)
    return ours.keys() == theirs.keys() and all(alike(ours[k], theirs[k], depth - 1) for k in ours)
