"""The one reduction: stubborn sets of processes, after Valmari.

Each process has a *footprint*: the names that its next event reads and writes, or that decide
whether it has one. It also has a *future*: the footprints of all the steps that the tables let it,
and its children, take from here on. A set of processes is *stubborn* if no process outside it has a
future that conflicts with the footprint of one inside. Nothing outside can then affect what is
inside, so only the events of the set need be tried. `search` sees that none is put off for ever.

A future is only as complete as the tables. That is enough, since a missing step is an event as
well. It reads only what known steps do, so if it can be reached at all, this search reaches it.
"""

import functools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import attrs

from . import tables as t
from .guards import OVER, Look
from .rules import TIME_PASSES, Event, Rules, Stance
from .tables import Entry, Local, ProcessState
from .world import World, ends_privately

Footprint = tuple[int, int]  # what is read or written, and what is written
_TIME = 1  # no process has the name 0
_NO_LOOK = Look(None)


def _union(footprints: Iterable[Footprint]) -> Footprint:
    uses = writes = 0
    for one in footprints:
        uses, writes = uses | one[0], writes | one[1]
    return uses | writes, writes


def _handle(guard: t.GuardSpec) -> int:
    """Mask of the guard's handle, and of the sides that its message lends across a link."""
    lends = sum(1 << side for side in guard.message.lends) if guard.message else 0
    return lends | (0 if guard.end is None else 1 << guard.end)


def _of_guard(guard: t.GuardSpec, fussy: bool) -> Footprint:
    """A guard's footprint.

    Puts and takes commute unless *fussy*, which means that the operation can observe a full or
    empty buffer.
    """
    channel, sends = guard.channel, guard.does == t.SEND
    messages, room = t.HAS_MESSAGES << channel.name, t.HAS_ROOM << channel.name
    handle = _handle(guard)
    if guard.does not in (t.SEND, t.RECEIVE) or (fussy and not channel.capacity):
        return handle, t.whole(channel)
    if not channel.capacity:
        return handle, t.SIDES << channel.name
    gives, needs = (messages, room) if sends else (room, messages)
    return gives, 1 << guard.side | needs * fussy


def _of_action(action: t.Action) -> Footprint:
    kind, subject, _ = action
    if kind in (t.CHOOSE, t.NOW):
        return 0, 0
    if kind in (t.SCOPES, t.WHY):
        return _of_scopes(subject)
    if type(subject) is int:
        return 0, 2 << subject
    return 0, t.whole(subject.channel) | _handle(subject)


def _is_quiet_close(action: t.Action, step: Sequence[t.Action]) -> bool:
    """Whether only a fussy operation, or one through the same handle, can tell when it happens."""
    if not t.is_lone_close(action, step):
        return False
    channel = action.subject.channel
    return bool(channel.shared and not (channel.capacity or channel.late))


def _of_scopes(chain: t.Chain) -> Footprint:
    return sum(2 << scope for scope, _ in chain), 0


def _of_waiting(local: Local, fussy: bool) -> Footprint:
    fussy |= local.ranked or sum(guard.does != t.TIMER for guard in local.guards) > 1
    found = [
        _of_guard(guard, fussy or not (local.plain or guard.channel.capacity))
        for guard in local.guards
        if guard.does != t.TIMER
    ]
    return _union([*found, _of_scopes(local.scopes if local.waits != t.JOIN else ())])


@attrs.define(eq=False)
class Outline:
    """All that the reduction looks at in one process. Equal ones are the same object.

    Each has a bit, so that those of a state are a mask, and so is a stubborn set.
    """

    bit: int
    mover: int  # the bit of its process's name
    stance: Stance
    footprint: Footprint
    future: Footprint
    nursery: int | None
    joins: int | None
    compared: int = 0  # the outlines that it has been in a state with, itself included
    rivals: int = 0  # of those, the ones whose futures conflict with its footprint
    children: int = 0  # and the ones that it waits for


