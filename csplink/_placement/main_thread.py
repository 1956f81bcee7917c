"""Plain functions that run as they would in a program of their own: outside trio."""

from __future__ import annotations

import contextvars
import os
import queue
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any, NoReturn, TypeVar

import outcome
import trio

from .._core.marks import QUIET_THREADS, start_quiet
from .inherited.forwarding import flush_output

T = TypeVar("T")


class JobThread:
    """Makes calls for a trio loop that is in another thread, one at a time."""

    def __init__(self, thread: threading.Thread | None = None) -> None:
        """*thread* must call `serve`. Without one, a new thread does."""
        self.calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self.users: set[Lease] = set()  # those with a call that has not ended
        self.thread = thread or threading.Thread(target=self.serve, name="job", daemon=True)
        QUIET_THREADS.add(self.thread)  # while it is idle
        if thread is None:
            start_quiet(self.thread)

    def serve(self) -> None:
        while (call := self.calls.get()) is not None:
            call()
            del call  # it holds trio's token, which the watchdog counts

    def stop(self) -> bool:
        """False if it is still in a call, which has been abandoned."""
        self.calls.put(None)
        return not self.users


class Lease:
    """One processor's use of a `JobThread`. Its calls have context variables of their own."""

    def __init__(self, server: JobThread) -> None:
        self._server, self.thread = server, server.thread
        self._context = contextvars.copy_context()
        self.frame: FrameType | None = None  # from which the function is called, while it runs

    @property
    def busy(self) -> bool:
        return self in self._server.users

    @property
    def on_main_thread(self) -> bool:
        """Whether calls run on the main thread, which still serves after `job_thread` ends."""
        return self._server is MAIN_THREAD.get()

    def _post(self, function: Callable[[], T], done: Callable[[outcome.Outcome[T]], None]) -> None:
        def interruptible() -> T:
            try:
                self.frame = sys._getframe()
                return self._context.run(function)
            finally:
                self.frame = None

        def call() -> None:
            pid, ending = os.getpid(), outcome.capture(interruptible)
            if os.getpid() != pid:
                _end_fork(getattr(ending, "error", SystemExit()))
            adopt(self._context)  # for exit handlers
            self._server.users.discard(self)
            with suppress(trio.RunFinishedError):
                done(ending)

        self._server.users.add(self)
        self._server.calls.put(call)

    def call_now(self, function: Callable[[], T]) -> T:
        """Call *function* in a copy of the current context, blocking the loop until it returns."""
        self._context, endings = contextvars.copy_context(), queue.SimpleQueue[Any]()
        if self._server.users:  # another processor's job may take any time
            return self._context.run(function)
        self._post(function, endings.put)
        return endings.get().unwrap()  # type: ignore[no-any-return]

    async def call(self, function: Callable[[], T], on_cancel: Callable[[], None]) -> T:
        """If this is cancelled, it waits for the call to end, by itself or by an interrupt.

        Processors that share a loop take turns, since they also share such state as `random`'s.
        """
        await trio.lowlevel.checkpoint_if_cancelled()
        token, done = trio.lowlevel.current_trio_token(), trio.Event()
        endings: list[outcome.Outcome[T]] = []

        def finish(ending: outcome.Outcome[T]) -> None:
            if not self._server.users:
                QUIET_THREADS.add(self.thread)
            endings.append(ending)
            done.set()

        turn = _turn()
        try:
            turn.acquire_nowait()
        except trio.WouldBlock:
            await turn.acquire()
        try:
            await trio.lowlevel.checkpoint_if_cancelled()
            QUIET_THREADS.discard(self.thread)
            self._post(function, lambda ending: token.run_sync_soon(finish, ending))
            try:
                await done.wait()
            except trio.Cancelled:
                on_cancel()
                with trio.CancelScope(shield=True):
                    await done.wait()
                if isinstance(error := getattr(endings.pop(), "error", None), Exception):
                    raise error from error.__cause__  # its clean-up has failed
                raise
        finally:
            turn.release()
        return endings.pop().unwrap()


#: Set by a backend, in the trio loop that may use it.
MAIN_THREAD = trio.lowlevel.RunVar[JobThread | None]("csplink main thread", None)
#: Where a `Processor` that has ``wants_main_thread`` was unpickled, and is to make its calls.
JOB_THREAD = contextvars.ContextVar[Lease]("csplink job thread")
_TURN = trio.lowlevel.RunVar[trio.Lock | None]("csplink turn to run a job", None)


def _turn() -> trio.Lock:
    if (turn := _TURN.get()) is None:
        _TURN.set(turn := trio.Lock())
    return turn


@contextmanager
def job_thread() -> Iterator[Lease]:
    """The main thread, unless the program or an abandoned job has it. Otherwise a new one."""
    main = MAIN_THREAD.get()
    server = JobThread() if main is None or (main.users and not _turn().locked()) else main
    JOB_THREAD.set(lease := Lease(server))
    try:
        yield lease
    finally:
        if server is not main:
            server.stop()


def adopt(context: contextvars.Context) -> None:
    for variable, value in context.items():
        variable.set(value)


def _end_fork(error: BaseException) -> NoReturn:
    """Exit a child that the job forked, since it has no trio loop to return to."""
    status = error.code if isinstance(error, SystemExit) else 1
    if not isinstance(error, SystemExit):
        traceback.print_exception(error, file=sys.stderr)
    flush_output()
    os._exit(status if isinstance(status, int) else int(status is not None))
