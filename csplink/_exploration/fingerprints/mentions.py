"""The globals that some code can use: its module's, and those that it gets from other modules."""

import builtins
import enum
import inspect
import sys
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .bytecode import ADDS, Ahead, Code
from .parts import Global, Logging
from .trust import is_library, is_pure

LOGGING = Logging()
#: A `Global`, or something of a library's; and whether it is read, and not only added to.
Mention = tuple[object, bool]
Variable = Callable[[dict[str, Any], str], Global]


class Unreadable(str):
    """The name of a library's data, such as os.environ."""

    __slots__ = ()


def mentions(
    code: Code, ahead: Ahead, space: dict[str, Any], variable: Variable, missing: set[str]
) -> Iterator[Mention]:
    """Yield the globals that *code* can use. Add its unloaded imports to *missing*."""
    for path in sorted(ahead.globals):
        yield from _follow(space, path, variable)
    package = str(space.get("__package__") or "").split(".")
    modules: list[types.ModuleType] = []
    for name in sorted(code.imports):  # which may be relative
        guesses = [".".join(filter(None, [*package[:n], name])) for n in range(len(package) + 1)]
        missing.update(guess for guess in guesses if guess not in sys.modules)
        modules += filter(None, map(sys.modules.get, [*guesses, name.partition(".")[0]]))
    # A local import has no global path, so try every name in the code as its attribute.
    for module in modules:
        for name in sorted(code.names):
            if not isinstance(inner := vars(module).get(name), types.ModuleType):
                if name in vars(module) or not is_library(module.__name__):
                    yield from _inside(module, [name], variable)
            elif inner not in modules:
                modules.append(inner)


def resolve(space: dict[str, Any], path: Sequence[str]) -> object:
    """What a global and its attributes now stand for, or None. No code is run to find out."""
    thing = space.get(path[0], vars(builtins).get(path[0])) if path else None
    for name in path[1:]:
        members: Any = thing.__members__ if isinstance(thing, enum.EnumType) else {}
        thing = members[name] if name in members else inspect.getattr_static(thing, name, None)
    return None if inspect.isdatadescriptor(thing) else thing


def _follow(space: dict[str, Any], path: Sequence[str], variable: Variable) -> Iterator[Mention]:
    name, *rest = path
    yield variable(space, name), not (rest and rest[0] in ADDS)
    if type(module := space.get(name)) is types.ModuleType:
        yield from _inside(module, rest, variable)


def _inside(module: types.ModuleType, path: Sequence[str], variable: Variable) -> Iterator[Mention]:
    if not path:
        yield module, True
    elif not is_library(module.__name__):
        yield from _follow(vars(module), path, variable)
    elif isinstance(thing := getattr(module, path[0], None), types.ModuleType):
        yield from _inside(thing, path[1:], variable)
    elif isinstance(thing, int | float | str | None):  # the user's code may set such a value
        yield variable(vars(module), path[0]), True
    elif _is_no_state(thing) or is_pure(module, module.__name__):
        yield thing, True
    else:
        yield Unreadable(f"{module.__name__}.{path[0]}"), True


def _is_no_state(thing: object) -> bool:
    is_output = thing is sys.stdout or thing is sys.stderr
    return is_output or callable(thing)
