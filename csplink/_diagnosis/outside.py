"""Could anything outside the trio loop still wake a task? In doubt, it could."""

import functools
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import attrs
import trio
from trio import lowlevel

from .._core.marks import PACKAGE, QUIET_THREADS
from .snapshot import module_of, tasks_under

#: Modules whose signal handlers wake no task that waits for a signal.
_HARMLESS = (f"{PACKAGE}.", "trio._core._ki", "pytest_timeout", "pdb")
#: The fields of trio's `io_statistics` that count waiters, on epoll, kqueue and Windows.
_WAITERS = {
    *("tasks_waiting_read", "tasks_waiting_write", "tasks_waiting", "monitors"),
    *("tasks_waiting_overlapped", "completion_key_monitors"),
}


def may_wake(own_waiters: int) -> bool:
    """*own_waiters* tasks wait for I/O on csplink's behalf, and are accounted for.

    It raises if trio or Python is not as it expects.
    """
    # Threads come first: one that calls in and ends meanwhile shows in the queue below.
    # A thread or signal handler can get in only through trio's token. While nobody holds
    # that, bystanders such as a notebook's threads need not silence the report.
    caller = programs_handlers() or _other_thread_at_work() or _waits_for_a_thread()
    try:
        if caller and _token_references() > _trios_own_references():
            return True
    except OSError:  # no descriptors to measure with; there may be at the next look
        return True
    statistics = lowlevel.current_statistics()
    return _io_waiters(statistics.io_statistics) > own_waiters or (
        statistics.run_sync_soon_queue_size > 0
    )


def _io_waiters(statistics: attrs.AttrsInstance) -> int:
    counts = attrs.asdict(statistics)
    waiters: int = sum(counts.pop(name, 0) for name in _WAITERS)
    unknown = [name for name, count in counts.items() if count and name != "backend"]
    if unknown or not waiters:
        raise RuntimeError(f"trio's io_statistics has changed: {statistics}")
    return waiters - 1  # one is always there: trio's own, for calls from other threads


def _token_references() -> int:
    return sys.getrefcount(lowlevel.current_trio_token())


@functools.cache
def _trios_own_references() -> int:
    """Python promises nothing of such counts. So measure them, in a loop that nobody else has."""

    async def measure() -> int:
        alone = _token_references()
        holders = [lowlevel.current_trio_token()]
        if _token_references() != alone + len(holders):
            raise RuntimeError("sys.getrefcount does not show who holds trio's token")
        return alone

    def run() -> None:
        try:
            result.set_result(trio.run(measure))
        except BaseException as error:
            traceback.clear_frames(error.__traceback__)  # half a loop holds descriptors
            result.set_exception(error)

    result = Future[int]()
    (thread := threading.Thread(target=run)).start()
    thread.join()
    return result.result()


def programs_handlers() -> dict[int, Callable[..., Any]]:
    return {
        number: handler
        for number in signal.valid_signals()
        if callable(handler := signal.getsignal(number))
        and handler is not signal.default_int_handler
        and not str(getattr(handler, "__module__", "")).startswith(_HARMLESS)
    }


def _other_thread_at_work() -> bool:
    """Any thread counts, except ours and those that trio keeps idle for reuse."""
    ours = {t.ident for t in threading.enumerate() if t in QUIET_THREADS}
    idle = trio._core._thread_cache.WorkerThread._work.__code__
    return any(
        ident not in (threading.get_ident(), *ours) and frame.f_code is not idle
        for ident, frame in sys._current_frames().items()
    )


def _waits_for_a_thread() -> bool:
    """One that trio has given a job may not have woken up yet."""
    root, threads = lowlevel.current_root_task(), trio._threads.__name__
    for task in tasks_under(root) if root else ():
        modules = [module_of(frame) for frame, _ in task.iter_await_frames()]
        if threads in modules or not (modules and modules[-1].startswith("trio.")):
            return True  # or it waits inside something that we cannot see into
    return False
