"""How csplink tells its own code and threads from a user's. Each says what it is, where it is."""

import enum
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakSet

C = TypeVar("C", bound=type)
E = TypeVar("E", bound=type[BaseException])

PACKAGE = __name__.partition(".")[0]


class Role(enum.Flag):
    """What a module's code is, to a report of who waits."""

    #: Its objects lead to every process of the run, and give a process no channel.
    MACHINERY = enum.auto()
    #: A task that is in trio on its behalf, and in no `Wait`, has been served and is about to run.
    OPERATIONS = enum.auto()
    #: A task that waits in it with a nursery open is waiting for processors.
    PLACING = enum.auto()
    #: It has processes like a user's, with state of their own.
    PROCESSES = enum.auto()
    #: The ends in its variables are held by the process that runs it.
    HOLDS_ENDS = enum.auto()


_ROLES: dict[str, Role] = {}


def declare(module: str, role: Role) -> None:
    """A package's role holds for all its modules, but for those that declare their own."""
    _ROLES[module] = role
    role_of.cache_clear()


@functools.cache
def role_of(module: str) -> Role:
    while module and module not in _ROLES:
        module = module.rpartition(".")[0]
    return _ROLES.get(module, Role(0))


def public(error: E) -> E:
    """So that tracebacks say csplink.Deadlock, as trio's say trio.Cancelled."""
    error.__module__ = PACKAGE
    return error


#: Of some classes, the attributes that `explore` need not read. None stands for all.
INCIDENTAL: dict[type, tuple[str, ...] | None] = {}


def incidental(attributes: Callable[[Any], object] | None = None) -> Callable[[C], C]:
    """Declares that the *attributes* which a lambda mentions cannot affect a simulated network.

    With no lambda, none can. Any other attribute is part of a network's state.
    """

    def mark(kind: C) -> C:
        INCIDENTAL[kind] = attributes.__code__.co_names if attributes else None
        return kind

    return mark


#: Threads that wake no task, so that the watchdog need not wait for them.
QUIET_THREADS: WeakSet[threading.Thread] = WeakSet()


def start_quiet(thread: threading.Thread) -> None:
    QUIET_THREADS.add(thread)
    thread.start()


class Numbered:
    """Stands in for a task's coroutine, and knows the order in which the task was spawned."""

    serial: int
