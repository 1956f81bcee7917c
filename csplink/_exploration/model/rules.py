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

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from . import guards
from . import tables as t
from .search import Edge
from .tables import Action, Branch, GlobalState, Miss, ProcessState, Refused, Result
from .world import Setting, World

_EVERYONE = -1
_REMEMBERED = 50_000  # looks, and effects


class Event(NamedTuple):
    parties: int
    apply: Callable[..., None]  # a method of `World`
    args: tuple[Any, ...] = ()


class Rules:
    def __init__(self, setting: Setting) -> None:
        self.setting, self.tables = setting, setting.tables
        empty = setting.frozen({})
        self.start = GlobalState((self.tables.start.process(t.WOKEN),), empty, empty)
        self._looks: dict[Hashable, guards.Look] = {}
        self._effects: dict[Hashable, list[tuple[dict[ProcessState, ProcessState], Edge]]] = {}

    def is_cut(self, state: GlobalState) -> bool:
        depth = self.setting.depth
        if depth is None or state.store.get(t.MESSAGES, 0) < depth:
            return False
        if any(kind == t.ERRORS for kind, _ in state.store):
            raise Refused("a run reaches its depth while an error is on its way to main")
        return True

    def look(self, process: ProcessState, state: GlobalState) -> guards.Look:
        # It depends on other processes only if a claim may keep some of them back.
        if (found := self._looks.get(key := (process, state.store))) is None:
            found = guards.look(process, state.store, {one.name: one for one in state.processes})
            if len(self._looks) > _REMEMBERED:
                self._looks.clear()
            if not any(kind == t.CLAIMED for kind, _ in state.store):
                self._looks[key] = found
        return found

    def root(self, process: ProcessState, state: GlobalState) -> Branch | None:
        return process.local.steps.get(World(self.setting, state).key(process))

    def events(self, state: GlobalState) -> list[Event]:
        if self.is_cut(state):
            return []
        found: list[Event] = []
        lazy: dict[ProcessState, guards.Look] = {}
        for process in state.processes:
            if process.phase == t.WOKEN:
                found.append(Event(1 << process.name, World.step, (process,)))
            elif process.phase == t.LAZY:
                look = lazy[process] = self.look(process, state)
                for number in look.takes:
                    found.append(Event(1 << process.name, World.take, (process, number)))
                if look.error:
                    found.append(Event(1 << process.name, World.fail, (process, look.error)))
        eager = self._must_be_free_to_queue(state, lazy, [event.args[0] for event in found])
        found += [Event(1 << one.name, World.queue, (one,)) for one in eager]
        found += self._meetings(state, lazy, eager)
        if self.setting.early_timers and World(self.setting, state).fires_early():
            found.append(Event(_EVERYONE, World.tick))
        elif not found and World(self.setting, state).timers():
            found += self._timeouts(lazy)
        return found

    def _must_be_free_to_queue(
        self, state: GlobalState, lazy: dict[ProcessState, guards.Look], able: list[ProcessState]
    ) -> list[ProcessState]:
        peeks = acts = seen = 0
        for process in able:
            if process.phase == t.WOKEN and lazy and (root := self.root(process, state)):
                peeks, acts = peeks | root.peeks, acts | root.acts
        for process in lazy:
            local = process.local
            if twice := seen & local.sides:
                contested = sum({1 << g.side for g in local.guards if _is_own(g)}) & twice
                self.tables.written |= contested  # whoever comes second while one waits fails
                peeks |= contested
                _require_no_rival_on_a_link(process, lazy)
            seen |= local.sides
            peeks |= 0 if local.plain or local.late else local.channels & acts
            if local.ranked and not local.late:
                for other in lazy:  # which of two common channels it takes depends on who queued
                    common = local.channels & other.local.channels
                    peeks |= common if other is not process and common.bit_count() > 4 else 0
        found: list[ProcessState] = []
        while more := [
            one
            for one, look in lazy.items()
            if one.local.sides & peeks and look.waits and one not in found
        ]:
            found += more
            for one in more:
                if one.local.late and any(_is_local(g, peeks) for g in one.local.guards):
                    raise Refused("a process polls one that waits on a link as well")
                peeks |= 0 if one.local.late else one.local.sides
        return [one for one in found if not one.local.late]

    def _meetings(
        self, state: GlobalState, lazy: dict[ProcessState, guards.Look], eager: list[ProcessState]
    ) -> Iterator[Event]:
        waiting: dict[int, list[tuple[ProcessState, int]]] = {}  # by side
        barriers: dict[t.GuardSpec, list[ProcessState]] = {}
        for process, look in lazy.items():
            own = process.local.guards
            for number in look.alone:
                waiting.setdefault(own[number].side, []).append((process, number))
            if own and own[0].does == t.SYNC and process not in eager:
                barriers.setdefault(own[0], []).append(process)
        for side, senders in waiting.items():
            if not side & 1 or side ^ 1 not in waiting:
                continue
            for pair in itertools.product(senders, waiting[side ^ 1]):
                for (first, its), (second, theirs) in pair, pair[::-1]:
                    queues = lazy[first].waits and first not in eager and first is not second
                    if queues and theirs in lazy[second].seeks:
                        parties = 1 << first.name | 1 << second.name
                        yield Event(parties, World.meet, (first, its, second, theirs))
                        break
        for guard, processes in barriers.items():
            queued = len(state.store.get((t.QUEUE, guard.side), ()))
            lacking = state.store[t.PARTIES, guard.channel.name] - queued
            for some in itertools.combinations(processes, lacking) if lacking > 1 else ():
                yield Event(sum(1 << one.name for one in some), World.gather, some)

    def _timeouts(self, lazy: dict[ProcessState, guards.Look]) -> list[Event]:
        """Before time passes, those who share a side take their places in its queue."""
        local = [one for one in lazy if not one.local.late]
        for one in local:
            rivals = [other for other in local if other.local.sides & one.local.sides]
            if len(rivals) > 1 and one.local.guards[0].does != t.SYNC:
                crowd = [
                    a for a in local if sum(a.local.sides & b.local.sides > 0 for b in local) > 1
                ]
                return [Event(_EVERYONE, World.queue, (other,)) for other in crowd]
        return [Event(_EVERYONE, World.tick)]

    def edges(self, state: GlobalState, events: list[Event]) -> list[Edge]:
        """Each way that these can go. Raises `Miss`."""
        found, (processes, store, variables) = [], state
        alone = t.QUEUED not in [one.phase for one in processes]
        for event in events:
            key = (event, store, variables, self.tables.written) if alone else None
            if (effects := self._effects.get(key)) is None:
                found += self._apply(state, event, key)
            for moved, (target, moves, movers) in effects or ():
                after = tuple(map(moved.get, processes, processes))
                found.append(
                    Edge(GlobalState(after, target.store, target.variables), moves, movers)
                )
        return found

    def _apply(self, state: GlobalState, event: Event, key: Hashable) -> list[Edge]:
        """An event that looks at none but its parties does the same whoever else there is."""
        found, scripts = [], [list[int]()]
        while scripts:
            world = World(self.setting, state, script := scripts.pop())
            event.apply(world, *event.args)
            if isinstance(edge := self._edge(world), Miss):
                raise edge
            found.append(edge)
            key = None if world.wide else key
            for at in range(len(script), len(world.options)):
                made = [option for option, _ in world.options[:at]]
                scripts += [[*made, other] for other in range(1, world.options[at][1])]
        if len(self._effects) > _REMEMBERED:
            self._effects.clear()
        if key is not None:
            pairs = (zip(state.processes, edge.target.processes, strict=True) for edge in found)
            moved = ({old: new for old, new in some if old is not new} for some in pairs)
            self._effects[key] = list(zip(moved, found, strict=True))
        return found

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
        # A log that nobody will read now may have had a reader who could have come later.
        tables.written |= changed & ~result.left_over | world.appends
        tables.written |= sum({2 << a.subject for a in actions if a.kind in t.CANCELLING})
        tables.families[local.family] |= result.fresh
        _note_peeks(path[0], actions, result)
        if result.local and result.local.copies and not self.setting.offers_variables:
            self.setting.offers_variables = True
            self._effects.clear()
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


def _require_no_rival_on_a_link(process: ProcessState, others: Iterable[ProcessState]) -> None:
    """Nobody queues on a link here, so the second on one processor would not be seen to fail."""
    local = process.local
    own = sum({1 << guard.side for guard in local.guards if _is_own(guard) and guard.channel.late})
    for other in others:
        if other is not process and other.local.place == local.place and other.local.sides & own:
            raise Refused("two processes on one processor use an end of a link at once")


def _is_local(guard: t.GuardSpec, sides: int) -> bool:
    return guard.does != t.TIMER and not guard.channel.late and bool(sides >> guard.side & 1)


def _note_peeks(root: Branch, actions: Sequence[Action], result: Result) -> None:
    for action in actions:
        if type(action.subject) is t.GuardSpec:
            root.acts |= (channel := t.whole(action.subject.channel))
            root.peeks |= 0 if t.is_lone_close(action, actions) else channel
    if (after := result.local) is not None and not after.late:
        root.peeks |= after.sides if after.plain else after.channels
