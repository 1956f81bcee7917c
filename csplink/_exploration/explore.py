"""`explore`."""

import gc
import math
import sys
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from typing import Any, TypeVarTuple, Unpack

import attrs

from .._core.ends import UsageError
from .._core.text import add_note
from .._simulation.scheduler import RunLimits
from .._simulation.simulate import BANDWIDTH, LATENCY, Latency, link_model
from . import advice
from .checker import DOUBT, Checker
from .runs.imports import watching_imports
from .runs.lasting import CannotPutBack, Lasting
from .runs.limits import Budget
from .runs.steered import Subject
from .strategies import Merging, Strategy, Tables, Unmerged
from .verdict import Exploration, Incomplete

Args = TypeVarTuple("Args")
_ALLOCATIONS = 50_000  # between collections. Most of what a search makes, it keeps


def explore(
    main: Callable[[*Args], Awaitable[object]],
    *args: Unpack[Args],
    max_schedules: float = 20_000,
    max_steps: float = 10_000,
    reduce: bool = True,
    depth: int | None = None,
    early_timers: bool | None = None,
    latency: Latency | None = None,
    bandwidth: float | None = None,
    endless: bool = False,
    time_limit: float | None = None,
) -> Exploration:
    """Search every state that ``main(*args)`` can reach, and raise a failure if there is one.

    Args:
        max_steps: How long a run may go on without coming to a state that is known.
        reduce: If false, use the reference search, which tries every order of all steps.
        depth: End each run after so many messages.
        early_timers: Whether the earliest timer may fire while processes are ready, as if they
            were slow. By default it may, unless it is a deadline round the whole network.
        latency: As for `simulate`, and so is *bandwidth*. Without either, links take no time.
        endless: The network may run for ever.
        time_limit: Real seconds.

    Raises:
        Incomplete: if a limit was reached first. Its text says what to try.
        Deadlock: as `simulate` does; and if *endless*, when some process can never move again.
        Livelock: if a process can stay in an `eventually` block for ever; and unless *endless*, if
            a run never ends. A failure's text says how to replay it.
        UsageError: if a run fails only because of what an earlier one has left in a variable.
    """
    if time_limit is not None and not time_limit > 0:
        raise ValueError(f"time_limit must be more than 0 seconds, not {time_limit!r}")
    links = None
    if latency is not None or bandwidth is not None:
        links = link_model(
            LATENCY if latency is None else latency, BANDWIDTH if bandwidth is None else bandwidth
        )
    budget = Budget(max_schedules, time_limit or math.inf)
    limits = RunLimits(max_steps, depth, bool(early_timers))
    lasting = Lasting()
    strategies: list[type[Strategy]] = [Tables, Merging, Unmerged]

    def search() -> Exploration:
        budget.schedules = 0
        subject = Subject(main, args, limits, absolute=not endless, budget=budget, lasting=lasting)
        return Checker(subject, links, endless, early_timers).run(strategies[not reduce :])

    with budget.signals, ExitStack() as afterwards:
        budget.watch_steps()
        afterwards.callback(budget.progress.clear)
        afterwards.callback(gc.enable if gc.isenabled() else gc.disable)
        afterwards.callback(gc.set_threshold, *gc.get_threshold())
        if 0 < gc.get_threshold()[0] < _ALLOCATIONS:
            gc.set_threshold(_ALLOCATIONS)
        afterwards.callback(_restore_profiler, sys.getprofile())
        afterwards.enter_context(watching_imports(lasting.importing))
        return _from_a_fresh_start(search, lasting)


def _from_a_fresh_start(search: Callable[[], Exploration], lasting: Lasting) -> Exploration:
    """The verdict on runs that all begin as the first did. `lasting` says why it may take two."""
    failure = None
    try:
        first = search()
        lasting.compare()
        if not (lasting.changed or lasting.doubts):
            return first
    except BaseException as error:  # such as pytest's Failed
        if not lasting.changed or isinstance(error, Incomplete | KeyboardInterrupt):
            raise
        failure = error
    lasting.begin_second_search()
    try:
        verdict = search()
        lasting.compare()
    except CannotPutBack:
        lasting.as_the_first_left(logs=True)
        if failure is not None:
            add_note(failure, "\n".join(lasting.doubts))
            raise failure from failure.__cause__
        doubted = attrs.evolve(
            first, complete=False, assumptions=(*lasting.doubts,), obstacle=DOUBT
        )
        raise Incomplete(doubted) from None
    except Incomplete:
        lasting.as_the_first_left()
        raise
    except Exception as error:  # the variables stay as its run left them, since it may show them
        if failure is None:
            add_note(error, advice.FRESH_START.format(lasting.names()))
        raise
    lasting.as_the_first_left()
    if failure is not None:  # which cut the first search short, and with it any tally
        raise UsageError(advice.FAILS_ON_LEFTOVERS.format(lasting.names())) from failure
    return verdict


def _restore_profiler(profiler: Any) -> None:
    """Steps are watched by a profiler of our own, which an error can leave in place."""
    if sys.getprofile() is profiler:
        return
    if profiler is None or callable(profiler):
        sys.setprofile(profiler)
    else:  # cProfile's, before Python 3.12
        profiler.enable()
