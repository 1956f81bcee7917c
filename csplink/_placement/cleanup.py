"""Telling code that is cleaning up from code that is computing, and cutting a clean-up short."""

import ast
import functools
import linecache
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any

import attrs
import trio
from trio import lowlevel

from .._core.failures import Interrupted
from .._core.marks import PACKAGE
from .._diagnosis.snapshot import module_of

#: Their ``with`` blocks end by waiting for the work itself, which is no clean-up.
_JOINERS = {"asyncio", "concurrent", "subprocess", "trio", PACKAGE}


def is_cleaning_up(frames: Sequence[FrameType], handled: BaseException | None) -> bool:
    """*frames* are a process's own, and *handled* is the exception that it is handling.

    One whose input has ended, or that has failed, may begin to clean up before it is cancelled.
    Python keeps no record of being in a ``finally``, so that is read from the source.
    """
    exits = [f for f in frames if f.f_code.co_name in ("__exit__", "__aexit__")]
    packages = {module_of(frame).partition(".")[0] for frame in exits}
    if handled is None and packages & _JOINERS:
        packages -= {*_JOINERS, "contextlib"}  # which only passes the call on
    if packages:
        return True
    seen = set()
    while handled is not None and id(handled) not in seen:
        if BaseExceptionGroup("", [handled]).subgroup((trio.Cancelled, Interrupted)):
            return True
        seen.add(id(handled))
        handled = handled.__context__
    users = [frame for frame in frames if not module_of(frame).startswith((f"{PACKAGE}.", "trio."))]
    try:
        return any(frame.f_lineno in _clean_up_lines(frame.f_code.co_filename) for frame in users)
    except SystemError:  # Python 3.11 cannot parse in two threads at once. We are asked again
        return True


@functools.cache
def _clean_up_lines(filename: str) -> set[int]:
    """The line numbers of each ``finally``, and of each ``except`` that ends by raising."""
    try:
        tree = ast.parse("".join(linecache.getlines(filename)))
    except (SyntaxError, ValueError, RecursionError):  # it is not the source that is running
        return set()
    lines: set[int] = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Try | ast.TryStar):
            raising = [one for one in node.handlers if isinstance(one.body[-1], ast.Raise)]
            blocks: list[ast.stmt | ast.ExceptHandler] = [*node.finalbody, *raising]
            for block in blocks:
                lines.update(range(block.lineno, (block.end_lineno or block.lineno) + 1))
    return lines


def tasks_from(root: lowlevel.Task) -> Iterator[lowlevel.Task]:
    """*root* and its descendants. Another thread may ask, so this calls nothing of theirs."""
    tasks = [root]
    while tasks:
        yield (task := tasks.pop())
        tasks += [child for nursery in task.child_nurseries for child in nursery.child_tasks]


def shields(task: lowlevel.Task, outer: trio.CancelScope) -> list[trio.CancelScope] | None:
    """The scopes that keep a cancellation of *outer* from *task*. None if it is not inside."""
    found: list[trio.CancelScope] = []
    status: Any = task._cancel_status
    while status is not None:
        if status._scope is outer:
            return found
        found += [status._scope] * status._scope.shield
        status = status.parent
    return None


@attrs.define(eq=False)
class _ShieldBreaker(trio.abc.Instrument):
    root: lowlevel.Task
    scope: trio.CancelScope

    def after_task_step(self, task: lowlevel.Task) -> None:
        for shield in shields(task, self.scope) or ():
            shield.shield = False

    def task_exited(self, task: lowlevel.Task) -> None:
        if task is self.root:
            lowlevel.remove_instrument(self)


def cut_short(root: lowlevel.Task, scope: trio.CancelScope) -> None:
    """A task cannot be killed. So cancel *root*'s *scope*, and break every shield inside it."""
    scope.cancel()
    lowlevel.add_instrument(breaker := _ShieldBreaker(root, scope))
    for task in tasks_from(root):
        breaker.after_task_step(task)
