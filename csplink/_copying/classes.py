"""What cloudpickle gets wrong of a class that is copied.

A class is made empty and then filled. Its methods' globals may hold instances of it, and those are
hashed and given their state as they are loaded, which is before the class is whole. So each method
is set as soon as it has been loaded, and those that cannot lead to an instance go first.
"""

import abc
import enum
import functools
import operator
import weakref
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType, NoneType
from typing import Any, NoReturn

from .definitions import LOADING, Invocation, Token
from .modules import importable, scripts
from .variables import globals_used

_LOADS_INSTANCES = "__hash__", "__eq__", "__setstate__"
_GIVEN = "__dict__", "__weakref__"  # by Python, which from 3.15 shares them between classes
_DATA = int, float, str, bytes
Setter = Callable[[Any, Any], object]


def in_order(kind: type, attributes: dict[str, Any]) -> dict[str, Any]:
    """As the class has them. cloudpickle sorts them."""
    return {name: attributes[name] for name in vars(kind) if name in attributes} | attributes


def repeated(kind: type, is_there: Callable[[type], bool]) -> dict[str, Any]:
    """The attributes that are also a direct base's, which cloudpickle takes to be inherited.

    If that base *is there*, on the receiver, an object is taken from it, so that it stays one.
    """
    found = {}
    for base in reversed(kind.__bases__):
        for name, value in vars(kind).items():
            if name in vars(base) and vars(base)[name] is value and name not in _GIVEN:
                by_name = not isinstance(value, (NoneType, *_DATA)) and is_there(base)
                theirs = Invocation(operator.getitem, Invocation(vars, base), name)
                found[name] = theirs if by_name else value
    return found


def function_of(attribute: object) -> object:
    if isinstance(attribute, property):
        return attribute.fget
    return attribute.__func__ if isinstance(attribute, classmethod | staticmethod) else attribute


def _uses_data(function: object) -> bool:
    used = (space[name] for space, name in globals_used(function, bool))
    return not all(isinstance(one, (ModuleType, FunctionType, *_DATA)) for one in used)


def methods_first(kind: type, token: Token | None, attributes: dict[str, Any]) -> list[Invocation]:
    """What is to be loaded before the class's state."""
    if not any(type(attributes.get(name)) is FunctionType for name in _LOADS_INSTANCES):
        return []
    methods = [name for name, one in attributes.items() if type(function_of(one)) is FunctionType]
    methods.sort(
        key=lambda name: (_uses_data(function_of(attributes[name])), name not in _LOADS_INSTANCES)
    )
    steps = [(name, _unfinished) for name in methods if name in _LOADS_INSTANCES]
    steps += [(name, attributes[name]) for name in methods]
    return [Invocation(_set_early, kind, token, *step) for step in steps]


def _unfinished(thing: object, *_: object) -> NoReturn:
    raise TypeError(
        f"a method that loads a {type(thing).__name__} uses a global that holds one;"
        " define the class in a module that processors can import"
    )


def _set_early(kind: type, token: Token | None, name: str, method: object) -> str:
    if token is None or token in LOADING.get().new:
        setattr(kind, name, method)
    return name


def fill(kind: type, how: tuple[list[str], Setter, Any]) -> None:
    early, setter, state = how
    for name in set(early):  # so that all are in their order
        delattr(kind, name)
    setter(kind, state)


def virtual_bases(kind: type) -> list[type]:
    """The importable abstract classes that it is registered with. A copied one has its own list."""
    found = (base() for base in _registrations(abc.get_cache_token()).get(kind, ()))
    return [base for base in found if base is not None]


@functools.lru_cache(maxsize=1)
def _registrations(_token: object) -> weakref.WeakKeyDictionary[type, list[weakref.ref[type]]]:
    """The token changes with each registration. Only an abstract class has a record of them."""
    found: weakref.WeakKeyDictionary[type, list[weakref.ref[type]]] = weakref.WeakKeyDictionary()
    seen, todo = set(), [object]
    while todo:
        if id(base := todo.pop()) in seen:
            continue
        seen.add(id(base))
        todo += type.__subclasses__(base)
        if issubclass(type(base), abc.ABCMeta) and "_abc_impl" in vars(base):
            for reference in abc._get_dump(base)[0]:  # type: ignore[attr-defined]
                if (kind := reference()) is not None and importable(base.__module__):
                    found.setdefault(kind, []).append(weakref.ref(base))
    return found


def register(kind: type, how: tuple[list[abc.ABCMeta], Setter, Any]) -> None:
    bases, setter, state = how
    setter(kind, state)
    for base in bases:
        abc.ABCMeta.register(base, kind)


def members_of(kind: type[enum.Enum]) -> dict[str, Any]:
    """What to make an enum from, with its aliases, which cloudpickle leaves out."""
    members = kind.__members__
    base: Any = next((one for one in _DATA if issubclass(kind, one)), None)
    data = {name: base.__getnewargs__(one)[0] for name, one in members.items()} if base else {}
    if all(data[name] == members[name].value for name in data):
        return {name: member.value for name, member in members.items()}
    # Its own __new__ has made each member from something other than its value.
    return {"__new__": _member} | {name: (members[name].value, data[name]) for name in data}


def _member(kind: Any, value: object, data: Any) -> Any:
    member: Any = type(data).__new__(kind, data)
    member._value_ = value
    return member


def script_subclasses() -> Iterator[type]:
    """For code that asks for ``__subclasses__``, which need not be named anywhere else."""
    for space in scripts():
        for thing in list(space.values()):
            is_subclass = isinstance(thing, type) and thing.__bases__ not in ((), (object,))
            if is_subclass and not importable(thing.__module__):
                yield thing
