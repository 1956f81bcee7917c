"""CSP's internal choice."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

from .._core.hooks import HOOKS

T = TypeVar("T")

#: Set while a simulation runs, and told of each pick.
ON_PICK: ContextVar[Callable[[object], None] | None] = ContextVar("csplink picks", default=None)


def choose(*options: T) -> T:
    """Return one of *options*, as CSP's internal choice does. It is not a checkpoint.

    A real run picks at random. Under `simulate` the schedule picks, and `explore` tries each.
    """
    if not options:
        raise TypeError("choose needs at least one option, as in choose(True, False)")
    pick = options[HOOKS.get().choose(len(options))]
    if (tell := ON_PICK.get()) is not None:
        tell(pick)
    return pick
