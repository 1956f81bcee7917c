"""What every transputer is told before it starts."""

import math

import attrs

from .._kernel.order import COMPILED
from .._kernel.rules import Rule
from .._kernel.search import Items

#: Work that takes a millisecond or two. A slice of 1 is one node, as in the paper.
SLICE = 250_000 if COMPILED else 2_000


@attrs.frozen
class Job:
    items: Items
    rule: Rule
    memory: int  # bytes, for each transputer
    share_bottom: bool = True
    slice: int = SLICE
    report_every: float = math.inf  # seconds between `Progress` messages
    most_nodes: float = math.inf  # on any one transputer
    seconds_per_step: float = 0.0  # what a simulation charges
