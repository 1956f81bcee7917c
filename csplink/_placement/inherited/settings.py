"""The settings of the caller's interpreter and process, which a processor inherits."""

from __future__ import annotations

import locale
import multiprocessing
import os
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import attrs

from ..._copying import modules
from .. import cores
from .changes import Changes


@attrs.frozen
class InheritedSettings:
    path: list[str]
    argv: list[str]
    directory: str | None
    environment: dict[str, str | None]  # how it differs from the one that the processor began with
    limits: tuple[int, int, bool]
    locale: str
    decimal: dict[str, Any] | None
    authkey: bytes = attrs.field(repr=False)  # for the proxies of a multiprocessing Manager
    thread_limits: Mapping[str, str]

    @classmethod
    def of_caller(
        cls, began_with: Mapping[str, str], thread_limits: Mapping[str, str]
    ) -> InheritedSettings:
        now = {**os.environ, **thread_limits}
        changes = {k: now.get(k) for k in (*now, *began_with) if now.get(k) != began_with.get(k)}
        directory = None
        with suppress(OSError):  # it has been deleted
            directory = os.getcwd()
        context = None
        if (decimal := sys.modules.get("decimal")) is not None:
            fields = "prec", "rounding", "Emin", "Emax", "capitals", "clamp"
            context = {name: getattr(decimal.getcontext(), name) for name in fields}
            context["traps"] = [trap for trap, on in decimal.getcontext().traps.items() if on]
        return cls(
            [os.fspath(entry) for entry in sys.path],
            list(sys.argv),
            directory,
            changes,
            (sys.getrecursionlimit(), sys.get_int_max_str_digits(), sys.dont_write_bytecode),
            locale.setlocale(locale.LC_ALL),
            context,
            bytes(multiprocessing.current_process().authkey),
            thread_limits,
        )

    def apply(self) -> None:
        changed = Changes(self)
        if changed("path"):
            sys.path[:] = self.path
        if changed("argv"):
            sys.argv[:] = self.argv
        sys.path_importer_cache.clear()
        if changed("directory"):
            with suppress(OSError):  # another host may not have it
                os.chdir(self.directory or ".")
        modules.look_again()
        for name, value in {**_undo, **self.environment}.items():
            if not changed("environment", name):
                continue
            _undo.setdefault(name, os.environ.get(name))
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        cores.given.update(self.thread_limits)
        multiprocessing.current_process().authkey = self.authkey
        if "TZ" in _undo and hasattr(time, "tzset"):
            time.tzset()
        if changed("limits"):
            depth, digits, sys.dont_write_bytecode = self.limits
            sys.setrecursionlimit(depth)
            sys.set_int_max_str_digits(digits)
        if changed("locale"):
            with suppress(locale.Error):
                locale.setlocale(locale.LC_ALL, self.locale)
        if self.decimal is not None:
            import decimal

            decimal.setcontext(decimal.Context(**self.decimal))


_undo: dict[str, str | None] = {}  # an MPI rank's own values of what an earlier job changed
