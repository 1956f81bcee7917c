"""The reference search: every order of the real steps, in which only equal states are merged.

It knows nothing of channels, so it can search whatever `simulate` can run. But each state costs
a traversal of the whole network, and most cost a run of their own.
"""

from __future__ import annotations

import functools
import math
import operator
import random
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import attrs
import trio
from trio.lowlevel import Task

from ..._core.alt import Alt, Timer
from ..._core.channel import State
from ..._core.guards import Tagged
from ..._core.hooks import Hooks
from ..._core.identity import is_hidden, label_of
from ..._diagnosis.idle import least_cushion
from ..._diagnosis.snapshot import must_move
from ..._links.claims import Key
from ..._links.waits import RANKS
from ..._simulation.links import LANES
from ..._simulation.scheduler import Cut
from ..fingerprints.clock import Instant, is_absolute
from ..fingerprints.library import Library, Restart
from ..fingerprints.parts import Parts
from ..fingerprints.traversal import Traversal, bits
from ..model.fairness import HELD_BACK, STILL_CLOCK, TIME, Block, Duty, Tokens
from ..model.graph import Transition
from ..model.search import Expansion
from ..model.tables import STEP, TICK, Miss, Move
from .steered import THE_CLOCK, Entered, NotRepeatable, Plan, Run, Step, Subject, scopes_of

_PATIENCE = 30  # known states in a row, after which a run stops looking for what is untried
_MAIN = 0  # the name that `Naming` gives the first task
#: A way out of a state: who moves, and then each of its choices.
Way = tuple[int, ...]


class Edge(NamedTuple):
    target: Situation
    transition: Transition  # its cause is its `Duty`


class _Obligations(NamedTuple):
    """What fairness looks at, between two steps."""

    #: Each timer that is set, by the first task in its scope and its place among that task's.
    timers: dict[tuple[int, int], tuple[trio.CancelScope, float]]
    debts: frozenset[Tokens]
    blocks: dict[int, tuple[Entered, ...]]


@attrs.define(eq=False)
class Situation:
    options: tuple[int, ...] = ()
    waiting: int = 0
    has_timer: bool = False
    failed: bool = False
    untried: list[Way] = attrs.Factory(list)
    edges: list[Edge] = attrs.Factory(list)


class _Whole(Traversal):
    def __init__(self, run: _Walk) -> None:
        super().__init__(run.reference.library)
        self._run = run

    def task(self, task: Task) -> object:
        return Task, self._run.names.get(task)

    def instant(self, time: Instant) -> object:
        left = max(time - self._run.clock.now, 0)
        if self._run.subject.absolute or math.isinf(left):
            return Instant, left
        self._run.reference.times_rounded |= round(left, 9) != left
        return Instant, round(left, 9)

    def stand_in(self, thing: Any) -> object | None:
        if type(thing) is trio.CancelScope and not thing.is_relative:
            self._note_time(thing.deadline)
        elif type(thing) is Timer and not thing.relative:
            self._note_time(thing.time)
        elif isinstance(thing, State) and id(thing) not in self._seen and thing.buffer:
            self.library.buffers[str(thing)] = len(thing.buffer)
        return super().stand_in(thing)

    def parts(self, thing: object) -> Parts:
        """A claim's key is random, so only which one it is counts."""
        return (lambda _: []) if type(thing) is Key else super().parts(thing)

    def _note_time(self, time: float) -> None:
        self._run.reads_clock |= is_absolute(time)

    def network(self) -> object:
        run, library, found = self._run, self.library, list[object]()
        for name, gate in sorted(run.living.items()):
            woken = gate in run.ready and run.pending(gate)
            nursery = gate.task.parent_nursery if gate is not run.main else None
            blocks = len(run.blocks.get(gate.task, ()))
            found.append((name, blocks, self.values([*run.context_of(gate), woken, nursery])))
        ranks = self.values(RANKS.items()) if LANES.get() else ()
        read = 0
        while more := self.refs & ~read:
            read = self.refs
            for name in bits(more):
                if any(held.has_changed() for held in library.first[name].held.values()):
                    self._variable = library.labels[name]
                    found.append((name, self.node(library.things[name])))
        return *found, ranks


