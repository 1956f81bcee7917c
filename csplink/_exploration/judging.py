"""What the graph of a search says of runs that never end, and the audit that follows."""

import random
from collections.abc import Collection, Iterable, Iterator, Sequence

from .._simulation.scheduler import Livelock
from .attempt import Attempt
from .failures import Failures
from .fingerprints.traversal import bits
from .model.fairness import HELD_BACK, round_trip
from .model.search import Search
from .model.tables import TICK
from .runs import audit
from .runs.limits import Stop

_DEEP = 2  # runs of the audit that begin from deep states
_DRAWN = 100  # states, of which the deepest are taken
_STEPS_AN_EVENT = 100  # an upper bound on real steps per model event, including the links' steps


def starves_a_timer(search: Search) -> bool:
    """Whether processes can keep each other busy for ever, while a timer waits for them to rest.

    One that they keep setting anew is not waiting.
    """
    graph, model = search.graph, search.model
    for part in search.terminal_components():
        if _has_tick(search, part) or not has_timer(search, part):
            continue
        edges = ((node, graph.transitions[graph.starts[node] : graph.ends[node]]) for node in part)
        duties = {duty for node, some in edges for duty in model.duties(graph.states[node], some)}
        paid = frozenset().union(*(duty.pays for duty in duties))
        if any(HELD_BACK in debt and not debt & paid for duty in duties for debt in duty.debts):
            return True
    return False


def _has_tick(search: Search, part: Sequence[int]) -> bool:
    return any(move[0] == TICK for one in search.graph.transitions_from(part) for move in one.moves)


def has_timer(search: Search, part: Sequence[int]) -> bool:
    return any(search.model.has_timer(search.graph.states[node]) for node in part)


def waits_on_a_still_clock(search: Search) -> bool:
    """Whether a loop with no way out polls the clock, which might end it in a real run."""
    graph = search.graph
    return any(
        one.polls_clock
        for part in search.terminal_components()
        for one in graph.transitions_from(part)
    )


def raise_if_stuck(parts: Iterable[Sequence[int]], search: Search, failures: Failures) -> None:
    """A process is stuck if it takes no step in a part of the graph that has no way out."""
    graph = search.graph
    for part in parts:
        unmoved = search.model.waiting(graph.states[part[0]])
        for node in part:
            for edge in graph.edges(node):
                unmoved &= ~graph.transitions[edge].movers
            if not unmoved:
                break
        else:
            failures.raise_stuck(graph.path(graph.nearest(part)), unmoved)


def cycle(search: Search, failures: Failures) -> list[str] | None:
    """The text that shows a cycle, or None if there is none. One with no way out comes first.

    Every process moves in it that can in that part of the graph.
    """
    if not search.cycles():
        return None
    graph = search.graph
    parts = search.terminal_components() or sorted(search.cycles(), key=len, reverse=True)
    inside = set(parts[0])
    edges = {edge for node in inside for edge in graph.edges(node) if graph.targets[edge] in inside}

    def movers(edge: int) -> Collection[int]:
        failures.strategy.subject.budget.check()
        return [*bits(graph.transitions[edge].movers)]

    masks = {graph.transitions[edge].movers for edge in edges}
    everyone = [frozenset([name]) for mask in masks for name in bits(mask)]
    turn = round_trip(graph, start := graph.nearest(inside), edges, lambda *_: everyone, movers)
    return [failures.show_cycle(graph.path(start), graph.moves(turn))]


def run_audit(attempt: Attempt, failures: Failures, endless: bool) -> None:
    """Check the search with real runs. Raise a failure, or `Strategy.contradicted`'s error."""
    if not audit.RUNS:
        return
    steps = audit.STEPS + audit.SHARE * len(attempt.search.graph)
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
    graph = attempt.search.graph
    deepest = max(graph.depths)
    if endless:
        yield audit.from_the_start(subject, 0, steps + 2 * deepest)
    else:  # no run passes through a state twice
        played = audit.from_the_start(subject, 0, steps + _STEPS_AN_EVENT * (len(graph) + deepest))
        if isinstance(played[1], Livelock):
            raise strategy.contradicted("a run went on for longer than its tables allow")
        yield played
    drawn = random.Random(0).sample(range(len(graph)), min(len(graph), _DRAWN))
    deep = [node for node in drawn if node and graph.edges(node)]
    deep.sort(key=graph.depths.__getitem__, reverse=True)
    for seed, node in enumerate(deep[:_DEEP]):
        yield audit.from_the_end_of(strategy.script(graph.path(node)), subject, seed, steps // 4)
