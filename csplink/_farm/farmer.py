"""The caller's side of a farm: its processes, which share a `Ledger` and wake each other."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import attrs
import trio
from trio import lowlevel

from .._channel import Reader, Writer
from .._core.bursts import receive_some, send_all
from .._core.text import add_note, brief, printable
from .._placement.processor import ProcessorLost
from . import journal
from .batches import Batch, Numbered, Packer, Reply, size_of
from .ledger import Ledger
from .limits import Limits

# Seconds between checks on a batch that is filling, and the longest wait for it to fill.
_FILLING, _PATIENCE = 0.003, 0.02
#: What a channel to a worker raises if the worker has failed. Its placement gives the reason.
_GONE = (trio.BrokenResourceError, ProcessorLost)


@attrs.define(eq=False)
class WorkerState:
    """The farmer's view of one worker."""

    jobs: Writer[Batch]
    replies: Reader[Reply]
    unanswered: dict[int, object] = attrs.Factory(dict)  # its jobs, by number
    batches: int = 0  # sent to it and not yet finished
    stalled: bool = False  # on a slow job
    defined: int = 0  # how many definitions it has been sent
    hand_backs: int = 0  # as in `Batch`
    answered: int = 0  # bytes of results that have come from it

    listening: trio.CancelScope = attrs.Factory(trio.CancelScope)  # cancelled if it is lost
    lost: Exception | None = None
    remains: bytes = b""  # its journal, if it is lost
    recovered: bool = False  # the journal has been read