@attrs.define(eq=False)
class Reference:
    """A `search.Model` whose every edge has been run."""

    subject: Subject
    library: Library
    merges: bool
    start: Situation = attrs.Factory(lambda: Situation(untried=[(_MAIN,)]))
    known: dict[int, Situation] = attrs.Factory(dict)
    random: random.Random = attrs.Factory(lambda: random.Random(0))
    reached: dict[Hashable, list[Move]] = attrs.Factory(dict)  # a path to each label
    duty: Callable[..., Duty] = attrs.Factory(lambda: functools.cache(Duty))
    timers_pending: bool = False  # whether any run has set a timer
    guard_spared: bool = False
    times_rounded: bool = False
    finished: bool = False  # whether any run has reached the end of main
    #: The processes that were waiting, each at one place, wherever a run was ended at its depth.
    at_cuts: dict[Hashable, str] | None = None

    def expand(self, state: Situation, movers: int, wanted: int) -> Expansion:
        if state.untried:
            raise Miss(state, None)
        targets = [edge.target for edge in state.edges]
        return Expansion(targets, [edge.transition for edge in state.edges], failed=state.failed)

    def is_stale(self, state: Situation, epoch: int) -> bool:
        return False

    def duties(self, state: Situation, transitions: Sequence[Transition]) -> Sequence[Any]:
        return [transition.cause for transition in transitions]

    def waiting(self, state: Situation) -> int:
        return state.waiting

    def has_timer(self, state: Situation) -> bool:
        return state.has_timer

    def fill(self, path: Sequence[Move], miss: Miss) -> list[Move] | None:
        """Return the path to a failure, if the run meets one."""
        walk = _Walk(self, list(path))
        simulation = walk.play(walk.wander(miss.state), self.subject.links, walk.hooks())
        if simulation.was_cut and simulation.error is not None:  # one that was on its way to main
            walk.situation.failed = True
        return walk.path if walk.situation.failed else None

    def script(self, path: Sequence[Move]) -> list[Step]:
        return [Step(name, list(choices), sys.maxsize) for _, name, choices in path]

    def cuts(self) -> tuple[bool, set[str] | None]:
        return self.finished, None if self.at_cuts is None else {*self.at_cuts.values()}


