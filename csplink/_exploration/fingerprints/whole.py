"""Checks that a reader has left nothing out, against what the collector and pickle see."""

import contextvars
import gc
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any

_PROTOCOL = 4  # earlier ones leave out a datetime's fold
_SCALARS = (int, float, str, bytes)
#: Referents that a reader may omit. A token's context is read with its task.
_APART = (types.NoneType, contextvars.Context)


class LeftOver(Exception):
    """An object holds something that its reader has not listed."""


def pickled_form(base: Any, thing: object) -> Any:
    """As its C type *base* gives it, since a subclass may choose to save less."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if base.__reduce_ex__ is not object.__reduce_ex__:
            return base.__reduce_ex__(thing, _PROTOCOL)
        if base.__reduce__ is not object.__reduce__:
            return base.__reduce__(thing)
        if any(
            getattr(type(thing), name, None) is not getattr(base, name, None)
            for name in ("__reduce__", "__getstate__", "__getnewargs__", "__getnewargs_ex__")
        ):
            raise LeftOver
        return object.__reduce_ex__(thing, _PROTOCOL)


def _witnesses(base: type, thing: object) -> Iterator[object]:
    yield from gc.get_referents(thing)
    try:
        made = pickled_form(base, thing)
    except (TypeError, LeftOver):
        return
    for argument in made[1]:  # a set gives its items in a new list
        yield from argument if base in (set, frozenset) else [argument]
    yield from made[2:3]
    for items in made[3:5]:
        yield from items or ()


def checked(base: type, read: Callable[[Any], list[Any]]) -> Callable[[Any], list[Any]]:
    """A reader like *read*, but which raises `LeftOver` unless it has read all."""

    def parts(thing: object) -> list[Any]:
        found = read(thing)
        listed = {id(part) for part in (*found, type(thing), base)}
        scalars = {(type(part), part) for part in found if type(part) in _SCALARS}
        for one in (todo := list[Any](_witnesses(base, thing))):
            if id(one) in listed or isinstance(one, _APART):
                continue
            if type(one) in (tuple, dict):  # such as its __dict__, or a pickle's state
                listed.add(id(one))
                todo += one.values() if type(one) is dict else one
            elif type(one) not in _SCALARS or (type(one), one) not in scalars:
                raise LeftOver
        return found

    return parts
