"""PLACED PAR. A backend is loaded when it is first used."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import trio

from .._core.hooks import HOOKS
from .._core.identity import HOST, PLACE, Place
from .._core.par import discard, name_of, side_by_side
from .._core.usage import require_trio
from .cores import core_count
from .inherited.signing import naming_log_records, naming_warnings
from .processor import OnLost, Processor, call_of

if TYPE_CHECKING:
    from .host import Host

Backend = Literal["local", "processes", "mpi"]


def _require_backend(backend: str) -> None:
    if backend not in ("local", "processes", "mpi"):
        raise ValueError(f'backend must be "local", "processes" or "mpi", not {backend!r}')


def require_grace(grace: object) -> None:
    if isinstance(grace, bool) or not isinstance(grace, Real):
        raise TypeError(f"grace must be a number of seconds, or math.inf, not {grace!r}")
    if not float(grace) >= 0:
        raise ValueError(f"grace must be 0 or more seconds, not {grace!r}")


def processor_count(backend: Backend = "processes") -> int:
    """How many processors can run at once, the caller's included: cores, or MPI ranks.

    Cores are counted within a container's CPU quota.
    With "mpi", this returns on rank 0 only, as `PLACED_PAR` does.
    """
    _require_backend(backend)
    if backend == "mpi" and HOOKS.get().simulator is None:
        from .backends import mpi

        return mpi.join().size
    if backend == "local":
        return 1
    return core_count()


async def PLACED_PAR(
    *processors: Processor, backend: Backend = "processes", grace: float = math.inf
) -> list[Any]:
    """Run each `PROCESSOR` on a processor of its own, and return their results in order.

    Channel ends among the arguments become links, until this returns. With "mpi",
    every rank but 0 stays here to serve, and exits when rank 0 does.

    A processor that is cancelled is waited for while it cleans up, for at most *grace* seconds.

    Raises:
        ExceptionGroup: of the processors' errors, or `ProcessorLost` for one that died.
            The others are cancelled.
        UsageError: for a channel that cannot be a link.
        TypeError: for a function or argument that cannot be pickled.
    """
    _require_backend(backend)
    require_grace(grace)
    require_trio("PLACED_PAR")
    for index, processor in enumerate(processors):
        if not isinstance(processor, Processor):
            discard(processors)
            raise TypeError(f"component {index} of this PLACED_PAR is not a PROCESSOR(...)")
    return await place(processors, backend, grace=grace)


async def place(
    processors: Sequence[Processor],
    backend: Backend,
    on_lost: OnLost | None = None,
    grace: float = math.inf,
) -> list[Any]:
    """With *on_lost*, a processor that dies is told of by its index, and the others go on."""
    outer, simulator = PLACE.get() or Place(HOST), HOOKS.get().simulator
    grace = float(grace)
    prefix = "" if outer.name == HOST else f"{outer.name}."
    names = [p.name or f"{prefix}P{index}" for index, p in enumerate(processors)]
    if backend == "mpi" and simulator is None:
        from .backends import mpi

        mpi.join()
    if backend == "local" or not processors:
        with naming_log_records():
            return await _run_locally(processors, names, grace)

    from .._copying.sharing import refuse_common

    refuse_common((processor.function, *processor.args) for processor in processors)
    await trio.lowlevel.checkpoint_if_cancelled()
    if simulator is not None:
        with naming_log_records():
            return await simulator.place(
                processors, [outer, *(Place(name, grace) for name in names)]
            )

    def plan() -> "Host":
        from .host import Host

        host = Host([outer.name, *names], grace, on_lost)
        host.plan(processors, ())
        return host

    if backend == "processes":
        from .backends import processes

        return await processes.run(plan)
    with naming_log_records(), naming_warnings():
        await mpi.run(host := plan())
    return host.results


async def _run_locally(
    processors: Sequence[Processor], names: Sequence[str], grace: float
) -> list[Any]:
    async def on(name: str, processor: Processor) -> Any:
        PLACE.set(Place(name))
        return await call_of(processor.function, processor.args)

    labels = [name_of(processor.function) for processor in processors]
    processes = list(map(on, names, processors))
    if grace == math.inf or not processors:
        return await side_by_side(processes, labels)

    from .grace import LocalGrace

    timer = LocalGrace(names, grace)
    timed = [*map(timer.limit, range(len(names)), processes), timer.run()]
    return (await side_by_side(timed, [*labels, "<grace>"]))[:-1]
