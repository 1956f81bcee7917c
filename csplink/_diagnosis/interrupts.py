"""Ctrl-C, raised only where that is safe, and with word of what the network was waiting for."""

import signal
import sys
import threading
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from types import FrameType
from typing import Any, TypeVar

import attrs
import trio

from .._core.marks import PACKAGE
from .._core.par import lone_exit
from .report import NOBODY
from .snapshot import module_of

T = TypeVar("T")

#: An exception raised in these could wreck the loop, or in a weak reference's callback be lost.
_DELICATE = (f"{PACKAGE}.", "trio.", "outcome.", "contextlib", "weakref", "_weakrefset")
#: How often Ctrl-C has been pressed in this run. None if `Interrupts` has not been counting.
_PRESSES = trio.lowlevel.RunVar[int | None]("csplink Ctrl-Cs", None)


@attrs.define
class Stopper:
    """What `handlers` needs to stop a run. It is loaded only if the program has a handler."""

    afterwards: ExitStack  # left when trio's run is over
    scope: trio.CancelScope = attrs.Factory(trio.CancelScope)
    failures: list[str] = attrs.Factory(list)  # why it was cancelled, so that its streams break


STOPPER = trio.lowlevel.RunVar[Stopper | None]("csplink stopper", None)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def is_delicate(frame: FrameType | None) -> bool:
    return frame is not None and module_of(frame).startswith(_DELICATE)


class Interrupts:
    def __init__(self) -> None:
        self._note: str | None = None

    def run(self, main: Callable[[], Awaitable[T]], clock: trio.abc.Clock | None = None) -> T:
        """`trio.run`, but a lone Ctrl-C or exit comes out bare, as in any script."""
        try:
            with ExitStack() as afterwards:
                if sys.platform == "win32" and _in_main_thread():
                    # asyncio's loop has it there, as in a notebook, and trio would warn of that.
                    afterwards.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(-1))
                return trio.run(main, clock=clock)
        except (KeyboardInterrupt, BaseExceptionGroup) as error:
            if (lone := lone_exit(error)) is None:
                raise
        if isinstance(lone, KeyboardInterrupt) and self._note not in (None, NOBODY):
            lone.add_note(str(self._note))
        raise lone

    def handled(self, status: Callable[[], str]) -> ExitStack:
        """Inside the run. trio raises Ctrl-C in the midst of its own code, and can then hang."""

        def handler(number: int, frame: FrameType | None) -> None:
            _PRESSES.set((_PRESSES.get() or 0) + 1)
            if first := self._note is None:
                self._note = NOBODY
                with suppress(Exception):
                    self._note = status()
            may_wait = first or (_PRESSES.get() == 2 and bool(_COUNTER.listeners))
            delicate = may_wait and is_delicate(frame)
            theirs(number, None if delicate else frame)  # with None, it waits for a checkpoint

        def restore() -> None:
            if signal.getsignal(signal.SIGINT) is handler:
                signal.signal(signal.SIGINT, theirs)

        stack = ExitStack()
        theirs: Any = signal.getsignal(signal.SIGINT)
        main = _in_main_thread()
        if main and getattr(theirs, "__module__", "") == "trio._core._ki":
            stack.callback(restore)
            _PRESSES.set(0)
            signal.signal(signal.SIGINT, handler)
        return stack


class _Counter(trio.abc.Instrument):
    """Stands before the handler of Ctrl-C, even if the program changes that as it cleans up."""

    def __init__(self) -> None:
        self.listeners: dict[Callable[[], None], int] = {}  # each with the presses so far
        self._ours: Any = None
        self._theirs: Any = None

    def before_io_wait(self, timeout: float) -> None:
        if (theirs := signal.getsignal(signal.SIGINT)) is self._ours or not callable(theirs):
            return

        def handler(number: int, frame: FrameType | None) -> None:
            for listener in list(self.listeners) if handler is self._ours else ():
                self.listeners[listener] += 1
                if self.listeners[listener] > 1:
                    trio.lowlevel.current_trio_token().run_sync_soon(listener)
            theirs(number, frame)

        handler.__module__ = getattr(theirs, "__module__", "")  # the watchdog goes by that
        self._ours, self._theirs = handler, theirs
        signal.signal(signal.SIGINT, handler)

    def remove(self, listener: Callable[[], None]) -> None:
        del self.listeners[listener]
        if not self.listeners:
            trio.lowlevel.remove_instrument(self)
            if signal.getsignal(signal.SIGINT) is self._ours:
                signal.signal(signal.SIGINT, self._theirs)
            self._ours = None


_COUNTER = _Counter()  # only the main thread has signals


def on_second_ctrl_c(listener: Callable[[], None], cancelled: bool) -> ExitStack:
    """trio tells only the main task of Ctrl-C, so a shielded wait needs this to hear of it.

    If nobody has counted, and we are *cancelled*, that is taken to have been the first.
    """
    stack = ExitStack()
    if not _in_main_thread():
        return stack
    handler = signal.getsignal(signal.SIGINT)
    presses = _PRESSES.get() if getattr(handler, "__module__", "") == __name__ else None
    _COUNTER.listeners[listener] = int(cancelled) if presses is None else presses
    if _COUNTER.listeners[listener] > 1:
        listener()
    _COUNTER.before_io_wait(0)
    trio.lowlevel.add_instrument(_COUNTER)
    stack.callback(_COUNTER.remove, listener)
    return stack
