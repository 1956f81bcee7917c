"""An exception from one of the program's signal handlers, such as `sys.exit` on SIGTERM.

Python raises it wherever the main thread is. In an idle run that is trio's own loop, which it
wrecks, so that nothing can clean up. There it is kept, and the run is cancelled as by a failure.
"""

import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import Any

import attrs
import trio
from trio import lowlevel

from .._core.failures import leaves, without_echoes
from .._core.par import lone_exit
from .._core.text import brief
from .interrupts import STOPPER, Stopper, is_delicate
from .outside import programs_handlers

_ERRORS = lowlevel.RunVar["_Errors | None"]("csplink errors of signal handlers", None)


class _Errors:
    def __init__(self, stopper: Stopper) -> None:
        self._stopper = stopper
        self._error: BaseException | None = None
        stopper.afterwards.push(self._raise)

    def keep(self, error: BaseException) -> None:
        """Only the first: a supervisor may signal both us and our group."""
        if self._error is None:
            self._error = error
            self._stopper.failures.append(brief(error))
            with suppress(trio.RunFinishedError):
                lowlevel.current_trio_token().run_sync_soon(self._stopper.scope.cancel)

    def _raise(self, _: object, error: BaseException | None, __: object) -> None:
        if self._error is not None:
            errors = [self._error] if error is None else [self._error, error]
            group = without_echoes(BaseExceptionGroup("errors after a signal", errors))
            raise self._error if len([*leaves(group)]) == 1 else lone_exit(group) or group


@attrs.define(eq=False, slots=False)
class _Guarded:
    number: int
    theirs: Callable[..., Any]

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.theirs(number, frame)
        except BaseException as error:
            errors = _ERRORS.get() if lowlevel.in_trio_run() else None
            if errors is None or not (lowlevel.currently_ki_protected() or is_delicate(frame)):
                raise
            errors.keep(error)

    def restore(self) -> None:
        installed: object = signal.getsignal(self.number)
        if installed is self:
            signal.signal(self.number, self.theirs)


def guard_handlers() -> None:
    """Those that are installed now, until the end of the run, if it is `csplink.run`'s."""
    stopper = STOPPER.get()
    if stopper is None or threading.current_thread() is not threading.main_thread():
        return
    if _ERRORS.get() is None:
        _ERRORS.set(_Errors(stopper))
    for number, theirs in programs_handlers().items():
        if not isinstance(theirs, _Guarded):
            ours = _Guarded(number, theirs)
            ours.__module__ = getattr(theirs, "__module__", "")  # the watchdog goes by that
            stopper.afterwards.callback(ours.restore)
            signal.signal(number, ours)
