"""A run that fills the tables: along a known path, through a missing step, and on from there.

The real core performs every operation. The run only holds each process just before one, so that
its frames can be read, and lets it go on when the rules say that it *arrives*.

The plan is a generator that the scheduler resumes between steps. One missing step goes this way:

    plan (`_learn`)           the process's task                   writes, in the `Record`
    ---------------           ------------------                   -----------------------
    `_step` yields its gate   `step` starts `Calls`                `_step`: actor, picks, calls
                              user code runs, and on its way:
                                calls trio      -> `Calls`         actions
                                closes or polls -> `before_effect` actions, polled
                                chooses         -> `_pick`         actions, picks
                                starts a task   -> `task_spawned`  spawned
                                places ends     -> `Links`         links, moved
                              it stops in `_hold`, or ends         `step`: ending
    `StepReader.result`       (asleep)                             actions that follow from the rest
    `Rules.learn`, `_settle`                                       a new record

So *actions* is a list in order of time, to which all add. The others have the writers shown.
A known step goes the same way, but without `Calls`, and is read only if it has given out names.
"""

import gc
import random
import sys
import types
from collections import Counter
from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from typing import Any

import trio
from trio import lowlevel

from ..._core.channel import Side
from ..._core.guards import mark_used
from ..._core.hooks import HOOKS, Effect, Hooks
from ..._core.identity import HOST, Component, label_of
from ..._simulation.scheduler import Gate, never_abort
from ..fingerprints.frames import SUSPENDED, frame_of
from ..fingerprints.library import Restart
from ..fingerprints.traversal import bits
from ..model import tables as t
from ..model.rules import Edge, Rules
from ..model.search import Search
from ..model.space import Space
from ..model.tables import Action, Local, Miss, Move, Refused, Result
from ..model.world import Setting, World
from ..runs.steered import (
    LIVENESS,
    THE_CLOCK,
    NotRepeatable,
    Plan,
    Run,
    Step,
    Subject,
    scopes_of,
    top_place,
)
from . import links, offers
from .calls import Calls
from .heap import Heap, Registry
from .steps import Actor, Mismatch, Record, StepReader, guard_on

_ACTIONS = {
    Effect.CLOSE: t.CLOSE,
    Effect.BREAK: t.BREAK,
    Effect.CLONE: t.CLONE,
    Effect.POLL: t.POLL,
    Effect.RELEASE: t.RELEASE,
    Effect.RESIGN: t.RESIGN,
}
#: A run stops looking for missing steps after so many known events in a row: the least and the
#: most. Between those it waits for about as long as a new run would take to come as far.
_PATIENCE = 8, 30
_MOVES_AN_EVENT = 8  # following so many moves of a path costs about as much as one new event
_DETOUR = 50  # events that a run adds to its path, once the search only wants a shorter failure