class Reduction:
    """If it is not *active*, it has outlines for the rules but leaves nothing out."""

    def __init__(self, rules: Rules, active: bool) -> None:
        self._rules, self._setting, self.active = rules, rules.setting, active
        self._futures: defaultdict[Local, Footprint] = defaultdict(lambda: (0, 0))
        self.epoch = 0  # how often a future has grown
        self._grown: defaultdict[Local, int] = defaultdict(int)  # the epoch at which each last did
        self._earlier: defaultdict[Local, set[Local]] = defaultdict(set)
        self._of_roots: dict[t.Branch | None, Footprint] = {None: (0, 0)}
        self._waits = functools.cache(_of_waiting)
        self.outlines: list[Outline] = []  # by the number of their bit
        self._known: dict[Hashable, Outline] = {}
        self._read = 0  # how many of the tables' entries have been folded into the futures
        self._written = rules.tables.written

    def _enter(self, entry: Entry) -> None:
        local, root, actions, reads, appends, result = entry
        written, early = self._written, self._setting.early_timers
        found = [(reads & written, sum(1 << name for name, _ in result.writes) & ~result.fresh)]
        found += [(0, 0b1111 << (key[1] & ~3)) for key, _ in result.sets if key[0] == t.AWAY]
        if any(kind in (t.CLOSE, t.BREAK) and on.channel.late for kind, on, _ in actions):
            # The close records which enclosing scopes are cancelled (BEHIND).
            found.append(_of_scopes(local.scopes))
        private = not reads & written and ends_privately(local, result, early)
        for kind, subject, _ in actions:
            if kind == t.SCOPES:
                private &= not (_of_scopes(subject)[0] & written or early)
            elif kind != t.CHOOSE:
                private &= kind == t.NOW and not early
        if early and (result.deadlines or t.Action(t.NOW) in actions or _is_timed(result.local)):
            found.append((_TIME, 0))
        now, ever = [*found], [*found, (0, appends)]
        for action in actions:
            # Use a narrow footprint now, but a full one in the future that others see.
            if _is_quiet_close(action, actions):
                name, handle = action.subject.channel.name, _handle(action.subject)
                now.append((t.HAS_MESSAGES << name, handle))
                ever.append((0, t.SIDES << name | handle))
            else:
                now.append(footprint := _of_action(action))
                ever.append(footprint)
        if (after := result.local) is not None:
            ever.append(_of_waiting(after, not private))
            now.append(_of_scopes(after.scopes) if after.late else ever[-1])
        self._of_roots[root] = _union([*now, self._of_roots.get(root, (0, 0))])
        footprint = _union(ever)
        for later in filter(None, (result.local, *result.spawned)):
            self._earlier[later].add(local)
            footprint = _union([footprint, self._futures[later]])
        todo = [local]
        while todo:
            known = self._futures[local := todo.pop()]
            if (grown := _union([known, footprint])) != known:
                self._futures[local] = grown
                self._grown[local] = self.epoch = self.epoch + 1
                todo += self._earlier[local]

    def catch_up(self) -> None:
        """Update the futures with the entries added to the tables since the last call."""
        entries = self._setting.tables.entries
        while self.active and self._read < len(entries):
            self._enter(entries[self._read])
            self._read += 1

    def last_grown(self, locals_: Iterable[Local]) -> int:
        """The latest epoch at which the future of any of these grew, or the clock's."""
        return max(map(self._grown.__getitem__, (*locals_, self._setting.tables.clock)))

    def _footprint(self, process: ProcessState, look: Look, world: World) -> Footprint:
        local = process.local
        if process.phase == t.WOKEN:
            uses, writes = self._of_roots[local.steps.get(world.key(process))]
        elif look.error == OVER and local.plain and not local.late:  # and it will stay so
            uses, writes = _of_scopes(local.scopes)[0] | _handle(local.guards[0]), 0
        else:
            fussy = not look.takes or len(look.takes) < len(local.guards)
            uses, writes = self._waits(local, fussy)
            if local.copies:
                uses |= world.reach(local.copies)[0] & self._written
            if local.waits == t.PARKED:
                uses |= world.reach(process.refs)[0] & self._written
        if self._setting.early_timers:
            # A timeout can cancel scopes, and take processes out of the queues of trio's objects.
            timed = sum(2 << scope for kind, scope in world.store if kind == t.DEADLINE)
            touched = uses | _of_scopes(local.scopes)[0]
            clock_uses, clock_writes = self._futures[self._setting.tables.clock]
            if local.timed or touched & (timed | clock_writes) or writes & clock_uses:
                uses |= _TIME
        return uses, writes

    def _future(self, process: ProcessState, footprint: Footprint) -> Footprint:
        future = self._futures[process.local]
        if process.phase == t.LAZY:
            return _union([future, self._waits(process.local, False)])
        return future if process.phase == t.WOKEN else _union([future, footprint])

    def outline(self, process: ProcessState, world: World) -> Outline:
        local = process.local
        stance, footprint, future = self._rules.stance(process, world), (0, 0), (0, 0)
        if self.active:
            footprint = self._footprint(process, stance.look or _NO_LOOK, world)
            future = self._future(process, footprint)
        key = stance, footprint, future, local.nursery, local.joins
        if (found := self._known.get(key)) is None:
            found = self._known[key] = Outline(1 << len(self.outlines), 1 << local.name, *key)
            self.outlines.append(found)
        return found

    def forget_outlines(self) -> None:
        self.outlines, self._known = [], {}

    def _compare(self, one: Outline, present: int) -> None:
        uses, writes = one.footprint
        new = present & ~one.compared
        while new:
            new ^= (other := self.outlines[new.bit_length() - 1]).bit
            if other.future[0] & writes or other.future[1] & uses:
                one.rivals |= other.bit
            if one.joins is not None and other.nursery == one.joins:
                one.children |= other.bit
        one.compared |= present

    def closure(self, members: int, present: int, hopeless: int = 0) -> int:
        """The names of a stubborn set that has the *members*, among the outlines *present*.

        It gives -1, which is everyone, if the set would have a timer or one of the *hopeless*.
        """
        outlines, todo, names, rest = self.outlines, members, 0, present ^ members
        while todo:
            one = outlines[todo.bit_length() - 1]
            if present | one.compared != one.compared:
                self._compare(one, present)
            more = one.rivals & rest
            if one.children and (children := one.children & present) & (rest ^ more) == children:
                more |= children & -children  # one child is enough to keep the join disabled
            if more & hopeless or one.footprint[0] & _TIME:
                return -1
            rest ^= more
            todo ^= one.bit | more
            names |= one.mover
        return names

    def select(
        self, outlines: list[Outline], present: int, events: list[Event], turn: int, wanted: int
    ) -> tuple[list[Event], int, int]:
        """The events to try, the stubborn set that has them, and who else could move.

        It is the set with the fewest events. Of equals, it is the first in turn after the last to
        move, whose bit is *turn*.
        """
        if not self.active or len(events) < 2 or wanted & _TIME:
            return events, -1, 0
        ticks = events[-1] is TIME_PASSES
        moving, enabled, seeds = events[:-1] if ticks else events, _TIME * ticks, 0
        for event in moving:
            enabled |= (parties := event.parties)
            seeds |= parties & -parties
        bits = {one.mover: one.bit for one in outlines if one.mover & seeds}
        given = sum([one.bit for one in outlines if one.mover & wanted]) if wanted else 0
        best, selected, tried = events, -1, 0
        while seeds and len(best) > 1:
            later = seeds & -(turn << 1) or seeds
            seeds ^= (seed := later & -later)
            names = self.closure(bits[seed] | given, present, tried & ~given)
            some = [one for one in moving if one.parties & names] if names > 0 else events
            if len(some) < len(best):
                best, selected = some, names
            tried |= bits[seed]
        return best, selected, enabled & ~selected


def _is_timed(local: Local | None) -> bool:
    return local is not None and local.timed
