"""The options of a solve, checked."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from decimal import Decimal

import attrs

import csplink

from .._kernel.rules import RULES, TIES, VARIABLE_TIES, Rule
from .._network.topology import TOPOLOGIES, Position, positions
from .._problem.errors import InputError
from .memory import affordable_processors, memory_each

BACKENDS = ("local", "processes", "mpi", "simulated")
SHARES = ("top", "bottom")
MOST_PROCESSORS = 1024
_MOST_UNASKED = 4  # two grow the lists; more help only once memory has split them


def _one_of(name: str, given: object, choices: Sequence[str]) -> str:
    if not isinstance(given, str) or given.lower() not in choices:
        raise InputError(f"the {name} must be one of {', '.join(choices)}, not {given!r}")
    return given.lower()


def _whole(name: str, given: object, low: float = -math.inf, high: float = math.inf) -> int:
    if not isinstance(given, int | numbers.Integral) or not low <= int(given) <= high:
        span = f" from {low} to {high}" if high < math.inf else f" of {low} or more"
        raise InputError(f"{name} must be a whole number{span * (low > -math.inf)}, not {given!r}")
    return int(given)


def mpi_ranks() -> int:
    """Returns on rank 0 only; the other ranks stay to serve it."""
    try:
        return csplink.processor_count("mpi")
    except RuntimeError as error:
        raise InputError(str(error)) from None


@attrs.frozen
class Options:
    rule: Rule
    positions: Sequence[Position]
    backend: str
    share_bottom: bool
    seed: int
    time_limit: float
    memory: int  # bytes, for each processor
    spread_to: int  # how many processors to go on with, if the instance proves hard

    @classmethod
    def checked(
        cls,
        *,
        rule: object = "auto",
        processors: object = None,
        topology: object = "ring",
        backend: object = None,
        seed: object = 0,
        time_limit: object = None,
        memory_limit: object = None,
        share: object = "bottom",
        tie_break: object = None,
        order: object = 3,
        variable_ties: object = "contrast",
    ) -> Options:
        where = _one_of("backend", "processes" if backend is None else backend, BACKENDS)
        default = mpi_ranks() if where == "mpi" else 1
        wanted = default if processors is None else processors
        count = _whole("the number of processors", wanted, 1, MOST_PROCESSORS)
        name = _one_of("rule", rule, RULES)
        if tie_break is not None:
            if name == "auto":
                raise InputError(
                    "a tie-break goes with the paper's rules; choose one, such as dfn3"
                )
            tie_break = _one_of(f"tie-break of {name}", tie_break, TIES[name[:3]])
        seconds = math.inf if time_limit is None else time_limit
        if not isinstance(seconds, (float, numbers.Real, Decimal)) or not float(seconds) >= 0:
            raise InputError(f"the time limit must be 0 or more seconds, not {time_limit!r}")
        first = _one_of("variable ties", variable_ties, VARIABLE_TIES) == "first"
        up_to_us = (processors, memory_limit, where, name) == (None, None, "processes", "auto")
        return cls(
            Rule(name, tie_break == "bln", _whole("the order", order, 1), first_of_ties=first),
            positions(_one_of("topology", topology, TOPOLOGIES), count),
            where,
            _one_of("share", share, SHARES) == "bottom",
            _whole("the seed", seed),
            float(seconds),
            memory_each(memory_limit, count),
            min(csplink.processor_count(), affordable_processors(), _MOST_UNASKED)
            if up_to_us
            else 1,
        )
