"""Could anything outside the trio loop still wake a task? In doubt, it could."""

import signal
import sys
import threading

import attrs
from trio import lowlevel

from .snapshot import module_of, tasks_under

#: Modules whose signal handlers wake no task that waits for a signal.
_HARMLESS = ("csplink.", "trio._core._ki", "pytest_timeout", "pdb")


class Outside:
    def __init__(self) -> None:
        self._token = lowlevel.current_trio_token()
        # It has the reference count of a token that only trio holds.
        self._twin = self._twin_again = object()

    def may_wake(self, own_waiters: int = 0) -> bool:
        """*own_waiters* tasks wait for I/O on csplink's behalf, and are accounted for."""
        try:
            # Threads come first: one that calls in and ends meanwhile shows in the queue below.
            if self._caller_possible():
                return True
            statistics = lowlevel.current_statistics()
            counts = attrs.astuple(statistics.io_statistics)
            # One I/O waiter is always there: trio's own, for calls from other threads.
            waiters = sum(count for count in counts if isinstance(count, int)) - 1
            return waiters > own_waiters or statistics.run_sync_soon_queue_size > 0
        except Exception:
            return True

    def _caller_possible(self) -> bool:
        # A thread or signal handler can get in only through the token. While nobody holds
        # it, bystanders such as a notebook's threads need not silence the report.
        if sys.getrefcount(self._token) <= sys.getrefcount(self._twin):
            return False
        return _signal_expected() or _other_thread_at_work() or _waits_for_a_thread()


def _signal_expected() -> bool:
    handlers = filter(callable, map(signal.getsignal, signal.valid_signals()))
    return any(
        handler is not signal.default_int_handler
        and not str(getattr(handler, "__module__", "")).startswith(_HARMLESS)
        for handler in handlers
    )


def _other_thread_at_work() -> bool:
    """Any thread counts, except ours and those that trio keeps idle for reuse."""
    ours = {t.ident for t in threading.enumerate() if t.name.startswith("csplink")}
    return any(
        ident not in (threading.get_ident(), *ours)
        and (module_of(frame), frame.f_code.co_name) != ("trio._core._thread_cache", "_work")
        for ident, frame in sys._current_frames().items()
    )


def _waits_for_a_thread() -> bool:
    """One that trio has given a job may not have woken up yet."""
    root = lowlevel.current_root_task()
    for task in tasks_under(root) if root else ():
        modules = [module_of(frame) for frame, _ in task.iter_await_frames()]
        if "trio._threads" in modules or not (modules and modules[-1].startswith("trio.")):
            return True  # or it waits inside something that we cannot see into
    return False
