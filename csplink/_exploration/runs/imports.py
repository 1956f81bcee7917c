"""Sees a module being imported while `explore` runs, which happens in one run and in no other."""

import sys
import types
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib.machinery import ModuleSpec
from typing import Any

Around = Callable[[str], AbstractContextManager[None]]


class _Finder:
    def __init__(self, around: Around) -> None:
        self.around, self.is_loading = around, False

    def find_spec(self, *args: Any) -> ModuleSpec | None:
        if self.is_loading:
            return None
        others = [one for one in sys.meta_path if type(one) is not _Finder]
        specs = (one.find_spec(*args) for one in others if hasattr(one, "find_spec"))
        spec: Any = next(filter(None, specs), None)
        if spec is not None and hasattr(spec.loader, "exec_module"):
            spec.loader = _Loader(spec.loader, self)
        return spec  # type: ignore[no-any-return]


class _Loader:
    def __init__(self, real: Any, finder: _Finder) -> None:
        self._real, self._finder = real, finder

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def exec_module(self, module: types.ModuleType) -> None:
        if module.__spec__ is not None:
            module.__spec__.loader = module.__loader__ = self._real
        self._finder.is_loading = True
        try:
            with self._finder.around(module.__name__):
                self._real.exec_module(module)
        finally:
            self._finder.is_loading = False


@contextmanager
def watching_imports(around: Around) -> Iterator[None]:
    """Run each new module's code inside ``around(name)``, together with all that it imports."""
    sys.meta_path.insert(0, finder := _Finder(around))
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
