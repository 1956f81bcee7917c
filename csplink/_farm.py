"""`farm`: a pool of workers behind one input and one output.

                                   +--> work --results[0]--> gather --+
    source --> feed, deal --jobs---+                                  +--> deliver --> out
                                   +--> work --results[1]--> gather --+

A message costs as much as a short job, so short jobs travel in batches. A worker whose
batch turns out slow hands back the jobs that it has not begun.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

import attrs
import trio
from trio import lowlevel

from ._channel import Channel, Reader, Writer, check_ends
from ._core.slips import require_trio
from ._links.broker import thread_sender
from ._links.timing import Periodic
from ._placement.placed_par import PLACED_PAR, PROCESSOR, Backend, processor_count

T = TypeVar("T")
U = TypeVar("U")

_BATCH_SECONDS, _LARGEST_BATCH = 0.01, 64
_OVERDUE = 0.025  # seconds, after which a batch is broken up
_WINDOW = 256  # messages that the farm holds at most, for each worker

Numbered = tuple[int, Any]  # a job or its result, with the job's place in the input
Reply = tuple[list[Numbered], list[Numbered]]  # results, and jobs that are handed back


class _Batch:
    """A worker's jobs. While one of them runs, a thread may send off the others."""

    def __init__(self, replies: Writer[Reply]) -> None:
        self._lock = threading.Lock()
        self._todo: deque[Numbered] = deque()
        self._done: list[Numbered] = []
        self._began = 0.0
        self._send = thread_sender(replies._side)
        self._timer = Periodic(self._break_up, _OVERDUE)

    def run(self, function: Callable[[Any], Any], jobs: list[Numbered]) -> list[Numbered]:
        with self._lock:
            self._todo, self._began = deque(jobs), time.monotonic()
        if len(jobs) > 1 and self._send is not None:
            self._timer.start()
        try:
            while job := self._next():
                result = job[0], function(job[1])
                with self._lock:
                    self._done.append(result)
        finally:
            with self._lock:
                done, self._done, self._todo = self._done, [], deque()
        return done

    def _next(self) -> Numbered | None:
        with self._lock:
            return self._todo.popleft() if self._todo else None

    def _break_up(self) -> bool:
        """In the thread. It may send, since `run` keeps the trio loop waiting."""
        with self._lock:
            if self._send is None or not (self._todo or self._done):
                return False
            try:
                early = time.monotonic() - self._began < _OVERDUE
                if early or not self._send((self._done, list(self._todo))):
                    return True
            except TypeError:  # the worker will raise it, when it sends these itself
                return False
            self._done, self._todo = [], deque()
            return False


async def work(
    function: Callable[[Any], Any], jobs: Reader[list[Numbered]], replies: Writer[Reply]
) -> None:
    with jobs, replies:
        batch = _Batch(replies)
        async for todo in jobs:
            if done := batch.run(function, todo):
                await replies.send((done, []))


@attrs.define(eq=False)
class _Farmer:
    workers: int
    ordered: bool
    size: int = 1  # jobs in a batch
    taken: int = 0  # from the source
    finished: int = 0
    released: int = 0  # the results that have been put in `ready`
    ended: bool = False  # the source has ended
    todo: deque[Numbered] = attrs.Factory(deque)
    dealt: dict[int, float] = attrs.Factory(dict)  # when each batch went, by its first job
    early: dict[int, Any] = attrs.Factory(dict)  # results that wait for an earlier one
    ready: deque[Any] = attrs.Factory(deque)
    changed: lowlevel.ParkingLot = attrs.Factory(lowlevel.ParkingLot)

    def _has_room(self) -> bool:
        enough = self.size * self.workers
        held = self.taken - self.released + len(self.ready)
        return max(len(self.todo), len(self.ready)) < enough and held < _WINDOW * self.workers

    def _all_finished(self) -> bool:
        return self.ended and self.finished == self.taken

    async def feed(self, source: Reader[Any]) -> None:
        async for value in source:
            self.todo.append((self.taken, value))
            self.taken += 1
            if len(self.todo) == 1:
                self.changed.unpark_all()
            while not self._has_room():
                await self.changed.park()
        self.ended = True
        self.changed.unpark_all()

    async def deal(self, jobs: Writer[list[Numbered]]) -> None:
        with jobs:
            while not self._all_finished():
                if not self.todo:
                    await self.changed.park()
                    continue
                share = min(self.size, -(-len(self.todo) // self.workers))
                batch = [self.todo.popleft() for _ in range(share)]
                self.changed.unpark_all()
                await jobs.send(batch)
                self.dealt[batch[0][0]] = trio.current_time()

    async def gather(self, replies: Reader[Reply]) -> None:
        async for done, returned in replies:
            self._resize(done, returned)
            self.todo.extendleft(reversed(returned))
            for number, result in done:
                self.early[number if self.ordered else self.finished] = result
                self.finished += 1
            while self.released in self.early:
                self.ready.append(self.early.pop(self.released))
                self.released += 1
            self.changed.unpark_all()

    def _resize(self, done: list[Numbered], returned: list[Numbered]) -> None:
        began = self.dealt.pop(done[0][0], None) if done else None
        if returned:
            self.size = 1
        elif began is not None:
            each = max((trio.current_time() - began) / len(done), 1e-9)
            self.size = max(min(int(_BATCH_SECONDS / each), 2 * self.size, _LARGEST_BATCH), 1)

    async def deliver(self, out: Writer[Any], scope: trio.CancelScope) -> None:
        while self.ready or not self._all_finished():
            if not self.ready:
                await self.changed.park()
                continue
            try:
                await out.send(self.ready[0])
            except trio.BrokenResourceError:
                scope.cancel()
                return
            self.ready.popleft()
            if not self.ready:
                self.changed.unpark_all()


async def farm(
    function: Callable[[T], U],
    source: Reader[T],
    out: Writer[U],
    *,
    workers: int | None = None,
    ordered: bool = True,
    backend: Backend = "processes",
) -> None:
    """`transform`, on several processors.

    Args:
        workers: By default one for each core, or for each MPI rank but the caller's.
        ordered: If false, each result is sent as soon as it is known.

    Raises:
        ExceptionGroup: with an error of *function*, whose traceback is in its note.
    """
    require_trio("farm")
    check_ends("farm", [source], [out])
    with source, out:
        available = processor_count(backend) - (backend == "mpi")
        count = max(available, 1) if workers is None else workers
        if not isinstance(count, int) or count < 1:
            raise ValueError(f"a farm needs 1 or more workers, not {workers!r}")
        farmer = _Farmer(count, ordered)
        jobs = Channel[list[Numbered]]("farm jobs", shared=True)
        replies = [Channel[Reply](f"farm results {n}", buffer=16) for n in range(count)]
        processors = [
            PROCESSOR(work, function, end, reply.writer)
            for end, reply in zip(jobs.reader.split(count), replies, strict=True)
        ]

        async def place() -> None:
            await PLACED_PAR(*processors, backend=backend)

        async def deal() -> None:
            try:
                await farmer.deal(jobs.writer)
            except trio.BrokenResourceError:  # the workers have failed, and `place` says why
                await trio.sleep_forever()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(place, name="farm")
            nursery.start_soon(deal, name="deal")
            nursery.start_soon(farmer.feed, source, name="feed")
            nursery.start_soon(farmer.deliver, out, nursery.cancel_scope, name="deliver")
            for number, reply in enumerate(replies):
                nursery.start_soon(farmer.gather, reply.reader, name=f"gather[{number}]")
