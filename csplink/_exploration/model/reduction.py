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
from collections.abc import Callable, Hashable, Iterable, Sequence

from . import tables as t
from .guards import OVER, Look
from .rules import Event, Rules
from .search import Expansion
from .tables import Entry, GlobalState, Local, ProcessState
from .world import World, ends_privately

Footprint = tuple[int, int]  # what is read or written, and what is written
_TIME = 1  # no process has the name 0
_NO_LOOK = Look(None)
_REMEMBERED = 10_000  # stores


def _union(footprints: Iterable[Footprint]) -> Footprint:
    uses = writes = 0
    for one in footprints:
        uses, writes = uses | one[0], writes | one[1]
    return uses | writes, writes


def _handle(guard: t.GuardSpec) -> int:
    """Its own, and the sides in its message that may be away."""
    lends = sum(1 << side for side in guard.message.lends) if guard.message else 0
    return lends | (0 if guard.end is None else 1 << guard.end)


def _of_guard(guard: t.GuardSpec, fussy: bool) -> Footprint:
    """A put and a take commute, unless one is *fussy*: it acts on the lack of room or messages."""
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


class Outdated(Exception):
    """`Tables.written` has grown, so steps that were taken to be private may not be."""


class Reduced:
    """The rules, as a `search.Model`. Once it is `Outdated`, the search must begin again."""

    def __init__(self, rules: Rules, reduce: bool = True) -> None:
        self.rules, self.start, self._setting = rules, rules.start, rules.setting
        self._reduce = reduce and rules.setting.depth is None
        self._futures: defaultdict[Local, Footprint] = defaultdict(lambda: (0, 0))
        self._revisions: defaultdict[Local, int] = defaultdict(int)
        self._earlier: defaultdict[Local, set[Local]] = defaultdict(set)
        self._of_roots: dict[t.Branch | None, Footprint] = {None: (0, 0)}
        self._waits = functools.cache(_of_waiting)
        #: By store and variables, each process's footprint and future, until more is learnt.
        self._known: dict[Hashable, dict[ProcessState, tuple[Footprint, tuple[int, int, int]]]] = {}
        self._read = 0  # entries
        self._written = rules.tables.written

    def _enter(self, entry: Entry) -> None:
        local, root, actions, reads, appends, result = entry
        written, early = self._written, self._setting.early_timers
        found = [(reads & written, sum(1 << name for name, _ in result.writes) & ~result.fresh)]
        found += [(0, 0b1111 << (key[1] & ~3)) for key, _ in result.sets if key[0] == t.AWAY]
        if any(kind in (t.CLOSE, t.BREAK) and on.channel.late for kind, on, _ in actions):
            found.append(_of_scopes(local.scopes))  # for what the close is BEHIND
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
            if _is_quiet_close(action, actions):  # it need not wait for others, but they may for it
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
                self._revisions[local] += 1
                todo += self._earlier[local]

    def _catch_up(self) -> None:
        entries = self._setting.tables.entries
        while self._read < len(entries):
            self._enter(entries[self._read])
            self._read += 1
            self._known.clear()

    def stamp(self, state: GlobalState) -> int:
        """It changes when the future of any of the state's processes grows."""
        self._catch_up()
        own = sum([self._revisions[process.local] for process in state.processes])
        return own + self._revisions[self._setting.tables.clock]

    def _footprint(self, process: ProcessState, state: GlobalState) -> Footprint:
        local = process.local
        look = self.rules.look(process, state) if process.phase == t.LAZY else _NO_LOOK
        if process.phase == t.WOKEN:
            uses, writes = self._of_roots[self.rules.root(process, state)]
        elif look.error == OVER and local.plain and not local.late:  # and it will stay so
            uses, writes = _of_scopes(local.scopes)[0] | _handle(local.guards[0]), 0
        else:
            fussy = not look.takes or len(look.takes) < len(local.guards)
            uses, writes = self._waits(local, fussy)
            if local.copies:
                uses |= World(self._setting, state).reach(local.copies)[0] & self._written
            if local.waits == t.PARKED:
                uses |= World(self._setting, state).reach(process.refs)[0] & self._written
        if self._setting.early_timers:
            # A timeout can cancel scopes, and take processes out of the queues of trio's objects.
            timed = sum(2 << scope for kind, scope in state.store if kind == t.DEADLINE)
            touched = uses | _of_scopes(local.scopes)[0]
            clock_uses, clock_writes = self._futures[self._setting.tables.clock]
            if local.timed or touched & (timed | clock_writes) or writes & clock_uses:
                uses |= _TIME
        return uses, writes

    def _future(self, process: ProcessState, state: GlobalState) -> Footprint:
        future = self._futures[process.local]
        if process.phase == t.LAZY:
            return _union([future, self._waits(process.local, False)])
        if process.phase == t.WOKEN:
            return future
        return _union([future, self._footprint(process, state)])

    def closures(self, state: GlobalState) -> Callable[[int, int], int]:
        """A function from some processes to a stubborn set that has them.

        It gives -1, which is everyone, if the set would have a timer or one of the *hopeless*.
        """
        self._catch_up()
        processes = {1 << process.name: process for process in state.processes}
        known = self._known.setdefault((state.store, state.variables), {})
        for process in state.processes:
            if process not in known:
                future = 1 << process.name, *self._future(process, state)
                known[process] = self._footprint(process, state), future
        futures = [known[process][1] for process in state.processes]
        needs: dict[int, int] = {}

        def closure(members: int, hopeless: int) -> int:
            done = 0
            while (todo := members & ~done) and not members & hopeless:
                done |= (bit := todo & -todo)
                if bit not in needs:
                    uses, writes = known[processes[bit]][0]
                    needs[bit] = sum([b for b, u, w in futures if u & writes or w & uses])
                    needs[bit] = -1 if uses & _TIME else needs[bit]
                if needs[bit] < 0:
                    return -1
                members |= needs[bit]
                if (nursery := processes[bit].local.joins) is not None:  # one child holds it up
                    children = sum(b for b, p in processes.items() if p.local.nursery == nursery)
                    members |= 0 if members & children else children & -children
            return -1 if members & hopeless else members

        return closure

    def _stubborn(self, state: GlobalState, events: list[Event], turn: int, wanted: int) -> int:
        """The set with the fewest events. Of equals, the first in turn after the last to move."""
        closure = self.closures(state)
        seeds = sorted({event.parties & -event.parties for event in events if event.parties > 0})
        best, fewest, tried = -1, len(events), 0
        for seed in sorted(seeds, key=lambda seed: seed <= turn):
            members = closure(seed | wanted, tried & ~wanted)
            tried |= seed
            count = sum([1 for event in events if event.parties & members and event.parties > 0])
            if members > 0 and count < fewest:
                best, fewest = members, count
            if fewest == 1:
                break
        return best

    def expand(self, state: GlobalState, turn: int, wanted: int) -> Expansion:
        if len(self._known) > _REMEMBERED:
            self._known.clear()
        events, enabled, selected = self.rules.events(state), 0, -1
        if self._setting.tables.written != self._written:
            raise Outdated
        for event in events:
            enabled |= _TIME if event.parties < 0 else event.parties
        if self._reduce and len(events) > 1 and not wanted & _TIME:
            selected = self._stubborn(state, events, turn, wanted)
        if selected > 0:
            events = [event for event in events if event.parties > 0 and event.parties & selected]
        edges = self.rules.edges(state, events)
        failed = not events and (state.processes or t.FAILED in state.store)
        return Expansion(edges, enabled, selected, bool(failed) and not self.rules.is_cut(state))

    def waiting(self, state: GlobalState) -> int:
        """The processes for which it would be a fault never to move again."""
        processes = state.processes
        return sum(1 << p.name for p in processes if p.local.watched and p.local.waits != t.JOIN)

    def has_timer(self, state: GlobalState) -> bool:
        return bool(World(self._setting, state).timers())


def _is_timed(local: Local | None) -> bool:
    return local is not None and local.timed
