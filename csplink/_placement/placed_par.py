"""PLACED PAR and PROCESSOR."""

import types
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Literal, TypeVarTuple

import trio

from .._core.identity import HOST, PLACE, Place
from .._core.par import discard, name_of, side_by_side
from .._core.slips import require_trio
from .backends import mpi, processes, simulated
from .cores import core_count
from .host import Host
from .likeness.forwarding import name_log_records, naming_warnings
from .wiring import Processor

Args = TypeVarTuple("Args")
Backend = Literal["local", "processes", "mpi"]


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


def _require_backend(backend: str) -> None:
    if backend not in ("local", "processes", "mpi"):
        raise ValueError(f'backend must be "local", "processes" or "mpi", not {backend!r}')


def processor_count(backend: Backend = "processes") -> int:
    """How many processors can run at once, the caller's included: cores, or MPI ranks.

    Cores are counted within a container's CPU quota.
    With "mpi", this returns on rank 0 only, as `PLACED_PAR` does.
    """
    _require_backend(backend)
    if backend == "mpi" and simulated.LINK_MODEL.get() is None:
        return mpi.join().size
    if backend == "local":
        return 1
    return core_count()


async def PLACED_PAR(*processors: Processor, backend: Backend = "processes") -> list[Any]:
    """Run each `PROCESSOR` on a processor of its own, and return their results in order.

    Channel ends among the arguments become links, until this returns. With "mpi",
    every rank but 0 stays here to serve, and exits when rank 0 does.

    Raises:
        ExceptionGroup: of the processors' errors, or `ProcessorLost` for one that died.
            The others are cancelled.
        UsageError: for a channel that cannot be a link.
        TypeError: for a function or argument that cannot be pickled.
    """
    _require_backend(backend)
    require_trio("PLACED_PAR")
    for index, processor in enumerate(processors):
        if not isinstance(processor, Processor):
            discard(processors)
            raise TypeError(f"component {index} of this PLACED_PAR is not a PROCESSOR(...)")
    outer = PLACE.get()
    prefix = "" if outer is None or outer.name == HOST else f"{outer.name}."
    names = [p.name or f"{prefix}P{index}" for index, p in enumerate(processors)]
    model = simulated.LINK_MODEL.get()
    if backend == "mpi" and model is None:
        mpi.join()
    name_log_records()
    if backend == "local" or not processors:
        return await _run_locally(processors, names)

    await trio.lowlevel.checkpoint_if_cancelled()
    host = Host([HOST if outer is None else outer.name, *names])
    # A simulation copies arguments but not plain functions, so that tests can close over things.
    kept = [
        p.function if model is not None and isinstance(p.function, types.FunctionType) else None
        for p in processors
    ]
    host.plan(processors, kept)
    if model is None and backend == "processes":
        await processes.run(host)
    else:
        with naming_warnings():
            await (mpi.run(host) if model is None else simulated.run(host, model, kept))
    return host.results


async def _run_locally(processors: Sequence[Processor], names: Sequence[str]) -> list[Any]:
    async def on(name: str, processor: Processor) -> Any:
        PLACE.set(Place(name))
        return await processor.function(*processor.args)

    labels = [name_of(processor.function) for processor in processors]
    return await side_by_side(list(map(on, names, processors)), labels)
