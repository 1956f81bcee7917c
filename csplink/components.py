"""The standard parts, after occam's "legoland" and JCSP's plugNplay.

Each runs until its input ends, and then closes its outputs, so that the end of a
stream travels down a pipeline. If an output is closed first, it closes its inputs
and returns, so that the end travels upstream too. If one fails, or an input is
broken, it breaks its channels and raises. If an output's reader has failed, it breaks
them and returns.
"""

from collections.abc import AsyncIterable, Callable, Coroutine, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import CoroutineType
from typing import TYPE_CHECKING, Any, TypeVar, overload

import trio

from ._channel import Reader, Writer, check_ends
from ._core.alt import ALT
from ._core.failures import is_echo, leaves
from ._core.marks import Role, declare
from ._core.par import PAR

if TYPE_CHECKING:
    from ._farm import farm
else:

    def __getattr__(name: str) -> object:
        """`farm` brings all of placement with it, so it is loaded when it is first used."""
        if name != "farm":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}", name=name)
        from ._farm import farm

        return globals().setdefault(name, farm)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


declare(__name__, Role.PROCESSES | Role.HOLDS_ENDS)

__all__ = [
    "black_hole",
    "broadcast",
    "collect",
    "delta",
    "emit",
    "farm",
    "identity",
    "multiplex",
    "plus",
    "prefix",
    "successor",
    "tail",
    "transform",
]

T = TypeVar("T")
U = TypeVar("U")


@contextmanager
def _until_ended(*ends: Reader[Any] | Writer[Any]) -> Iterator[None]:
    try:
        with ExitStack() as stack:
            for end in ends:
                stack.enter_context(end)
            yield
    except* (trio.EndOfChannel, trio.BrokenResourceError) as ended:
        if echo := next(filter(is_echo, leaves(ended)), None):
            raise echo from None


async def emit(values: Iterable[T] | AsyncIterable[T], out: Writer[T]) -> None:
    """Send each of *values*."""
    check_ends("emit", [], [out])
    with out, suppress(trio.EndOfChannel):  # but a BrokenResourceError of *values* is a failure
        if isinstance(values, AsyncIterable) and not isinstance(values, Iterable):
            async for value in values:
                try:
                    await out.send(value)
                except trio.BrokenResourceError:
                    return
        else:
            for value in values:
                try:
                    await out.send(value)
                except trio.BrokenResourceError:
                    return


async def collect(source: Reader[T]) -> list[T]:
    """Return everything that arrives."""
    check_ends("collect", [source], [])
    with source:
        return [value async for value in source]


async def black_hole(source: Reader[Any]) -> None:
    """Take everything and do nothing with it."""
    check_ends("black_hole", [source], [])
    with source:
        async for _ in source:
            pass


@overload
async def transform(
    function: Callable[[T], Coroutine[Any, Any, U]], source: Reader[T], out: Writer[U]
) -> None: ...
@overload
async def transform(function: Callable[[T], U], source: Reader[T], out: Writer[U]) -> None: ...
async def transform(function: Callable[[Any], Any], source: Reader[Any], out: Writer[Any]) -> None:
    """Send ``function(x)`` for each x. *function* may be async, and an error in it is raised."""
    check_ends("transform", [source], [out])
    with source, out:
        async for value in source:
            result = function(value)
            if type(result) is CoroutineType and result is not value:
                result = await result
            try:
                await out.send(result)
            except trio.BrokenResourceError as refusal:
                source._leave(refusal)
                return


async def identity(source: Reader[T], out: Writer[T]) -> None:
    """Pass everything on: a one-place buffer."""
    check_ends("identity", [source], [out])
    await transform(lambda value: value, source, out)


async def successor(source: Reader[int], out: Writer[int]) -> None:
    """Send x + 1 for each x."""
    check_ends("successor", [source], [out])
    await transform(lambda number: number + 1, source, out)


async def prefix(first: T, source: Reader[T], out: Writer[T]) -> None:
    """Send *first*, then pass everything on."""
    check_ends("prefix", [source], [out])
    with _until_ended(source, out):
        await out.send(first)
        await identity(source, out)


async def tail(source: Reader[T], out: Writer[T]) -> None:
    """Drop the first message, then pass everything on."""
    check_ends("tail", [source], [out])
    with _until_ended(source, out):
        await source.receive()
        await identity(source, out)


async def delta(source: Reader[T], *outs: Writer[T]) -> None:
    """Send each message to all the outputs, in PAR. It stops when any of them is closed."""
    check_ends("delta", [source], outs)
    with _until_ended(source, *outs):
        async for value in source:
            await PAR(*(out.send(value) for out in outs))


async def broadcast(source: Reader[T], *outs: Writer[T]) -> None:
    """`delta`, but it goes on while any output is open."""

    async def send(out: Writer[T], value: T) -> Any:
        """Return *out* if it is open. A list that each changed would cost `explore` every order."""
        try:
            await out.send(value)
        except trio.BrokenResourceError as refusal:
            return refusal
        return out

    check_ends("broadcast", [source], outs)
    live = list(outs)
    with _until_ended(source, *outs):
        while live:
            value = await source.receive()
            sent = await PAR(*(send(out, value) for out in live))
            live = [out for out in sent if isinstance(out, Writer)]
            if not live:  # the refusals tell *source* whether a reader has failed
                raise ExceptionGroup("every output is closed", sent)


async def plus(left: Reader[int], right: Reader[int], out: Writer[int]) -> None:
    """Take one number from each input, in PAR, and send their sum."""
    check_ends("plus", [left, right], [out])
    with _until_ended(left, right, out):
        while True:
            await out.send(sum(await PAR(left.receive(), right.receive())))


async def multiplex(sources: Iterable[Reader[T]], out: Writer[tuple[int, T]]) -> None:
    """Send ``(index, message)`` for each message from any input, until all have ended."""
    readers = list(sources)
    check_ends("multiplex", readers, [out])
    with _until_ended(*readers, out):
        while readers:
            await out.send(await ALT(*readers))
