"""PAR and SEQ."""

import inspect
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Sequence
from types import CodeType
from typing import TYPE_CHECKING, Any, cast

import trio

from .failures import leaves, without_echoes
from .guards import Guard, mark_used
from .identity import Component
from .marks import Role, declare
from .text import brief
from .usage import require_trio

if TYPE_CHECKING:
    from .signatures import Construct

declare(__name__, Role(0))  # a task that waits in a PAR has not been served

_CONSTRUCTS: set[CodeType] = set()


class NotAProcess:
    """Something that is easily taken for one."""

    HINT: str


class Results(list[Any]):
    """Those of a PAR that is running. Each component returns its own too, for a scheduler."""


def takes_processes(construct: Callable[..., Awaitable[list[Any]]]) -> "Construct":
    """Marks a function of ``*processes``, so that `discard` closes those too."""
    _CONSTRUCTS.add(construct.__code__)
    return cast("Construct", construct)


@takes_processes
async def PAR(*processes: Awaitable[Any]) -> list[Any]:
    """Run the processes side by side, each as a trio task, and return their results in order.

    Raises:
        ExceptionGroup: if any fail, as a nursery does. The others are cancelled.
            A lone Ctrl-C or `sys.exit` is raised as it is. What readers get from a broken
            channel is left out, if there is another error.
    """
    require_awaitable("PAR", processes)
    return await side_by_side(processes, names(processes))


@takes_processes
async def SEQ(*processes: Awaitable[Any]) -> list[Any]:
    """Run the processes one after another and return their results in order."""
    require_awaitable("SEQ", processes)
    results = []
    try:
        if not processes:
            await trio.lowlevel.checkpoint()
        for process in processes:
            results.append(await process)
    finally:
        discard(processes[len(results) :])
    return results


@trio.lowlevel.enable_ki_protection
async def side_by_side(
    processes: Sequence[Awaitable[Any]],
    labels: Sequence[str],
    prepare: Callable[[int], Awaitable[None]] | None = None,
) -> list[Any]:
    """PAR itself. Each task first awaits ``prepare(its index)``, which must not fail."""
    results = Results([None] * len(processes))

    async def component(process: Awaitable[Any], index: int) -> tuple[int, Any]:
        if prepare is not None:
            await prepare(index)
        results[index] = await process
        return index, results[index]

    if not processes:
        await trio.lowlevel.checkpoint()
    try:
        async with trio.open_nursery() as nursery:
            for index, label in enumerate(labels):
                nursery.start_soon(component, processes[index], index, name=Component(label))
    except BaseExceptionGroup as group:
        told = without_echoes(group)
        if (error := lone_exit(told) or told) is group:
            raise
    else:
        return list(results)
    raise error


def lone_exit(error: BaseException) -> BaseException | None:
    """The Ctrl-C or `sys.exit` in *error*, if there is nothing else in it."""
    found = [*leaves(error)]
    kinds = {(type(leaf), repr(getattr(leaf, "code", None))) for leaf in found if _ends(leaf)}
    return found[0] if len(kinds) == 1 and all(map(_ends, found)) else None


def _ends(error: BaseException) -> bool:
    return isinstance(error, KeyboardInterrupt | SystemExit)


def name_of(process: object) -> str:
    if isinstance(process, Guard):  # SKIP, STOP, a timer or an ALT
        return repr(process).partition("(")[0]
    return str(getattr(process, "__name__", type(process).__name__))


def names(processes: Iterable[object]) -> list[str]:
    """Name each process for its function; replicas are numbered from 0."""
    labels = [name_of(process) for process in processes]
    totals, seen = Counter(labels), Counter[str]()
    for position, label in enumerate(labels):
        if totals[label] > 1:
            labels[position] = f"{label}[{seen[label]}]"
            seen[label] += 1
    return labels


def require_awaitable(construct: str, processes: Sequence[object]) -> None:
    if not trio.lowlevel.in_trio_task():
        discard(processes)
        require_trio(construct)
    for index, process in enumerate(processes):
        if not inspect.isawaitable(process):
            discard(processes)
            raise TypeError(
                f"component {index} of this {construct} is {brief(process)},"
                f" which cannot be awaited; {_hint(process)}"
            )


def _hint(thing: object) -> str:
    if isinstance(thing, NotAProcess):
        return thing.HINT
    if inspect.isasyncgen(thing):
        return "a process sends on a channel, and does not yield"
    if isinstance(thing, Guard):
        return "a guard goes in an ALT, and to receive, write reader.receive()"
    if callable(thing):
        return "call it" + ", and make it an async def" * (not inspect.iscoroutinefunction(thing))
    parts = thing if isinstance(thing, list | tuple) else ()
    if inspect.isgenerator(thing) or any(map(inspect.isawaitable, parts)):
        discard(parts)
        return "to replicate, write *(... for i in ...)"
    return "if that is what a plain function returned, make the function an async def"


def discard(processes: Sequence[object]) -> None:
    """Close coroutines that will never start, and those that they were given to run."""
    mark_used(processes)
    for process in filter(inspect.iscoroutine, processes):
        if inspect.getcoroutinestate(process) == inspect.CORO_CREATED:
            if process.cr_code in _CONSTRUCTS:
                discard(*inspect.getcoroutinelocals(process).values())
            process.close()
