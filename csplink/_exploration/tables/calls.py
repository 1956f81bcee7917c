"""What a step asks of trio, as Python's profiling hook sees it.

A step can learn of cancellation, time and other tasks only by calling trio. The calls that the
rules know are listed here, and any other means that the tables cannot be used.
"""

import contextlib
import gc
import inspect
import math
import sys
import traceback
import types
from collections.abc import Callable, Container
from typing import Any

import outcome
import trio
from trio import lowlevel

from ..._core.marks import PACKAGE
from ..fingerprints.clock import is_absolute
from ..model import tables as t
from ..model.tables import Action
from ..runs.steered import scopes_of

_MANAGER: Any = type(trio.open_nursery(True))
_SCOPE: Any = trio.CancelScope
_CANCELLED: Any = trio.Cancelled


def _codes(*functions: Any) -> set[types.CodeType]:
    return {function.__code__ for function in functions}


_OF_CANCELLED = _codes(*filter(inspect.isfunction, vars(trio.Cancelled).values()))
_WHY_CANCELLED = {name for name, _ in inspect.getmembers(trio.Cancelled, inspect.isdatadescriptor)}
_WHY_CANCELLED -= {*dir(BaseException), "__weakref__"}
_SETS_DEADLINE = _codes(_SCOPE.deadline.fset, _SCOPE.relative_deadline.fset)
_GETS_DEADLINE = _codes(_SCOPE.deadline.fget, _SCOPE.relative_deadline.fget)
#: These modules are built on the rest of trio, and keep their state in objects that are read.
_BUILT_ON_TRIO = {
    function.__globals__["__name__"]
    for function in (
        *(trio.Lock.release, trio.MemorySendChannel.close, trio.move_on_after),
        *(trio.abc.ReceiveChannel.__aiter__, lowlevel.ParkingLot.unpark, trio.Cancelled.__str__),
        type(trio.Nursery).__call__,
    )
}
_ASK_IF_CANCELLED = _codes(lowlevel.checkpoint, lowlevel.checkpoint_if_cancelled)
_HARMLESS = _ASK_IF_CANCELLED | _codes(
    *(trio.open_nursery, _MANAGER.__aenter__, _MANAGER.__aexit__),
    *(trio.Nursery.start_soon, trio.Nursery.start, trio.current_time, lowlevel.current_task),
    *(_SCOPE.__init__, _SCOPE.__enter__, _SCOPE.__exit__, _SCOPE.cancel, _SCOPE.shield.fget),
    *(lowlevel.cancel_shielded_checkpoint, _SCOPE.is_relative.fget),
)


