"""`farm`: a pool of workers behind one input and one output.

                       +--jobs[0]--> work --results[0]--> gather --+
    source --> feed ---+                                           +--> deliver --> out
                       +--jobs[1]--> work --results[1]--> gather --+

A message costs as much as a short job, so short jobs travel in batches, and a worker has its next
batch in hand. One whose batch turns out slow hands back all the jobs that it has not begun.
"""

import inspect
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from typing import Any, TypeVar, overload

import attrs
import trio

from .._channel import Channel, Reader, Writer, check_ends
from .._core.hooks import HOOKS
from .._core.marks import Role, declare
from .._core.usage import require_trio
from .._placement.placed_par import Backend, place, processor_count
from .._placement.processor import PROCESSOR
from .batches import Batch, Packer, Reply
from .farmer import Farmer, WorkerState
from .journal import journals
from .worker import work

declare(__name__, Role.PROCESSES)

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
) -> None: ...
async def farm(
    function: Callable[[Any], Any],
    source: Reader[Any],
    out: Writer[Any],
    *,
    workers: int | None = None,
    ordered: bool = True,
    backend: Backend = "processes",
) -> None:
    """`transform`, on several processors. *function* may be async.

    Args:
        workers: By default one for each core, or for each MPI rank but the caller's.
        ordered: If false, each result is sent as soon as it is known.

    Raises:
        ExceptionGroup: with an error of *function*, or `ProcessorLost`. Its notes name the job.
            If *ordered*, the results before that job are sent first.
    """
    require_trio("farm")
    check_ends("farm", [source], [out])
    with source, out, ExitStack() as cleanup:
        available = processor_count(backend) - (backend == "mpi")
        count = max(available, 1) if workers is None else workers
        if not isinstance(count, int) or count < 1:
            raise ValueError(f"a farm needs 1 or more workers, not {workers!r}")
        copies, can_crash = backend != "local", backend == "processes" and not HOOKS.get().simulator
        inline = inspect.iscoroutinefunction(function) or not copies  # in the worker's trio loop
        states, processors = [], []
        for number, journal in enumerate(journals(count, cleanup) if can_crash else [None] * count):
            jobs = Channel[Batch](f"farm jobs {number}", buffer=_ROOM)
            replies = Channel[Reply](f"farm results {number}", buffer=_ROOM)
            states.append(WorkerState(jobs.writer, replies.reader, journal))
            processor = PROCESSOR(
                work, function, jobs.reader, replies.writer, copies, journal, inline
            )
            processors.append(attrs.evolve(processor, wants_main_thread=not inline))
        farmer = Farmer(states, Packer(copies), ordered)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(
                place, processors, backend, farmer.lose if can_crash else None, name="farm"
            )
            nursery.start_soon(farmer.feed, source, name="feed")
            nursery.start_soon(farmer.dispatch_the_rest, name="deal")
            nursery.start_soon(farmer.deliver, out, nursery.cancel_scope, name="deliver")
            for number, worker in enumerate(states):
                nursery.start_soon(farmer.gather, worker, name=f"gather[{number}]")
        if lost := [worker.lost for worker in states if worker.lost]:  # after their last jobs
            raise ExceptionGroup("processors failed", lost)
