"""Helpers for tests. Only `schedules` needs Hypothesis."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

from ._diagnosis.guest import run_watched

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

__all__ = ["schedules", "watched"]

Test = TypeVar("Test", bound=Callable[..., Any])


def schedules(max_choices: int = 128) -> "SearchStrategy[str]":
    """Schedules for ``csplink.simulate(main, schedule=...)``.

    Up to *max_choices* early choices are drawn one by one, and the rest from a seed. Some
    schedules start by running processes in an order of priority, so that one can be very slow,
    and some slow the links that have the default latency by up to ten times.
    A schedule shrinks towards first come, first served: ``"v1:"``.
    """
    from ._simulation import strategies

    return strategies.schedules(max_choices)


def watched(test: Test) -> Test:
    """Decorate an async test, so that under pytest-trio a deadlock raises `Deadlock`."""
    if (given := getattr(test, "hypothesis", None)) is not None:
        given.inner_test = watched(given.inner_test)
        return test
    if not inspect.iscoroutinefunction(test):
        raise TypeError(f"watched decorates an async def, and {test!r} is not one")

    @functools.wraps(test)
    async def watched_test(*args: Any, **options: Any) -> Any:
        return await run_watched(functools.partial(test, *args, **options))

    return cast(Test, watched_test)
