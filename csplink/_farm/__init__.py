"""`farm`: a pool of workers behind one input and one output.

                       +--jobs[0]--> work --results[0]--> gather --+
    source --> feed ---+                                           +--> deliver --> out
                       +--jobs[1]--> work --results[1]--> gather --+

A message costs as much as a short job, so short jobs travel in batches, and a worker has its next
batch in hand. One whose batch turns out slow hands back all the jobs that it has not begun.
"""

import inspect
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar, overload

import attrs
import trio

from .._channel import Channel, Reader, Writer, check_ends
from .._core.hooks import HOOKS, Effect, announce
from .._core.usage import require_trio
from .._placement.placed_par import Backend, place, processor_count
from .._placement.processor import PROCESSOR
from .batches import Batch, Packer, Reply
from .farmer import Farmer, WorkerState
from .worker import work

T = TypeVar("T")
U = TypeVar("U")

_ROOM = 8  # batches or replies on their way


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
) -> None:
    """`transform`, on several processors. *function* may be async.

    Args:
        workers: By default one for each core, or for each MPI rank but the caller's.
        ordered: If false, each result is sent as soon as it is known.
        window: The most jobs that it holds for each worker. It also holds no more than about
            64 MB in all, or else one job for each worker.

    Raises:
        ExceptionGroup: with an error of *function*, or `ProcessorLost`. Its notes name the job.
            If *ordered*, the results before that job are sent first.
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
        copies, can_crash = backend != "local", backend == "processes" and not HOOKS.get().simulator
        inline = inspect.iscoroutinefunction(function) or not copies  # in the worker's trio loop
        states, processors = [], []
        for number in range(count):
            jobs = Channel[Batch](f"farm jobs {number}", buffer=_ROOM)
            replies = Channel[Reply](f"farm results {number}", buffer=_ROOM)
            states.append(WorkerState(jobs.writer, replies.reader))
            processor = PROCESSOR(
                work, function, jobs.reader, replies.writer, copies, can_crash, inline
            )
            processors.append(attrs.evolve(processor, wants_main_thread=not inline))
        farmer = Farmer(states, Packer(copies), ordered, window)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(
                place, processors, backend, farmer.lose if can_crash else None, name="farm"
            )
            async with trio.open_nursery() as farming:
                farming.start_soon(farmer.feed, source, name="feed")
                farming.start_soon(farmer.dispatch_the_rest, name="dispatch")
                farming.start_soon(farmer.deliver, out, farming.cancel_scope, name="deliver")
                for number, worker in enumerate(states):
                    farming.start_soon(farmer.gather, worker, name=f"gather[{number}]")
            if farmer.gave_up:
                nursery.cancel_scope.cancel()
            else:  # perhaps the consumer has had enough. Each worker ends after its job in hand
                source.close()
                for worker in states:
                    worker.jobs.close()
                    worker.replies.close()
        if farmer.gave_up and farmer.failure is not None:
            raise BaseExceptionGroup("a job of the farm failed", [farmer.failure])
        if lost := [worker.lost for worker in states if worker.lost]:  # after their last jobs
            raise ExceptionGroup("processors failed", lost)
