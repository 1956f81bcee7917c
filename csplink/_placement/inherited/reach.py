"""What a log handler or filter can reach, through its attributes and the names in its code."""

import dis
import gc
import hashlib
import io
import logging
import re
import sys
import threading
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

_ATOMS = type(None), bool, int, float, str, bytes
_CONTAINERS = list, tuple, set, frozenset, dict, deque, defaultdict, OrderedDict, Counter
_LINKS = CellType, MethodType, property, staticmethod, classmethod
_INERT = (
    logging.LogRecord,
    logging.Formatter,
    io.StringIO,
    re.Pattern,
    type(threading.Lock()),
    type(threading.RLock()),
)
#: Standard classes that write to nothing but their own attributes.
_PLAIN_CLASSES = {"Filter", "Filterer", "Handler", "StreamHandler", "BufferingHandler"}
_WRITING_BUILTINS = {"print", "open", "exec", "eval", "globals", "__import__"}


def only_remembers(handler: logging.Handler) -> bool:
    """Whether it can do nothing with a record but to change plain data in memory."""
    return all(map(_is_inert, _leaves(handler)))


def digest(thing: object) -> bytes:
    """The same in two processes, if *thing* has the same code and the same plain data in both."""
    return hashlib.sha256(ascii(sorted(map(_describe, _leaves(thing)))).encode()).digest()


def _describe(leaf: Any) -> str:
    if type(leaf) is re.Pattern:
        return repr(leaf.pattern)
    if type(leaf) is int:
        return hex(leaf)  # repr has a limit
    return repr(leaf if type(leaf) in _ATOMS else type(leaf))


def _is_inert(leaf: Any) -> bool:
    if isinstance(leaf, type):
        plain = leaf.__module__.startswith("logging") and leaf.__name__ in _PLAIN_CLASSES
        return plain or leaf in _CONTAINERS or leaf in _INERT or leaf.__module__ == "builtins"
    return type(leaf) in _ATOMS or isinstance(leaf, _INERT)


def _is_standard(thing: Any) -> bool:
    return str(thing.__module__).partition(".")[0] in sys.stdlib_module_names


def _leaves(root: object) -> Iterator[object]:
    """The things that it reaches, and that we do not look inside."""
    seen, todo = {}, [root]
    while todo:
        if type(thing := todo.pop()) in _ATOMS:
            yield thing
        elif id(thing) not in seen:
            seen[id(thing)] = thing
            if (parts := _parts(thing)) is None:
                yield thing
            else:
                todo += parts


def _parts(thing: Any) -> list[Any] | None:
    kind = type(thing)
    if kind is FunctionType:
        if _is_standard(thing):
            return None
        held = thing.__closure__, thing.__defaults__, thing.__kwdefaults__
        return [thing.__qualname__, *held, *_named(thing.__code__, thing.__globals__)]
    if issubclass(kind, type):
        if _is_standard(thing):
            return None
        own = [v for k, v in vars(thing).items() if k not in ("__dict__", "__weakref__")]
        return [*thing.__bases__, *own]
    if kind in _CONTAINERS or kind in _LINKS:
        return [*gc.get_referents(thing), *(thing if issubclass(kind, dict) else ())]
    if issubclass(kind, (*_INERT, ModuleType, logging.Logger)) and _is_standard(kind):
        return None
    if hasattr(thing, "__dict__"):
        items = gc.get_referents(thing) if issubclass(kind, _CONTAINERS) else []
        return [kind, *vars(thing).values(), *items]
    return None if _is_standard(kind) else [kind, *gc.get_referents(thing)]


def _named(code: CodeType, space: dict[str, Any]) -> list[object]:
    """The globals that *code* uses. For ``module.name``, the attribute replaces the module."""
    found: list[object] = []
    follows = False  # the last instruction has loaded the last of those
    for one in dis.get_instructions(code):
        name, loaded = one.argval, None
        if one.opname == "LOAD_GLOBAL" and name in space:
            loaded = [space[name]]
        elif one.opname == "LOAD_GLOBAL" and name in _WRITING_BUILTINS:
            loaded = [print]
        elif one.opname == "IMPORT_NAME":
            found.append(__import__)
        elif one.opname in ("LOAD_ATTR", "LOAD_METHOD") and follows:
            if type(module := found[-1]) is ModuleType and name in vars(module):
                loaded = [vars(found.pop())[name]]
        elif isinstance(name, CodeType):
            found += _named(name, space)
        found += loaded or ()
        follows = loaded is not None
    return found
