"""Whether a new interpreter would find a module, and the scripts that it would not."""

import importlib
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_VERDICTS: dict[str, tuple[object, bool]] = {}
_reached_in: list[object] = []


def look_again() -> None:
    """Forget the verdicts, if the directory or the path has changed since they were reached."""
    global _reached_in
    now: list[object] = [*sys.path]
    with suppress(OSError):  # it has been deleted
        now.append(os.getcwd())
    if now != _reached_in and _VERDICTS:
        _VERDICTS.clear()
        importlib.invalidate_caches()
    _reached_in = now


def importable(name: str) -> bool:
    """Whether importing *name*, with our `sys.path`, gives the module that we have."""
    module = sys.modules.get(name)
    if name == "__main__" or module is None:
        return False
    if (known := _VERDICTS.get(name)) is None or known[0] is not module:
        _VERDICTS[name] = module, True  # a finder's own module may be asked about meanwhile
        _VERDICTS[name] = known = module, not isinstance(module, ModuleType) or _found(name, module)
    return known[1]


def scripts() -> Iterator[dict[str, Any]]:
    """The globals of the running scripts. Under cProfile or runpy they may be no module's."""
    yield vars(sys.modules["__main__"])
    main = sys._current_frames().get(threading.main_thread().ident or 0)
    for frame in sys._getframe(), main:
        while frame is not None:
            if frame.f_code.co_name == "<module>":
                name = frame.f_globals.get("__name__", "")
                if not importable(name) or vars(sys.modules[name]) is not frame.f_globals:
                    yield frame.f_globals
            frame = frame.f_back


def in_script(definition: Any) -> bool:
    name = definition.__qualname__
    return name.isidentifier() and any(space.get(name) is definition for space in scripts())


def _found(name: str, module: ModuleType) -> bool:
    parent, file = name.rpartition(".")[0], vars(module).get("__file__")
    if name.partition(".")[0] in sys.stdlib_module_names and not parent and file is None:
        return True
    if file is not None and not str(file).endswith(".py"):  # compiled code cannot be copied
        return True
    path = None
    if parent:
        if not importable(parent):
            return False
        path = getattr(sys.modules[parent], "__path__", None)
        names = {module.__name__, getattr(vars(module).get("__spec__"), "name", name)}
        if path is None or file is None or names != {name}:  # its parent makes it, or is an alias
            return True
    if (spec := _spec(name, path)) is None:
        return False
    if file is None and spec.origin is None:  # a namespace package, or another of the same name
        folders = map(os.path.realpath, spec.submodule_search_locations or ())
        return set(map(os.path.realpath, vars(module).get("__path__", ()))) <= set(folders)
    if file is None or not spec.has_location or spec.origin is None:
        return file is not None or not spec.has_location
    return os.path.realpath(spec.origin) == os.path.realpath(str(file))


def _spec(name: str, path: Any) -> ModuleSpec | None:
    for finder in sys.meta_path:
        if hasattr(finder, "find_spec") and importable(finder.__module__):
            try:
                if (spec := finder.find_spec(name, path)) is not None:
                    return spec
            except (ImportError, KeyError, ValueError):
                continue
    return None
