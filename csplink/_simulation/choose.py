"""CSP's internal choice."""

import dis
import sys
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from types import FrameType
from typing import TypeVar

from .._core.hooks import HOOKS

T = TypeVar("T")

#: Set while a simulation runs, and told of each pick.
ON_PICK: ContextVar[Callable[[object], None] | None] = ContextVar("csplink picks", default=None)
_STARRED_CALL = dis.opmap["CALL_FUNCTION_EX"]


def choose(*options: T) -> T:
    """Return one of *options*, as CSP's internal choice does. It is not a checkpoint.

    A real run picks at random. Under `simulate` the schedule picks, and `explore` tries each.

    Raises:
        TypeError: if the options are in one collection, as `random.choice` would take them.
    """
    if not options:
        raise TypeError("choose needs at least one option, as in choose(True, False)")
    if len(options) == 1 and _lacks_star(options[0], sys._getframe(1)):
        kind = type(options[0]).__name__
        raise TypeError(
            f"choose was given one {kind}, which leaves nothing to choose; to pick one of its"
            " items, write choose(*options), with a star. If it is itself an option, and may be"
            " the only one, write options[choose(*range(len(options)))]"
        )
    pick = options[HOOKS.get().choose(len(options))]
    if (tell := ON_PICK.get()) is not None:
        tell(pick)
    return pick


def _lacks_star(option: object, caller: FrameType) -> bool:
    """Whether a lone option was meant as a collection of options.

    ``choose(*moves)`` may well come down to one tuple, string or dict, so those are let through if
    the call has a star. A list, set or range never is: the star may be only a wrapper's.
    """
    if isinstance(option, list | set | range):
        return True
    return isinstance(option, Iterable) and caller.f_code.co_code[caller.f_lasti] != _STARRED_CALL
