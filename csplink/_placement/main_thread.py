"""Plain functions that run as they would in a program of their own: outside trio."""

from __future__ import annotations

import contextvars
import os
import queue
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn, TypeVar

import outcome
import trio

from .._core.marks import QUIET_THREADS, start_quiet
from .inherited.forwarding import flush_output

T = TypeVar("T")

GRACE = 0.2  # seconds for a cancelled processor to clean up


class JobThread:
    """Makes calls for a trio loop that is in another thread, one at a time, in its own context."""

    def __init__(self, thread: threading.Thread | None = None) -> None:
        """*thread* must call `serve`. Without one, a new thread does."""
        self._calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self.lent = self.busy = False
        self._in_call = self._interrupting = False
        self._thread = thread or threading.Thread(target=self.serve, name="job", daemon=True)
        QUIET_THREADS.add(self._thread)  # while it is idle
        if thread is None:
            start_quiet(self._thread)

    def serve(self) -> None:
        if self._thread is threading.main_thread() and callable(signal.getsignal(signal.SIGINT)):
            signal.signal(signal.SIGINT, self._on_sigint)
        while (call := self._calls.get()) is not None:
            call()
            del call  # it holds trio's token, which the watchdog counts

    def stop(self) -> bool:
        """False if it is still in a call, which has been abandoned."""
        self._calls.put(None)
        return not self.busy

    def _on_sigint(self, *_: object) -> None:
        """The caller alone decides what Ctrl-C means. It may then cancel us."""
        if self._interrupting and self._in_call:
            self._in_call = False
            raise KeyboardInterrupt

    def _post(self, function: Callable[[], T], done: Callable[[outcome.Outcome[T]], None]) -> None:
        def interruptible() -> T:
            try:
                self._in_call = True
                return function()
            finally:
                self._in_call = False

        def call() -> None:
            pid, ending = os.getpid(), outcome.capture(interruptible)
            if os.getpid() != pid:
                _end_fork(getattr(ending, "error", SystemExit()))
            self.busy = False
            with suppress(trio.RunFinishedError):
                done(ending)

        self.busy, self._interrupting = True, False
        self._calls.put(call)

    def call_now(self, function: Callable[[], T]) -> T:
        """The loop stands still meanwhile. The thread first takes our context variables."""
        context, endings = contextvars.copy_context(), queue.SimpleQueue[Any]()

        def call() -> T:
            adopt(context)
            return function()

        self._post(call, endings.put)
        return endings.get().unwrap()  # type: ignore[no-any-return]

    async def call(self, function: Callable[[], T], on_cancel: Callable[[], None]) -> T:
        """If this is cancelled, a call on the main thread is interrupted. Any other runs on."""
        await trio.lowlevel.checkpoint_if_cancelled()
        token, done = trio.lowlevel.current_trio_token(), trio.Event()
        endings: list[outcome.Outcome[T]] = []

        def finish(ending: outcome.Outcome[T]) -> None:
            if not self.busy:
                QUIET_THREADS.add(self._thread)
            endings.append(ending)
            done.set()

        QUIET_THREADS.discard(self._thread)
        self._post(function, lambda ending: token.run_sync_soon(finish, ending))
        try:
            await done.wait()
        except trio.Cancelled:
            on_cancel()
            if signal.getsignal(signal.SIGINT) == self._on_sigint:
                self._interrupt()
                with trio.move_on_after(GRACE, shield=True):
                    await done.wait()
            raise
        return endings.pop().unwrap()

    def _interrupt(self) -> None:
        self._interrupting = True
        if sys.platform == "win32":
            signal.raise_signal(signal.SIGINT)
        else:  # or a system call would not return
            signal.pthread_kill(self._thread.ident or 0, signal.SIGINT)


#: Set by a backend, in the trio loop that may use it.
MAIN_THREAD = trio.lowlevel.RunVar[JobThread | None]("csplink main thread", None)
#: Where a `Processor` that has ``wants_main_thread`` was unpickled, and is to make its calls.
JOB_THREAD = contextvars.ContextVar[JobThread]("csplink job thread")


@contextmanager
def job_thread() -> Iterator[JobThread]:
    """The main thread if it is free, and otherwise a new one."""
    main = MAIN_THREAD.get()
    thread = JobThread() if main is None or main.lent or main.busy else main
    thread.lent = True
    JOB_THREAD.set(thread)
    try:
        yield thread
    finally:
        thread.lent = False
        if thread is not main:
            thread.stop()


def adopt(context: contextvars.Context) -> None:
    for variable, value in context.items():
        variable.set(value)


def _end_fork(error: BaseException) -> NoReturn:
    """A child that the function forked has nobody to return to."""
    status = error.code if isinstance(error, SystemExit) else 1
    if not isinstance(error, SystemExit):
        traceback.print_exception(error, file=sys.stderr)
    flush_output()
    os._exit(status if isinstance(status, int) else int(status is not None))
