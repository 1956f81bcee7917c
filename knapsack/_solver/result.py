"""What a solve returns."""

import attrs

from .._problem.numbers import Number


@attrs.frozen
class ProcessorReport:
    nodes: int
    messages: int  # sent on its links
    peak: int  # open subproblems


@attrs.frozen
class Result:
    """The best selection found. It has been checked against the instance."""

    #: "optimal", or why not: "time_limit", "interrupted", "memory_limit", "failed" or "rounded".
    status: str
    value: Number
    weight: Number
    #: No selection is worth more.
    bound: Number
    #: Positions in the caller's order, from 0.
    selected: list[int]
    nodes: int
    seconds: float
    #: Whether *seconds* is simulated time.
    simulated: bool
    processors: list[ProcessorReport]
    #: What went wrong, if the status is "failed".
    error: str | None = None
    #: How many of each of `selected` are taken: 1, unless there were quantities.
    counts: list[int] = attrs.Factory(list)
