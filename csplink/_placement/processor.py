"""PROCESSOR, and the error for one that dies."""

from collections.abc import Awaitable, Callable
from typing import Any, TypeVarTuple

import attrs

from .._core.marks import public
from .._core.par import discard

Args = TypeVarTuple("Args")


@public
class ProcessorLost(RuntimeError):
    """A processor died before it had finished. The text names it."""


@attrs.frozen
class Processor:
    function: Callable[..., Awaitable[Any]]
    args: tuple[Any, ...]
    name: str | None
    wants_main_thread: bool = False  # see `outside_trio`


def PROCESSOR(
    function: Callable[[*Args], Awaitable[Any]], *args: *Args, name: str | None = None
) -> Processor:
    """One component of a `PLACED_PAR`: ``function(*args)``, on a processor of its own.

    Reports and traces call it *name*; by default "P0", "P1" and so on.
    """
    if not callable(function):
        discard([function])
        raise TypeError(f"write PROCESSOR(function, *args), not PROCESSOR({function!r})")
    return Processor(function, args, name)
