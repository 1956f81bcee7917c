"""The events of a state, and how a step is entered in the tables.

In a real run, a process is woken, runs to its next operation and begins it, all in one step. If no
guard is ready it queues. With ``lazy=False`` each event is exactly one such step.

Most of those states differ only in who has queued. So a process whose step is private (see `world`)
is run as soon as it is woken, and is left LAZY at its operation: it has not begun it, and is free
to do so at any time. It queues only when something can tell, which is:

- just before its partner comes, so that a rendezvous is one event;
- before a step that *peeks*, by acting on its channel in any way. The one exception is that a plain
  send or receive ends the same before a lone close as after it;
- beside a rival for its end;
- before time passes, since in a real run it would have.

An operation on a link is always lazy, since news of it may be late.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import attrs

from . import guards
from . import tables as t
from .crowd import EVERYONE, Crowd
from .tables import Action, Branch, GlobalState, Miss, Move, ProcessState, Refused, Result
from .world import Setting, World

_REMEMBERED = 50_000  # stances of LAZY processes


class Event(NamedTuple):
    """``apply(world, *processes, *details)``, for the processes that have these *names*."""

    parties: int
    apply: Callable[..., None]  # a method of `World`
    names: tuple[int, ...] = ()
    details: tuple[Any, ...] = ()


TIME_PASSES = Event(EVERYONE, World.tick)


class Edge(NamedTuple):
    target: GlobalState
    moves: tuple[Move, ...]
    movers: int


@attrs.define(eq=False)
class Stance:
    """All that the events of a state depend on in one process, which leaves out its data.

    Equal ones are the same object. A process that is not LAZY has no guards here.
    """

    name: int
    events: tuple[Event, ...]  # the events that need no partner
    peeks: int = 0  # as in `Branch`, of its next step
    acts: int = 0
    look: guards.Look | None = None
    local: Any = None  # one of the local states that have these guards, in this shape and place
    lacking: int = 0  # at a barrier, how many have yet to come
    guards: tuple[t.GuardSpec, ...] = ()
    sides: int = 0  # mask of the sides that its guards use
    own: int = 0  # of those, the ones that are not shared
    alone: int = 0  # and the ones that lack only a partner
    is_special: bool = False  # it has a priority, or waits at a barrier
    meetings: dict[Stance, list[Event]] = attrs.Factory(dict)  # with each receiver, if it sends


class Rules:
    def __init__(self, setting: Setting) -> None:
        self.setting, self.tables = setting, setting.tables
        empty = setting.frozen({})
        self.start = GlobalState((self.tables.start.process(t.WOKEN),), empty, empty)
        self._stances: dict[Hashable, Stance] = {}
        self._of_lazy: dict[Any, Stance] = {}  # by process and store

    def is_cut(self, state: GlobalState) -> bool:
        depth = self.setting.depth
        if depth is None or state.store.get(t.MESSAGES, 0) < depth:
            return False
        if any(kind == t.ERRORS for kind, _ in state.store):
            raise Refused("a run reaches its depth while an error is on its way to main")
        return True

    def events(self, state: GlobalState) -> list[Event]:
        if self.is_cut(state):
            return []
        world = World(self.setting, state)
        stances = [self.stance(process, world) for process in state.processes]
        found = self.among(stances)
        if world.fires_early():
            found.append(TIME_PASSES)
        elif not found and world.timers():
            found += _timeouts([one for one in stances if one.look and not one.local.late])
        return found

    def stance(self, process: ProcessState, world: World) -> Stance:
        name, local = process.name, process.local
        if process.phase == t.LAZY:
            if (found := self._of_lazy.get(key := (process, world.store))) is None:
                if len(self._of_lazy) > _REMEMBERED:
                    self._of_lazy.clear()
                found = self._look(process, world)
                # A stance that depends on other processes, through a claim, is not cached.
                if not world.processes.read:
                    self._of_lazy[key] = found
            return found
        steps = process.phase == t.WOKEN
        root = local.steps.get(world.key(process)) if steps else None
        peeks, acts = (root.peeks, root.acts) if root else (0, 0)
        if (found := self._stances.get(kind := (name, steps, peeks, acts))) is None:
            events = (Event(1 << name, World.step, (name,)),) * steps
            found = self._stances[kind] = Stance(name, events, peeks, acts)
        return found

    def _look(self, process: ProcessState, world: World) -> Stance:
        local, store = process.local, world.store
        look, lacking = guards.look(process, store, world.processes), 0
        if local.guards and (first := local.guards[0]).does == t.SYNC:
            queued = len(store.get((t.QUEUE, first.side), ()))
            lacking = store[t.PARTIES, first.channel.name] - queued
        kind = local.name, look, lacking, local.bare, local.shape, local.place
        if (found := self._stances.get(kind)) is None:
            found = self._stances[kind] = self._lazy_stance(local, look, lacking)
        return found

    def _lazy_stance(self, local: t.Local, look: guards.Look, lacking: int) -> Stance:
        name, bare = local.name, local.bare
        events = [Event(1 << name, World.take, (name,), (number,)) for number in look.takes]
        events += [Event(1 << name, World.fail, (name,), (look.error,))] * bool(look.error)
        own = sum({1 << guard.side for guard in bare if _is_own(guard)})
        alone = sum({1 << bare[number].side for number in look.alone})
        peeks = 0
        if self.setting.fair and not local.late and (look.takes or _is_nested(local)):
            # It may pick at random between a partner and another guard, which `meet` would hide.
            peeks = sum({1 << (bare[number].side ^ 1) for number in look.alone})
        return Stance(
            *(name, tuple(events), peeks, 0, look, local, lacking, bare),
            *(local.sides, own, alone, local.ranked or lacking > 1),
        )

    def among(self, stances: Sequence[Stance]) -> list[Event]:
        """The events of a state's processes, but for the passing of time."""
        found: list[Event] = []
        lazy, peeks, acts, seen, alone, has_special = [], 0, 0, 0, 0, False
        for one in stances:
            if one.events:
                found += one.events
                peeks, acts = peeks | one.peeks, acts | one.acts
            if one.sides:
                lazy.append(one)
                if seen & one.own:
                    peeks |= self._contest(one, seen & one.own, stances)
                seen |= one.sides
                alone |= one.alone
                if one.is_special:
                    has_special, peeks = True, peeks | one.peeks
        eager = _free_to_queue(lazy, peeks, acts) if has_special or peeks & seen or acts else []
        for one in eager:
            found.append(Event(1 << one.name, World.queue, (one.name,)))
        if writing := alone & alone << 1:  # the sides at which a sender may have a partner
            found += self._meetings(lazy, writing, eager)
        if has_special:
            found += _gatherings([one for one in lazy if one.lacking > 1 and one not in eager])
        return found

    def _contest(self, stance: Stance, sides: int, stances: Sequence[Stance]) -> int:
        """Mark unshared *sides* that two processes use at once, where the second would fail."""
        self.tables.written |= sides
        links = sum({1 << g.side for g in stance.guards if _is_own(g) and g.channel.late})
        for other in (one for one in stances if one.look and one is not stance):
            # Nobody queues on a link here, so the second would not be seen to fail.
            if other.local.place == stance.local.place and other.local.sides & links:
                raise Refused("two processes on one processor use an end of a link at once")
        return sides

    def _meetings(self, lazy: list[Stance], writing: int, eager: list[Stance]) -> list[Event]:
        found: list[Event] = []
        reading = writing >> 1
        receivers = [one for one in lazy if one.alone & reading]
        for sender in lazy:
            if not (wanted := sender.alone >> 1 & reading):
                continue
            for receiver in receivers:
                if not receiver.alone & wanted or receiver is sender:
                    continue
                if eager:
                    found += self._between(sender, receiver, eager)
                    continue
                if (known := sender.meetings.get(receiver)) is None:
                    known = sender.meetings[receiver] = [*self._between(sender, receiver, eager)]
                found += known
        return found

    def _between(self, sender: Stance, receiver: Stance, eager: list[Stance]) -> Iterator[Event]:
        """Yield the rendezvous of two processes. Which queues first matters only to `duties`."""
        assert sender.look is not None and receiver.look is not None
        locals_ = sender.local, receiver.local
        in_both_orders = self.setting.fair and any(one.ranked and not one.late for one in locals_)
        for sends, receives in itertools.product(sender.look.alone, receiver.look.alone):
            side = sender.guards[sends].side
            if not side & 1 or receiver.guards[receives].side != side ^ 1:
                continue
            pair = (sender, sends), (receiver, receives)
            for (first, its), (second, theirs) in pair, pair[::-1]:
                assert first.look is not None and second.look is not None
                if first.look.waits and first not in eager and theirs in second.look.seeks:
                    parties = 1 << first.name | 1 << second.name
                    yield Event(parties, World.meet, (first.name, second.name), (its, theirs))
                    if not in_both_orders:
                        break

    def edges(self, state: GlobalState, events: list[Event]) -> list[Edge]:
        """Each way that these can go. Raises `Miss`."""
        return [edge for event in events for edge, _ in self.ways(state, event)]

    def ways(self, state: GlobalState, event: Event) -> Iterator[tuple[Edge, Crowd]]:
        """Yield each edge of one event, with the record of which processes it read."""
        scripts = [list[int]()]
        while scripts:
            world = World(self.setting, state, script := scripts.pop())
            event.apply(world, *map(world.processes.__getitem__, event.names), *event.details)
            if isinstance(edge := self._edge(world), Miss):
                raise edge
            yield edge, world.processes
            for at in range(len(script), len(world.options)):
                made = [option for option, _ in world.options[:at]]
                scripts += [[*made, other] for other in range(1, world.options[at][1])]

    def resume(self, miss: Miss, picks: Sequence[int]) -> Edge | Miss:
        """One way for the event to go on, now that its step is known."""
        world = World(self.setting, miss.state, picks)
        if miss.process is None:
            world.tick()
        else:
            world.step(miss.process)
        return self._edge(world)

    def _edge(self, world: World) -> Edge | Miss:
        target = world.finish()
        if world.unknown is not None:
            return Miss(target, world.unknown, (), tuple(world.moves))
        return Edge(target, tuple(world.moves), world.movers)

    def learn(
        self, miss: Miss, actions: Sequence[Action], picks: Sequence[int], result: Result
    ) -> None:
        """Enter what a real step did. The answers to its *actions* are worked out here."""
        tables, world, process = self.tables, World(self.setting, miss.state, picks), miss.process
        local = tables.clock if process is None else process.local
        local.makes |= bool(result.born)
        branches, key = local.steps, world.expire() if process is None else world.key(process)
        path = []
        for action in (*actions, None):
            path.append(branch := branches.setdefault(key, Branch(action)))
            if branch.action != action or branch.result not in (None, result):
                raise Refused("a process acts differently in states that look the same")
            if action is not None:
                branches, key = branch.after, world.perform(process, action)
        branch.result = result
        changed = sum(1 << name for name, _ in result.writes) & ~result.fresh
        if changed & ~world.reads:
            raise Refused("a step changes an object to which it has no visible way")
        # Count appends to unread logs as writes: in another order, a reader might still exist.
        tables.written |= changed & ~result.left_over | world.appends
        tables.written |= sum({2 << a.subject for a in actions if a.kind in t.CANCELLING})
        tables.families[local.family] |= result.fresh
        _note_peeks(path[0], actions, result)
        offered = result.local.guards if result.local else ()
        times = [guard.time for guard in offered if guard.does == t.TIMER]
        times += [time for _, time, _ in result.deadlines]
        self.setting.timers_pending |= any(0 < time < math.inf for time in times)
        self.setting.limit_set |= any(key[0] == t.LIMIT for key, _, _ in result.deadlines)
        tables.entries.append(
            t.Entry(local, path[0], tuple(actions), world.reads, world.appends, result)
        )