class Calls:
    """Records one step's calls to trio, by appending to *actions*."""

    def __init__(
        self, actions: list[Action], name_of: Callable[[object], int | None], outside: object
    ) -> None:
        self._actions, self._name_of, self._outside = actions, name_of, outside
        self.timed: list[trio.CancelScope] = []  # those whose deadline it has set or started
        self.reads_deadline = False
        self.body_error: BaseException | None = None  # of the last nursery to be left
        self.unknown: str | None = None
        self._operation: types.FrameType | None = None
        self._profiler: Any = None
        self._collects = self._watching = False

    def start(self, operation: types.FrameType | None) -> None:
        """Nothing counts until the frame of the process's last *operation* has returned."""
        self._operation, self._profiler = operation, sys.getprofile()
        if self._profiler and not (callable(self._profiler) or hasattr(self._profiler, "enable")):
            self.unknown = "a profiler"
        else:
            self._collects = gc.isenabled()
            gc.disable()  # or what earlier runs have left would be finalised as part of this step
            self._watching = True
            _CANCELLED.__getattribute__ = lambda error, name: self._attribute(error, name)
            sys.setprofile(self._see)

    def stop(self) -> None:
        if not self._watching:
            return
        if sys.getprofile() != self._see:  # Python drops a hook in which the stack overflows
            self.unknown = "a profiler of its own, or very deep recursion"
        sys.setprofile(self._profiler if callable(self._profiler) else None)
        if self._profiler and not callable(self._profiler):  # cProfile's, before Python 3.12
            self._profiler.enable()
        del _CANCELLED.__getattribute__
        self._watching = False
        if self._collects:
            gc.enable()

    def _attribute(self, error: trio.Cancelled, name: str) -> object:
        """The rules know that a scope is cancelled, but not by whom or why."""
        if name in _WHY_CANCELLED:
            frame = sys._getframe(1)
            while frame.f_back is not None and frame.f_back.f_code in _OF_CANCELLED:
                frame = frame.f_back
            if not _is_on_our_behalf(frame):
                self.unknown = f"the {name} of a cancellation"
        return BaseException.__getattribute__(error, name)

    def _see(self, frame: types.FrameType, event: str, _: object) -> None:
        if self._operation is not None:
            if event == "return" and frame is self._operation:
                self._operation = None
        elif event == "call" and str(frame.f_globals.get("__name__")).startswith("trio."):
            try:
                self._call(frame)
            except Exception as error:  # it would be raised in the user's code
                self.unknown = f"something that the checker could not follow ({error!r})"

    def ask_if_cancelled(self, task: lowlevel.Task, new: Container[int] = ()) -> None:
        chain = []
        for scope in scopes_of(task, self._outside):
            if (name := self._name_of(scope)) is not None and name not in new:
                chain.append((name, scope.shield))
            elif scope.shield:  # the step has made this one, and knows all about it
                break
        if chain and (action := Action(t.SCOPES, tuple(chain))) not in self._actions[-1:]:
            self._actions.append(action)

    def _call(self, frame: types.FrameType) -> None:
        code, task = frame.f_code, lowlevel.current_task()
        first, second, third = map(frame.f_locals.get, (*code.co_varnames, "", "", "")[:3])
        if code in _ASK_IF_CANCELLED or (code is _SCOPE._close.__code__ and second is not None):
            self.ask_if_cancelled(task)
        elif code is _SCOPE.cancel.__code__ and (name := self._name_of(first)) is not None:
            self._actions.append(Action(t.CANCEL, name))
        elif code is _SCOPE.__enter__.__code__:
            self._enter(first)
        elif code is _MANAGER.__aexit__.__code__:
            self.body_error = third
        if code in _HARMLESS or code.co_name == "__del__" or _is_on_our_behalf(frame):
            return
        if trio.TaskStatus in type(first).__mro__ and code.co_name == "started":
            self._started(task, first)
        elif code in _SETS_DEADLINE:
            self._retime(first, second, code is _SCOPE.relative_deadline.fset.__code__)
        elif code in _GETS_DEADLINE:
            self.reads_deadline = True
            self._actions.append(Action(t.NOW))
        elif code is _SCOPE.cancel_called.fget.__code__:
            self._ask_if_called(first)
        elif code is _SCOPE.shield.fset.__code__ and self._name_of(first) is None:
            pass  # the step has made this scope, so only its final shield matters
        elif frame.f_globals["__name__"] not in _BUILT_ON_TRIO and not _starts_a_generator(code):
            self.unknown = f"trio's {code.co_qualname}"

    def _enter(self, scope: Any) -> None:
        name = self._name_of(scope)
        if name is not None:  # another process may have cancelled it
            self._actions.append(Action(t.SCOPES, ((name, False),)))
        if scope.is_relative or scope.deadline < math.inf:
            self.timed.append(scope)
            self._actions += [Action(t.RETIME, name)] * (name is not None)
        if scope.is_relative is False and is_absolute(scope.deadline):
            self._actions.append(Action(t.NOW))

    def _ask_if_called(self, scope: Any) -> None:
        if (name := self._name_of(scope)) is not None:
            self._actions.append(Action(t.SCOPES, ((name, False),)))
        if scope.is_relative is False and scope.deadline < math.inf:  # asking may cancel it
            self.unknown = "cancel_called of a scope that has a deadline and is not yet entered"

    def _retime(self, scope: Any, time: Any, relative: bool) -> None:
        if scope.is_relative is not None:  # until it is entered, its deadline is part of its value
            return
        self._ask_if_called(scope)
        self.timed.append(scope)
        if (name := self._name_of(scope)) is not None:
            self._actions.append(Action(t.RETIME, name))
        if not relative and time < math.inf:
            self._actions.append(Action(t.NOW))
        # trio would act on such a deadline only after the step's next operation had begun.
        if time <= (0 if relative else trio.current_time()) and not scope.cancel_called:
            self.unknown = "a new deadline that has passed already"

    def _started(self, task: lowlevel.Task, status: object) -> None:
        if status is not trio.TASK_STATUS_IGNORED:
            self.ask_if_cancelled(task)
            if not task.eventual_parent_nursery or any(n.child_tasks for n in task.child_nurseries):
                self.unknown = "task_status.started() for more than one task"


def _is_on_our_behalf(frame: types.FrameType) -> bool:
    """Whether trio or csplink has made this call, perhaps through a helper's wrapper."""
    for caller, _ in traceback.walk_stack(frame.f_back):
        package = str(caller.f_globals.get("__name__")).partition(".")[0]
        if package not in (contextlib.__name__, outcome.__name__):
            return package in (trio.__name__, PACKAGE)
    return False


def _starts_a_generator(code: types.CodeType) -> bool:
    return code is getattr(sys.get_asyncgen_hooks().firstiter, "__code__", None)
