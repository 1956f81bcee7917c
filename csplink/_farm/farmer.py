"""The caller's side of a farm."""

import math
from collections import deque
from contextlib import suppress
from typing import Any

import attrs
import trio
from trio import lowlevel

from .._channel import Reader, Writer
from .._core.hooks import HOOKS
from .._core.text import add_note, brief, printable
from .._placement.processor import ProcessorLost
from . import journal
from .batches import Batch, Numbered, Packer, Reply, size_of
from .bursts import in_bursts

_BATCH_SECONDS = 0.08
_BATCH_SHARE = 0.47  # of a worker's window: it has two batches, and a third is filling
_BYTES = 64_000_000  # of jobs and results that the farm holds
_FILLING, _PATIENCE = 0.003, 0.02  # seconds between looks at a batch that is filling, and in all


@attrs.define(eq=False)
class WorkerState:
    """The farmer's view of one worker."""

    jobs: Writer[Batch]
    replies: Reader[Reply]
    batches: int = 0  # that it has
    stalled: bool = False  # on a slow job
    defined: int = 0  # how many definitions it has been sent
    unanswered: dict[int, object] = attrs.Factory(dict)  # its jobs
    listening: trio.CancelScope = attrs.Factory(trio.CancelScope)
    lost: Exception | None = None
    remains: bytes = b""  # its journal, if it is lost
    recovered: bool = False