@attrs.define(eq=False)
class Farmer:
    workers: list[WorkerState]
    packer: Packer
    ledger: Ledger
    limits: Limits
    _gave_up: bool = False  # ended early because of `Ledger.failure`
    _refusal: trio.BrokenResourceError | None = None  # raised when `out` refused a result
    _held_back: bool = False  # a batch waits for the consumer to make room for its results
    _dispatched_at: float = -math.inf
    # `feed` waits here for room, `dispatch_the_rest` for leftover jobs, `deliver` for results.
    _feeder: lowlevel.ParkingLot = attrs.Factory(lowlevel.ParkingLot)
    _dispatcher: lowlevel.ParkingLot = attrs.Factory(lowlevel.ParkingLot)
    _deliverer: lowlevel.ParkingLot = attrs.Factory(lowlevel.ParkingLot)

    async def run(self, source: Reader[Any], out: Writer[Any]) -> BaseException | None:
        """Return the failure that has ended the farm, or else tell the workers to end."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.feed, source, name="feed")
            nursery.start_soon(self.dispatch_the_rest, name="dispatch")
            nursery.start_soon(self.deliver, out, nursery.cancel_scope, name="deliver")
            for number, worker in enumerate(self.workers):
                nursery.start_soon(self.gather, worker, name=f"gather[{number}]")
        if self._gave_up:
            return self.ledger.failure
        source._leave(self._refusal)
        for worker in self.workers:  # each ends after its job in hand
            worker.jobs.close()
            worker.replies.close()
        return None

    # Jobs

    async def feed(self, source: Reader[Any]) -> None:
        ledger, limits, todo = self.ledger, self.limits, self.ledger.todo
        while ledger.failure is None:
            try:
                await receive_some(source, self._take)
            except trio.EndOfChannel:
                break
            except Exception as error:  # e.g. a broken source; raised after earlier results
                self._fail(ledger.taken, error)
                break
            if len(todo) == limits.batch:
                self._dispatch()
            elif len(todo) == 1 and self._one_is_idle():
                self._dispatcher.unpark()
            while not limits.may_take(ledger):
                self._dispatch(partial=True)
                await self._feeder.park()
        ledger.ended = True
        self._wake()

    def _take(self, job: object) -> bool:
        """Copy *job* before its sender can change it. True if `feed` need not wake yet."""
        ledger, limits = self.ledger, self.limits
        if ledger.failure is not None:
            return False
        try:
            ledger.add_job(self.packer.pack(job, "this job"))
        except TypeError as error:
            self._fail(ledger.taken, error, job)
            return False
        return 1 < len(ledger.todo) < limits.batch and limits.may_take(ledger)

    def _dispatch(self, partial: bool = False) -> None:
        """Give each idle worker a batch, which may be *partial*, and then each a second."""
        ledger, limits, todo = self.ledger, self.limits, self.ledger.todo
        for held in range(1 + limits.quick):
            least = 1 if ledger.ended or (partial and not held) else limits.batch
            for worker in self.workers:
                if len(todo) < least or worker.batches != held or worker.stalled or worker.lost:
                    continue
                if not limits.may_send(ledger):
                    self._held_back = True
                    return
                share = math.ceil(len(todo) / len(self.workers)) if ledger.ended else len(todo)
                self._send(worker, [todo.popleft() for _ in range(min(limits.batch, share))])
                self._feeder.unpark()

    def _send(self, worker: WorkerState, jobs: list[Numbered]) -> None:
        definitions = self.packer.definitions[worker.defined :]
        worker.defined += len(definitions)
        worker.batches += 1
        worker.unanswered.update(jobs)
        self._dispatched_at = trio.current_time()
        with suppress(*_GONE):
            credit = worker.answered + self.limits.allowance
            worker.jobs.send_nowait(Batch(jobs, definitions, credit, worker.hand_backs))

    async def dispatch_the_rest(self) -> None:
        """Send partial batches to idle workers, and close the job channels when all is done."""
        while not self.ledger.is_complete():
            if self.limits.batch > 1:
                await self._let_a_batch_fill()
            self._dispatch(partial=True)
            if not self.ledger.is_complete():
                await self._dispatcher.park()
        for worker in self.workers:
            worker.jobs.close()

    async def _let_a_batch_fill(self) -> None:
        """Wait briefly while jobs keep arriving: small batches would slow the farmer further."""
        while self.ledger.todo and trio.current_time() < self._dispatched_at + _PATIENCE:
            before = self.ledger.taken
            await lowlevel.checkpoint()
            await lowlevel.checkpoint()
            if self.ledger.taken == before:
                return
            await trio.sleep(_FILLING)

    def _one_is_idle(self) -> bool:
        return not all(worker.batches for worker in self.workers)

    def _wake(self) -> None:
        self._dispatch()
        if self.ledger.ended or (self.ledger.todo and self._one_is_idle()):
            self._dispatcher.unpark()
        self._deliverer.unpark()

    # Results

    async def gather(self, worker: WorkerState) -> None:
        with worker.listening, suppress(*_GONE):
            async for reply in worker.replies:
                self._handle(worker, reply)
        if worker.lost is not None:
            self._recover(worker, worker.lost)

    def _handle(self, worker: WorkerState, reply: Reply) -> None:
        self.packer.define(reply.definitions)
        worker.batches -= reply.finished
        worker.stalled = bool(worker.batches and (reply.returned or not reply.finished))
        given, got = self.ledger.add_results(reply.results, worker.unanswered)
        worker.answered += got
        if reply.results:
            self.limits.learn(len(reply.results), reply.seconds, given, got)
        if reply.returned:
            worker.hand_backs += 1
            self._take_back(worker, reply.returned)
        if reply.failure is not None:
            number, error = reply.failure
            self._fail_packed(number, self.packer.unpack(error, "an error"), worker)
        self._wake()

    def _take_back(self, worker: WorkerState, numbers: Iterable[int]) -> None:
        self.ledger.put_back([(number, worker.unanswered.pop(number)) for number in numbers])
        self.limits.start_again()

    async def deliver(self, out: Writer[Any], scope: trio.CancelScope) -> None:
        """Cancels *scope* if the farm is to end early."""
        ledger = self.ledger
        while True:
            try:
                while ledger.ready:  # results can arrive after a burst ends, before we wake
                    await send_all(out, self._results())
            except trio.BrokenResourceError as refusal:  # the consumer has had enough, or failed
                self._refusal = refusal
                scope.cancel()
                return
            self._feeder.unpark()
            if self._held_back:
                self._held_back = False
                self._dispatch(partial=True)
            if ledger.is_complete():
                return
            if ledger.failure is not None and not self._awaits_earlier_results():
                self._gave_up = True
                scope.cancel()
                return
            await self._deliverer.park()

    def _results(self) -> Iterator[object]:
        """Yield the ready results. Each counts toward the limits until it has been sent."""
        ledger, ready, unpack = self.ledger, self.ledger.ready, self.packer.unpack
        while ready:
            yield unpack(ready[0], "the result of a job")
            ledger.result_bytes -= size_of(ready.popleft())

    # Failures

    def _awaits_earlier_results(self) -> bool:
        """Whether results from before the failure are still to come.

        An unordered farm waits for them if its source failed, but not if a job did.
        """
        ledger = self.ledger
        if all(worker.recovered for worker in self.workers):
            return False
        waits = ledger.ordered or ledger.failed_at == ledger.taken
        return waits and ledger.released < ledger.failed_at

    def lose(self, index: int, error: Exception, remains: bytes) -> None:
        worker = self.workers[index]
        worker.lost, worker.remains = error, remains
        worker.listening.cancel()

    def _recover(self, worker: WorkerState, error: Exception) -> None:
        with suppress(trio.WouldBlock, trio.EndOfChannel, *_GONE):
            while True:
                self._handle(worker, worker.replies.receive_nowait())
        running, entries = journal.read(worker.remains)
        for result, definitions in entries:
            self._handle(worker, Reply([result], definitions, [], None, 0, 0))
        if running is not None and running in worker.unanswered:
            self._fail_packed(running, error, worker)
            self._take_back(worker, list(worker.unanswered))  # it had not begun these
        else:
            self._fail(min(worker.unanswered, default=self.ledger.taken), error)
        worker.recovered = True
        self._wake()

    def _fail_packed(self, number: int, error: BaseException, worker: WorkerState) -> None:
        job = worker.unanswered.pop(number)
        with suppress(TypeError):
            job = self.packer.unpack(job, "this job")
        self._fail(number, error, job)

    def _fail(self, number: int, error: BaseException, *job: object) -> None:
        """Record *error* at position *number*, with a note naming *job* if one caused it."""
        for one in job:
            note = printable(f"The farm's job {number:,}, counting from 0, was {brief(one)}")
            add_note(error, note)
        self.ledger.fail(number, error)
        self._deliverer.unpark()
