"""Checks the reduction's footprints against the rules.

A stubborn set claims that no event outside it can affect one inside. So take such a pair in both
orders: neither may enable or disable the other, and both orders must lead to the same states.
"""

import itertools
from collections.abc import Iterable

from . import tables as t
from .rules import Edge, Event, Rules
from .space import Space
from .tables import GlobalState, Miss
from .world import World

_LATER = 50  # the most states to search for one at which the two orders converge


def dispute(model: Space, packed: int) -> str | None:
    """A pair of events that is said to commute in a state and does not, if there is one."""
    rules = model.rules
    if rules.setting.depth is not None:  # there is no reduction then
        return None
    events = rules.events(state := model.unpack(packed))
    bits = {one.mover: one.bit for one in model.outlines(packed)}
    seeds = {bits[event.parties & -event.parties] for event in events if event.parties > 0}
    for members in {model.reduction.closure(seed, sum(bits.values())) for seed in seeds} - {-1}:
        inside = _of(members, events)
        for outer in (event for event in events if event not in inside):
            try:
                if not _leaves_alone(rules, state, outer, members):
                    return f"{_describe(outer)} enables or disables an event of others"
                for inner in inside:
                    if not _commute(rules, state, inner, outer):
                        return f"{_describe(inner)} does not commute with {_describe(outer)}"
            except Miss:  # the search has had no need of that order
                continue
    return None


def _of(members: int, events: Iterable[Event]) -> list[Event]:
    return [event for event in events if event.parties > 0 and event.parties & members]


def _describe(event: Event) -> str:
    return f"{event.apply.__name__}{(*event.names, *event.details)}"


def _meaning(event: Event) -> object:
    """Which of two partners comes first to a rendezvous is of no account."""
    is_rendezvous = event.apply is World.meet
    return frozenset(zip(event.names, event.details, strict=True)) if is_rendezvous else event


def _leaves_alone(rules: Rules, state: GlobalState, outer: Event, members: int) -> bool:
    before = _of(members, rules.events(state))
    return all(
        {*map(_meaning, _of(members, rules.events(edge.target)))} == {*map(_meaning, before)}
        for edge in rules.edges(state, [outer])
    )


def _commute(rules: Rules, state: GlobalState, inner: Event, outer: Event) -> bool:
    if outer.parties < 0:  # a step that can tell the time is in no stubborn set
        return True
    first, second = rules.edges(state, [inner]), rules.edges(state, [outer])
    if outer.apply is World.queue:  # after a put or a take, it may complete without queueing
        outer = outer._replace(apply=World.arrive)
    for later in (rules.events(edge.target) for edge in first):
        if outer.apply is not World.arrive and _meaning(outer) not in map(_meaning, later):
            # Beside a step that peeks, a rendezvous is two events, of which the first is to queue.
            queues = any(event.apply is World.queue for event in _of(outer.parties, later))
            return queues and outer.parties.bit_count() > 1
    one, other = (
        [last for edge in edges for last in rules.edges(edge.target, [then])]
        for edges, then in ((first, outer), (second, inner))
    )
    if any(map(_gives_names, (*first, *second, *one, *other))):
        return True  # the states may then differ in names alone
    return _covers(rules, one, other) and _covers(rules, other, one)


def _gives_names(edge: Edge) -> bool:
    return any(move[0] == t.STEP and move[3].born for move in edge.moves)


def _covers(rules: Rules, edges: list[Edge], others: list[Edge]) -> bool:
    """Whether each of the *others* ends where one of the *edges* does."""
    ends = {edge.target for edge in edges}
    return all(
        edge.target in ends or any(_agree(rules, edge.target, end) for end in ends)
        for edge in others
    )


def _agree(rules: Rules, one: GlobalState, other: GlobalState) -> bool:
    """Whether two states converge.

    They can differ because a step that is private in only one order is taken sooner there, and its
    operation begun later.
    """
    names = {process.name for process in {*one.processes} ^ {*other.processes}}
    return not {*_catching_up(rules, one, names)}.isdisjoint(_catching_up(rules, other, names))


def _catching_up(rules: Rules, state: GlobalState, names: set[int]) -> list[GlobalState]:
    """The states in which the processes named have taken private steps, or have arrived."""
    found = [_tidy(World(rules.setting, state))]
    for one in itertools.islice(found, _LATER):
        for process in one.processes:
            if process.name in names and process.phase in (t.WOKEN, t.LAZY):
                event = Event(1 << process.name, _catch_up, (process.name,))
                after = [_tidy(World(rules.setting, e.target)) for e in rules.edges(one, [event])]
                found += [state for state in after if state not in found]
    return found


def _catch_up(world: World, process: t.ProcessState) -> None:
    if process.phase == t.LAZY:
        world.arrive(process)
    else:
        world.step(process, only_if_private=True)


def _tidy(world: World) -> GlobalState:
    world.dropped |= 1  # force `finish` to discard unreachable names
    return world.finish()
