"""What a search says of itself: its progress, its assumptions, and why it does not end."""

import itertools
import math
import sys
import time
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any

from .._core.marks import PACKAGE
from .._core.text import printable
from .fingerprints.kinds import Global
from .fingerprints.reader import AGAIN, VARIABLE, Library, bits
from .model import tables as t
from .model.search import Search
from .tables.filling import Filler

TIME = "It has used up time_limit."
SCHEDULES = "It has used up max_schedules."
STATES = "It has used up max_schedules, which also limits the states."
STEPS = "A run took {:,} steps (max_steps) and met no state twice."
GOES_ROUND = (
    "The network can go round for ever, as when a process polls in a loop or a timer repeats."
    " If it is meant to, pass endless=True."
)
TRY = "Try a smaller network, a depth or a higher limit."

REFERENCE = "It used the slow reference search, since {}."
HIDDEN = "It merged no states, since some that looked alike did not act alike."
AUDIT = "a run did not repeat the steps of an earlier one"
TIMED = "it has both timers and links with times of their own"
NO_REPLAY = "a failure that its tables allow did not happen under simulate"
BLIND = "On this version of Python it cannot read {}, so it merges no states."

NO_EARLY_TIMERS = "No timer fired while a process was ready; early_timers=True allows it."
TIED = "Timers that were due within a nanosecond of each other fired together."
LINK_CANCELLED = "An operation on a link that was cancelled was taken back at once."
EXACT_LINKS = (
    "Each link took exactly the time given. Without latency and bandwidth, messages on different"
    " links arrive in every order."
)

_MANY = 50  # values of one variable, among the latest fingerprints
_LATEST = 3000


def unread(library: Library) -> list[str]:
    found = ["What is logged to a stream or a file is taken not to be read back."] * library.logs
    if names := list(library.unread):
        found.append(
            f"It cannot see into or control {printable(', '.join(names[:6]))}. It takes no two"
            " states that use these to be alike, and assumes that they act the same in every run"
            " and pass nothing between processes. For a random choice, use csplink.choose."
        )
    return found


def at_depth(depth: int, finished: bool, waiting: set[str] | None) -> Iterator[str]:
    if waiting is None:
        return
    yield f"Runs were ended at a depth of {depth:,} messages."
    if not finished:
        yield "No run finished."
    if waiting:
        yield (
            "Wherever a run was ended, these were waiting at the same place:"
            f" {printable(', '.join(sorted(waiting)))}. endless=True tells whether they are stuck."
        )


def _users_own(part: Any) -> Hashable:
    """Without what depends on the rest of the network: the insides of channels, and sharing."""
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


def why_it_grows(library: Library, source: Any, search: Search, endless: bool) -> Iterator[str]:
    values: defaultdict[str, set[Hashable]] = defaultdict(set)
    for fingerprint in itertools.islice(reversed(library.fingerprints), _LATEST):
        for name, value in _variables(fingerprint):
            values[name].add(value)
    counts = {name: len(found) for name, found in reversed(values.items()) if name}
    buffers, last = library.buffers, next(reversed(search.nodes))
    for (kind, name), messages in last.store.items() if isinstance(source, Filler) else ():
        if kind == t.BUFFER:
            buffers[library.labels[name]] = len(messages)
    counts |= {f"the buffer of {channel}": size for channel, size in buffers.items()}
    if counts and counts[name := max(counts, key=counts.__getitem__)] >= _MANY:
        yield (
            f"Among the latest states, {printable(name)} took {counts[name]:,} values. If it"
            " keeps growing, bound it, as with a remainder or a smaller buffer."
        )
    elif isinstance(source, Filler):
        names = [library.labels.get(one) for one in bits(source.written)]
        if shared := [*dict.fromkeys(filter(None, names))][:3]:
            listed = printable(", ".join(shared))
            yield f"Every order is tried of the steps that can reach {listed}."
    if endless and source.subject.absolute:
        yield "The network reads the clock, so no two times are alike; use TIMEOUT."


class ProgressLine:
    """One line on a terminal, once a search has taken a while."""

    def __init__(self) -> None:
        wait = 2 if sys.stderr is not None and sys.stderr.isatty() else math.inf
        self._due, self._shown = time.monotonic() + wait, False

    def show(self, states: int, schedules: int) -> None:
        if time.monotonic() > self._due:
            self._due, self._shown = time.monotonic() + 0.5, True
            line = f"\rexplore: {states:,} states, {schedules:,} schedules\x1b[K"
            print(line, end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
