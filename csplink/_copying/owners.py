"""Objects that belong to a module, such as the generator behind ``random.randint``.

Each processor has its own, so they are named and not copied. A module owns an object if it offers
one of the object's methods as a function, or if it holds it and it is a random generator or a bare
``object()``. Any other object in a module's variable may have been filled by the caller.
"""

import functools
import importlib
import random
import sys
from types import BuiltinMethodType, MethodType, MethodWrapperType, ModuleType
from typing import Any

from .modules import importable

METHODS = MethodType, BuiltinMethodType, MethodWrapperType
_METHODS = frozenset(map(id, METHODS))
_GENERATORS = "random", "numpy.random.mtrand", "numpy.random._generator", "numpy.random"

_READ: dict[str, int] = {}  # how many names each module had; it may have been half imported
_PLACES: dict[int, dict[tuple[str, str], None]] = {}  # modules and variables, by the object's id
_modules_then = 0


def _behind(value: Any) -> Any:
    return value.__self__ if id(type(value)) in _METHODS else value


def _read_new_modules() -> None:
    global _modules_then
    modules = sys.modules.copy()
    for name, module in modules.items():
        if not issubclass(type(module), ModuleType):
            continue
        space = object.__getattribute__(module, "__dict__")  # a lazy module stays unloaded
        if _READ.get(name) == len(space):
            continue
        _READ[name] = len(space)
        for variable, value in space.copy().items():
            kind = type(value)
            if id(kind) in _METHODS or kind is object or kind.__module__ in _GENERATORS:
                thing = _behind(value)
                if thing is not None and not issubclass(type(thing), ModuleType | type):
                    _PLACES.setdefault(id(thing), {})[name, variable] = None
    _modules_then = len(modules)


def place_of(thing: object, method: object = None) -> tuple[str, str] | None:
    """The arguments with which `owned` finds it, if a module owns it or offers that *method*."""
    if len(sys.modules) != _modules_then:
        _read_new_modules()
    if id(thing) not in _PLACES:
        return None
    home = type(thing).__module__  # others may only have imported it from there
    for name, variable in sorted(_PLACES[id(thing)], key=lambda place: place[0] != home):
        value = getattr(sys.modules[name], variable, None) if importable(name) else None
        if _behind(value) is thing and (method is None or value is thing or value == method):
            return name, variable
    return None


def owned(module: str, variable: str) -> Any:
    return _behind(getattr(importlib.import_module(module), variable))


@functools.cache
def reseed(_pid: int) -> None:
    """Once in each process. MPI ranks have all run the program's start, with its seeds."""
    random.seed()
    if (numpy_random := sys.modules.get("numpy.random")) is not None:
        numpy_random.seed()
