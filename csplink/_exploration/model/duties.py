"""What fairness asks of each event of the rules, as a `Duty`.

A process that can move is owed a move, and a timer that is set is owed the passing of time.

The hard part is that a LAZY process has not queued, so the graph has runs in which others are
served before it for ever. A real process would have queued by then, ahead of all who come later.
If it does move again and again, no harm is done: it may just have been slow to come each time. So
wherever its having queued would have made a difference, the edge owes it a move. The same goes for
news on a link, which may be late but does come.
"""

import functools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from . import guards
from . import tables as t
from .fairness import HELD_BACK, STILL_CLOCK, TIME, Block, Duty, Tokens
from .graph import Transition
from .rules import Event, Stance
from .tables import GlobalState
from .world import Setting, World

# Kinds of token; a move's token is the process's name.
_SET, _TAKEN, _FAILS = "set anew", "taken", "fails"
_REMEMBERED = 50_000
#: An event's debts, its payments other than moves, its draw, and its `Duty.beside`.
Terms = tuple[frozenset[Tokens], Tokens, Hashable, Hashable]


class Duties:
    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._terms = functools.lru_cache(_REMEMBERED)(self._terms_of_events)
        self._duty = functools.cache(Duty)
        self._of_transition = functools.lru_cache(_REMEMBERED)(self._combine)

    def of(
        self, state: GlobalState, stances: tuple[Stance, ...], transitions: Sequence[Transition]
    ) -> list[Duty]:
        """*stances* are those of the state's processes, and *transitions* are all that it has."""
        setting = self._setting
        timers = frozenset(_timers(state, setting.early_timers) if setting.timers_pending else ())
        blocks = tuple((one.name, one.local.blocks) for one in state.processes if one.local.blocks)
        terms = self._terms(stances, frozenset(one.cause for one in transitions))
        return [self._of_transition(one, terms[one.cause], timers, blocks) for one in transitions]

    def _combine(
        self,
        transition: Transition,
        terms: Terms,
        timers: frozenset[Tokens],
        blocks: tuple[tuple[int, int], ...],
    ) -> Duty:
        debts, pays, kept = {*terms[0], *timers}, {*terms[1]}, dict(blocks)
        for kind, name, *detail in transition.moves:
            if kind == t.TICK:
                pays.add(TIME)
            elif kind == t.STEP:
                result: t.Result = detail[1]
                pays.add(name)
                pays.update((_SET, key[1]) for key, _, relative in result.deadlines if relative)
                kept[name] = min(kept.get(name, 0), result.kept)
                if result.reads_clock:  # it may be putting off a deadline
                    pays.add(TIME)
        if transition.polls_clock:
            debts.add(frozenset([STILL_CLOCK]))
        inside = frozenset(Block(name, depth) for name in kept for depth in range(kept[name]))
        return self._duty(frozenset(debts), frozenset(pays), terms[2], inside, terms[3])

    def _terms_of_events(
        self, stances: tuple[Stance, ...], events: frozenset[Any]
    ) -> dict[Hashable, Terms]:
        lazy = {one.name: one for one in stances if one.look is not None}
        sure = events - _between_claims(lazy, events)
        # Nothing but a move of one of its parties can take such an event away for good.
        able = {frozenset(event.names) for event in sure if event.names}
        return {
            event: (
                frozenset(able).union(_passed_over(event, lazy, sure)),
                frozenset(_option(lazy[name], number) for name, number in _guards(event))
                | frozenset((_FAILS, name) for name in event.names if event.apply is World.fail),
                _draw(event, lazy),
                _beside(event, lazy, sure),
            )
            for event in events
        }


def _timers(state: GlobalState, early: bool) -> Iterator[Tokens]:
    """Yield the debt to each pending timer. Resetting a relative timer also pays its debt."""
    store = state.store
    timers: list[tuple[float, Hashable]] = [
        (time, (_SET, scope))
        for (kind, scope), time in store.items()
        if kind in (t.DEADLINE, t.LIMIT)
    ]
    for one in state.processes:
        for guard in one.local.guards if one.local.timed and one.phase != t.WOKEN else ():
            if guard.does == t.TIMER:
                timers.append((guards.deadline(one, guard), one.name if guard.relative else TIME))
    limit = min((time for (kind, _), time in store.items() if kind == t.LIMIT), default=math.inf)
    for time, set_anew in timers:
        if store.get(t.CLOCK, 0) < time < math.inf:
            yield frozenset([TIME, set_anew, TIME if early and time < limit else HELD_BACK])


