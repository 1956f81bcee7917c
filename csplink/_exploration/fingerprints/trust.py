"""Whose code is read, and whose is trusted without that."""

import functools
import site
import sys
import sysconfig
from types import CodeType
from typing import Any

from ..._core.marks import Role, role_of

#: Modules whose functions depend on their arguments alone, as far as a network can tell.
_PURE = frozenset(
    """abc array attr attrs base64 binascii bisect builtins cmath collections contextlib contextvars
    copy copyreg csplink dataclasses decimal enum fractions functools hashlib heapq hypothesis
    inspect itertools json logging math numbers operator outcome pprint pytest queue random re
    reprlib statistics string struct textwrap traceback trio types typing typing_extensions
    unicodedata warnings weakref zlib""".split()  # noqa: SIM905
)
_IMPURE_BUILTINS = (open, input, eval, exec, globals, __import__)
_STANDARD = sysconfig.get_paths()["stdlib"]
_INSTALLED = (_STANDARD, *site.getsitepackages(), site.getusersitepackages())
IMMUTABLE_TYPE = 1 << 8  # a flag that classes written in Python lack


@functools.cache
def is_library(module: str | None) -> bool:
    """Whether its code keeps no state of its own that a network could read."""
    top = (module or "builtins").partition(".")[0]
    if top not in sys.stdlib_module_names:
        return top.lstrip("_") in _PURE and Role.PROCESSES not in role_of(module or "")
    found = sys.modules.get(module or "") or sys.modules.get(top)
    file = getattr(found, "__file__", None) or _STANDARD
    return file.startswith(_STANDARD) or not file.endswith(".py")


def module_of(space: dict[str, Any], code: CodeType | None = None) -> str | None:
    """The name of the module that has these globals, unless it would pass for a library's."""
    if (name := space.get("__name__")) is None:  # as after exec(source, {})
        return None if code and code.co_filename.startswith("<attrs generated") else "<unnamed>"
    file, top = space.get("__file__"), str(name).partition(".")[0]
    if file and top in sys.stdlib_module_names and not file.startswith(_STANDARD):
        return f"<{name}>"
    return str(name)


def is_own(kind: type) -> bool:
    """Whether it is a class of the user's, whose code and attributes are to be read."""
    if kind.__flags__ & IMMUTABLE_TYPE:
        return False
    return not is_library(module := kind.__module__) or (
        # A class that is made by a call may be credited to the module of the helper.
        module in sys.stdlib_module_names
        and (module == "builtins" or "." not in kind.__qualname__)
        and not any(one is kind for one in _classes_of(module))
    )


@functools.cache
def _classes_of(module: str) -> list[type]:
    space = getattr(sys.modules.get(module), "__dict__", {})
    return [one for one in space.values() if isinstance(one, type)]


def is_pure(function: object, module: str | None) -> bool:
    top = (module or "").partition(".")[0].lstrip("_")
    return top in _PURE and not any(function is impure for impure in _IMPURE_BUILTINS)


@functools.cache
def uses_random(module: str | None) -> bool:
    """Whether it is of the standard library, and is or imports `random`."""
    is_standard = (module or "").partition(".")[0] in sys.stdlib_module_names
    return is_standard and hasattr(sys.modules.get(module or ""), "random")


@functools.cache
def is_installed(module: str | None) -> bool:
    """Whether it is a library's or another package's, and so no place to send the user to."""
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return is_library(module) or file.startswith(_INSTALLED)
