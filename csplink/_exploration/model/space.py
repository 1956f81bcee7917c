"""The rules and the reduction as a `search.Model`, made fast by remembering. It decides nothing.

A packed state is one integer, with a field of 32 bits for its store, its variables and each process
that there has ever been. A field holds the *code* of what is there, or 0. So the part of a state on
which something depends is ``state & mask``, and an edge is ``state + change``.

Expanding a state takes three look-ups. Only if one fails is the state unpacked for the rules.

| Kept in | What | Depends on |
|---|---|---|
| `_outlines` | each process's `Outline` | that process, the store and the variables |
| `_plans` | the events to try | the outlines, and who moved last |
| `_effects` | where an event leads | its parties, the store, the variables, and its `Crowd` |
"""

from __future__ import annotations

import functools
import math
import random
import struct
from collections.abc import Hashable, Iterable, Sequence
from operator import attrgetter, or_
from typing import Any, NamedTuple

import attrs

from . import tables as t
from .crowd import EVERYONE, as_traits, traits_of
from .duties import Duties
from .fairness import Duty
from .graph import Transition
from .reduction import Outline, Reduction
from .rules import TIME_PASSES, Edge, Event, Rules
from .search import Expansion, Selection
from .tables import GlobalState, ProcessState
from .world import World

_BITS = 32
_FIELD = (1 << _BITS) - 1
_SHARED = _FIELD | _FIELD << _BITS  # the first two fields: the store and the variables
_BIT, _NAME, _STANCE = attrgetter("bit"), attrgetter("name"), attrgetter("stance")
#: The most that are remembered of each.
_EFFECTS, _PLANS, _STORES, _OUTLINES = 400_000, 200_000, 30_000, 4_000


class Outdated(Exception):
    """`Tables.written` has grown, so steps that were taken to be private may not be."""


class Packing:
    def __init__(self) -> None:
        self._shifts: dict[int, int] = {}  # of each process's field
        self._codes: dict[object, int] = {}
        self.parts: dict[int, Any] = {0: None}  # by code
        self.traits = {0: 0}
        self._layout = struct.Struct("<2I")
        # Python hashes an integer by adding up its pieces, so codes that counted up would collide.
        self._draw = random.Random(0).getrandbits

    def code(self, part: object) -> int:
        if (code := self._codes.get(part)) is None:
            code = 0
            while code in self.parts:
                code = self._draw(_BITS)
            self._codes[part], self.parts[code] = code, part
            self.traits[code] = traits_of(part) if type(part) is ProcessState else 0
        return code

    def _shift(self, name: int) -> int:
        if (shift := self._shifts.get(name)) is None:
            shift = self._shifts[name] = 8 * self._layout.size
            self._layout = struct.Struct(f"<{2 + len(self._shifts)}I")
        return shift

    def mask(self, names: int) -> int:
        """The fields of these processes, the store and the variables."""
        mask = _SHARED
        while names:
            mask |= _FIELD << self._shift(name := names.bit_length() - 1)
            names ^= 1 << name
        return mask

    def pack(self, state: GlobalState) -> int:
        packed = self.code(state.store) | self.code(state.variables) << _BITS
        for process in state.processes:
            packed |= self.code(process) << self._shift(process.name)
        return packed

    def codes(self, packed: int) -> tuple[int, ...]:
        layout = self._layout
        return layout.unpack(packed.to_bytes(layout.size, "little"))

    def unpack(self, packed: int) -> GlobalState:
        store, variables, *processes = map(self.parts.__getitem__, filter(None, self.codes(packed)))
        processes.sort(key=_NAME)
        return GlobalState(tuple(processes), store, variables)


#: The change that each way of an event makes to a packed state, and its transition.
Effect = tuple[list[int], list[Transition]]


@attrs.define(eq=False)
class _Memo:
    """An event's effects, by the fields in *mask*, and the traits of the rest that it *asks* for.

    Where the event has looked further than that, there is another memo in place of an effect.
    """

    event: Event
    mask: int
    asks: int = 0
    effects: dict[Hashable, Effect | _Memo] = attrs.Factory(dict)


