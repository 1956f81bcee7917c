"""What a type checker sees of PAR and SEQ. It is never imported at run time."""

from collections.abc import Awaitable, Coroutine
from typing import Any, Protocol, TypeVar, TypeVarTuple, overload

A = TypeVar("A")
B = TypeVar("B")
C = TypeVar("C")
D = TypeVar("D")
E = TypeVar("E")
F = TypeVar("F")
Each = TypeVarTuple("Each")


class Results(list[Any], tuple[*Each]):  # type: ignore[misc]
    """A list, whose items have the types of a tuple's."""


Later = Coroutine[Any, Any, Results[*Each]]


class Construct(Protocol):
    """Runs the processes, and returns a list of their results in order."""

    __name__: str

    @overload
    def __call__(self, a: Awaitable[A], /) -> Later[A]: ...
    @overload
    def __call__(self, a: Awaitable[A], b: Awaitable[B], /) -> Later[A, B]: ...
    @overload
    def __call__(self, a: Awaitable[A], b: Awaitable[B], c: Awaitable[C], /) -> Later[A, B, C]: ...
    @overload
    def __call__(
        self, a: Awaitable[A], b: Awaitable[B], c: Awaitable[C], d: Awaitable[D], /
    ) -> Later[A, B, C, D]: ...
    @overload
    def __call__(
        self, a: Awaitable[A], b: Awaitable[B], c: Awaitable[C], d: Awaitable[D], e: Awaitable[E], /
    ) -> Later[A, B, C, D, E]: ...
    @overload
    def __call__(
        self,
        a: Awaitable[A],
        b: Awaitable[B],
        c: Awaitable[C],
        d: Awaitable[D],
        e: Awaitable[E],
        f: Awaitable[F],
        /,
    ) -> Later[A, B, C, D, E, F]: ...
    @overload
    def __call__(self, *processes: Awaitable[Any]) -> Coroutine[Any, Any, list[Any]]: ...
