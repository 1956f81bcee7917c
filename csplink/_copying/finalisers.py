"""Objects with a ``__del__``. A copy would run it too, and might delete what the original owns."""

import dis
import sys
from logging import Logger
from pathlib import PurePath
from types import FunctionType
from typing import Any

from .files import copies_itself
from .modules import importable
from .variables import names_attribute, variables_of

_INERT = type(None), int, float, str, bytes, list, tuple, dict, set, Logger


def is_users(kind: type) -> bool:
    name = str(kind.__module__)
    if name == "builtins":
        return False
    if not importable(name):
        return True
    folders = PurePath(getattr(sys.modules[name], "__file__", None) or "").parts
    installed = "site-packages" in folders or "dist-packages" in folders
    return not installed and name.partition(".")[0] not in sys.stdlib_module_names


def is_owner(thing: Any) -> bool:
    """Whether its finaliser is the user's, and can act on more than what the copy itself opens.

    To do so it must use a variable, an import, or a method of something that is copied with it.
    """
    kind = type(thing)
    author = next((base for base in kind.__mro__ if "__del__" in vars(base)), object)
    if not is_users(author) or copies_itself(kind) or type(kind.__del__) is not FunctionType:
        return False
    state = object.__getstate__(thing)  # its attributes, or those and its slots
    tables: Any = state if type(state) is tuple else [state]
    parts = [one for table in tables if table for one in table.values()]
    offered = {name for one in parts if not isinstance(one, _INERT) for name in dir(type(one))}
    methods = [(name, one) for base in kind.__mro__ for name, one in vars(base).items()]
    reached = [kind.__del__]
    for function in reached:
        code, variables = function.__code__, variables_of(function)
        used = (one.value for one in variables if one.value is not author)
        if not all(isinstance(one, _INERT) for one in used):
            return True
        if any(names_attribute(code, name) for name in (*offered, "open")):
            return True
        if any(one.opname == "IMPORT_NAME" for one in dis.get_instructions(code)):
            return True
        for name, method in methods:
            method = getattr(method, "__func__", method)
            if type(method) is FunctionType and method not in reached:
                reached += [method] if names_attribute(code, name) else []
    return False


def refuse(thing: object, variable: str) -> None:
    raise TypeError(
        f"{variable} holds a {type(thing).__name__}, whose __del__ would run for each copy too;"
        " send only what the processor needs, such as a path, or give the class a __getstate__"
        " that leaves the clean-up to the original"
    )
