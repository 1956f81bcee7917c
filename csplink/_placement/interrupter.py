"""Interrupts a cancelled processor that goes on computing, as Ctrl-C would.

From `NOTICE` seconds after the cancellation until the processor ends, a thread looks at what
its running task and its plain job are doing.

| It is                      | Then                                                        |
|----------------------------|-------------------------------------------------------------|
| cleaning up, or shielded   | it is left alone                                            |
| inside csplink or trio     | it is looked at again, since an exception could wreck those |
| computing                  | it gets `Interrupted`, once                                 |

The main thread is sent a signal, which also ends a sleep or a read, and its handler looks again
before it raises. Any other thread can only be made to raise at its next line of Python.

A long C call takes no interrupt, so the host stops a processor that has not said that it has
noticed. That the loop has heard of the cancellation is not enough: a task whose send has just
succeeded may go straight into such a call. So we take our word back for each step of such a task.
"""

import ctypes
import math
import signal
import sys
import threading
import time
from collections.abc import Callable
from types import FrameType
from weakref import WeakSet

import trio
from trio import lowlevel

from .._core.channel import Wait
from .._core.failures import Interrupted
from .._core.marks import PACKAGE, Role, incidental, role_of
from .._diagnosis.snapshot import module_of
from .._links.timing import Periodic
from .cleanup import is_cleaning_up, shields, tasks_from
from .main_thread import Lease

NOTICE = 0.2  # seconds
_LOOK = 0.02  # seconds between looks
#: Programs leave SIGURG alone, and it kills nobody. On Windows only SIGINT ends a sleep.
SIGNAL = signal.SIGINT if sys.platform == "win32" else signal.SIGURG

_LOOKING: set["Interrupter"] = set()


def listen(first: Callable[[FrameType | None], None] = lambda _: None) -> None:
    """Let the main thread be interrupted by the signal. Its handler begins with *first*."""

    def handler(number: int, frame: FrameType | None) -> None:
        first(frame)
        for interrupter in list(_LOOKING):
            interrupter.take_signal(frame)

    signal.signal(SIGNAL, handler)


