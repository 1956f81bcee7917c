"""A farm worker. Sync jobs run outside its trio loop, so the loop can hand back queued jobs."""

import contextvars
import math
import os
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from types import CoroutineType
from typing import Any

import outcome
import trio

from .._channel import Reader, Writer
from .._copying.copier import Definitions
from .._copying.definitions import REGISTRY
from .._core.failures import Interrupted, is_failure, leaves
from .._core.hooks import HOOKS
from .._core.identity import processor_of
from .._placement.main_thread import JOB_THREAD, adopt
from .._placement.processor import REMAINS
from .batches import Batch, Numbered, Packer, Reply, size_of
from .journal import Journal

OVERDUE = 0.25  # seconds, after which a batch is broken up
_NOT_THE_JOBS = (trio.Cancelled, KeyboardInterrupt)

Pending = tuple[int, "CoroutineType[Any, Any, Any]"]  # a job that has yet to be awaited


class _Runner:
    def __init__(self, function: Callable[[Any], Any], placed: bool, journal: Journal | None):
        self._function, self._packer, self._journal = function, Packer(), journal
        self._placed = placed
        self._packer.caller_has(REGISTRY.get().things)
        self._processor, self._pid = processor_of(trio.lowlevel.current_task()), os.getpid()
        # Two threads take from these, and a deque's pops need no lock.
        self._todo: deque[Numbered] = deque()
        self._done: deque[Numbered] = deque()
        self._undefined: deque[Definitions] = deque()  # they are unpickled where the jobs run
        self._failure: Numbered | None = None
        self._told = self._noted = 0  # counts of definitions sent, and journalled
        self._failed_at = math.inf  # the number of the earliest job that has failed here
        self._made = self._credit = 0  # bytes of results so far, and `Batch.credit`
        self._hand_backs = 0  # as in `Batch`
        self._must_reply = False  # a reply must be sent before the next job begins
        self._began = 0.0

    async def serve(self, jobs: Reader[Batch], replies: Writer[Reply], inline: bool) -> None:
        with jobs, replies, suppress(trio.BrokenResourceError):  # the consumer has had enough
            async for batch in jobs:
                self._undefined += batch.definitions
                self._todo += batch.jobs
                # Give no credit to a batch sent before the farmer saw our last hand-back. It is
                # then returned too, so it cannot overtake the earlier jobs.
                self._credit = batch.credit if batch.hand_backs == self._hand_backs else 0
                while self._todo:
                    await trio.lowlevel.checkpoint_if_cancelled()
                    self._began = trio.current_time()
                    self._must_reply = self._gives_up()
                    async with trio.open_nursery() as nursery:
                        if self._placed and not HOOKS.get().simulator:
                            nursery.start_soon(self._hand_back, jobs, replies, name="<overdue>")
                        await self._run_all(inline)
                        nursery.cancel_scope.cancel()
                    last = not self._todo or self._gives_up()
                    await replies.send(self._reply(last, int(last)))
                    if self._journal is not None:
                        await self._journal.clear()

    def _gives_up(self) -> bool:
        """Whether the rest of this batch is to be handed back."""
        return self._made >= self._credit or self._todo[0][0] > self._failed_at

    async def _run_all(self, inline: bool) -> None:
        timed = not HOOKS.get().simulator
        while pending := self._run(timed) if inline else await self._run_outside_trio():
            number, job = pending
            try:
                self._finish(number, await job)
            except GeneratorExit:
                raise
            except BaseException as error:
                if trio.current_effective_deadline() == -math.inf and _during(
                    error, trio.Cancelled
                ):
                    raise  # the job failed while being cancelled, so no reply can be sent
                self._fail(number, error)
            await trio.lowlevel.checkpoint_if_cancelled()
            if timed:
                self._watch_the_time()

    async def _run_outside_trio(self) -> Pending | None:
        if HOOKS.get().simulator:
            return _in_step(self._run)
        return await JOB_THREAD.get().call(self._run, on_cancel=self._todo.clear)

    def _run(self, timed: bool = False) -> Pending | None:
        """Run jobs until one has to be awaited, or it is time to reply."""
        journal, unpack = self._journal, self._packer.unpack
        while self._undefined:
            self._packer.define([definitions := self._undefined.popleft()])
            self._packer.caller_has(definitions[0])
        while not self._must_reply and os.getpid() == self._pid:
            try:
                number, packed = self._todo.popleft()
            except IndexError:
                break
            if journal is not None:
                journal.begin(number)
            try:
                result = self._function(unpack(packed, "this job"))
                if type(result) is CoroutineType:
                    return number, result
                self._finish(number, result)
            except BaseException as error:
                self._fail(number, error)
            if timed:
                self._watch_the_time()
        return None

    def _watch_the_time(self) -> None:
        """Force a reply when overdue: jobs that never await would block cancellation and timers."""
        if trio.current_time() - self._began > OVERDUE:
            self._must_reply = True

    def _finish(self, number: int, result: object) -> None:
        done = number, self._packer.pack(result, "the result of this job")
        self._done.append(done)
        self._made += (size := size_of(done[1]))
        if self._made >= self._credit:
            self._must_reply = True
        elif self._journal is not None and self._todo and os.getpid() == self._pid:
            new = self._packer.definitions[self._noted :]
            self._must_reply = not self._journal.add((done, new), size)
            self._noted += len(new)

    def _fail(self, number: int, error: BaseException) -> None:
        stops = any(isinstance(leaf, _NOT_THE_JOBS) for leaf in leaves(error))
        if stops or _during(error, Interrupted) or os.getpid() != self._pid:
            raise error
        # Wrap errors such as EndOfChannel, which would look like a normal end of stream.
        if not any(map(is_failure, leaves(error))):
            cause, error = error, RuntimeError(f"a job raised {type(error).__name__}")
            error.__cause__ = cause
        packed = self._packer.pack_error(error, self._processor) if self._placed else error
        self._failure, self._failed_at, self._must_reply = (number, packed), number, True

    def _reply(self, with_the_rest: bool, finished: int) -> Reply:
        results, returned = (
            _drain(self._done),
            _numbers(_drain(self._todo) if with_the_rest else []),
        )
        self._hand_backs += bool(returned)
        definitions = self._packer.definitions[self._told :]
        self._told += len(definitions)
        failure = None
        if finished:
            failure, self._failure = self._failure, None
        seconds = trio.current_time() - self._began
        return Reply(results, definitions, returned, failure, seconds, finished)

    async def _hand_back(self, jobs: Reader[Batch], replies: Writer[Reply]) -> None:
        async def send(reply: Reply) -> None:
            with trio.CancelScope(shield=True):  # cancelling would lose the reply's jobs
                await replies.send(reply)

        await trio.sleep(OVERDUE)
        with suppress(trio.BrokenResourceError):
            if self._todo or self._done:
                await send(self._reply(True, 0))
            async for batch in jobs:
                self._undefined += batch.definitions
                self._hand_backs += bool(batch.jobs)
                await send(Reply([], [], _numbers(batch.jobs), None, 0, 1))


