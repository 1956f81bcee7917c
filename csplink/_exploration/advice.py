"""What a search says of itself: its progress, and why it does not end."""

import itertools
import sys
import time
from collections import defaultdict
from collections.abc import Hashable, Iterator

from .._core.text import printable
from .bytecode import Code
from .reader import MESSAGE, VARIABLE, Library

_MANY = 50  # values of one variable, among the latest fingerprints
_LATEST = 3000


def _variables(part: object, owner: str) -> Iterator[tuple[str, Hashable]]:
    if type(part) is not tuple or not part:
        return
    if isinstance(part[0], Code):
        code = part[0].code
        owner = f" in {code.co_name} ({code.co_filename}:{code.co_firstlineno})"
    if part[0] is VARIABLE:
        yield (part[1] if " " in part[1] else f"the variable {part[1]!r}{owner}"), part[2]
    for inner in part:
        yield from _variables(inner, owner)


def why_it_grows(library: Library, reads_clock: bool) -> list[str]:
    values: defaultdict[str, set[Hashable]] = defaultdict(set)
    for fingerprint in itertools.islice(reversed(library.fingerprints), _LATEST):
        for name, value in _variables(fingerprint, ""):
            values[name].add(value)
    values.pop(MESSAGE, None)
    reasons = []
    name = max(reversed(values), key=lambda name: len(values[name]), default="")
    if len(values[name]) >= _MANY:
        reasons.append(
            f"Among the latest states, {printable(name)} took {len(values[name]):,} values. If it"
            " keeps growing, bound it, as with a remainder or a smaller buffer."
        )
    if reads_clock:
        reasons.append("The network reads the clock, so no two times are alike; use TIMEOUT.")
    return reasons


class Progress:
    """One line on a terminal, once a search has taken a while."""

    def __init__(self) -> None:
        self._due, self._shown = time.monotonic() + 2, False

    def show(self, states: int, schedules: int) -> None:
        if time.monotonic() > self._due and sys.stderr is not None and sys.stderr.isatty():
            self._due, self._shown = time.monotonic() + 0.5, True
            line = f"\rexplore: {states:,} states, {schedules:,} schedules\x1b[K"
            print(line, end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
