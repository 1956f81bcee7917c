"""What ends a search before its states do: its limits, and an exception from a signal handler."""

import enum
import math
import signal
import sys
import threading
import time
import traceback
from _thread import interrupt_main
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from types import FrameType

import attrs

from ..._core.marks import PACKAGE, start_quiet
from ..fingerprints.trust import is_installed, module_of

_GRACE = 1.0  # seconds past the time limit, in which a failure that was found may be replayed
_PATIENCE = 0.5  # seconds for which a signal's exception waits for the end of a step


class Stop(enum.Enum):
    """Why a search has ended."""

    FINISHED = enum.auto()  # it has seen every state
    FAILED = enum.auto()  # it has a failure, and has looked long enough for a shorter one
    TIME = enum.auto()
    SCHEDULES = enum.auto()
    STATES = enum.auto()
    STEPS = enum.auto()  # in one run
    CHOICES = enum.auto()  # in one step


class Halt(BaseException):
    """Ends a search from within. It must pass through code that catches any `Exception`."""

    def __init__(self, reason: Stop) -> None:
        super().__init__(reason)
        self.reason = reason


class Signals(ExitStack):
    """Within it, an exception from a signal handler is kept until it can be raised safely.

    Raised at once, it could wreck trio's loop, be swallowed, or be taken for the network's failure.
    So it waits for `release`, between two steps. In case a step never ends, a thread sends the
    signal again, and then it is raised wherever we are. Whatever comes of that, it is raised last.
    """

    def __init__(self) -> None:
        super().__init__()
        self._error: BaseException | None = None
        self._over = threading.Event()
        self._is_late = False  # the time limit has passed, so a SIGINT comes from our own timer
        self._reminder: threading.Thread | None = None

    def __enter__(self) -> "Signals":
        self.callback(self.release)
        if threading.current_thread() is threading.main_thread():
            for number in signal.valid_signals():
                if callable(theirs := signal.getsignal(number)):
                    signal.signal(number, ours := partial(self._handle, theirs))
                    self.callback(_restore, number, ours, theirs)
        self.callback(self._stop_reminding)
        return self

    def halt_after(self, seconds: float) -> None:
        """Break into a step that is still going then. Only the main thread can be reached."""
        ours = getattr(signal.getsignal(signal.SIGINT), "func", None) == self._handle
        if ours and seconds < threading.TIMEOUT_MAX:
            timer = threading.Thread(target=self._halt_after, args=[seconds], daemon=True)
            self.callback(timer.join)
            self.callback(self._over.set)
            start_quiet(timer)

    def _halt_after(self, seconds: float) -> None:
        if not self._over.wait(seconds):
            self._is_late = True
            self._remind(signal.SIGINT, 0.01)  # repeat until a signal lands in the user's code

    def release(self) -> None:
        if self._error is not None:
            raise self._error from None

    def _handle(self, theirs: Callable[..., object], number: int, frame: FrameType | None) -> None:
        if self._error is not None:
            if not self._over.is_set():
                self.release()
            return
        if self._is_late and number == signal.SIGINT:
            if not self._over.is_set() and _is_users(frame):
                raise Halt(Stop.TIME)
            return
        try:
            theirs(number, frame)
        except BaseException as error:
            self._error = error
            if not self._over.is_set():
                self._reminder = threading.Thread(target=self._remind, args=[number], daemon=True)
                self._reminder.start()

    def _remind(self, number: signal.Signals, every: float = _PATIENCE) -> None:
        while not self._over.wait(every):
            if sys.platform == "win32":
                interrupt_main(number)
            else:  # which also ends a system call
                signal.pthread_kill(threading.main_thread().ident or 0, number)

    def _stop_reminding(self) -> None:
        self._over.set()
        if self._reminder is not None:
            self._reminder.join()


def _is_users(frame: FrameType | None) -> bool:
    """Whether it is the user's code, or a library that this has called, but not trio or csplink."""
    for caller, _ in traceback.walk_stack(frame):
        module = str(module_of(caller.f_globals))
        if module.partition(".")[0] in ("trio", PACKAGE):
            return False
        if not is_installed(module):
            return True
    return False


def _restore(number: int, ours: object, theirs: Callable[..., object]) -> None:
    if signal.getsignal(number) is ours:
        signal.signal(number, theirs)


class ProgressLine:
    """One line on a terminal, once a search has taken a while."""

    def __init__(self) -> None:
        wait = 2 if sys.stderr is not None and sys.stderr.isatty() else math.inf
        self._due, self._shown = time.monotonic() + wait, False

    def show(self, now: float, states: int, schedules: int) -> None:
        if now > self._due:
            self._due, self._shown = now + 0.5, True
            line = f"\rexplore: {states:,} states, {schedules:,} schedules\x1b[K"
            print(line, end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


@attrs.define(eq=False)
class Budget:
    """What one call of `explore` may use, and has used."""

    max_schedules: float = math.inf
    time_limit: float = math.inf
    schedules: int = 0
    states: int = 0  # of the latest search
    signals: Signals = attrs.Factory(Signals)
    progress: ProgressLine = attrs.Factory(ProgressLine)
    _began: float = attrs.Factory(lambda: time.monotonic())
    #: A failure has been found, and may be replayed for a moment past the time limit.
    is_replaying: bool = False

    def watch_steps(self) -> None:
        """Interrupt a step that outlasts the time limit. Call this inside `signals`."""
        self.signals.halt_after(self.time_limit + _GRACE + _PATIENCE)

    def check(self) -> None:
        """Every loop calls this. Raises `Halt`, or what a signal handler has raised."""
        self.signals.release()
        self.progress.show(now := time.monotonic(), self.states, self.schedules)
        if now - self._began > self.time_limit + _GRACE * self.is_replaying:
            raise Halt(Stop.TIME)
