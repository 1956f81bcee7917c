"""`farm`: a pool of workers behind one input and one output.

                       +--jobs[0]--> work --results[0]--> gather --+
    source --> feed ---+                                           +--> deliver --> out
                       +--jobs[1]--> work --results[1]--> gather --+

A message costs as much as a short job, so short jobs travel in batches, and a worker has its next
batch in hand. One whose batch turns out slow, or whose results turn out large, hands back all the
jobs that it has not begun.

`farmer` has the caller's processes, `ledger` where each job is, and `limits` how many there may be.
`worker` runs the jobs, `journal` outlives its crash, and `batches` is what passes between them.
"""

import inspect
import math
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar, overload

import attrs
import trio

from .._channel import Channel, Reader, Writer, check_ends
from .._core.hooks import HOOKS, Effect, announce
from .._core.usage import require_trio
from .._placement.placed_par import Backend, place, processor_count, require_grace
from .._placement.processor import PROCESSOR
from .batches import Batch, Packer, Reply
from .farmer import Farmer, WorkerState
from .ledger import Ledger
from .limits import Limits
from .worker import work

T = TypeVar("T")
U = TypeVar("U")

_ROOM = 8  # buffer size of each worker's job and reply channels


@overload
async def farm(
    function: Callable[[T], Awaitable[U]],
    source: Reader[T],
    out: Writer[U],
    *,
    workers: int | None = None,
    ordered: bool = True,
    backend: Backend = "processes",
    window: int = 256,
    grace: float = math.inf,
) -> None: ...
@overload
async def farm(
    function: Callable[[T], U],
    source: Reader[T],
    out: Writer[U],
    *,
    workers: int | None = None,
    ordered: bool = True,
    backend: Backend = "processes",
    window: int = 256,
    grace: float = math.inf,
) -> None: ...
async def farm(
    function: Callable[[Any], Any],
    source: Reader[Any],
    out: Writer[Any],
    *,
    workers: int | None = None,
    ordered: bool = True,
    backend: Backend = "processes",
    window: int = 256,
    grace: float = math.inf,
) -> None:
    """`transform`, on several processors. *function* may be async.

    Args:
        workers: By default one for each core, or for each MPI rank but the caller's.
        ordered: If false, each result is sent as soon as it is known.
        window: The most jobs that it holds for each worker. It also holds no more than about
            64 MB in all, or else one job for each worker.
        grace: The most seconds that a cancelled worker's clean-up may take.

    Raises:
        ExceptionGroup: with an error of *function*, or `ProcessorLost`. Its notes name the job.
            If *ordered*, the results before that job are sent first. So are those of all the jobs
            that came before a break in *source*. *out* is then left broken.
    """
    require_trio("farm")
    check_ends("farm", [source], [out])
    announce(Effect.OTHER, "farm")
    with source, out:
        available = processor_count(backend) - (backend == "mpi")
        count = max(available, 1) if workers is None else workers
        if not isinstance(count, int) or count < 1:
            raise ValueError(f"a farm needs 1 or more workers, not {workers!r}")
        if not isinstance(window, int) or window < 1:
            raise ValueError(f"a farm's window must be 1 or more jobs, not {window!r}")
        require_grace(grace)
        placed, can_crash = backend != "local", backend == "processes" and not HOOKS.get().simulator
        inline = inspect.iscoroutinefunction(function) or not placed  # in the worker's trio loop
        states, processors = [], []
        for number in range(count):
            jobs = Channel[Batch](f"farm jobs {number}", buffer=_ROOM)
            replies = Channel[Reply](f"farm results {number}", buffer=_ROOM)
            states.append(WorkerState(jobs.writer, replies.reader))
            processor = PROCESSOR(
                work, function, jobs.reader, replies.writer, placed, can_crash, inline
            )
            processors.append(attrs.evolve(processor, wants_main_thread=not inline))
        farmer = Farmer(states, Packer(), Ledger(ordered), Limits(count, window))
        if placed:
            farmer.packer.workers_have(function, count)
        on_lost = farmer.lose if can_crash else None
        errors: list[BaseException] = []
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(place, processors, backend, on_lost, grace, name="farm")
                if (failure := await farmer.run(source, out)) is not None:
                    errors.append(failure)
                    nursery.cancel_scope.cancel()
        except BaseException as error:
            if not errors:
                raise
            errors.append(error)  # raised during clean-up: report it with the first failure
        if errors:
            raise BaseExceptionGroup("the farm failed", errors)
        # Report workers that died after finishing their last job.
        if lost := [worker.lost for worker in states if worker.lost]:
            raise ExceptionGroup("processors failed", lost)
