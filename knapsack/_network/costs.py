"""What a simulated transputer is charged for its work and its messages."""

import math
from collections.abc import Awaitable, Callable
from typing import TypeVar

import csplink

from .._kernel.auto.partners import Part
from .._kernel.paper.node import Node
from .messages import Idle, Incumbent, OnLink, Progress, Subproblem

T = TypeVar("T")

#: The one calibrated constant, for each of `Search.steps`: see docs/experiments.md.
SECONDS_PER_STEP = 4.4e-5
LINK_BYTES_PER_SECOND = 20e6 / 8
LINK_SECONDS = 5e-5  # the fixed cost of a message, and of its acknowledgement
_WORD = 4


def size(message: OnLink) -> int:
    """Its bytes as an occam message: a tag and a word, and then its other words or bits."""
    words = 1
    match message:
        case Subproblem(Node() as node):
            words += len(node.decisions)
        case Subproblem(Part() as part):
            words += part.size // _WORD
        case Incumbent(_, solution):
            words += math.ceil(len(solution) / 32)
        case Idle(_, tally) | Progress(_, tally):
            words += 2 * len(tally.sent) + 2
    return 1 + _WORD * words


def simulate(main: Callable[[], Awaitable[T]], seed: int) -> T:
    return csplink.simulate(
        main,
        seed=seed,
        max_steps=math.inf,
        latency=LINK_SECONDS,
        bandwidth=LINK_BYTES_PER_SECOND,
        sizeof=size,
    )
