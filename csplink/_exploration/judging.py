"""What the graph of a search says of runs that never end, and the audit that follows."""

import random
from collections.abc import Iterator
from contextlib import suppress

from .._simulation.scheduler import Livelock
from .attempt import Attempt
from .failures import Failures
from .model.reduction import Outdated
from .model.search import Node, Search
from .runs import audit
from .runs.limits import Stop

_DEEP = 2  # runs of the audit that begin from deep states
_STEPS_AN_EVENT = 100  # more real steps than one of the model stands for, those of links included


def starves_a_timer(search: Search) -> bool:
    """Whether processes can keep each other busy for ever, while a timer waits for them to rest."""
    return any(
        any(search.model.has_timer(node.state) for node in part)
        and not any(node.ticks for node in part)
        for part in search.terminal_components()
    )


def raise_if_stuck(search: Search, failures: Failures) -> None:
    """A process is stuck if it takes no step in a part of the graph that has no way out."""
    for part in search.terminal_components():
        unmoved = search.model.waiting(part[0].state)
        for node in part:
            unmoved &= ~node.movers
        if unmoved:
            failures.raise_stuck(_nearest(part).path(), unmoved)


def cycle(search: Search, failures: Failures) -> list[str] | None:
    """The text that shows a cycle, or None if there is none. One with no way out comes first."""
    if (part := max(search.cycles(), key=len, default=None)) is None:
        return None
    start = _nearest(part := next(search.terminal_components(), part))
    with suppress(Outdated):
        if turn := search.turn(part, start, failures.strategy.subject.budget.check):
            return [failures.show_cycle(start.path(), turn)]
    failures.raise_if_endless(start.path())
    return []


def _nearest(part: list[Node]) -> Node:
    return min(part, key=lambda node: node.depth)


def run_audit(attempt: Attempt, failures: Failures, endless: bool) -> None:
    """Raise any failure that it meets. If it contradicts the search, the strategy gives way."""
    if not audit.RUNS:
        return
    steps = audit.STEPS + audit.SHARE * len(attempt.search.nodes)
    left, first = steps, 0
    if attempt.stop is Stop.FINISHED:
        left /= 2  # the rest is for the strategy's own checks
        for played in _long_runs(attempt, endless, steps / 4):
            failures.raise_any([played])
            left, first = left - played[0].steps, first + 1
    seeds = range(first, audit.RUNS)
    failures.raise_any(audit.short_runs(attempt.subject, seeds, max(left, steps / 8), steps // 4))
    if attempt.stop is Stop.FINISHED:
        attempt.strategy.cross_check(attempt.search, steps)


def _long_runs(attempt: Attempt, endless: bool, steps: float) -> Iterator[audit.Played]:
    """A whole run, and then some that go on from deep states for so many *steps*."""
    subject, strategy = attempt.subject, attempt.strategy
    nodes = sorted(attempt.search.nodes.values(), key=lambda node: node.depth)
    deepest = nodes[-1].depth
    if endless:
        yield audit.from_the_start(subject, 0, steps + 2 * deepest)
    else:  # no run passes through a state twice
        played = audit.from_the_start(subject, 0, steps + _STEPS_AN_EVENT * (len(nodes) + deepest))
        if isinstance(played[1], Livelock):
            raise strategy.contradicted("a run went on for longer than its tables allow")
        yield played
    deep = [node for node in nodes[len(nodes) // 2 :] if node.parent and node.targets]
    for seed, node in enumerate(random.Random(0).sample(deep, min(len(deep), _DEEP))):
        yield audit.from_the_end_of(strategy.script(node.path()), subject, seed, steps // 4)
