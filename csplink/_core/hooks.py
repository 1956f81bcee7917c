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
from .marks import Role, declare, incidental

declare(__name__, Role.MACHINERY | Role.OPERATIONS)

AbortFn = Callable[[lowlevel.RaiseCancelT], lowlevel.Abort]

#: Called as ``on_message(state, sender, receiver, value)`` when a value is taken, and with no
#: receiver when it is put in a buffer.
OnMessage = Callable[[Any, Sender, lowlevel.Task | None, object], None]


_RANDOM = random.Random()  # not the program's own stream, which it may have seeded
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_RANDOM.seed)


class Effect(enum.StrEnum):
    """What a process does without awaiting. Those down to BREAK are done to an end."""

    CLOSE, CLONE, POLL, RELEASE, RESIGN = "close", "clone", "poll", "release", "resign"
    BREAK = "break"  # a close, by an error
    ASK_WHY = "ask why"  # it was cancelled. This has no subject
    ENTER, LEAVE = "enter", "leave"  # an `eventually` block
    REACH = "reach"  # a label
    OTHER = "other"  # its subject is a phrase that names it


class Observer:
    """Is told of each operation before it begins. It may put that off, and say what to offer."""

    async def before_operation(self, end: Any, value: Any = None, claims: bool = False) -> Any:
        return value

    async def before_alt(self, guards: Sequence[Any], prioritised: bool) -> Sequence[Any]:
        return guards

    def before_choice(self, leaves: Sequence[Any]) -> None:
        """An ALT is about to call `Hooks.choose`, for one of these."""

    def before_effect(self, kind: Effect, subject: Any, value: object) -> None:
        pass


class Simulator(Protocol):
    async def place(self, processors: Sequence[Any], places: Sequence[Any]) -> list[Any]:
        """Run a PLACED PAR, in place of any real backend. The first of *places* is the caller's."""


@incidental()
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
    #: While a trace is open: makes a `sleep` that is timed, as this one is.
    stopwatch: Callable[[Any], Any] | None = None
    #: Channels and ends hash by these, so that a set of them can have one order in every run.
    hashes: Iterator[int] = attrs.Factory(itertools.count)
    observer: Observer | None = None
    simulator: Simulator | None = None  # if time is virtual


PLAIN = Hooks()
HOOKS: ContextVar[Hooks] = ContextVar("csplink hooks", default=PLAIN)


def announce(kind: Effect, subject: object, value: object = None) -> None:
    if (observer := HOOKS.get().observer) is not None:
        observer.before_effect(kind, subject, value)
