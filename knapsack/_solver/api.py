"""`solve` and `solve_async`."""

from __future__ import annotations

import functools
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypedDict, Unpack

import trio

from .._kernel.order import COMPILED
from .._network import costs
from .._problem.errors import RoundingWarning
from .._problem.instance import Instance
from .._problem.numbers import Number
from .options import Options
from .prepared import Prepared
from .result import Result
from .supervisor import Snapshot, Supervisor
from .tracing import recording


class Keywords(TypedDict, total=False):
    rule: str
    processors: int | None
    topology: str
    backend: str | None
    seed: int
    time_limit: float | None
    memory_limit: int | str | None
    share: str
    tie_break: str | None
    order: int
    variable_ties: str


@functools.cache
def _warn_if_interpreted() -> None:
    if not COMPILED:
        warnings.warn(
            "the search kernel is not compiled, and runs about a hundred times slower;"
            " install a C compiler, then install csplink again",
            RuntimeWarning,
            stacklevel=4,
        )


def _checked(options: Keywords) -> Options:
    if unknown := options.keys() - Keywords.__annotations__.keys():
        raise TypeError(
            f"solve has no option {min(unknown)!r}; it has {', '.join(Keywords.__annotations__)}"
        )
    return Options.checked(**options)


def _prepare(
    values: Any, weights: Any, capacity: Any, quantities: Any, options: Options
) -> Prepared:
    instance = Instance.checked(values, weights, capacity, quantities)
    _warn_if_interpreted()
    prepared = Prepared(instance, lightest_first=options.rule.name == "auto")
    for name in prepared.rounded:
        warnings.warn(
            f"the {name} have too many digits to use exactly, and are rounded for the search; the"
            f" selection, status and bound hold for the {name} as given",
            RoundingWarning,
            stacklevel=3,
        )
    return prepared


@contextmanager
def _ctrl_c_halts(supervisor: Supervisor) -> Iterator[None]:
    """Unless the program has its own plans for SIGINT."""
    previous = signal.getsignal(signal.SIGINT)
    main = threading.current_thread() is threading.main_thread()
    if not main or previous is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: setattr(supervisor, "interrupted", True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _run(supervisor: Supervisor, prepared: Prepared) -> Result:
    main = functools.partial(supervisor.solve, prepared)
    with _ctrl_c_halts(supervisor), ExitStack() as afterwards:
        if sys.platform == "win32" and threading.current_thread() is threading.main_thread():
            # asyncio's loop has it there, as in a notebook, and trio would warn of that.
            afterwards.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(-1))
        if supervisor.simulated:
            return costs.simulate(main, supervisor.options.seed)
        return trio.run(main)


def solve_with(
    values: Any,
    weights: Any,
    capacity: Any,
    options: Options,
    on_progress: Callable[[Snapshot], None] | None = None,
    quantities: Any = None,
) -> Result:
    supervisor = Supervisor(options, on_progress)
    return _run(supervisor, _prepare(values, weights, capacity, quantities, options))


def solve(
    values: Iterable[Number],
    weights: Iterable[Number],
    capacity: Number,
    *,
    quantities: Iterable[Number] | None = None,
    trace: str | os.PathLike[str] | None = None,
    **options: Unpack[Keywords],
) -> Result:
    """Choose the items of greatest total value whose weights fit the capacity.

    With *quantities*, so many copies of each item may be taken. The other keywords
    are the options of ``knapsack solve``: *rule*, *processors*, *topology*,
    *backend*, *seed*, *time_limit*, *memory_limit*, *share*, *tie_break*, *order*,
    *variable_ties* and *trace*.
    Ctrl-C returns the best selection so far, with the status "interrupted".

    Raises:
        InputError: for numbers or options that are wrong.
    """
    if trio.lowlevel.in_trio_run():
        raise RuntimeError("solve blocks; inside trio, await knapsack.solve_async(...)")
    supervisor = Supervisor(_checked(options))
    prepared = _prepare(values, weights, capacity, quantities, supervisor.options)
    with recording(trace):
        return _run(supervisor, prepared)


async def solve_async(
    values: Iterable[Number],
    weights: Iterable[Number],
    capacity: Number,
    *,
    quantities: Iterable[Number] | None = None,
    trace: str | os.PathLike[str] | None = None,
    **options: Unpack[Keywords],
) -> Result:
    """`solve`, for trio programs. It lets other tasks run, and can be cancelled."""
    supervisor = Supervisor(_checked(options))
    prepared = _prepare(values, weights, capacity, quantities, supervisor.options)
    with recording(trace):
        if not supervisor.simulated:
            return await supervisor.solve(prepared)
        try:  # a simulation is a trio run of its own
            return await trio.to_thread.run_sync(_run, supervisor, prepared, abandon_on_cancel=True)
        finally:
            supervisor.interrupted = True
