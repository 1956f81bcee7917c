"""The seam for whatever watches a network or orders its steps, such as priorities and traces.

Hooks live in a context variable, so a process inherits those of its parent.
They watch a hand-over and decide who runs after it; they never perform one.
"""

import enum
import itertools
import os
import random
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, Protocol

import attrs
from trio import lowlevel

from .identity import Sender
from .marks import Role, declare

declare(__name__, Role.MACHINERY | Role.OPERATIONS)

AbortFn = Callable[[lowlevel.RaiseCancelT], lowlevel.Abort]

#: Called as ``on_message(state, sender, receiver, value)`` when a value is taken, and with no
#: receiver when it is put in a buffer.
OnMessage = Callable[[Any, Sender, lowlevel.Task | None, object], None]


_RANDOM = random.Random()  # not the program's own stream, which it may have seeded
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_RANDOM.seed)


class Effect(enum.StrEnum):
    USE = "use"  # of an end, which changes nothing
    CLOSE = "close"
    POLL = "poll"  # anything whose result depends on who came first
    PRIORITY = "priority"  # a PRI_PAR begins
    LINK = "link"  # a frame is sent
    FAILURE = "failure"  # a processor reports an error


class Observer(Protocol):
    """Is told of each operation before it begins, and may put off those that are awaited."""

    async def before_operation(self, end: Any) -> None:
        """A send, a receive or the like. With no end, it is the work of a layer above."""

    async def before_alt(self, guards: Sequence[object], prioritised: bool) -> None: ...

    def before_effect(self, kind: Effect, side: Any = None) -> None:
        """What is not awaited."""


class Simulator(Protocol):
    async def place(self, host: Any, functions: Sequence[Any]) -> None:
        """Run a PLACED PAR's processors, in place of any real backend."""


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
    on_message: tuple[OnMessage, ...] = ()
    #: Channels and ends hash by these, so that a set of them can have one order in every run.
    hashes: Iterator[int] = attrs.Factory(itertools.count)
    observer: Observer | None = None
    simulator: Simulator | None = None  # if time is virtual


PLAIN = Hooks()
HOOKS: ContextVar[Hooks] = ContextVar("csplink hooks", default=PLAIN)


def announce(kind: Effect, side: object = None) -> None:
    if (observer := HOOKS.get().observer) is not None:
        observer.before_effect(kind, side)
