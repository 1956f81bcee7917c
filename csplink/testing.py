"""Hypothesis strategies for testing a network under many schedules."""

from collections.abc import Callable

import hypothesis
from hypothesis import strategies as st

from ._simulation.schedule import ReportingSchedule, Schedule

__all__ = ["schedules"]


def _note(story: Callable[[], str]) -> None:
    if hypothesis.currently_in_test_context():
        hypothesis.note(story())


def _spell(options: bytes, seed: int) -> str:
    schedule = ReportingSchedule(Schedule(dict(enumerate(options)), seed or None, len(options)))
    schedule.report = _note
    return schedule


def schedules(max_choices: int = 128) -> st.SearchStrategy[str]:
    """Schedules for ``csplink.simulate(main, schedule=...)``.

    Up to *max_choices* early choices are drawn one by one, and the rest from a seed.
    A schedule shrinks towards first come, first served: ``"v1:"``.
    """
    sizes = st.sampled_from([0, max_choices // 8, max_choices])
    options = sizes.flatmap(lambda size: st.binary(min_size=size, max_size=max_choices))
    return st.builds(_spell, options, st.just(0) | st.integers(1, 2**32))