class _Walk(Run):
    def __init__(self, reference: Reference, path: list[Move]) -> None:
        super().__init__(reference.subject)
        self.reference, self.path, self.situation = reference, path, reference.start
        self.reads_clock = False
        #: Whether the last step read the clock; read it or offered a fixed time; and let time pass.
        self._has_read = self._has_polled = self._ticked = False
        self._way: list[int] = []
        self._made = 0
        # The number of options at each choice beyond those the way fixed.
        self._counts: list[int] = []

    def hooks(self) -> Hooks:
        def count(_channel: object, _sender: object, receiver: object, _value: object) -> None:
            self.messages += receiver is not None

        return Hooks(on_message=(count,), observer=self)

    def clock_is_read(self) -> None:
        self.reads_clock = self._has_read = self._has_polled = True

    async def before_alt(self, guards: Sequence[Any], prioritised: bool) -> Sequence[Any]:
        self._has_polled |= any(self.clock.now < time < math.inf for time in _fixed_times(guards))
        return guards

    def choose_guard(self, count: int) -> int:
        if count < 2 or not self.in_play:
            return super().choose_guard(count)
        self.at_choice()
        self._made += 1
        if self._made == len(self._way):
            self._counts.append(count)
            self._way.append(0)
        return self._way[self._made] % count

    def _others(self) -> list[Way]:
        """The ways that the last step could also have gone."""
        open_choices = enumerate(self._counts, len(self._way) - len(self._counts))
        return [(*self._way[:at], other) for at, count in open_choices for other in range(1, count)]

    def _take(self, way: Way) -> Plan:
        """One step, and then the wait until some task is ready."""
        self._way, self._made, self._counts = list(way), 0, []
        self._has_read = self._has_polled = False
        if way[0] == THE_CLOCK:
            self.clock.now = self.next_timer()
            yield None
        elif way[0] in self.living:
            yield self.living[way[0]]
        else:
            raise NotRepeatable
        self._ticked = way[0] == THE_CLOCK
        self.reference.timers_pending |= self._has_timer()
        while not self.ready and not self._is_cut():
            assert self.main_task is not None
            self.subject.placed |= bool(LANES.get())
            before, deadline = self.clock.now, self.next_timer()
            if deadline == least_cushion() == math.inf and not self.main_task.watchdog.may_wake():
                return
            self.idle(self.main_task, deadline)
            self._ticked |= self.clock.now > before
            yield None

    def _is_cut(self) -> bool:
        return self.limits.depth is not None and self.messages >= self.limits.depth

    def follow(self) -> Plan:
        for _, name, choices in self.path:
            yield from self._take((name, *choices))

    def wander(self, situation: Situation) -> Plan:
        reference, idle = self.reference, 0
        yield from self.follow()
        if self.path and self._options() != situation.options:
            raise NotRepeatable
        for _ in range(int(min(self.limits.max_steps, sys.maxsize))):
            if situation.untried:
                self.is_new, before = True, self._obligations()
                yield from self._take(situation.untried.pop())
                situation.untried += self._others()
                name, *choices = self._way
                move = TICK if self._ticked else STEP, name, tuple(choices)
                movers, duty = 0 if name == THE_CLOCK else 1 << name, self._duty(name, before)
                transition = Transition((move,), movers, duty, self._has_polled)
                edge, idle = Edge(self._arrive(), transition), 0
                situation.edges.append(edge)
            elif situation.edges and idle < _PATIENCE:
                hopeful = [edge for edge in situation.edges if edge.target.untried]
                edge, idle = reference.random.choice(hopeful or situation.edges), idle + 1
                ((_, name, taken),) = edge.transition.moves
                yield from self._take((name, *taken))
                if self._options() != edge.target.options:
                    raise NotRepeatable
            else:
                break
            self.path += edge.transition.moves
            self.keep_labels(reference.reached, self.path)
            self.situation = situation = edge.target
        if self._is_cut() and not self.ending:
            raise Cut

    def _obligations(self) -> _Obligations:
        timers: dict[tuple[int, int], tuple[trio.CancelScope, float]] = {}
        blocks = {self.names[task]: some for task, some in self.blocks.items() if some}
        if self.ending or not (blocks or self.next_timer() < math.inf):  # nothing could starve
            return _Obligations(timers, frozenset(), {})
        debts: set[Tokens] = {frozenset([self.names[gate.task]]) for gate in self.ready}
        held_from = self.guard_deadline() if self.limits.early_timers else -math.inf
        seen: set[trio.CancelScope] = set()
        for task, name in self.names.items():  # parents come first
            for place, scope in enumerate(reversed([*scopes_of(task)])):
                is_new, time = scope not in seen, scope.deadline
                seen.add(scope)
                if is_new and self.clock.now < time < math.inf and not scope.cancel_called:
                    timers[name, place] = scope, time
                    set_anew = TIME if is_absolute(time) else (name, place)
                    debts.add(frozenset([TIME, set_anew, TIME if time < held_from else HELD_BACK]))
        return _Obligations(timers, frozenset(debts), blocks)

    def _duty(self, mover: int, before: _Obligations) -> Duty:
        """The fairness `Duty` of the step that has just been taken."""
        after = self._obligations()
        old = {(scope, id(time)) for scope, time in before.timers.values()}
        pays: set[Hashable] = {
            key for key, (s, time) in after.timers.items() if (s, id(time)) not in old
        }
        # One that reads the clock may be putting off a deadline.
        pays |= {mover, TIME if self._ticked or self._has_read else mover}
        inside = frozenset(
            Block(name, depth)
            for name, blocks in before.blocks.items()
            for depth in range(sum(map(operator.is_, blocks, after.blocks.get(name, ()))))
        )
        debts = before.debts | {frozenset([STILL_CLOCK])} if self._has_polled else before.debts
        return self.reference.duty(debts, frozenset(pays), mover, inside)

    def _options(self) -> tuple[int, ...]:
        if self.ending or self._is_cut():
            return ()
        timer = self.limits.early_timers and self.clock.now < self.next_timer() < math.inf
        if timer and self.guard_is_next():
            timer, self.reference.guard_spared = False, True
        return *sorted(self.names[gate.task] for gate in self.ready), *[THE_CLOCK] * timer

    def _arrive(self) -> Situation:
        reference, options = self.reference, self._options()
        self.subject.placed |= bool(LANES.get())
        if not options:
            reference.finished |= bool(self.ending)
            if self._is_cut() and not self.ending:
                self._note_cut()
                return Situation()
            return Situation(failed=not self.ending or self.ending[0] is not None)
        key = len(reference.known)
        if reference.merges:
            traversal = _Whole(self)
            traversal.finish(traversal.network)
            if (self.reads_clock and not self.subject.absolute) or reference.library.is_outdated:
                self.subject.absolute |= self.reads_clock
                raise Restart
            counts = self.subject.absolute and self.clock.now, self.limits.depth and self.messages
            # A dropped generator waits in trio's own queue, where no traversal sees it.
            queued = trio.lowlevel.current_statistics().run_sync_soon_queue_size
            unique = object() if traversal.unread or self.failures or queued else None
            key = reference.library.number((traversal.fingerprint, counts, unique))
        if key not in reference.known:
            waiting = sum(1 << name for name, gate in self.living.items() if must_move(gate.task))
            untried: list[Way] = [(option,) for option in reversed(options)]
            reference.known[key] = Situation(options, waiting, self._has_timer(), untried=untried)
        return reference.known[key]

    def _has_timer(self) -> bool:
        """Whether a timer is set, and the next one due is not a link frame's arrival."""
        due = self.next_timer()
        return due < math.inf and not any(lane.due() == due for lane in LANES.get())

    def _note_cut(self) -> None:
        tasks = [gate.task for gate in self.living.values() if gate not in self.ready]
        now: dict[Hashable, str] = {
            (label_of(task), *(line for _, line in task.iter_await_frames())): label_of(task)
            for task in tasks
            if not (task.child_nurseries or is_hidden(task))
        }
        before = self.reference.at_cuts
        self.reference.at_cuts = {key: now[key] for key in now if before is None or key in before}


def _fixed_times(guards: Sequence[Any]) -> Iterator[float]:
    for guard in (one.guard if type(one) is Tagged else one for one in guards):
        if type(guard) is Alt:
            yield from _fixed_times(guard.guards)
        elif type(guard) is Timer and not guard.relative:
            yield guard.time
