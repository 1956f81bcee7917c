"""How to start another Python like the caller's, on any system."""

import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

# A processor has its caller's seed from the environment, and passes it on to its own processors.
_HASH_SEED = os.environ.get("PYTHONHASHSEED", "").removeprefix("random") or str(
    1 + int.from_bytes(os.urandom(3))
)


def command(main: Callable[..., object], *descriptors: int) -> list[str]:
    """Calls *main*, with *descriptors* for its arguments."""
    program = (
        "import gc, sys; gc.disable();"  # importing makes no garbage
        f" sys.path[:] = {[os.fspath(entry) for entry in sys.path]!r};"
        f" from {main.__module__} import {main.__name__} as main; main(*{descriptors})"
    )
    return [sys.executable, *options(), "-c", program]


def options() -> list[str]:
    flags: list[str] = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
    for name, value in sys._xoptions.items():
        flags += ["-X", name if value is True else f"{name}={value}"]
    return [flag for flag in flags if flag != "-i"]


def environment() -> dict[str, str]:
    variables = dict(os.environ)
    if variables.get("PYTHONHASHSEED", "random") in ("random", ""):
        variables["PYTHONHASHSEED"] = _HASH_SEED
    return variables


def streams() -> dict[int, dict[str, Any]]:
    """How our standard output and error are written, by descriptor, if they are open."""
    found = {1: _describe(sys.__stdout__), 2: _describe(sys.__stderr__)}
    return {descriptor: how for descriptor, how in found.items() if how and _is_open(descriptor)}


def _describe(stream: Any) -> dict[str, Any]:
    names = "encoding", "errors", "write_through"
    return {name: getattr(stream, name) for name in names if hasattr(stream, name)}


def _is_open(descriptor: int) -> bool:
    try:
        os.fstat(descriptor)
    except OSError:
        return False
    return True
