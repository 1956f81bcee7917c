"""Ctrl-C and SIGTERM reach every process of a job. The caller alone decides what they mean."""

import os
import signal
import threading
from collections.abc import Callable

#: Sent to a whole process group, these are the caller's to handle, or to die of.
GROUP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2")
    if hasattr(signal, name)
]


def leave_to_the_caller(number: int, then: Callable[[int], None] = lambda _: None) -> None:
    """Catch a signal and call *then*. Unlike SIG_IGN, a handler is not inherited by programs."""

    def handler(*_: object) -> None:
        then(number)

    if signal.getsignal(number) != signal.SIG_IGN:
        signal.signal(number, handler)


def default_in_forks(number: int) -> None:
    """A job's forked child must die of it, as when a `multiprocessing.Pool` is terminated.

    It is blocked during the fork, since it may come before the child has changed its handler.
    """
    blocking: set[int] = set()  # threads

    def before() -> None:
        if getattr(signal.getsignal(number), "__module__", None) == __name__ and (
            number not in signal.pthread_sigmask(signal.SIG_BLOCK, [number])
        ):
            blocking.add(threading.get_ident())

    def unblock() -> None:
        if threading.get_ident() in blocking:
            blocking.remove(threading.get_ident())
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [number])

    def in_child() -> None:
        if threading.get_ident() in blocking:
            signal.signal(number, signal.SIG_DFL)
        unblock()

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=before, after_in_parent=unblock, after_in_child=in_child)
