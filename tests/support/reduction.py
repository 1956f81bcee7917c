"""The explorer's reduction, against the schedules that it leaves out."""

from hypothesis import reject

import csplink


def reduced_outcomes(main, budget, **options):
    """All that *main* adds to the set that it is given. A case that is too large is rejected."""
    outcomes = set()
    try:
        csplink.explore(main, outcomes, max_schedules=budget, **options)
    except csplink.Incomplete:
        reject()
    return outcomes


def compare(main, budget=80, early_timers=False, **options):
    """The reduction finds each outcome that so many unreduced schedules do, and invents none."""
    options["early_timers"] = early_timers
    reduced, unreduced = reduced_outcomes(main, budget, **options), set()
    try:
        csplink.explore(main, unreduced, reduce=False, max_schedules=budget, **options)
    except csplink.Incomplete:
        assert unreduced
        assert reduced >= unreduced
    else:
        assert reduced == unreduced
