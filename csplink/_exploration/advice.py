"""What a search says when it does not end, and what to try."""

import itertools
import time
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any

from .._core.marks import PACKAGE
from .._core.text import printable
from .fingerprints.library import Library
from .fingerprints.parts import Global
from .fingerprints.traversal import AGAIN, VARIABLE
from .runs.limits import Stop

#: Why a search stopped. Each text is formatted with max_steps.
STOPS = {
    Stop.TIME: "It has used up time_limit.",
    Stop.SCHEDULES: "It has used up max_schedules.",
    Stop.STATES: "It has used up max_schedules, which also limits the states.",
    Stop.STEPS: "A run took {:,} steps (max_steps) and met no state twice.",
    Stop.CHOICES: (
        "A process made more than {:,} choices (max_steps) without awaiting. If it loops on"
        " choose, put `await SKIP` in the loop, so that the search can see it come round."
    ),
}
UNREPLAYED = "It had found what may be a failure, and had no time left to replay it."
GOES_ROUND = (
    "The network can go round for ever, as when a process polls in a loop or a timer repeats."
    " If it is meant to, pass endless=True."
)
UNREPEATABLE = (
    "The network behaved differently under the same schedule. It must make its own channels and"
    " state in main, and use no real time, I/O or unseeded randomness."
)
LEFT_CHANGED = "A run leaves {} changed for the next. Unless main resets that, make it inside main."
FAILS_ON_LEFTOVERS = (
    "a run leaves {} changed, and a later run fails on that, though none does from a fresh start;"
    " explore calls main many times, so have main make or reset whatever the network changes"
)
FRESH_START = (
    "This run began with {} as it was when explore was called, and so must a replay: an earlier"
    " run leaves it changed."
)
TRY = "Try a smaller network, a depth or a higher limit."
ONLY_EARLY = (
    "It passes if no timer fires while a process is ready, but a real process can be slow."
    " To assume that none is, pass early_timers=False."
)
ONLY_IDLE = (
    "That is so if no timer fires while a process is ready. The search in which one may did not"
    " finish."
)
FORCED_EARLY = (
    "Timers could fire early in spite of early_timers=False, since processes can keep each other"
    " busy for ever while one is set. Let such a loop wait, as with TIMEOUT."
)
STILL_CLOCK = (
    "A loop reads the clock, or polls with AFTER, and the search cannot tell whether time would end"
    " it. Wait with TIMEOUT or trio.move_on_after."
)
CUT_SHORT = (
    "Runs were ended at a depth, so it cannot tell whether every `eventually` block is left."
    " Use endless=True in place of depth."
)
READS_CLOCK = "The network reads the clock, so no two times are alike; use TIMEOUT."

_MANY = 50  # distinct values in recent fingerprints at which a variable is said to grow
_LATEST, _SECONDS = 3000, 0.5  # how many are read, and for how long, since time_limit may be over


def _users_own(part: Any) -> Hashable:
    """Strip channel internals and aliasing from part of a fingerprint."""
    if type(part) is not tuple or not part:
        return part  # type: ignore[no-any-return]
    theirs = isinstance(part[0], type) and part[0].__module__.startswith(("trio", PACKAGE))
    if part[0] is AGAIN or (theirs and part[0] is not Global):
        return None
    return tuple(map(_users_own, part))


def _variables(part: object) -> Iterator[tuple[str, Hashable]]:
    if type(part) is tuple and part:
        if part[0] is VARIABLE:
            yield part[1], _users_own(part[2])
        for inner in part:
            yield from _variables(inner)


def what_grows(library: Library, buffers: dict[str, int]) -> str | None:
    """Name the variable or buffer that seems unbounded. *buffers* has each channel's length."""
    values: defaultdict[str, set[Hashable]] = defaultdict(set)
    until = time.process_time() + _SECONDS
    for fingerprint in itertools.islice(reversed(library.fingerprints), _LATEST):
        if time.process_time() > until:
            break
        for name, value in _variables(fingerprint):
            values[name].add(value)
    counts = {name: len(found) for name, found in reversed(values.items()) if name}
    counts |= {f"the buffer of {channel}": size for channel, size in buffers.items()}
    if not counts or counts[name := max(counts, key=counts.__getitem__)] < _MANY:
        return None
    return (
        f"Among the latest states, {printable(name)} took {counts[name]:,} values. If it"
        " keeps growing, bound it, as with a remainder or a smaller buffer."
    )


def what_is_shared(labels: list[str | None]) -> str | None:
    shared = printable(", ".join([*dict.fromkeys(filter(None, labels))][:3]))
    return f"Every order is tried of the steps that can reach {shared}." if shared else None
