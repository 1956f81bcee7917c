"""The variables that a definition takes with it."""

import dis
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from enum import Enum
from functools import cache, cached_property, lru_cache, partial
from itertools import islice
from logging import Logger
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from .modules import importable

Space = dict[str, Any]
CACHED = type(cache(len))
_ATOMS = frozenset([type(None), bool, int, float, str, bytes, FunctionType, ModuleType, type])
_CALLING = "PUSH_NULL", "PRECALL", "CALL", "EXTENDED_ARG"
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

    names = list(_extract_code_globals(code))
    return names + [key for key in keys_of_globals(code) if key] if "globals" in names else names


@lru_cache
def keys_of_globals(code: CodeType) -> list[str | None]:
    """The names that it looks up in ``globals()``. None stands for any that is not a literal."""
    steps = [one for one in dis.get_instructions(code) if one.opname not in _CALLING]
    keys: list[str | None] = []
    for at, step in enumerate(steps):
        if (step.opname, step.argval) != ("LOAD_GLOBAL", "globals"):
            continue
        first, second, *_ = *steps[at + 1 : at + 3], step
        if first.opname == "CONTAINS_OP":
            key = steps[at - 1]
        elif second.opname == "STORE_SUBSCR" or first.argval == "update":
            continue
        else:
            key = first if second.opname.endswith("_SUBSCR") or second.argrepr == "[]" else step
        keys.append(key.argval if key.opname == "LOAD_CONST" else None)
    inner = (one for one in code.co_consts if isinstance(one, CodeType))
    return keys + [key for one in inner for key in keys_of_globals(one)]


def refuse_unknown_globals(function: FunctionType) -> None:
    """`eval` and `exec` need no refusal: they raise NameError for a global that was not copied."""
    names = _names(function.__code__)
    if "globals" not in names or {"eval", "exec"} & {*names} or "globals" in function.__globals__:
        return
    if None in keys_of_globals(function.__code__):
        raise TypeError(
            f"{function.__qualname__} searches globals(), but a processor has only those that its"
            " functions name; put the choices in a dict, and look in that"
        )


@lru_cache
def assigned_by(code: CodeType) -> frozenset[str]:
    """The globals that it assigns to."""
    names = (one.argval for one in dis.get_instructions(code) if one.opname == "STORE_GLOBAL")
    inner = (assigned_by(one) for one in code.co_consts if isinstance(one, CodeType))
    return frozenset(names).union(*inner)


def names_attribute(code: CodeType, name: str) -> bool:
    inner = (one for one in code.co_consts if isinstance(one, CodeType))
    return name in code.co_names or any(names_attribute(one, name) for one in inner)


def _closure(function: FunctionType) -> Space:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it is empty
            found[name] = cell.cell_contents
    return found


def defaults_of(function: FunctionType) -> list[object]:
    return [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]


def is_state(value: object) -> bool:
    """Whether it matters that there is only one of it."""
    return type(value) not in _ATOMS and not isinstance(value, type | CACHED | Logger)


def settings_of(value: object) -> list[tuple[type, str, object]]:
    """If it is a class that is copied, its data attributes, each with the class that has it."""
    if not isinstance(value, type) or issubclass(value, Enum):
        return []
    return [
        (base, name, one)
        for base in value.__mro__
        if not importable(str(base.__module__))
        for name, one in vars(base).items()
        if name[:1] + name[-1:] != "__" and name != "_abc_impl"
        if not hasattr(type(one), "__get__")
    ]


def own_globals(function: FunctionType) -> Space:
    """Those that it names, and any others that are the same objects as these or its defaults.

    Objects that are pickled together stay one object, so all the names for one travel together.
    """
    space = function.__globals__
    own = {name: space[name] for name in _names(function.__code__) if name in space}
    if state := {id(one) for one in (*own.values(), *defaults_of(function)) if is_state(one)}:
        own |= {name: value for name, value in space.copy().items() if id(value) in state}
    return own


def is_wrapper(function: FunctionType) -> bool:
    """Whether it stands for a function of another module, as a decorator's result does."""
    inner = vars(function).get("__wrapped__"), *_closure(function).values()
    return inner[0] is not None or any(
        type(one) is FunctionType and one.__globals__ is not function.__globals__ for one in inner
    )


def globals_used(
    function: Any, follow: Callable[[Space], bool], methods: bool = False
) -> list[tuple[Space, str]]:
    """By *function*, and by the functions that it calls or wraps, in the spaces to *follow*.

    With *methods*, also by those of the copied classes that it can reach.
    """
    used, seen, todo = [], set(), [function]
    while todo:
        if id(one := todo.pop()) in seen:
            continue
        seen.add(id(one))
        todo += _held_by(one)
        if methods:
            todo += _ways_to_methods(one)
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
        return vars(thing).get("__wrapped__"), *_closure(thing).values(), *defaults_of(thing)
    if kind is CACHED:
        return [vars(thing).get("__wrapped__")]
    if kind is partial:
        return thing.func, *thing.args, *thing.keywords.values()
    if kind is dict or kind is list or kind is tuple:
        entries = islice(thing.values() if kind is dict else thing, _LONGEST_TABLE)
        return [one for one in entries if callable(one)]
    return ()


def _ways_to_methods(thing: Any) -> Iterable[object]:
    if (kind := type(thing)) is MethodType:
        return thing.__func__, thing.__self__
    if kind is classmethod or kind is staticmethod:
        return [thing.__func__]
    if kind is property:
        return thing.fget, thing.fset, thing.fdel
    if kind is cached_property:
        return [thing.func]
    if kind is dict or kind is list or kind is tuple:
        entries = islice(thing.values() if kind is dict else thing, _LONGEST_TABLE)
        return {type(one) for one in entries}
    if not issubclass(kind, type):
        return [kind]
    return () if importable(str(thing.__module__)) else (*thing.__bases__, *vars(thing).values())