def _guards(event: Event) -> list[tuple[int, int]]:
    """Each party whose guard it takes, and that guard's number."""
    if event.apply is World.gather:
        return [(name, 0) for name in event.names]
    takes = event.apply in (World.take, World.meet)
    return [*zip(event.names, event.details, strict=True)] if takes else []


def _between_claims(lazy: dict[int, Stance], events: frozenset[Event]) -> set[Event]:
    """The events that need a link's end to be free while a claim waits for it.

    Nobody queues on a link here. In a real run that claim may have been next, leaving no gap.
    """
    taken = [(event, lazy[name].guards[n]) for event in events for name, n in _guards(event)]
    wanted = {guard.side for _, guard in taken if guard.does == t.CLAIM and guard.channel.late}
    return {event for event, guard in taken if guard.does != t.CLAIM and guard.side in wanted}


def _option(stance: Stance, number: int) -> Hashable:
    """The token for taking a guard. What is in a link's buffer may go to whoever comes for it."""
    guard = stance.guards[number]
    is_shared = guard.does in (t.SEND, t.RECEIVE) and guard.channel.late
    return (_TAKEN, guard.side) if is_shared else (_TAKEN, stance.name, stance.guards, number)


def _draw(event: Event, lazy: dict[int, Stance]) -> Hashable:
    """A key shared by the outcomes of one random choice. Link arrival order is not random.

    Two that meet have the same outcomes whichever comes second, unless one has a priority.
    """
    taken = [(lazy[name], lazy[name].guards[number]) for name, number in _guards(event)]
    names = event.names if any(one.local.ranked for one, _ in taken) else sorted(event.names)
    links = sorted(guard.side for _, guard in taken if guard.channel and guard.channel.late)
    return event.apply, tuple(names), *links


def _beside(event: Event, lazy: dict[int, Stance], events: frozenset[Event]) -> Hashable:
    """The draw among a party's ready local guards, which no delay on a link can hide."""
    for name, _ in _guards(event):
        near = World.take, (name,)
        if not lazy[name].local.ranked and any(_draw(one, lazy) == near for one in events):
            return None if _draw(event, lazy) == near else near
    return None


def _passed_over(
    event: Event, lazy: dict[int, Stance], events: frozenset[Event]
) -> Iterator[Tokens]:
    """The debts to partners and guards that an event passes over only because they are late."""
    for at, (name, number) in enumerate(_guards(event)):
        party = lazy[name]
        assert party.look is not None
        # The first of two that meet has queued, so it has found none of its guards ready.
        queues = event.apply is World.meet and at == 0 and not party.local.late
        ready = {number for one in events for who, number in _guards(one) if who == name}
        for other in events:
            theirs = dict(_guards(other))
            if name not in theirs or _draw(other, lazy) == _draw(event, lazy):
                continue
            if queues or _may_lose_to(party.local.shape, number, theirs[name], ready):
                absent = set(other.names) - set(event.names)
                yield from (frozenset([one]) for one in absent)
                if other.apply is World.take:
                    yield frozenset([_option(party, theirs[name])])
        if party.look.error:
            yield frozenset([(_FAILS, name)])


def _may_lose_to(shape: t.Shape | None, taken: int, other: int, ready: set[int]) -> bool:
    """Whether the guard that was taken might not have been, had the other been ready as well.

    Only those that may be *ready* can have ruled the other out.
    """
    above = _outranking(shape)
    return taken == other or other in above[taken] or not above[other] & ready


@functools.lru_cache(1024)
def _outranking(shape: Any) -> dict[int, frozenset[int]]:
    """For each guard, those that rule it out when they are ready."""
    if type(shape) is not tuple:
        return {shape or 0: frozenset()}
    found: dict[int, frozenset[int]] = {}
    for part in shape[1]:
        earlier = frozenset(found if shape[0] else ())
        found |= {number: above | earlier for number, above in _outranking(part).items()}
    return found
