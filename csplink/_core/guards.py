"""What can stand in an ALT."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Generic, TypeVar

T_co = TypeVar("T_co", covariant=True)


class Guard:
    """A reader, an output guard, SKIP, a timer or a nested ALT."""

    __slots__ = ()

    def when(self, condition: object) -> Guard:
        """occam's ``condition & guard``: it takes part only if *condition* is true."""
        if callable(condition):
            raise TypeError(f"a precondition is a truth value, not the function {condition!r}")
        if condition:
            return self
        self._mark_used()
        disabled = Disabled()
        disabled.guard = self
        return disabled

    def tagged(self, tag: object) -> Guard:
        """If this guard happens, the ALT returns ``(tag, value)`` in place of its index."""
        return self if type(self) is Disabled else Tagged(self, tag)

    def _mark_used(self) -> None:
        """Do not warn that it was never awaited."""


def mark_used(things: Iterable[object]) -> None:
    for thing in things:
        if isinstance(thing, Guard):
            thing._mark_used()


class Disabled(Guard):
    __slots__ = ("guard",)
    guard: Guard  # for a report to name

    def __hash__(self) -> int:
        return 0


class Tagged(Guard):
    __slots__ = ("guard", "tag")

    def __init__(self, guard: Guard, tag: object) -> None:
        self.guard: Guard = guard.guard if type(guard) is Tagged else guard
        self.tag = tag

    def __hash__(self) -> int:
        return hash(self.guard)

    def _mark_used(self) -> None:
        self.guard._mark_used()


class Input(Guard, Generic[T_co]):
    """A reader, perhaps with a precondition. It lets type checkers see what an ALT returns."""

    __slots__ = ()

    if TYPE_CHECKING:

        def when(self, condition: object) -> Input[T_co]: ...
        def _exactly(self, value: T_co) -> T_co: ...  # type: ignore[misc]