class Filler:
    """Owns the tables of one search."""

    def __init__(self, subject: Subject, registry: Registry, check: Callable[[], None]) -> None:
        self.subject, self.registry, self.check = subject, registry, check
        registry.channels.clear()
        library, limits = registry.library, subject.limits
        start = library.begin(subject.main, subject.args)
        name = registry.free_name(0, None, 0)
        main = Local(name, registry.value(start), t.READY, place=HOST, family=name)
        self.setting = Setting(t.Tables(main), limits.early_timers, subject.absolute, limits.depth)
        self.rules = Rules(self.setting)
        self.locals: dict[Hashable, Local] = {}
        self.aliased = 0  # variables in uncopied link messages; harmless unless one is written
        self.random = random.Random(0)
        self.reached: dict[Hashable, list[Move]] = {}  # a path to each label
        #: How often a step from each local state led only to known steps. Runs try those last.
        self.dull = Counter[Local | None]()
        self.longest = int(min(limits.max_steps, sys.maxsize))  # events that a run adds to its path

    def fill(self, path: Sequence[Move], miss: Miss) -> list[Move] | None:
        """Return the path to a failure, if the run meets one."""
        run = TableRun(self)
        run.perform(run.wander([*path, *miss.moves], miss))
        if run.failure is not None:
            self.longest = min(self.longest, _DETOUR)
        return run.failure

    def confirm(self, events: int) -> None:
        """Make a random run in which every step is read, and compared with the tables."""
        run = TableRun(self, compares=True)
        run.perform(run.wander([], None, events))

    def script(self, path: Sequence[Move]) -> list[Step]:
        run = TableRun(self, notes=True)
        run.perform(run.follow(path))
        return run.script

    def labels(self, path: Sequence[Move], names: int) -> set[str]:
        """What reports call these processes, at the end of *path*."""
        run, found = TableRun(self), set[str]()

        def plan() -> Plan:
            yield from run.follow(path)
            found.update(label_of(run.actors[name].gate.task) for name in bits(names))

        run.perform(plan())
        return found

    def numbers(self, path: Sequence[Move], names: int) -> set[int]:
        """The numbers that every run gives to these processes, at the end of *path*."""
        run, found = TableRun(self), set[int]()

        def plan() -> Plan:
            yield from run.follow(path)
            found.update(run.number(run.actors[name].gate.task) for name in bits(names))

        run.perform(plan())
        return found

    def cuts(self, search: Search) -> tuple[bool, set[str] | None]:
        """Whether any run finished, and who was waiting at one place wherever a run was ended."""
        model, graph = search.model, search.graph
        assert isinstance(model, Space)
        last = {
            n: model.unpack(state) for n, state in enumerate(graph.states) if not graph.edges(n)
        }
        cut = [node for node, state in last.items() if self.rules.is_cut(state)]
        finished = any(not state.processes for state in last.values())
        if not cut:
            return finished, None
        same = set.intersection(*({one.local for one in last[node].processes} for node in cut))
        processes = [one for one in last[cut[0]].processes if one.phase != t.WOKEN]
        names = model.waiting(graph.states[cut[0]])
        names &= sum(1 << one.name for one in processes if one.local in same)
        return finished, self.labels(graph.path(cut[0]), names)

    @property
    def written(self) -> int:
        return self.setting.tables.written

    @property
    def timers_pending(self) -> bool:
        return self.setting.timers_pending


