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
    """The best selection found. It has been checked against the instance.

    Attributes:
        status: "optimal", or why not: "time_limit", "interrupted", "memory_limit", "failed"
            or "rounded".
        value: What the selection is worth.
        weight: What the selection weighs.
        bound: No selection is worth more.
        selected: Positions in the caller's order, from 0.
        nodes: How many subproblems were searched, on all processors together.
        seconds: How long the search took.
        simulated: Whether *seconds* is simulated time.
        processors: For each, its `nodes`, the `messages` it sent and its `peak` of open
            subproblems.
        error: What went wrong, if the status is "failed".
        counts: How many of each of `selected` are taken: 1, unless there were quantities.
    """

    status: str
    value: Number
    weight: Number
    bound: Number
    selected: list[int]
    nodes: int
    seconds: float
    simulated: bool
    processors: list[ProcessorReport]
    error: str | None = None
    counts: list[int] = attrs.Factory(list)
