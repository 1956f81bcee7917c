"""`explore`."""

import math
import time
from collections.abc import Awaitable, Callable
from typing import TypeVarTuple

from .._simulation.scheduler import RunLimits
from .._simulation.simulate import BANDWIDTH, LATENCY, Latency, link_model
from .checker import Checker
from .runs.steered import Subject
from .verdict import Exploration

Args = TypeVarTuple("Args")


def explore(
    main: Callable[[*Args], Awaitable[object]],
    *args: *Args,
    max_schedules: float = 20_000,
    max_steps: float = 10_000,
    reduce: bool = True,
    depth: int | None = None,
    early_timers: bool = False,
    latency: Latency = LATENCY,
    bandwidth: float = BANDWIDTH,
    endless: bool = False,
    time_limit: float | None = None,
) -> Exploration:
    """Search every state that ``main(*args)`` can reach, and raise a failure if there is one.

    Args:
        max_steps: How long a run may go on without coming to a state that is known.
        reduce: If false, use the reference search, which tries every order of all steps.
        depth: End each run after so many messages.
        early_timers: Let the earliest timer fire while processes are ready, as if they were slow.
        endless: The network may run for ever.
        time_limit: Real seconds.

    Raises:
        Incomplete: if a limit was reached first. Its text says what to try.
        Deadlock: as `simulate` does; and if *endless*, when some process can never move again.
        Livelock: unless *endless*, if a run never ends. A failure's text says how to replay it.
    """
    if time_limit is not None and not time_limit > 0:
        raise ValueError(f"time_limit must be more than 0 seconds, not {time_limit!r}")
    links = None if (latency, bandwidth) == (LATENCY, BANDWIDTH) else link_model(latency, bandwidth)
    deadline = time.monotonic() + (time_limit or math.inf)
    subject = Subject(main, args, RunLimits(max_steps, depth, early_timers), absolute=not endless)
    return Checker(subject, links, endless, max_schedules, deadline).run(reduce)