class TableRun(Run):
    def __init__(self, filler: Filler, compares: bool = False, notes: bool = False) -> None:
        super().__init__(filler.subject)
        self._filler, self._rules, self._compares = filler, filler.rules, compares
        self._notes = notes  # whether its script is wanted
        self._heap = Heap(filler.registry)
        self.actors: dict[int, Actor] = {}
        self._record = Record(None, [])
        self._refusal: str | None = None
        self._outside: object = None  # the cancel status round main
        self._wanted: Sequence[int] | None = None  # the guards to take, or to queue on
        self._guard: int | None = None
        self._picked = 0
        self.failure: list[Move] | None = None

    def perform(self, plan: Plan) -> None:
        if HOOKS.get().on_message:
            raise Refused("it runs inside a Trace")
        stand_in = links.Links(
            self.subject, self._link, self._move, self._refuse, self._heap.switches
        )
        try:
            self.play(plan, stand_in, Hooks(observer=self))
        except NotRepeatable as error:
            raise Mismatch from error

    # The plan

    def wander(self, path: list[Move], miss: Miss | None, patience: int | None = None) -> Plan:
        """After *path* and the *miss*, take a missing step if there is one, or else any event."""
        yield from self.follow(path)
        state, idle, learnt = miss.state if miss else self._rules.start, 0, None
        for _ in range(self._filler.longest):
            self._filler.check()
            self._compare(state)
            if miss is not None:
                edge, done = yield from self._learn(miss)
                idle, learnt = 0, miss.process and miss.process.local
            elif idle > (_patience(path) if patience is None else patience):
                return
            else:
                edge, done, idle = self._next_edge(state), 0, idle + 1
                self._filler.dull[learnt] += idle == 1 and not isinstance(edge, Miss)
            if edge is None:
                if (state.processes or t.FAILED in state.store) and not self._rules.is_cut(state):
                    self.failure = path
                return
            yield from self.follow(edge.moves[done:])
            path += edge.moves
            self.keep_labels(self._filler.reached, path)
            state, miss = (edge.state, edge) if isinstance(edge, Miss) else (edge.target, None)

    def _next_edge(self, state: t.GlobalState) -> Edge | Miss | None:
        events, edges, misses, dull = self._rules.events(state), [], [], self._filler.dull
        self._filler.random.shuffle(events)
        for event in events:
            try:
                edges += self._rules.edges(state, [event])
            except Miss as miss:
                if not dull[miss.process and miss.process.local]:  # none could be better
                    return miss
                misses.append(miss.with_traceback(None))
        if misses:
            return min(misses, key=lambda one: dull[one.process and one.process.local])
        return self._filler.random.choice(edges) if edges else None

    def _compare(self, state: t.GlobalState) -> None:
        """The tasks that are ready must be those that the rules expect."""
        expected = [one.name for one in state.processes if one.phase in (t.WOKEN, t.LAZY)]
        if state.processes and {self.actors[name].gate for name in expected} != {*self.ready}:
            raise Mismatch
        if self._compares and state.processes:
            self._compare_variables(state)

    def _compare_variables(self, state: t.GlobalState) -> None:
        heap, registry = self._heap, self._filler.registry
        live = World(self._rules.setting, state).live()[0]
        heap.is_current = False
        heap.catch_up(live)
        unlike = heap.unlike(state.variables, live & ~registry.left_over)
        if state is self._rules.start:
            registry.left_over |= sum(1 << name for name in unlike)
        elif unlike:
            raise Mismatch

    def follow(self, moves: Sequence[Move]) -> Plan:
        arrived = False
        for at, (kind, name, *detail) in enumerate(moves):
            if kind == t.TICK:
                yield from self._tick(name, detail[0])
            elif kind == t.STAY:
                yield from self._stay(name)
            elif kind == t.STEP:
                (picks, result, private), after = detail, moves[at + 1 : at + 2]
                reads = self._compares or bool(result.born)
                arrived = not reads and bool(after) and after[0][:2] == (t.ARRIVE, name)
                arrived = arrived and not result.local.late
                yield from self._step(
                    self.actors[name], list(picks), after[0][2] if arrived else None
                )
                if reads:
                    StepReader(self, self._heap, self._record, self._outside).recognise(
                        result, self.actors
                    )
                if not private:
                    self._note(self.actors[name])
                self._settle(result)
            elif arrived:
                arrived = False
            else:
                yield from self._arrive(self.actors[name], detail[0])

    def _stay(self, movers: Container[int]) -> Plan:
        for name, actor in self.actors.items():
            if name not in movers and actor.operation is not None and actor.gate in self.ready:
                if actor.local.late:  # which queues only under `simulate`
                    self._note(actor)
                else:
                    yield from self._arrive(actor, ())

    def _settle(self, result: Result) -> None:
        record, self._record = self._record, Record(None, [])
        if len(record.spawned) != len(result.spawned) or (
            record.actor is not None and bool(record.ending) != (result.local is None)
        ):
            raise Mismatch
        for gate, local in zip(record.spawned, result.spawned, strict=True):
            self.actors[local.name] = Actor(gate, local)
        if record.actor is not None and result.local is not None:
            record.actor.local = result.local
        self._heap.is_current &= record.calls is not None or not result.reread

    def _step(
        self, actor: Actor, picks: list[int], wanted: Sequence[int] | None, watched: bool = False
    ) -> Plan:
        """Run *actor* to its next operation, and begin that too if *wanted* guards are given."""
        record = self._record = Record(actor, picks, blocks=self.blocks.get(actor.gate.task, ()))
        if watched:
            record.calls = Calls(record.actions, self._name_of, self._outside)
        self._wanted, self._picked = wanted, 0
        while True:
            frame, begun = actor.frame, actor.operations
            actor.unnoted = Step(self.names[actor.gate.task], []) if self._notes else None
            self.is_new = watched
            yield actor.gate
            if self._refusal or (record.calls and record.calls.unknown):
                raise Refused(self._refusal or f"it uses {record.calls and record.calls.unknown}")
            if actor.operation is not None and wanted is None:
                return
            self._note(actor)
            if actor.operations > begun:
                actor.operation = None
                return
            # An operation that is cancelled takes two steps to say so.
            if record.ending or frame not in [*_frames(self.context_of(actor.gate)[0])]:
                actor.frame = None
                return

    def _arrive(self, actor: Actor, wanted: Sequence[int]) -> Plan:
        if actor.operation is None:
            raise Mismatch
        self._record, self._wanted = Record(actor, []), wanted
        guard = actor.local.guards[wanted[0]] if wanted else None
        reader = None
        # The sender may not have heard of a close, so hide it for this step.
        if guard and guard.does == t.SEND and guard.channel.late:
            reader = self._heap.things[guard.channel.name].reading
            closed, reader.closed = reader.closed, False
        yield actor.gate
        if reader is not None:
            reader.closed = closed
        actor.operation, self._record = None, Record(None, [])
        self._note(actor)

    def _note(self, actor: Actor) -> None:
        """Add the actor's last step to the script.

        A private step is added only on arrival, since `simulate` does not pause a process before
        its operation.
        """
        if (step := actor.unnoted) is not None:
            place, actor.unnoted = top_place(actor.gate.task), None
            self.script.append(step._replace(operations=actor.operations, place=place))

    def _tick(self, time: float, result: Result | None) -> Plan:
        if not self.subject.absolute:  # a little more, so that rounding leaves no timer behind
            time = (self.clock.now + time) * (1 + 1e-13)
        self.clock.now = float(time)
        self.script.append(Step(THE_CLOCK, []))
        yield None
        if result is not None:
            self._heap.is_current = False

    def _learn(self, miss: Miss) -> Any:
        """Return the edge that the step has begun, and how many of its moves are made."""
        rules, heap, process = self._rules, self._heap, miss.process
        world = World(rules.setting, miss.state)
        heap.catch_up(live := world.live()[0])
        tripwires = heap.tripwires(live)
        if process is None:
            (expired := World(rules.setting, miss.state)).expire()
            done = 1 + [move[0] for move in expired.moves].index(t.TICK)
            yield from self.follow(expired.moves[:done])
        else:
            yield from self._step(self.actors[process.name], list(miss.picks), None, watched=True)
            done = 1
        tripwires.check()
        record, reader = self._record, StepReader(self, heap, self._record, self._outside)
        result = reader.result(world, process, self.actors, self._filler.locals)
        self._allow_for(record, reader)
        rules.learn(miss, record.actions, record.picks, result)
        if aliased := reader.aliased():
            world.variables = rules.setting.frozen({**world.variables, **dict(result.writes)})
            refs, logs = world.reach(aliased)
            self._filler.aliased |= refs | logs
        if self._filler.aliased & rules.tables.written:
            raise Refused("an object is put in a link's buffer without waiting, and is changed")
        self._settle(result)
        return rules.resume(miss, record.picks), done

    def _allow_for(self, record: Record, reader: StepReader) -> None:
        registry, subject = self._filler.registry, self.subject
        names = self._heap.names
        placed = {names.get(id(one), 0) for one in (*record.links, *reader.lent)} - registry.links
        moved = {names[id(side.state)] + side.writes for side, _ in record.moved} - registry.moved
        reads_clock = reader.reads_clock or Action(t.NOW) in record.actions
        shows = bool(record.calls and record.calls.reads_deadline) and not registry.shows_deadlines
        news = placed or moved or shows or (reads_clock and not subject.absolute)
        news = news or not self._heap.iterated <= registry.iterated
        if news or registry.library.is_outdated:
            registry.links |= placed
            registry.moved |= moved
            registry.iterated |= self._heap.iterated
            registry.shows_deadlines |= shows
            subject.absolute |= reads_clock
            raise Restart

    # During a step

    def begin(self) -> None:
        assert self.main is not None
        start = self._rules.tables.start
        self.actors[start.name] = Actor(self.main, start)
        self._outside, self._record = self.main.task._cancel_status, Record(None, [])
        self._heap.give(self.main.task, start.name)

    def end(self) -> None:
        self._record.ending.append(self.ending[0])
        self._stop_watching()

    def step(self, gate: Gate, send: Callable[[Any], Any], outcome: Any) -> Any:
        record = self._record
        if record.calls is not None and record.actor is not None and self.in_play:
            record.calls.start(record.actor.frame)
        try:
            return super().step(gate, send, outcome)
        except StopIteration as stop:
            is_component = type(gate.task.name) is Component and stop.value[1] is not None
            record.ending.append(stop.value if is_component else None)
            raise
        except BaseException as error:
            record.ending.append(error)
            raise
        finally:
            self._stop_watching()

    def _stop_watching(self) -> None:
        if self._record.calls is not None:
            self._record.calls.stop()

    def task_spawned(self, task: lowlevel.Task) -> None:
        super().task_spawned(task)
        self._record.spawned.append(self.gates[task])

    def clock_is_read(self) -> None:
        self._record.actions.append(Action(t.NOW))

    def _name_of(self, thing: object) -> int | None:
        if id(thing) in self._heap.library.names:
            self._refuse("it uses a cancel scope that was made outside main")
        return self._heap.names.get(id(thing))

    def _refuse(self, why: str) -> None:
        self._refusal = self._refusal or why

    def _link(self, state: Any) -> None:
        self._record.links.append(state)

    def _move(self, side: Side, place: str | None) -> None:
        self._record.moved.append((side, place))

    def _pick(self, count: int) -> int:
        self.at_choice()
        record = self._record
        record.actions.append(Action(t.CHOOSE, count))
        if self._picked == len(record.picks):
            record.picks.append(0)
        self._picked += 1
        return record.picks[self._picked - 1] % count

    def choose_guard(self, count: int) -> int:
        if not self.in_play:
            return super().choose_guard(count)  # which varies, so that a loop on choose ends
        if count < 2:
            return 0
        option, self._guard = self._pick(count) if self._guard is None else self._guard, None
        if (actor := self._record.actor) is not None and actor.unnoted is not None:
            actor.unnoted.choices.append(option)
        return option

    def before_choice(self, leaves: Sequence[Any]) -> None:
        actor = self._record.actor
        if self.in_play and actor is not None and actor.operation is not None:
            wanted = [actor.operation.leaves[number] for number in self._wanted or ()]
            options = (at for at, leaf in enumerate(leaves) if any(w.is_(leaf) for w in wanted))
            self._guard = next(options, 0)

    async def _hold(self, operation: Callable[[], offers.Operation]) -> offers.Leaf | None:
        """Wait until the process arrives. On a link, return the one guard that is to happen."""
        if not self.in_play or (actor := self._record.actor) is None:
            return None
        self._stop_watching()
        actor.frame = sys._getframe(2)
        actor.operations += 1
        try:
            actor.operation = operation()
        except Refused as refusal:
            self._refuse(str(refusal))
        if self._wanted is not None and not self._refusal:
            return None
        actor.gate.asleep = True
        self._ready.append(actor.gate)
        await lowlevel.wait_task_rescheduled(never_abort)
        if self.in_play and actor.local.late and self._wanted and actor.operation is not None:
            leaf = actor.operation.leaves[self._wanted[0]]
            guard = actor.local.guards[self._wanted[0]]
            copies = guard.does == t.SEND and guard.channel.late
            return leaf._replace(message=links.copy(leaf.message)[0]) if copies else leaf
        return None

    async def before_operation(self, end: Any, value: Any = None, claims: bool = False) -> Any:
        leaf = await self._hold(lambda: offers.plain(end, value, claims))
        return value if leaf is None else leaf.message

    async def before_alt(self, guards: Sequence[Any], prioritised: bool) -> Sequence[Any]:
        leaf = await self._hold(lambda: offers.alternation(guards, prioritised))
        if leaf is None:
            return guards
        mark_used(guards)
        return leaf.alone()

    def before_effect(self, kind: Effect, subject: Any, value: object) -> None:
        record = self._record
        if not self.in_play or kind in LIVENESS:
            super().before_effect(kind, subject, value)
            return
        try:
            if kind is Effect.ASK_WHY:
                scopes = scopes_of(lowlevel.current_task(), self._outside)
                names = filter(None, map(self._name_of, scopes))
                record.actions.append(Action(t.WHY, tuple((name, False) for name in names)))
                return
            if kind is Effect.OTHER:
                raise Refused(f"it uses {subject}")
            guard = guard_on(self._heap, t.SEND if subject._side.writes else t.RECEIVE, subject)
        except Refused as refusal:
            self._refuse(str(refusal))
            return
        if guard is None or (guard.end is None and subject._closed):
            return  # nobody else has it yet
        if kind is Effect.POLL and guard.channel.late:
            if not guard.channel.capacity:
                self._refuse("a link that has no buffer is polled")
            if self._pick(2):  # news from the other end may still be in transit
                raise trio.WouldBlock
        if kind is Effect.POLL and guard.does == t.SEND:
            record.polled[len(record.actions)] = value
        record.actions.append(Action(_ACTIONS[kind], guard))


def _patience(path: Sequence[Move]) -> int:
    least, most = _PATIENCE
    return min(least + len(path) // _MOVES_AN_EVENT, most)


def _frames(awaited: Any) -> Iterator[types.FrameType]:
    """Those of a suspended coroutine and all that it awaits. trio's own walk stops at an ALT."""
    while awaited is not None:
        if type(awaited) in SUSPENDED:
            yield from filter(None, [frame_of(awaited)])
            names = "cr_await", "gi_yieldfrom", "ag_await"
            awaited = next(getattr(awaited, name) for name in names if hasattr(awaited, name))
        elif type(awaited).__module__ == "builtins" and (inner := gc.get_referents(awaited)):
            awaited = inner[0]  # one of Python's wrappers, as from `__await__` or `anext`
        else:
            raise Refused(f"a process awaits a {type(awaited).__qualname__}")
