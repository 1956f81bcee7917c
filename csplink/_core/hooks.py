"""The one place where priorities, traces and the simulator attach to the core.

Hooks live in a context variable, so a process inherits those of its parent.
They watch a hand-over and decide who runs after it; they never perform one.
"""

from __future__ import annotations

import os
import random
from collections.abc import Awaitable, Callable, Sequence
from contextvars import ContextVar
from typing import Any

import attrs
from trio import lowlevel

AbortFn = Callable[[lowlevel.RaiseCancelT], lowlevel.Abort]

#: Called as ``witness(state, sender, receiver, value)`` when a value is taken, and with no
#: receiver when it is put in a buffer.
Witness = Callable[[Any, object, object, object], None]


_RANDOM = random.Random()  # not the program's own stream, which it may have seeded
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_RANDOM.seed)


@attrs.frozen
class Hooks:
    #: Block the current task, let a blocked task go on, and give way without blocking.
    sleep: Callable[[AbortFn], Awaitable[object]] = lowlevel.wait_task_rescheduled
    resume: Callable[[lowlevel.Task, Any], None] = lowlevel.reschedule
    pause: Callable[[], Awaitable[None]] = lowlevel.cancel_shielded_checkpoint
    #: Whether the second party to a rendezvous gives way too.
    preempt: bool = False
    #: Pick one of so many ready guards.
    choose: Callable[[int], int] = _RANDOM.randrange
    witnesses: tuple[Witness, ...] = ()
    #: Told of each operation ("plain", "clone", "close", "alt" or "poll") and its sides.
    touch: Callable[[str, Sequence[Any]], None] | None = None


_PLAIN = Hooks()
HOOKS: ContextVar[Hooks] = ContextVar("csplink hooks", default=_PLAIN)


def witnesses_of(task: lowlevel.Task) -> tuple[Witness, ...]:
    return task.context.get(HOOKS, _PLAIN).witnesses


class _Word(str):
    __repr__ = str.__str__


def mark(state: object, word: str) -> None:
    """Show an event that passes nothing as a message from the current process to itself."""
    task = lowlevel.current_task()
    for witness in HOOKS.get().witnesses:
        witness(state, task, task, _Word(word))