def _during(error: BaseException, kind: type[BaseException]) -> bool:
    """Whether *error* was raised while one of that *kind* was being handled."""
    seen = set()
    while (context := error.__context__) is not None and id(context) not in seen:
        if any(isinstance(leaf, kind) for leaf in leaves(context)):
            return True
        seen.add(id(error := context))
    return False


def _numbers(jobs: list[Numbered]) -> list[int]:
    return [number for number, _ in jobs]


def _drain(queue: deque[Numbered]) -> list[Numbered]:
    found = []
    try:
        while True:
            found.append(queue.popleft())
    except IndexError:
        return found


def _in_step(run: Callable[[], Pending | None]) -> Pending | None:
    """Call *run* in a thread and block the loop until it ends, to keep simulation deterministic."""
    ends: list[outcome.Outcome[Pending | None]] = []
    context = contextvars.copy_context()
    thread = threading.Thread(target=lambda: ends.append(outcome.capture(context.run, run)))
    thread.start()
    thread.join()
    adopt(context)
    return ends[0].unwrap()


async def work(
    function: Callable[[Any], Any],
    jobs: Reader[Batch],
    replies: Writer[Reply],
    placed: bool,
    can_crash: bool,
    inline: bool,
) -> None:
    journal = Journal(REMAINS.get()) if can_crash else None
    await _Runner(function, placed, journal).serve(jobs, replies, inline)
