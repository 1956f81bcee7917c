"""Schedules for Hypothesis to draw."""

from collections.abc import Callable

import hypothesis
from hypothesis import strategies as st

from .schedule import Priorities, ReportingSchedule, Schedule

_SEEDS = st.integers(1, 2**32)


def _note(story: Callable[[], str]) -> None:
    if hypothesis.currently_in_test_context():
        hypothesis.note(story())


def _spell(options: bytes, seed: int, priorities: Priorities | None, delays: int) -> str:
    early = dict(enumerate(options))
    plan = Schedule(early, seed or None, len(options), priorities=priorities, delays=delays or None)
    schedule = ReportingSchedule(plan)
    schedule.report = _note
    return schedule


@st.composite
def _priorities(draw: st.DrawFn) -> Priorities:
    until = draw(st.sampled_from([100, 1000]))
    span = draw(st.sampled_from([until // 10, until]))  # how long the run is, we cannot know
    demotions = draw(st.sets(st.integers(0, span - 1), max_size=3))
    return Priorities(draw(_SEEDS), until, tuple(sorted(demotions)))


def schedules(max_choices: int) -> st.SearchStrategy[str]:
    sizes = st.sampled_from([0, max_choices // 8, max_choices])
    options = sizes.flatmap(lambda size: st.binary(min_size=size, max_size=max_choices))
    seed = st.just(0) | _SEEDS
    return st.builds(_spell, options, seed, st.none() | _priorities(), seed)