def _is_own(guard: t.GuardSpec) -> bool:
    return guard.does in (t.SEND, t.RECEIVE) and not guard.channel.shared


def _is_nested(local: t.Local) -> bool:
    return local.ranked and any(type(part) is tuple for part in (local.shape or (0, ()))[1])


def _free_to_queue(lazy: list[Stance], peeks: int, acts: int) -> list[Stance]:
    """The LAZY processes whose queueing is observable, and so must be an event of its own."""
    for one in lazy:
        local = one.local
        if not (local.plain or local.late):
            peeks |= local.channels & acts
        if local.ranked:  # which of two common channels it takes depends on who has queued
            channels = (guard.channel for guard in one.guards if guard.does != t.TIMER)
            near = sum({t.whole(channel) for channel in channels if not channel.late})
            for other in lazy:
                common = near & other.local.channels
                peeks |= common if other is not one and common.bit_count() > 4 else 0
    found: list[Stance] = []
    while peeks and (
        more := [
            one
            for one in lazy
            if one.local.sides & peeks and one.look and one.look.waits and one not in found
        ]
    ):
        found += more
        for one in more:
            if one.local.late and any(_is_local(guard, peeks) for guard in one.guards):
                raise Refused("a process polls one that waits on a link as well")
            peeks |= 0 if one.local.late else one.local.sides
    return found and [one for one in found if not one.local.late]


