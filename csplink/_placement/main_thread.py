"""Plain functions that run as they would in a program of their own: outside trio."""

import contextvars
import os
import queue
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn, TypeVar

import trio

from .._core.marks import QUIET_THREADS
from .inherited.forwarding import flush_output

T = TypeVar("T")


class MainThread:
    """The main thread of a processor whose trio loop is in another."""

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._thread = threading.current_thread()
        QUIET_THREADS.add(self._thread)  # while it is idle
        self._busy = threading.Lock()

    def serve(self) -> None:
        """Make the calls that it is given, until `stop`."""
        while (call := self._calls.get()) is not None:
            call()
            del call  # it holds trio's token, which the watchdog counts

    def take(self, call: Callable[[], None] | None) -> bool:
        """False if it is busy. Otherwise it is, until `release`."""
        if taken := self._busy.acquire(blocking=False):
            QUIET_THREADS.discard(self._thread)
            self._calls.put(call)
        return taken

    def release(self) -> None:
        QUIET_THREADS.add(self._thread)
        self._busy.release()

    def stop(self) -> bool:
        """False if it is busy, with a call that has been abandoned."""
        return self.take(None)


#: Set by a backend, in the trio loop that may use it.
MAIN_THREAD = trio.lowlevel.RunVar[MainThread | None]("csplink main thread", None)


async def outside_trio(function: Callable[[], T]) -> T:
    """Call *function* on the processor's main thread if that is free, or else on a new thread.

    An OS process keeps its main thread free if its `Processor` has ``wants_main_thread``.
    If this is cancelled, the call is abandoned.
    """
    await trio.lowlevel.checkpoint_if_cancelled()
    token, context, pid = (
        trio.lowlevel.current_trio_token(),
        contextvars.copy_context(),
        os.getpid(),
    )
    main, done = MAIN_THREAD.get(), trio.Event()
    results: list[T] = []
    errors: list[BaseException] = []

    def call() -> None:
        try:
            results.append(context.run(function))
        except BaseException as error:
            errors.append(error)
        if os.getpid() != pid:
            _end_fork(errors[0] if errors else SystemExit())
        with suppress(trio.RunFinishedError):
            token.run_sync_soon(finish)

    def finish() -> None:
        if main is not None:
            main.release()
        done.set()

    if main is None or not main.take(call):
        main = None
        threading.Thread(target=call, name="job", daemon=True).start()
    await done.wait()
    if errors:
        raise errors.pop()
    return results.pop()


def _end_fork(error: BaseException) -> NoReturn:
    """A child that the function forked has nobody to return to."""
    status = error.code if isinstance(error, SystemExit) else 1
    if not isinstance(error, SystemExit):
        traceback.print_exception(error, file=sys.stderr)
    flush_output()
    os._exit(status if isinstance(status, int) else int(status is not None))
