"""One event, applied to a copy of one state.

Where an event can go several ways it calls `choose`, and is applied again for each other option.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from operator import attrgetter
from typing import Any

import attrs

from . import guards
from . import tables as t
from .crowd import Crowd
from .tables import (
    Action,
    GlobalState,
    GuardSpec,
    Local,
    Miss,
    Outcome,
    ProcessState,
    Refused,
    Result,
    Store,
)

_CANCELLED: Outcome = t.CANCELLED, ()
_TIMED = t.DEADLINE, t.LIMIT


@attrs.define(eq=False)
class Setting:
    """What all the events of one search share."""

    tables: t.Tables
    early_timers: bool = False
    absolute: bool = True  # if not, the clock is put back to 0 whenever it has moved
    depth: int | None = None
    lazy: bool = True  # if not, every event is exactly one real step
    fair: bool = False  # each random choice is kept whole within one event, for `fairness`
    stores: dict[Hashable, Store] = attrs.Factory(dict)
    #: What has happened in some event, for the verdict's assumptions.
    timers_pending: bool = False
    limit_set: bool = False
    timers_tied: bool = False
    link_cancelled: bool = False

    def frozen(self, store: dict[Any, Any]) -> Store:
        if type(store) is Store:
            return store
        if (found := self.stores.get(key := frozenset(store.items()))) is None:
            found = self.stores[key] = Store(store)
            found.reaches = {}
        return found


class World:
    def __init__(self, setting: Setting, state: GlobalState, script: Sequence[int] = ()) -> None:
        self.setting, self.state = setting, state
        self.processes = Crowd(state.processes)
        self.store: dict[Any, Any] = state.store
        self.variables = state.variables
        self.script, self.options = script, list[tuple[int, int]]()  # each taken, of how many
        self.moves: list[t.Move] = []
        self.movers = self.reads = self.appends = self.dropped = 0
        self.woken: list[int] = []
        self.cancels = False
        self.unknown: ProcessState | None = None  # it could go on, but its step is not known

    def choose(self, count: int) -> int:
        made = len(self.options)
        self.options.append((option := self.script[made] if made < len(self.script) else 0, count))
        return option

    def set(self, key: t.Key, value: Any) -> None:
        """None or an empty tuple removes the key."""
        if type(self.store) is Store:
            self.store = dict(self.store)
        if value is None or value == ():
            self.store.pop(key, None)
        else:
            self.store[key] = value

    def add(self, key: t.Key, item: Any) -> None:
        self.set(key, (*self.store.get(key, ()), item))

    def finish(self) -> GlobalState:
        """Run one private step of each woken process, and return the resulting state."""
        for one in list(self.processes.values()) if self.cancels else ():
            if one.phase == t.LAZY and self.is_cancelled(one.local):
                self.arrive(one)
        depth, done = self.setting.depth, set[int]()
        for name in self.woken if self.setting.lazy else ():  # which grows meanwhile
            process = self.processes.get(name)
            cut = depth is not None and self.store.get(t.MESSAGES, 0) >= depth
            if process and process.phase == t.WOKEN and name not in done and not cut:
                done.add(name)
                self.step(process, only_if_private=True)
            # Stop here, so that the missing step is learnt in this exact state.
            if self.unknown is not None:
                break
        if self.dropped and (unused := (named := self._named()) & ~self.live(named)[0] & ~1):
            self._forget(unused)
        processes = self.processes.outcome()
        return GlobalState(processes, self.setting.frozen(self.store), self.variables)

    # What can be reached

    def reach(self, refs: int, logs: int = 0) -> tuple[int, int]:
        """All that can be read through *refs* and *logs*, and all that can be added to.

        A cell or a global that holds a log is itself read, since it says which log that is.
        """
        found: tuple[int, int] | None = self.variables.reaches.get(key := (refs, logs))
        if found is None:
            holders, last = 0, None
            while last != (refs, logs):
                last = refs, logs
                for name, value in self.variables.items():
                    if refs >> name & 1:
                        refs, logs = refs | value.refs, logs | value.logs
                    elif logs >> name & 1 and value.beyond_log is not None:
                        holders |= 1 << name
                        refs, logs = refs | value.beyond_log, logs | value.refs | value.logs
            found = self.variables.reaches[key] = refs | holders, logs
        return found

    def live(self, among: int = -1, but: int = 0, held: bool = True) -> tuple[int, int]:
        """What `reach` gives from all processes except *but*, and from buffers and nurseries.

        The answer is right only for the names *among*.
        """
        refs, logs = self.processes.uses(among | self._variable_names(), but, held)
        for (kind, _), values in self.store.items():
            for value in values if kind in (t.BUFFER, t.RESULTS, t.ERRORS) else ():
                refs, logs = refs | value.refs, logs | value.logs
        return self.reach(refs, logs)

    def _values(self, refs: int, logs: int) -> Hashable:
        """All that a step can learn through these. A log that nobody will read has no value."""
        refs, logs = self.reach(refs, logs)
        if unread := logs & ~refs:
            read = unread & self.live(unread)[0]
            refs, unread = refs | read, unread & ~read
        self.reads, self.appends = self.reads | refs, self.appends | unread
        if (found := self.variables.reaches.get(refs)) is None:
            found = frozenset(item for item in self.variables.items() if refs >> item[0] & 1)
            self.variables.reaches[refs] = found
        return found, unread

    def taken(self, process: ProcessState) -> int:
        """The names of its family that others are using."""
        refs, logs = self.live(but=1 << process.name)
        return (refs | logs) & self.setting.tables.families[process.local.family]

    def key(self, process: ProcessState) -> Hashable:
        self.reads = 0
        taken = self.taken(process) if process.local.makes else None
        return process.outcome, self._values(process.refs, process.logs), taken

    def _named(self) -> int:
        """The names of which the store or the variables have something that could be forgotten."""
        names = self._variable_names()
        for (kind, name), value in self.store.items():
            names |= (1 | t.HAS_MESSAGES if kind == t.BUFFER else 1) << name
            names |= value if kind == t.BEHIND else 0
        return names

    def _variable_names(self) -> int:
        if (names := self.variables.reaches.get(None)) is None:
            names = self.variables.reaches[None] = sum(1 << name for name in self.variables)
        return names

    def _forget(self, names: int) -> None:
        for key, value in list(self.store.items()):
            if names >> key[1] & 1:
                self.set(key, None)
            elif key[0] == t.BUFFER and names >> key[1] & t.HAS_MESSAGES:
                self.set(key, (t.UNREAD,) * len(value))
            elif key[0] == t.BEHIND:
                self.set(key, value & ~names or None)
        if names & self._variable_names():
            kept = {name: value for name, value in self.variables.items() if not names >> name & 1}
            self.variables = self.setting.frozen(kept)

    # Steps

    def step(self, process: ProcessState, only_if_private: bool = False) -> None:
        """Run to the next operation. Begin that too, unless the step is private.

        A step is *private* if no other process could tell when it was taken.
        """
        branch, picks = process.local.steps.get(self.key(process)), list[int]()
        private = self.setting.lazy and self._has_to_itself(process)
        while branch is not None and (action := branch.action) is not None:
            private = private and self._is_private(action)
            if only_if_private and (action.kind == t.CHOOSE or not private):
                return
            answer = self.perform(process, action)
            picks += [answer] * (action.kind == t.CHOOSE)
            branch = branch.after.get(answer)
        if branch is None:
            if not only_if_private:
                raise Miss(self.state, process, tuple(picks))
            self.unknown = process if private else self.unknown
            return
        result = branch.result
        private = private and ends_privately(process.local, result, self.setting.early_timers)
        if private or not only_if_private:
            self.moves.append((t.STEP, process.name, tuple(picks), result, private))
            self._apply(process, result, private)

    def _has_to_itself(self, process: ProcessState) -> bool:
        """Whether no concurrent process can reach a written variable that this one can."""
        if not (changing := self.reads & self.setting.tables.written):
            return True
        joiners = self.processes.having(sum(t.joiner_of(one) for one, _ in process.local.scopes))
        parents = sum(1 << one.name for one in joiners if one.phase == t.BLOCKED)
        refs, logs = self.live(changing, but=parents | 1 << process.name, held=False)
        return not changing & (refs | logs)

    def _is_private(self, action: Action) -> bool:
        early, written = self.setting.early_timers, self.setting.tables.written
        if action.kind == t.CHOOSE:  # a scheduler that saw the pick could hold back what follows
            return not self.setting.fair
        if action.kind != t.SCOPES:
            return action.kind == t.NOW and not early
        return not any(
            written >> scope + 1 & 1 or (early and (t.DEADLINE, scope) in self.store)
            for scope, _ in action.subject
            if (t.CANCEL_CALLED, scope) not in self.store
        )

    def _apply(self, process: ProcessState, result: Result, private: bool) -> None:
        local, name, now = result.local, process.name, self.store.get(t.CLOCK, 0)
        self.movers |= 1 << name
        if result.fresh:
            self._forget(result.fresh)
        if local is None:
            self._end(process, result)
            self.dropped |= process.held
        else:
            phase = {t.OFFER: t.LAZY, t.READY: t.WOKEN}.get(local.waits, t.BLOCKED)
            self.processes.put(after := local.process(phase, began=now * local.timed))
            self.dropped |= process.held & ~after.held
        self.change(result)
        if local is None or local.scopes != process.local.scopes:
            self._leave(process.local.scopes)
        for key, time, relative in result.deadlines:
            if (t.CANCEL_CALLED, key[1]) not in self.store and self._is_occupied(key[1]):
                time += now * relative
                self.set(key, time if time < math.inf else None)
                if time <= now:
                    self._cancel([key[1]])
        if local is None or local.waits == t.JOIN or local.nursery != process.local.nursery:
            self._join(process.local.nursery)
            self._join(local.joins if local else None)
        if local is None or local.waits != t.OFFER:
            return
        if self.is_cancelled(local) or not (private or local.late):
            self.arrive(after)

    def _leave(self, chain: t.Chain) -> None:
        """A deadline is void once nobody is inside its scope."""
        for key in [(kind, scope) for scope, _ in chain for kind in _TIMED]:
            if key in self.store and not self._is_occupied(key[1]):
                self.set(key, None)

    def _is_occupied(self, scope: int) -> bool:
        return any(scope in dict(one.local.scopes) for one in self.processes.values())

    def change(self, result: Result) -> None:
        if result.writes:
            self._require_steady_messages(result)
            self.variables = self.setting.frozen({**self.variables, **dict(result.writes)})
            self.dropped |= 1
        for (kind, name), value in result.sets:
            for one in self.processes.values() if kind == t.AWAY and value else ():
                waits = one.phase != t.WOKEN and one.local.sides >> name & 1
                if waits and one.local.place not in value:
                    raise Refused("an end is placed while a process waits on it")
            self.set((kind, name), value)
        for child in result.spawned:
            self.processes.put(child.process(t.WOKEN))
            self.woken.append(child.name)
        for name, value in result.woken:
            self.wake(self.processes[name], (t.PARKED, (value,)))

    def _require_steady_messages(self, result: Result) -> None:
        """A link may copy a message at any time while it is offered."""
        changed = sum(1 << name for name, _ in result.writes) & ~result.fresh & ~result.left_over
        for one in self.processes.having(t.LENDS):
            if one.local is not result.local and self.reach(one.local.copies)[0] & changed:
                raise Refused("a message is changed while it is being sent on a link")

    def _end(self, process: ProcessState, result: Result) -> None:
        self.processes.remove(process.name)
        if (nursery := process.local.nursery) is None:
            self.set(t.FAILED, result.failed or None)
        elif result.value is not None:  # the order in which children end does not show in these
            results = [*self.store.get((t.RESULTS, nursery), ()), result.value]
            self.set((t.RESULTS, nursery), tuple(sorted(results, key=attrgetter("number"))))

    def _join(self, nursery: int | None) -> None:
        if nursery is None or self.processes.anyone(t.child_of(nursery)):
            return
        for parent in self.processes.having(t.joiner_of(nursery)):
            keys = (t.RESULTS, nursery), (t.ERRORS, nursery)
            self.wake(parent, (t.JOIN, sum((self.store.get(key, ()) for key in keys), ())))
            for key in keys:
                self.set(key, None)

    def perform(self, process: ProcessState, action: Action) -> Any:
        """Return the answer."""
        kind, subject, store = action.kind, action.subject, self.store
        match kind:
            case t.CHOOSE:
                return self.choose(subject)
            case t.NOW:
                return store.get(t.CLOCK, 0)
            case t.SCOPES:
                return tuple(self._is_within_cancel(subject[at:]) for at in range(len(subject)))
            case t.WHY:
                return any((t.FAILURE, scope) in store for scope, _ in subject)
            case t.BLAME:
                return self.set((t.FAILURE, subject), True)
            case t.FAIL:
                self.add((t.ERRORS, subject), action.error)
                return self._cancel([subject])
            case t.CANCEL:
                return self._cancel([subject])
            case t.RETIME:  # the result has the time
                return None
            case t.POLL:
                return self._poll(process, subject)
        channel, side = subject.channel, subject.side
        if kind == t.ADMIT:
            places = store.get((t.AWAY, side))
            return self.set((t.AWAY, side), places and places | {process.local.place})
        guards.require_here(process.local, side, store)
        if kind in (t.CLONE, t.CLOSE, t.BREAK) and (t.CLOSED, subject.end) in store:
            if kind == t.CLONE and channel.late:  # it may not know yet
                raise Refused("a closed end of a link is used")
            return t.DENIED
        if kind in (t.CLOSE, t.BREAK) and channel.late:
            ahead = store.get((t.BEHIND, side), 0) | guards.heard_of(process.local, store)
            self.set((t.BEHIND, side), ahead or None)
        if kind == t.BREAK:
            self.set((t.FAILURE, side), True)
        if kind == t.RELEASE:
            self.set((t.CLAIMED, side), None)
        elif kind == t.RESIGN:
            self.set((t.PARTIES, channel.name), store.get((t.PARTIES, channel.name), 0) - 1)
            if self.store[t.PARTIES, channel.name] < 0:
                raise Refused("a process resigns from a barrier that has no parties")
        else:
            handles = store.get((t.HANDLES, side), 1) + (1 if kind == t.CLONE else -1)
            self.set((t.HANDLES, side), None if handles == 1 else handles)
            if kind != t.CLONE and subject.end is not None:
                self.set((t.CLOSED, subject.end), True)
            if not handles and side == channel.name:
                self.set((t.BUFFER, channel.name), None)
        self._settle(channel)
        return None

    def _poll(self, process: ProcessState, guard: GuardSpec) -> Hashable:
        if (found := guards.status(process, guard, self.store, self.processes)) != guards.YES:
            if found == guards.OVER and guard.channel.late and guard.does == t.SEND:
                raise Refused("a link whose reader is closed is polled")
            if found == guards.OVER and guards.is_refused(guard, self.store):
                return guards.BROKEN
            return guards.NO if found == guards.ALONE else found
        got = self._pass(process, guard)
        self._settle(guard.channel)
        return got, *(self._values(value.refs, value.logs) for value in got)

    # Cancellation and time

    def _is_within_cancel(self, chain: t.Chain) -> bool:
        for scope, shield in chain:
            if (t.CANCEL_CALLED, scope) in self.store:
                return True
            if shield:
                break
        return False

    def is_cancelled(self, local: Local) -> bool:
        return self._is_within_cancel(local.scopes)

    def _cancel(self, scopes: Iterable[int]) -> Hashable:
        """Cancel *scopes*, and wake the processes waiting in them.

        Return the local states and variables of those parked in trio's queues, since leaving such a
        queue changes it.
        """
        for scope in scopes:
            self.cancels = True
            self.set((t.CANCEL_CALLED, scope), True)
            for kind in _TIMED:
                self.set((kind, scope), None)
        parked = []
        for process in sorted(self.processes.values(), key=attrgetter("name")):
            local = process.local
            waits = process.phase in (t.QUEUED, t.BLOCKED) and local.waits != t.JOIN
            if not (waits and self.is_cancelled(local)):
                continue
            if local.waits == t.PARKED:
                parked.append((local, self._values(process.refs, process.logs)))
            if process.phase == t.QUEUED and local.guards[:1] and local.guards[0].does == t.CLAIM:
                raise Refused("a process is cancelled while it waits for a claim")
            self.wake(process, _CANCELLED)
        return tuple(parked)

    def timers(self) -> list[float]:
        """When each is due."""
        times = [time for (kind, _), time in self.store.items() if kind in _TIMED]
        for one in self.processes.values():
            if one.local.timed and one.phase != t.WOKEN:
                times += [guards.deadline(one, g) for g in one.local.guards if g.does == t.TIMER]
        return [time for time in times if self.store.get(t.CLOCK, 0) < time < math.inf]

    def fires_early(self) -> bool:
        """Whether the next timer may fire while processes can move."""
        if not (self.setting.early_timers and (times := self.timers())):
            return False
        limits = [time for (kind, _), time in self.store.items() if kind == t.LIMIT]
        return min(times) not in limits

    def expire(self) -> Hashable:
        """Move the clock to the next timer. Return what `_cancel` does."""
        setting, times = self.setting, self.timers()
        for process in () if self.fires_early() else list(self.processes.values()):
            if process.phase == t.LAZY and not process.local.late:
                self.arrive(process)
        self.moves.append((t.TICK, now := min(times), None))
        if not setting.absolute:
            now += 1e-9  # timers that differ only by rounding fire together
            tied = [time for time in times if time <= now]
            setting.timers_tied |= len(tied) > 1 and any(time * 2**20 % 1 for time in times)
        for process in list(self.processes.values()):
            if process.phase == t.QUEUED and process.local.timed:
                timers = enumerate(process.local.guards)
                due = [(guards.deadline(process, g), n) for n, g in timers if g.does == t.TIMER]
                if min(due)[0] <= now:
                    self.wake(process, (min(due)[1], ()))
        pending = {key: time for key, time in self.store.items() if key[0] in _TIMED}
        parked = self._cancel([scope for (_, scope), time in pending.items() if time <= now])
        if setting.absolute:
            self.set(t.CLOCK, now)
            return parked
        for key, time in pending.items():
            self.set(key, round(time - min(times), 9) if time > now else None)
        for one in list(self.processes.values()):
            if one.local.timed and one.phase != t.WOKEN:
                began = round(one.began - min(times), 9)
                self.processes.put(one.local.process(one.phase, began=began))
        return parked

    def tick(self) -> None:
        if parked := self.expire():
            moves = self.moves
            at = next(at for at, move in enumerate(moves) if move[0] == t.TICK)
            if (branch := self.setting.tables.clock.steps.get(parked)) is None:
                raise Miss(self.state, None)
            moves[at] = t.TICK, moves[at][1], branch.result
            self.change(branch.result)

    # Operations

    def wake(self, process: ProcessState, outcome: Outcome) -> None:
        for guard in process.local.guards if process.phase == t.QUEUED else ():
            if queue := self.store.get(key := guards.queue_of(guard)):
                self.set(key, tuple(entry for entry in queue if entry[0] != process.name))
        self.processes.put(process.local.process(t.WOKEN, outcome))
        self.woken.append(process.name)

    def arrive(self, process: ProcessState) -> None:
        """Begin its operation, which then fails, happens or queues."""
        if self.is_cancelled(process.local):
            self.setting.link_cancelled |= process.local.late
            self.fail(process, t.CANCELLED)
        elif (look := guards.look(process, self.store, self.processes)).error:
            self.fail(process, look.error)
        elif look.takes:
            self.take(process, look.takes[self.choose(len(look.takes))])
        else:
            self.queue(process)

    def fail(self, process: ProcessState, error: str) -> None:
        self.moves.append((t.ARRIVE, process.name, ()))
        self.wake(process, (error, ()))

    def queue(self, process: ProcessState) -> None:
        rivals: dict[t.Key, list[int]] = {}  # of its guards on one side, only one can queue
        for number, guard in enumerate(process.local.guards):
            if guard.does not in (t.TIMER, t.ENDED):
                rivals.setdefault(guards.queue_of(guard), []).append(number)
        chosen = tuple(numbers[self.choose(len(numbers))] for numbers in rivals.values())
        for key, number in zip(rivals, chosen, strict=True):
            self.add(key, (process.name, number))
        self.moves.append((t.ARRIVE, process.name, chosen))
        self.processes.put(process.local.process(t.QUEUED, began=process.began))

    def take(self, process: ProcessState, number: int) -> None:
        self.moves.append((t.ARRIVE, process.name, (number,)))
        guard = process.local.guards[number]
        self.wake(process, (number, self._pass(process, guard)))
        if guard.channel is not None and guard.channel.capacity:
            self._settle(guard.channel)

    def meet(self, first: ProcessState, second: ProcessState, its: int, theirs: int) -> None:
        """*first* queues, and *second* comes at once."""
        self.moves += (t.ARRIVE, first.name, (its,)), (t.ARRIVE, second.name, (theirs,))
        for taker, number, giver in (
            (first, its, second.local.guards[theirs]),
            (second, theirs, first.local.guards[its]),
        ):
            self.wake(taker, (number, self._deliver(giver.message, taker)))

    def gather(self, *processes: ProcessState) -> None:
        """They complete a barrier's phase."""
        for process in processes[:-1]:
            self.queue(process)
        self.take(processes[-1], 0)

    def _deliver(self, message: t.Value | None, taker: ProcessState) -> tuple[t.Value, ...]:
        if message is None:
            return ()
        if message.origin == taker.local.place:
            raise Refused("a mutable message on a link stays on one processor")
        if self.setting.depth is not None:
            self.set(t.MESSAGES, self.store.get(t.MESSAGES, 0) + 1)
        return (message,)

    def _pass(self, process: ProcessState, guard: GuardSpec) -> tuple[t.Value, ...]:
        """Let a ready guard happen. Return what it receives."""
        if guard.does == t.CLAIM:
            self.set((t.CLAIMED, guard.side), True)
        elif guard.does == t.SYNC:
            for name, _ in self.store.get((t.QUEUE, guard.side), ()):
                if name != process.name:
                    self.wake(self.processes[name], (0, ()))
        elif guard.does in (t.TIMER, t.ENDED):
            pass
        elif not guard.channel.capacity:
            found = guards.partner(process.name, guard, self.store, self.processes)
            assert found is not None
            other, number = self.processes[found[0]], found[1]
            self.wake(other, (number, self._deliver(guard.message, other)))
            return self._deliver(other.local.guards[number].message, process)
        elif guard.does == t.SEND:
            self.add((t.BUFFER, guard.channel.name), guard.message)
        else:
            message, *rest = self.store[t.BUFFER, guard.channel.name]
            self.set((t.BUFFER, guard.channel.name), tuple(rest))
            return self._deliver(message, process)
        return ()

    def _settle(self, channel: t.ChannelSpec) -> None:
        """Complete, in order, the queued operations that a change of *channel* allows."""
        while waiting := [one.name for one in self.processes.having(t.whole(channel))]:
            # Claims come first, and then senders.
            queues = [self.store.get((t.QUEUE, channel.name + n), ()) for n in (2, 3, 1, 0)]
            entries = [entry for queue in queues for entry in queue]
            for name in dict.fromkeys([*(name for name, _ in entries), *waiting]):
                process = self.processes[name]
                look, own = guards.look(process, self.store, self.processes), process.local.guards
                takes = [n for n in look.takes if (name, n) in entries or own[n].does == t.ENDED]
                if look.error:
                    self.wake(process, (look.error, ()))
                    break
                if takes:
                    self.wake(process, (takes[0], self._pass(process, own[takes[0]])))
                    break
            else:
                return


def ends_privately(before: Local, result: Result, early_timers: bool) -> bool:
    """Whether nobody can tell when a step with this result is taken, if its actions are private."""
    after = result.local
    if result.woken or any(key[0] == t.AWAY for key, _ in result.sets):
        return False
    if after and after.waits == t.OFFER and (result.spawned or after.nursery != before.nursery):
        return False  # its children, or whoever started it, would find that it has queued
    if not early_timers:
        return True
    if after is None:  # it may have left a scope that had a deadline
        return not before.scopes or before.scopes[0][0] == before.nursery
    return not (after.timed or result.deadlines or after.scopes != before.scopes)