def _gatherings(lazy: list[Stance]) -> list[Event]:
    """Of those who wait at barriers, each group that completes a phase."""
    barriers: dict[t.GuardSpec, list[Stance]] = {}
    for one in lazy:
        barriers.setdefault(one.guards[0], []).append(one)
    return [
        Event(sum(1 << name for name in names), World.gather, names)
        for some in barriers.values()
        for names in itertools.combinations([one.name for one in some], some[0].lacking)
    ]


def _timeouts(lazy: list[Stance]) -> list[Event]:
    """Before time passes, those who share a side take their places in its queue."""
    crowd = [a for a in lazy if sum(a.local.sides & b.local.sides > 0 for b in lazy) > 1]
    if any(one.guards[0].does != t.SYNC for one in crowd):
        return [Event(EVERYONE, World.queue, (one.name,)) for one in crowd]
    return [TIME_PASSES]


def _is_local(guard: t.GuardSpec, sides: int) -> bool:
    return guard.does != t.TIMER and not guard.channel.late and bool(sides >> guard.side & 1)


def _note_peeks(root: Branch, actions: Sequence[Action], result: Result) -> None:
    for action in actions:
        if type(action.subject) is t.GuardSpec:
            root.acts |= (channel := t.whole(action.subject.channel))
            root.peeks |= 0 if t.is_lone_close(action, actions) else channel
    if (after := result.local) is not None and not after.late:
        root.peeks |= after.sides if after.plain else after.channels
