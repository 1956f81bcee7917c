"""Ctrl-C, raised only where that is safe, and with word of what the network was waiting for."""

import signal
import sys
import threading
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from types import FrameType
from typing import Any, TypeVar

import trio

from .._core.marks import PACKAGE
from .._core.par import lone_exit
from .report import NOBODY
from .snapshot import module_of

T = TypeVar("T")

#: An exception raised in these could wreck the loop, or in a weak reference's callback be lost.
_DELICATE = (f"{PACKAGE}.", "trio.", "outcome.", "contextlib", "weakref", "_weakrefset")


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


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
            if first := self._note is None:
                self._note = NOBODY
                with suppress(Exception):
                    self._note = status()
            delicate = first and frame is not None and module_of(frame).startswith(_DELICATE)
            theirs(number, None if delicate else frame)  # with None, it waits for a checkpoint

        def restore() -> None:
            if signal.getsignal(signal.SIGINT) is handler:
                signal.signal(signal.SIGINT, theirs)

        stack = ExitStack()
        theirs: Any = signal.getsignal(signal.SIGINT)
        main = _in_main_thread()
        if main and getattr(theirs, "__module__", "") == "trio._core._ki":
            stack.callback(restore)
            signal.signal(signal.SIGINT, handler)
        return stack