class _Plan(NamedTuple):
    memos: list[_Memo]
    selected: int
    left_out: int


class Space:
    """The tables as a `search.Model`. After `Outdated`, the search needs a new one."""

    def __init__(self, rules: Rules, reduce: bool = True) -> None:
        self.rules, self._setting, self._tables = rules, rules.setting, rules.tables
        self.reduction = Reduction(rules, reduce and rules.setting.depth is None)
        self._packing = Packing()
        self.unpack = self._packing.unpack
        self.start = self._packing.pack(rules.start)
        self._written, self._entries = rules.tables.written, 0
        self._outlines: dict[int, dict[int, Outline]] = {}  # by the shared fields, and a code
        self._plans: dict[tuple[int, int, bool], _Plan] = {}
        self._effects: dict[Event, _Memo] = {}
        self._applied = 0  # events, since their effects were last forgotten
        self._transitions: dict[Transition, Transition] = {}
        self._selection = functools.cache(Selection)
        self._duties = Duties(rules.setting)

    def expand(self, state: int, movers: int, wanted: int) -> Expansion:
        setting = self._setting
        outlines = self.outlines(state)
        ticks = setting.early_timers and setting.timers_pending and self._world(state).fires_early()
        key = sum(map(_BIT, outlines)), movers & -movers, ticks
        if wanted or (plan := self._plans.get(key)) is None:
            plan = self._plan(outlines, *key, wanted)
        memos, selected, left_out = plan
        if not memos or (setting.depth is not None and self.rules.is_cut(self.unpack(state))):
            return self._expand_idle(state)
        changes: list[int] = []
        transitions: list[Transition] = []
        for memo in memos:
            if type(effect := memo.effects.get(state & memo.mask)) is not tuple:
                effect = self._effect(state, memo, effect)  # type: ignore[arg-type]
            changes += effect[0]
            transitions += effect[1]
        selection = self._selection(selected, left_out, self.reduction.epoch) if left_out else None
        return Expansion([*map(state.__add__, changes)], transitions, selection)

    def _expand_idle(self, state: int) -> Expansion:
        """No process can move. Time may pass, or the run is over."""
        whole = self.unpack(state)
        effects = [self._apply(state, event)[0] for event in self.rules.events(whole)]
        failed = not effects and (whole.processes or t.FAILED in whole.store)
        return Expansion(
            [state + change for changes, _ in effects for change in changes],
            [one for _, transitions in effects for one in transitions],
            failed=bool(failed) and not self.rules.is_cut(whole),
        )

    def _catch_up(self) -> None:
        self._require_current()
        self.reduction.catch_up()
        self._entries = len(self._tables.entries)
        self._outlines.clear()

    def _require_current(self) -> None:
        if self._tables.written != self._written:
            raise Outdated

    def _world(self, state: int) -> World:
        return World(self._setting, self.unpack(state))

    # Which events

    def outlines(self, state: int) -> list[Outline]:
        """The outline of each process in *state*."""
        if len(self._tables.entries) != self._entries:
            self._catch_up()
        codes = self._packing.codes(state)[2:]
        try:
            return [*map(self._outlines[state & _SHARED].__getitem__, filter(None, codes))]
        except KeyError:
            pass
        if len(self.reduction.outlines) > _OUTLINES:
            self.reduction.forget_outlines()
            self._plans.clear()
            self._outlines.clear()
        if len(self._outlines) > _STORES:
            self._outlines.clear()
        known, found, world = self._outlines.setdefault(state & _SHARED, {}), [], self._world(state)
        for code in filter(None, codes):
            if (outline := known.get(code)) is None:
                outline = self.reduction.outline(self._packing.parts[code], world)
                if not world.processes.forget():  # cache it only if it read no other process
                    known[code] = outline
            found.append(outline)
        return found

    def _plan(
        self, outlines: list[Outline], present: int, turn: int, ticks: bool, wanted: int
    ) -> _Plan:
        events = self.rules.among([*map(_STANCE, outlines)])
        if ticks:
            events.append(TIME_PASSES)
        self._require_current()
        events, selected, left_out = self.reduction.select(outlines, present, events, turn, wanted)
        memos = [self._effects.get(event) or self._new_memo(event) for event in events]
        plan = _Plan(memos, selected, left_out)
        if len(self._plans) > _PLANS:
            self._plans.clear()
        if not wanted:
            self._plans[present, turn, ticks] = plan
        return plan

    # Where they lead

    def _new_memo(self, event: Event) -> _Memo:
        names = sum(1 << name for name in event.names)
        return self._effects.setdefault(event, _Memo(event, self._packing.mask(names)))

    def _key(self, state: int, memo: _Memo) -> Hashable:
        others = map(self._packing.traits.__getitem__, self._packing.codes(state & ~memo.mask))
        return state & memo.mask, functools.reduce(or_, others) & memo.asks

    def _effect(self, state: int, memo: _Memo, wider: _Memo | None) -> Effect:
        if wider is not None and (known := wider.effects.get(self._key(state, wider))):
            return known  # type: ignore[return-value]
        effect, read, asks = self._apply(state, memo.event)
        if read == EVERYONE:
            return effect
        self._applied += 1
        if self._applied > _EFFECTS:
            self._applied = 0
            for one in self._effects.values():
                one.effects.clear()
        mask = self._packing.mask(read) | memo.mask
        if mask == memo.mask and not asks:
            memo.effects[state & mask] = effect
            return effect
        if wider is not None:
            mask, asks = mask | wider.mask, asks | wider.asks
        if wider is None or (mask, asks) != (wider.mask, wider.asks):
            wider = memo.effects[state & memo.mask] = _Memo(memo.event, mask, asks)
        wider.effects[self._key(state, wider)] = effect
        return effect

    def _apply(self, state: int, event: Event) -> tuple[Effect, int, int]:
        """Return the event's effect, the processes that it read and the traits that it queried."""
        changes, transitions, read, asks = [], [], 0, 0
        for edge, crowd in self.rules.ways(self.unpack(state), event):
            polls_clock = self._setting.absolute and _polls_clock(edge)
            changes.append(self._packing.pack(edge.target) - state)
            transition = Transition(edge.moves, edge.movers, event, polls_clock)
            transitions.append(self._transitions.setdefault(transition, transition))
            read |= crowd.read
            for kind, mask in enumerate(crowd.asked):
                asks |= mask and as_traits(mask, kind)
        return (changes, transitions), read, asks

    # For those who read the graph

    def is_stale(self, state: int, epoch: int) -> bool:
        """Whether the future of any of its processes has grown since the *epoch*."""
        self.reduction.catch_up()
        if epoch == self.reduction.epoch:
            return False
        processes: Iterable[ProcessState] = self.unpack(state).processes
        return self.reduction.last_grown(one.local for one in processes) > epoch

    def waiting(self, state: int) -> int:
        """The processes for which it would be a fault never to move again."""
        processes = self.unpack(state).processes
        return sum(1 << p.name for p in processes if p.local.watched and p.local.waits != t.JOIN)

    def has_timer(self, state: int) -> bool:
        return self._setting.timers_pending and bool(self._world(state).timers())

    def duties(self, state: int, transitions: Sequence[Transition]) -> Sequence[Duty]:
        stances = tuple(map(_STANCE, self.outlines(state)))
        return self._duties.of(self.unpack(state), stances, transitions)


def _polls_clock(edge: Edge) -> bool:
    now = edge.target.store.get(t.CLOCK, 0)
    for result in (move[3] for move in edge.moves if move[0] == t.STEP):
        timed = result.local.guards if result.local and result.local.timed else ()
        fixed = [guard.time for guard in timed if guard.does == t.TIMER and not guard.relative]
        if result.reads_clock or any(now < time < math.inf for time in fixed):
            return True
    return False
