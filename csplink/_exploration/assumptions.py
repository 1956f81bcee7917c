"""What a verdict takes for granted, beyond what every verdict does."""

from collections.abc import Iterator
from contextvars import ContextVar

from .._core.text import first_few, printable
from .fingerprints.library import Library
from .runs.steered import INSTANT, Subject

REFERENCE = "It used the slow reference search, since {}."
HIDDEN = "It merged no states, since some that looked alike did not act alike."
BLIND = "On this version of Python it cannot read {}, so it merges no states."
UNAUDITED = "The search finished, but time_limit cut short the audit that checks it."

GUARD_SPARED = (
    "Timers could fire while a process was ready, but not a deadline round the whole network;"
    " early_timers=True allows that too."
)
TIED = "Timers that were due within a nanosecond of each other fired together."
ROUNDED = "Times that differ by less than a nanosecond were taken to be the same."
LINK_CANCELLED = "An operation on a link that was cancelled was taken back at once."

FAIR = (
    "Every `eventually` block is left if the run is fair: a process that can move does, a timer"
    " that stays set fires, and ALT and choose pick at random."
)

_NO_EARLY_TIMERS = "No timer fired while a process was ready; early_timers=True allows it."
_STEPS_ARE_INSTANT = (
    "Time moved only from one timer to the next, so no timer was started, and no clock was read, at"
    " a time between them."
)
_EXACT_LINKS = (
    "Each link took exactly the time given. Without latency and bandwidth, messages on different"
    " links arrive in every order."
)
_INSTANT_LINKS = "Links took no time of their own; latency and bandwidth give them some."


def about_time(subject: Subject, has_timers: bool) -> Iterator[str]:
    if has_timers and not subject.limits.early_timers:
        yield _NO_EARLY_TIMERS
    if subject.reads_clock or has_timers:
        yield _STEPS_ARE_INSTANT
    if subject.links is not INSTANT:
        yield _EXACT_LINKS
    elif subject.placed and (has_timers or subject.reads_clock):
        yield _INSTANT_LINKS


def about_processors(subject: Subject) -> Iterator[str]:
    library = subject.library
    has_variables = any(type(thing) is ContextVar for thing in library.things.values())
    if subject.placed and (subject.reads_clock or library.may_draw or has_variables):
        yield (
            "Simulated processors had the caller's clock, context variables and random generators."
            " Real ones each have their own."
        )


def about_reading(library: Library) -> Iterator[str]:
    if library.logs:
        yield "What is logged to a stream or a file is taken not to be read back."
    yield from library.assumptions
    if names := list(library.unread):
        listed = first_few(names, 6)
        yield (
            f"It cannot see into or control {printable(listed)}. It takes no two"
            " states that use these to be alike, and assumes that they act the same in every run"
            " and pass nothing between processes. For a random choice, use csplink.choose."
        )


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
