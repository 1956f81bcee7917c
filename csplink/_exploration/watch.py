"""Noticing that an object has changed."""

import types
from collections.abc import Callable
from operator import attrgetter, call, is_
from typing import Any, NamedTuple

import attrs

from .kinds import Parts, same

_DEFAULTS = attrgetter("__defaults__")
Probe = tuple[Callable[[Any], object], Any]


class Held(NamedTuple):
    """A mutable object that a fingerprint covers."""

    thing: object
    parts: Parts | None  # None if it cannot be read
    variable: str  # through which it was reached
    is_read: bool = True

    @property
    def kind(self) -> tuple[str, str]:
        """What is learnt of one object is taken to hold for all of its kind."""
        return type(self.thing).__qualname__, self.variable


@attrs.frozen(eq=False)
class Globals:
    """Some names of a module or a class, as one mutable object."""

    space: Any
    names: tuple[str, ...]


def _probes(thing: object) -> list[Probe]:
    if type(thing) is Globals:
        return [(thing.space.get, name) for name in thing.names]
    if type(thing) is types.FunctionType:
        own, keywords = vars(thing), thing.__kwdefaults__ or {}
        found: list[Probe] = [(len, own), (_DEFAULTS, thing)]
        return found + [(space.get, name) for space in (own, keywords) for name in space]
    return [(len, vars(thing))]


def probed(thing: object) -> list[Any]:
    """The `Parts` of code: of `Globals`, a function or a class."""
    return [probe(argument) for probe, argument in _probes(thing)]


class Watch:
    """There is much code and it seldom changes, so all of it is looked at in one sweep."""

    def __init__(self) -> None:
        self.held: dict[int, Held] = {}
        self._data: dict[int, tuple[object, Parts, list[Any]]] = {}  # each with its last parts
        self._code: dict[int, tuple[object, Parts, list[Any]]] = {}
        self._sweep: tuple[list[Any], list[Any], list[Any]] | None = None

    def add(self, held: Held) -> None:
        thing, parts, key = held.thing, held.parts, id(held.thing)
        self.held[key] = held
        if parts is probed:
            self._code[key], self._sweep = (thing, parts, parts(thing)), None
        elif parts is not None:
            self._data[key] = thing, parts, parts(thing)

    def drop(self, key: int) -> None:
        del self.held[key]
        self._data.pop(key, None)
        if self._code.pop(key, None):
            self._sweep = None

    def changed(self) -> list[int]:
        """Since the last look."""
        suspects = self._data
        if self._code and not self._code_is_steady():
            suspects, self._sweep = suspects | self._code, None
        found = []
        for key, (thing, parts, last) in suspects.items():
            now = parts(thing)  # the first test is `same`'s own, without the cost of a call
            if not ((len(now) == len(last) and all(map(is_, last, now))) or same(last, now)):
                last[:] = now
                found.append(key)
        return found

    def _code_is_steady(self) -> bool:
        if self._sweep is None:
            calls = [probe for thing, _, _ in self._code.values() for probe in _probes(thing)]
            lasts = [part for _, _, last in self._code.values() for part in last]
            if len(calls) != len(lasts):
                return False
            self._sweep = [probe for probe, _ in calls], [argument for _, argument in calls], lasts
        probes, arguments, results = self._sweep
        return all(map(is_, results, map(call, probes, arguments)))