@incidental()
class Interrupter(trio.abc.Instrument):
    def __init__(
        self, scope: trio.CancelScope, tell: Callable[[bool], None], poll: Callable[[], None]
    ) -> None:
        """*tell* lets the host know whether we have noticed, and so are to be waited for.

        *poll* delivers the frames that have come, among which is the reason for cancelling us.
        """
        self._scope, self._tell, self._poll = scope, tell, poll
        self._root: lowlevel.Task | None = None
        self._loop = threading.current_thread()
        self._job: Lease | None = None
        self._due = math.inf
        self._timer = Periodic(self.look, _LOOK)
        self._interrupted: set[object] = set()
        self._aware: WeakSet[lowlevel.Task] = WeakSet()  # those that have had `Cancelled`
        self._watching = self._signalled = self._responds = self._told = self._took_back = False

    @property
    def has_interrupted(self) -> bool:
        return bool(self._interrupted)

    def guard(self, job: Lease | None) -> None:
        """From now on, the current task's processes and *job* may be interrupted."""
        self._root, self._loop, self._job = lowlevel.current_task(), threading.current_thread(), job

    def release(self) -> None:
        self._root = self._job = None
        _LOOKING.discard(self)
        if self._watching:
            lowlevel.remove_instrument(self)

    def start(self, delay: float = NOTICE) -> None:
        """We are cancelled. This may be called from any thread, or from a signal handler."""
        if self._root is not None:
            self._due = min(self._due, time.monotonic() + delay)
            _LOOKING.add(self)
            self._timer.start()

    def hear_cancel(self) -> None:
        """The trio loop has cancelled our tasks."""
        if self._root is None:
            self._notice()
        else:
            self._watching = True
            lowlevel.add_instrument(self)

    def tell_again(self) -> None:
        if self._told:
            self._tell(True)

    def before_task_step(self, task: lowlevel.Task) -> None:
        if task not in self._aware and _wakes_cancelled(task):
            self._aware.add(task)
        aware = task in self._aware or task in self._interrupted
        if self._told and not aware and shields(task, self._scope) == []:
            self._told, self._responds, self._took_back = False, False, True
            self._tell(False)

    def after_task_step(self, task: lowlevel.Task) -> None:
        if self._took_back or not (self._job and self._job.busy):  # a plain job hears nothing
            self._took_back = False
            self._notice()

    def _notice(self) -> None:
        if not self._told:
            self._told = True
            self._tell(True)

    def look(self) -> bool:
        """Return whether to look again."""
        if (root := self._root) is None:
            _LOOKING.discard(self)
            return False
        job = self._job
        if self._responds:
            self._notice()
        if time.monotonic() >= self._due:
            for thread in (self._loop, job.thread) if job else (self._loop,):
                ident = thread.ident or 0
                frame, handled = sys._current_frames().get(ident), _handled_by(ident)
                if (subject := self._computing(root, thread, frame, handled)) is not None:
                    self._interrupt(thread, subject)
        return True

    def _computing(
        self,
        root: lowlevel.Task,
        thread: threading.Thread,
        frame: FrameType | None,
        handled: BaseException | None,
    ) -> object:
        """Our task or job that *thread* is running at *frame*, if it is to be interrupted."""
        job, plain = self._job, thread is not self._loop
        task = None if plain else _running(root)
        subject: object = job if plain else task
        bottom = (job and job.frame) if plain else (task and task.coro.cr_frame)
        frames = _frames(frame, bottom or None)
        if _is_delicate(frames, plain):
            return None
        # On an MPI rank it may be another processor's clean-up that keeps our loop waiting.
        if is_cleaning_up(frames if bottom else (), handled) or (
            task and shields(task, self._scope)
        ):
            self._notice()
            return None
        return subject if bottom and subject not in self._interrupted else None

    def _interrupt(self, thread: threading.Thread, subject: object) -> None:
        listening = getattr(signal.getsignal(SIGNAL), "__module__", None) == __name__
        if not (listening and thread is threading.main_thread()):
            self._interrupted.add(subject)
            ident = ctypes.c_ulong(thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, ctypes.py_object(Interrupted))
        elif not self._signalled:
            self._signalled = True
            if sys.platform == "win32":
                signal.raise_signal(SIGNAL)
            else:  # signal that very thread, so that its blocking system call returns
                signal.pthread_kill(thread.ident or 0, SIGNAL)

    def take_signal(self, frame: FrameType | None) -> None:
        """From the signal handler, interrupt this thread's task or job if it is still computing."""
        root, job, thread = self._root, self._job, threading.current_thread()
        self._signalled = False
        if root is None or time.monotonic() < self._due:
            return
        if thread is not self._loop and not (job and job.frame and job.thread is thread):
            return
        self._responds = True
        in_trio = lowlevel.in_trio_run() and lowlevel.currently_ki_protected()
        if in_trio and thread is self._loop:
            return
        if (subject := self._computing(root, thread, frame, sys.exception())) is not None:
            self._interrupted.add(subject)
            self._notice()
            if thread is self._loop:
                self._poll()
            if not in_trio:
                raise Interrupted
            # The job has a trio run of its own, whose tasks must be unwound from within.
            for nursery in getattr(lowlevel.current_root_task(), "child_nurseries", [])[-1:]:
                lowlevel.current_trio_token().run_sync_soon(nursery.cancel_scope.cancel)


def _wakes_cancelled(task: lowlevel.Task) -> bool:
    """trio throws `Cancelled` into a task, but a channel's `Wait` raises it from within."""
    if isinstance(getattr(task._next_send, "error", None), trio.Cancelled):
        return True
    ours = [
        frame for frame, _ in task.iter_await_frames() if module_of(frame).startswith(f"{PACKAGE}.")
    ]
    waits = [one for frame in ours[-1:] for one in frame.f_locals.values() if isinstance(one, Wait)]
    return any(wait.aborted and wait.raise_error is not None for wait in waits)


def _handled_by(ident: int) -> BaseException | None:
    found: object = sys._current_exceptions().get(ident)
    found = found[1] if isinstance(found, tuple) else found  # as it is before Python 3.12
    return found if isinstance(found, BaseException) else None


def _running(root: lowlevel.Task) -> lowlevel.Task | None:
    return next((task for task in tasks_from(root) if task.coro.cr_running), None)


def _frames(top: FrameType | None, bottom: FrameType | None) -> list[FrameType]:
    frames = []
    while top is not None and top is not bottom:
        frames.append(top)
        top = top.f_back
    return [*frames, top] if top else frames


def _is_delicate(frames: list[FrameType], plain: bool) -> bool:
    """Whether it is in our code or our loop's, or in the standard library on their behalf."""
    for module in map(module_of, frames):
        package = module.partition(".")[0]
        if package == PACKAGE:
            if plain:
                return module != Lease.__module__ and Role.MACHINERY in role_of(module)
            return Role.PROCESSES not in role_of(module)
        if package not in sys.stdlib_module_names:
            return package in ("trio", "outcome") and not plain
    return True