@attrs.define(eq=False)
class Farmer:
    workers: list[WorkerState]
    packer: Packer
    ordered: bool
    window: int
    held: int = 0  # bytes, of the jobs that are unanswered and the results that are undelivered
    result_bytes: float = 0  # the mean of the last reply
    gave_up: bool = False  # on account of `failure`
    size: int = 1  # jobs in a batch
    quick: bool = False  # so that a second batch would not wait long
    taken: int = 0  # from the source
    finished: int = 0
    released: int = 0  # the results that have been put in `ready`
    ended: bool = False  # the source has ended
    failed_at: float = math.inf  # the first job that failed
    failure: BaseException | None = None
    todo: deque[Numbered] = attrs.Factory(deque)
    early: dict[int, Any] = attrs.Factory(dict)  # results that wait for an earlier one
    ready: deque[Any] = attrs.Factory(deque)
    _dispatched_at: float = -math.inf
    _room: lowlevel.ParkingLot = attrs.Factory(lowlevel.ParkingLot)
    _undispatched: lowlevel.ParkingLot = attrs.Factory(lowlevel.ParkingLot)
    _news: lowlevel.ParkingLot = attrs.Factory(lowlevel.ParkingLot)

    # Jobs

    async def feed(self, source: Reader[Any]) -> None:
        todo = self.todo

        def copy(job: object) -> bool:
            """A sender that finds us waiting goes on before we do, and may change what it sent."""
            self._take(job)
            return 1 < len(todo) < self.size and self.failure is None and not self._is_full()

        async def go_on() -> None:
            """And so might one that was waiting for us, if we gave way."""

        HOOKS.set(attrs.evolve(HOOKS.get(), pause=go_on))
        in_bursts(source, copy)
        with suppress(trio.EndOfChannel):
            while self.failure is None:
                before = self.taken
                job = await source.receive()
                if self.taken == before:
                    self._take(job)
                if len(todo) == self.size:
                    self._dispatch()
                elif len(todo) == 1 and self._one_is_idle():
                    self._undispatched.unpark()
                while self._is_full():
                    self._dispatch(partial=True)
                    await self._room.park()
        self.ended = True
        self._wake()

    def _is_full(self) -> bool:
        count, waiting = len(self.workers), len(self.ready)
        jobs = self.taken - self.released + waiting
        if jobs >= self.window * count or len(self.todo) + waiting >= 2 * self.size * count:
            return True
        expected = (self.taken - self.finished) * self.result_bytes
        return self.held + expected >= _BYTES and jobs >= count

    def _take(self, job: object) -> None:
        try:
            self.todo.append((self.taken, packed := self.packer.pack(job, "this job")))
            self.held += size_of(packed)
        except TypeError as error:
            self._fail(self.taken, error, job)
        self.taken += 1

    def _dispatch(self, partial: bool = False) -> None:
        """Give each idle worker a batch, which may be *partial*, and then each a second."""
        todo = self.todo
        for held in range(1 + self.quick):
            for worker in self.workers:
                enough = len(todo) >= self.size or (todo and (self.ended or (partial and not held)))
                if enough and worker.batches == held and not (worker.stalled or worker.lost):
                    share = -(-len(todo) // len(self.workers)) if self.ended else len(todo)
                    self._send(worker, [todo.popleft() for _ in range(min(self.size, share))])
                    self._room.unpark()

    def _send(self, worker: WorkerState, jobs: list[Numbered]) -> None:
        definitions = self.packer.definitions[worker.defined :]
        worker.defined += len(definitions)
        worker.batches += 1
        worker.unanswered.update(jobs)
        self._dispatched_at = trio.current_time()
        with suppress(trio.BrokenResourceError):  # it has failed, and its placement says why
            worker.jobs.send_nowait(Batch(jobs, definitions))

    async def dispatch_the_rest(self) -> None:
        """Jobs that make no full batch."""
        while not self._all_finished():
            if self.size > 1:
                await self._let_a_batch_fill()
            self._dispatch(partial=True)
            if not self._all_finished():
                await self._undispatched.park()
        for worker in self.workers:
            worker.jobs.close()

    async def _let_a_batch_fill(self) -> None:
        """While jobs pour in, we are the bottleneck, and small batches would slow us further."""
        while self.todo and trio.current_time() < self._dispatched_at + _PATIENCE:
            before = self.taken
            await lowlevel.checkpoint()
            await lowlevel.checkpoint()
            if self.taken == before:
                return
            await trio.sleep(_FILLING)

    def _one_is_idle(self) -> bool:
        return not all(worker.batches for worker in self.workers)

    def _all_finished(self) -> bool:
        return self.ended and self.finished == self.taken and self.failure is None

    def _wake(self) -> None:
        self._dispatch()
        if self.ended or (self.todo and self._one_is_idle()):
            self._undispatched.unpark()
        self._news.unpark()

    # Results

    async def gather(self, worker: WorkerState) -> None:
        with worker.listening, suppress(ProcessorLost):  # which `_recover` tells of better
            async for reply in worker.replies:
                self._handle(worker, reply)
        if worker.lost is not None:
            self._recover(worker, worker.lost)

    def _handle(self, worker: WorkerState, reply: Reply) -> None:
        self.packer.define(reply.definitions)
        worker.batches -= reply.finished
        worker.stalled = bool(worker.batches and (reply.returned or not reply.finished))
        given = got = 0
        for number, result in reply.results:
            if number in worker.unanswered:  # or the journal repeats it
                given, got = given + size_of(worker.unanswered.pop(number)), got + size_of(result)
                self.early[number if self.ordered else self.finished] = result
                self.finished += 1
        self.held += got - given
        while self.released in self.early:
            self.ready.append(self.early.pop(self.released))
            self.released += 1
        if reply.returned:
            self._take_back(worker, reply.returned)
        elif reply.results:
            each = max(reply.seconds / len(reply.results), 1e-9)
            self.result_bytes = got / len(reply.results)
            room = _BYTES / len(self.workers) / max((given + got) / len(reply.results), 1)
            largest = _BATCH_SHARE * min(self.window, room / 4)
            self.size = max(int(min(_BATCH_SECONDS / each, 4 * self.size, largest)), 1)
            self.quick = each < _BATCH_SECONDS
        if reply.failure is not None:
            number, error = reply.failure
            self._fail_packed(number, self.packer.unpack(error, "an error"), worker)
        self._wake()

    def _take_back(self, worker: WorkerState, jobs: list[Numbered]) -> None:
        for number, _ in jobs:
            del worker.unanswered[number]
        wanted = sorted(job for job in (*jobs, *self.todo) if job[0] < self.failed_at)
        self.todo.clear()
        self.todo += wanted
        self.size, self.quick = 1, False

    def lose(self, index: int, error: Exception, remains: bytes) -> None:
        worker = self.workers[index]
        worker.lost, worker.remains = error, remains
        worker.listening.cancel()

    def _recover(self, worker: WorkerState, error: Exception) -> None:
        with suppress(trio.WouldBlock, trio.EndOfChannel, ProcessorLost):
            while True:
                self._handle(worker, worker.replies.receive_nowait())
        running, entries = journal.read(worker.remains)
        for result, definitions in entries:
            self._handle(worker, Reply([result], definitions, [], None, 0, 0))
        if running is not None and running in worker.unanswered:
            self._fail_packed(running, error, worker)
            self._take_back(worker, list(worker.unanswered.items()))  # it had not begun these
        else:
            self._fail(min(worker.unanswered, default=self.taken), error)
        worker.recovered = True
        self._wake()

    def _fail_packed(self, number: int, error: BaseException, worker: WorkerState) -> None:
        job = worker.unanswered.pop(number)
        with suppress(TypeError):
            job = self.packer.unpack(job, "this job")
        self._fail(number, error, job)

    def _fail(self, number: int, error: BaseException, *job: object) -> None:
        for one in job:
            note = printable(f"The farm's job {number:,}, counting from 0, was {brief(one)}")
            add_note(error, note)
        if number < self.failed_at:
            self.failed_at, self.failure, self.ended = number, error, True
            while self.todo and self.todo[-1][0] > number:
                self.todo.pop()
            self._news.unpark()

    async def deliver(self, out: Writer[Any], scope: trio.CancelScope) -> None:
        ready, unpack = self.ready, self.packer.unpack

        def following() -> object:
            out._check(result := unpack(ready[1], "the result of a job"))
            self.held -= size_of(ready.popleft())
            return result

        in_bursts(out, lambda _: len(ready) > 1, following)
        while True:
            while ready:
                try:
                    await out.send(unpack(ready[0], "the result of a job"))
                except trio.BrokenResourceError:
                    scope.cancel()
                    return
                self.held -= size_of(ready.popleft())
            self._room.unpark()
            if self.failure is not None:
                stranded = all(worker.recovered for worker in self.workers)
                if not self.ordered or self.released >= self.failed_at or stranded:
                    self.gave_up = True
                    scope.cancel()
                    return
            elif self._all_finished():
                return
            await self._news.park()
