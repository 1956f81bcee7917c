"""PROCESSOR, and the error for one that dies."""

import inspect
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVarTuple, Unpack

import attrs
import trio

from .._core.marks import public
from .._core.par import NotAProcess, discard, name_of
from .._core.text import brief

Args = TypeVarTuple("Args")


@public
class ProcessorLost(RuntimeError):
    """A processor died before it had finished. The text names it."""


@attrs.frozen
class Processor(NotAProcess):
    HINT = "a PROCESSOR goes in a PLACED_PAR"

    function: Callable[..., Awaitable[Any]]
    args: tuple[Any, ...]
    name: str | None
    wants_main_thread: bool = False  # see `JOB_THREAD`


@attrs.frozen
class Remains:
    """What an OS process needs to leave word for its caller, in case it is killed."""

    memory: memoryview  # which the caller can read afterwards
    sent: Callable[[], Awaitable[None]]  # waits until the system has all of our frames


REMAINS = trio.lowlevel.RunVar[Remains]("csplink remains")
#: Is told of a processor that has died: its index, the error, and its `Remains.memory`.
OnLost = Callable[[int, Exception, bytes], None]


def call_of(function: Callable[..., object], args: Sequence[object]) -> Awaitable[Any]:
    """Only calling it shows whether it is async, since a lambda may return a coroutine."""
    if not inspect.isawaitable(process := function(*args)):
        raise TypeError(
            f"a PROCESSOR's function must be an async def, but {name_of(function)} returned"
            f" {brief(process)}; for a plain function over many inputs, use components.farm"
        )
    return process


def PROCESSOR(
    function: Callable[[*Args], Awaitable[Any]], *args: Unpack[Args], name: str | None = None
) -> Processor:
    """One component of a `PLACED_PAR`: ``function(*args)``, on a processor of its own.

    Reports and traces call it *name*; by default "P0", "P1" and so on.
    """
    if not callable(function):
        discard([function])
        raise TypeError(f"write PROCESSOR(function, *args), not PROCESSOR({function!r})")
    return Processor(function, args, name)
