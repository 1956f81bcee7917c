"""Whether a process can stay in an `eventually` block for ever, in a fair run."""

import enum
from collections.abc import Callable

from .attempt import Attempt
from .failures import Failures
from .model.fairness import HELD_BACK, STILL_CLOCK, Fairness
from .model.search import Search
from .runs.limits import Halt, Stop
from .strategies import Strategy


class Finding(enum.Enum):
    NONE = enum.auto()
    TIMER_HELD_BACK = enum.auto()  # a cycle would be fair, but for a timer that could not fire
    # A cycle would be fair, except that it polls a clock that never advances.
    CLOCK_READ = enum.auto()


def search_for(
    attempt: Attempt, failures: Failures, after_run: Callable[[Strategy], None]
) -> Finding:
    """Raise `Livelock` if a process can starve, and `Halt` if a limit is reached first.

    The reduction keeps some cycle if there is any, so most networks that end need no more search.
    """
    subject, strategy = attempt.subject, attempt.strategy
    if not (subject.has_blocks and attempt.search.cycles()):
        return Finding.NONE

    def look(search: Search) -> Fairness:
        graph, model = search.graph, search.model
        fairness = Fairness(graph, search.cycles(), model.duties, subject.budget.check)
        if found := fairness.starvation():
            turn = graph.moves(fairness.turn(found))
            failures.raise_starved(graph.path(found.start), turn, found.block)
        return fairness

    if not strategy.keeps_fair_runs:
        attempt = Attempt(strategy, after_run, strategy.fair_model, at_milestone=look)
        attempt.run()
        if attempt.failure is not None:
            failures.raise_at(attempt.failure)
    fairness = look(attempt.search)
    if attempt.stop is not Stop.FINISHED:
        raise Halt(attempt.stop)
    if strategy.has_timers and fairness.starvation(waived=HELD_BACK):
        return Finding.TIMER_HELD_BACK
    if subject.absolute and fairness.starvation(waived=STILL_CLOCK):
        return Finding.CLOCK_READ
    return Finding.NONE
