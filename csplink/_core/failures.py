"""What tells a stream that was cut short from one that has ended.

A ``with`` block on a writer that is left by an error *breaks* the channel. Its readers then get an
*echo* of that error, a `trio.BrokenResourceError`, where they would have seen the end. So they do
if the block is cancelled because another process has failed, since its stream is as unfinished.

A reader is broken in the same way. A send then fails as it does after any close, but counts as a
failure. So a process that stops for that reason breaks its other channels, which are cut short too.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import trio

from .hooks import Effect, announce
from .identity import current_name
from .marks import incidental
from .text import brief


@incidental()
class Failure(str):
    """How an end came to be closed, if by an error. An echo's text is one too."""

    __slots__ = ()


class ReaderClosed(str):
    """The text of the error that a send gets, which tells it from a broken socket's."""

    __slots__ = ()


@incidental()
class ReaderFailed(str):
    """The same, if an error closed the reader."""

    __slots__ = ()


class Interrupted(KeyboardInterrupt):
    """Stands for a cancellation, in code that is computing."""


#: On a processor: it has the failure for which its caller has cancelled it, if there is one.
CALLERS_FAILURES: ContextVar[Sequence[str]] = ContextVar("csplink failures")
_BY_WAY_OF = "a broken channel: "
_ENDINGS = trio.Cancelled, Interrupted, GeneratorExit, trio.EndOfChannel


def leaves(error: BaseException | None) -> Iterator[BaseException]:
    if isinstance(error, BaseExceptionGroup):
        for part in error.exceptions:
            yield from leaves(part)
    elif error is not None:
        yield error


def _says(error: BaseException, *kinds: type[str]) -> bool:
    said = type(error) is trio.BrokenResourceError and len(error.args) == 1
    return said and type(error.args[0]) in kinds


def is_echo(error: BaseException) -> bool:
    return _says(error, Failure)


def is_failure(error: BaseException) -> bool:
    """Not if it is a cancellation, the end of an input, or the close of an output's reader."""
    if isinstance(error, StopAsyncIteration):  # as from anext(reader)
        return not isinstance(error.__context__, trio.EndOfChannel)
    return not (isinstance(error, _ENDINGS) or _says(error, ReaderClosed))


def failure_of(error: BaseException | None) -> Failure | None:
    """None if a stream that the current process leaves by *error* ends cleanly."""
    if own := _first_failure([error]):
        return Failure(f"was closed when {current_name()} failed with {own}")
    cancelled = any(isinstance(leaf, trio.Cancelled | Interrupted) for leaf in leaves(error))
    if cancelled and (cause := failure_nearby()):
        return Failure(f"was closed when {current_name()} was cancelled because of {cause}")
    return None


def failure_nearby(errors: Iterable[BaseException | None] = ()) -> str | None:
    """One of *errors*, or one that is cancelling the current process from a nursery or a caller."""
    announce(Effect.ASK_WHY, None)
    return failure_around(trio.lowlevel.current_task(), [*errors])


def failure_around(task: Any, errors: list[BaseException | None]) -> str | None:
    """The same for any *task*."""
    callers: Sequence[str] = task.context.get(CALLERS_FAILURES, ())
    nurseries = task.child_nurseries
    while task.parent_nursery is not None:
        above = task.parent_nursery.parent_task.child_nurseries
        nurseries += above[: above.index(task.parent_nursery) + 1]
        task = task.parent_nursery.parent_task
    for nursery in nurseries:
        errors += nursery._pending_excs
    return _first_failure(errors) or next(iter(callers), None)


def _first_failure(errors: Iterable[BaseException | None]) -> str | None:
    for leaf in (leaf for error in errors for leaf in leaves(error) if is_failure(leaf)):
        if _says(leaf, Failure, ReaderFailed):  # name the first channel, not each on the way
            return _BY_WAY_OF + str(leaf).rpartition(_BY_WAY_OF)[2]
        return brief(leaf)
    return None


def without_echoes(group: BaseExceptionGroup[BaseException]) -> BaseExceptionGroup[BaseException]:
    """The group, less what a failure in it has caused downstream and upstream."""
    echoes, rest = group.split(lambda error: _says(error, Failure, ReaderClosed, ReaderFailed))
    return rest if echoes and rest and _first_failure([rest]) else group
