"""One real step of a process, turned into an entry for the tables."""

from __future__ import annotations

import operator
import types
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import attrs
import trio
from trio.lowlevel import Task

from ..._core.channel import Side, State
from ..._core.ends import End
from ..._core.failures import is_failure, leaves
from ..._core.identity import processor_of
from ..._links.claims import claims_of_task
from ..._links.phases import BarrierState
from ..._simulation.scheduler import Gate
from ..fingerprints.clock import is_absolute
from ..model import tables as t
from ..model.tables import Action, GuardSpec, Local, Refused, Result, Value
from ..model.world import World
from ..runs.steered import Entered, Run, Step, scopes_of
from . import links
from .calls import Calls
from .heap import Heap, Root, RootTraversal, width
from .offers import Leaf, Operation

_BODY_FAILED = Value(-2)


class Mismatch(Refused):
    def __init__(self) -> None:
        super().__init__("a run did not do what the tables had predicted")


@attrs.define(eq=False)
class Actor:
    """A real process."""

    gate: Gate
    local: Local
    operation: Operation | None = None  # that it is about to begin
    # The frame of that operation, or of the one that it is waiting in.
    frame: types.FrameType | None = None
    operations: int = 0
    unnoted: Step | None = None  # its last step, until that is in the script


@attrs.define(eq=False)
class Record:
    """What has happened during one step. *actor* is None for the passing of time."""

    actor: Actor | None
    picks: list[int]
    actions: list[Action] = attrs.Factory(list)
    calls: Calls | None = None
    polled: dict[int, object] = attrs.Factory(dict)  # messages, by their action's position
    spawned: list[Gate] = attrs.Factory(list)
    links: list[State] = attrs.Factory(list)
    moved: list[tuple[Side, str | None]] = attrs.Factory(list)
    blocks: tuple[Entered, ...] = ()  # that the actor was in when it began
    ending: list[object] = attrs.Factory(list)  # one item once it has ended: its result or error


def guard_on(heap: Heap, does: str, end: End, message: Value | None = None) -> GuardSpec | None:
    """The guard for an operation on *end*, or None if this step created the channel."""
    side = end._side
    if id(side.state) in heap.library.names:
        raise Refused(f"{side.state} was made outside main")
    if (name := heap.names.get(id(side.state))) is None:
        return None
    handle = heap.names.get(id(end)) if side.state.shared else name + side.writes
    return GuardSpec(does, heap.registry.channels[name], name + side.writes, handle, message)


def is_cancellation(error: object) -> bool:
    return (
        isinstance(error, BaseException)
        and not (BaseExceptionGroup("", [error]).split(trio.Cancelled)[1])
    )


def _breaks_streams(error: BaseException | None) -> bool:
    return any(map(is_failure, leaves(error)))


class StepReader:
    """Reads what a step has left. With a *known* result, it only finds the objects named there."""

    def __init__(self, run: Run, heap: Heap, record: Record, outside: object) -> None:
        self._run, self._heap, self._record, self._outside = run, heap, record, outside
        self._born: list[int] = []
        self._woken: list[Actor] = []
        self._keys: list[Hashable] = []
        self._traversals: dict[Hashable, RootTraversal] = {}
        self._ends: dict[Hashable, list[End]] = {}  # in each message that is on a link
        self._uncopied: set[Hashable] = set()  # of those, the ones put in a buffer as they are
        self.reads_clock = False

    @property
    def lent(self) -> list[State]:
        """The channels of which it has put an end on a link."""
        return [end._side.state for ends in self._ends.values() for end in ends]

    def aliased(self) -> int:
        """The variables in messages that a real link would copy, and this run does not."""
        found = 0
        for key in self._uncopied:
            message, copy = self._traversals[key], self._traversals["copy", key]
            found |= (message.refs | message.logs) & ~(copy.refs | copy.logs)
        return found

    def recognise(self, known: Result, actors: dict[int, Actor]) -> None:
        names = list(reversed(known.born))

        def name(*_: object) -> int:
            if not names:
                raise Mismatch
            return names.pop()

        self._woken = [actors[woken] for woken, _ in known.woken]
        self._read(set(known.reread), 0, name)
        if names:
            raise Mismatch
        if known.local is None or known.local.value in self._heap.registry.unique:
            return
        if "process" not in self._traversals or self._value("process") is not known.local.value:
            raise Mismatch

    def _read(self, changed: set[int], live: int, name: Any) -> dict[int, RootTraversal]:
        def named(thing: object, used: int) -> int:
            self._born.append(name(thing, used))
            return self._born[-1]

        for gate in self._record.spawned:
            self._heap.give(gate.task, named(gate.task, -1))
        traversals, variables = self._heap.read(self._roots, changed, live, named)
        self._traversals = dict(zip(self._keys, traversals, strict=True))
        return variables

    def _roots(self) -> Iterator[Root]:
        self._keys = []
        for key, root in self._keyed_roots():
            self._keys.append(key)
            yield root

    def _keyed_roots(self) -> Iterator[tuple[Hashable, Root]]:
        record, heap, actor = self._record, self._heap, self._record.actor

        def thing(value: object) -> Root:
            return lambda traversal: traversal.value(value)

        def uncopied(key: Hashable, message: object, link: bool) -> Iterator[tuple[Hashable, Root]]:
            yield key, thing(message)
            if link:
                self._uncopied.add(key)
                yield ("copy", key), thing(self._sent(key, message, link))

        if actor is not None and not record.ending:
            yield "process", lambda traversal: self._process(traversal, actor.gate, actor)
            for number, leaf in enumerate(actor.operation.leaves if actor.operation else ()):
                if leaf.does == t.SEND:
                    key = "offer", number
                    yield key, thing(self._sent(key, leaf.message, self._is_link(leaf.end)))
        if record.ending:
            yield "ending", thing(record.ending[0])
        for gate in record.spawned:
            yield gate, lambda traversal, gate=gate: self._process(traversal, gate, None)  # type: ignore[misc]
        for at, message in record.polled.items():
            yield from uncopied(("poll", at), message, record.actions[at].subject.channel.late)
        for other in self._woken:
            yield other, thing(self._run.pending(other.gate))
        yield "placed", thing((*record.links, *(side for side, _ in record.moved)))
        for name in self._born:
            for at, (_, message) in enumerate(
                getattr(heap.things.get(name), "buffer", ()) if self._is_channel(name) else ()
            ):
                yield from uncopied(("buffer", name, at), message, name in heap.registry.links)

    def _is_channel(self, name: int) -> bool:
        return isinstance(self._heap.things.get(name), State)

    def _is_link(self, end: End | None) -> bool:
        return (
            end is not None
            and self._heap.names.get(id(end._side.state)) in self._heap.registry.links
        )

    def _sent(self, key: Hashable, message: object, on_link: bool) -> object:
        """The message as it will arrive. Notes the ends in one that is *on_link*."""
        if on_link:
            try:
                message, self._ends[key] = links.copy(message)
            except Exception as error:
                raise Refused("a message on a link cannot be copied") from error
        return message

    def _process(self, traversal: RootTraversal, gate: Gate, actor: Actor | None) -> object:
        operation = actor and actor.operation
        traversal.operation = actor.frame if actor and operation else None
        on_links = (
            [leaf for leaf in operation.leaves if self._is_link(leaf.end)] if operation else []
        )
        sent = traversal.values(leaf.message for leaf in on_links)
        traversal.copies = traversal.refs
        found = sent, traversal.values(self._run.context_of(gate))
        if traversal.waits == t.JOIN:  # it will say whether this has caught a cancellation
            traversal.must_name(gate.task.child_nurseries[-1].cancel_scope)
        refs = traversal.refs  # it keeps the scopes round it in use, but cannot read them
        for scope in scopes_of(gate.task, self._outside):
            traversal.must_name(scope)
        traversal.refs = refs
        if operation:
            guards = [part for leaf in operation.leaves for part in (leaf.end, *leaf.place[:2])]
            return found, traversal.values(guards)
        if gate in self._run.ready and traversal.waits != t.JOIN:
            return found, traversal.values(self._run.pending(gate))
        return found

    def _value(self, key: Hashable, origin: str | None = None) -> Value:
        traversal, registry = self._traversals[key], self._heap.registry
        sides = {self._name(end._side.state) + end._side.writes for end in self._ends.get(key, ())}
        lends = tuple(sorted(sides & registry.moved))
        return registry.value(traversal, origin if traversal.held else None, lends=lends)

    def result(
        self,
        world: World,
        process: t.ProcessState | None,
        actors: dict[int, Actor],
        known: dict[Hashable, Local],
    ) -> Result:
        """Build the step's `Result` and complete its actions. *known* interns local states."""
        record, heap, run = self._record, self._heap, self._run
        self._known = known
        heap.require_fixed()
        for other in world.processes.values():
            if other is not process and other.phase == t.BLOCKED and other.local.waits == t.PARKED:
                gate = actors[other.name].gate
                if gate in run.ready and not is_cancellation(run.pending(gate)[1]):
                    self._woken.append(actors[other.name])
        live = world.live()[0]
        reach = world.reach(process.refs, process.logs)[0] if process else 0
        # A step that stores what an earlier run had left changes nothing, and is still a write.
        left_over = heap.unlike(world.variables, reach)
        heap.registry.left_over |= sum(1 << one for one in left_over if one in heap.library.things)
        changed = heap.changed(live, reach)
        left_over -= changed
        changed |= left_over
        family, taken = (process.local.family, world.taken(process)) if process else (0, 0)
        # A child's name is chosen before anything is read, so it avoids all that its parent has.
        own = process.held | process.logs if process else 0

        def name(thing: object, used: int) -> int:
            avoided = taken | sum(1 << one for one in {*self._born, *changed})
            refs, logs = world.reach(own if used < 0 else used)
            scopes = sum(1 << scope for scope, _ in process.local.scopes) if process else 0
            kept = scopes & sum(self._bit(one) for one in self._scopes())
            return heap.registry.free_name(family, thing, avoided | refs | logs | kept)

        variables = self._read(changed, live, name)
        if any(one.has_times for one in (*self._traversals.values(), *variables.values())):
            record.actions.append(Action(t.NOW))
        for at in record.polled:
            guard = record.actions[at].subject
            if guard.channel.late and self._traversals["poll", at].held:
                raise Refused("a mutable message is sent on a link without waiting")
            record.actions[at] = Action(t.POLL, guard._replace(message=self._value(("poll", at))))
        record.actions[:0] = self._admissions(process.outcome[1] if process else ())
        result = Result(
            None,
            writes=tuple(heap.writes(variables, world.variables, self._born)),
            left_over=sum(1 << one for one in left_over),
            born=tuple(self._born),
            fresh=sum((1 << width(heap.things[one])) - 1 << one for one in self._born),
            sets=tuple(self._sets()),
            deadlines=tuple(self._deadlines()),
            spawned=tuple(self._child(gate, family) for gate in record.spawned),
            woken=tuple((other.local.name, self._value(other)) for other in self._woken),
            reread=tuple(changed),
            kept=sum(map(operator.is_, record.blocks, self._blocks())),
            reads_clock=Action(t.NOW) in record.actions,
        )
        if record.actor is None:
            return result
        return (
            self._ended(result, record.actor)
            if record.ending
            else self._waiting(result, record.actor)
        )

    def _blocks(self) -> tuple[Entered, ...]:
        actor = self._record.actor
        return (
            ()
            if actor is None or self._record.ending
            else self._run.blocks.get(actor.gate.task, ())
        )

    def _admissions(self, received: Sequence[Value]) -> Iterator[Action]:
        """A step that begins with an end in hand lets its processor use that end."""
        for side in (side for message in received for side in message.lends):
            channel = self._heap.registry.channels[side & ~1]
            yield Action(t.ADMIT, GuardSpec(t.ADMIT, channel, side))

    def _bit(self, thing: object) -> int:
        return 1 << self._heap.names[id(thing)] if id(thing) in self._heap.names else 0

    def _scopes(self) -> list[trio.CancelScope]:
        actor = self._record.actor
        return (
            []
            if actor is None or self._record.ending
            else [*scopes_of(actor.gate.task, self._outside)]
        )

    def _sets(self) -> Iterator[tuple[t.Key, Any]]:
        """What the new channels, handles and scopes are like, and where ends have gone."""
        for name in self._born:
            thing = self._heap.things[name]
            if isinstance(thing, BarrierState):
                yield (t.PARTIES, name), thing.parties
            elif isinstance(thing, State):
                messages = (self._value(("buffer", name, at)) for at in range(len(thing.buffer)))
                yield (t.BUFFER, name), tuple(messages)
                for side in thing.sides:
                    if side.failure:
                        yield (t.FAILURE, name + side.writes), True
                    if side.handles != 1:
                        yield (t.HANDLES, name + side.writes), side.handles
                    if side.closed and not thing.shared:
                        yield (t.CLOSED, name + side.writes), True
            elif isinstance(thing, End) and thing._closed:
                yield (t.CLOSED, name), True
            elif type(thing) is trio.CancelScope and thing.cancel_called:
                yield (t.CANCEL_CALLED, name), True
        for side, place in self._record.moved:
            yield (t.AWAY, self._name(side.state) + side.writes), place and frozenset([place])

    def _name(self, thing: object) -> int:
        if id(thing) not in self._heap.names:
            raise Refused("it uses a channel or a cancel scope that was made outside main")
        return self._heap.names[id(thing)]

    def _child(self, gate: Gate, family: int) -> Local:
        """A new task's local state.

        One started in another's nursery uses its starter's pool of names, so that names are reused.
        """
        task, actor = gate.task, self._record.actor
        assert actor is not None and task.parent_nursery is not None
        scope = task.parent_nursery.cancel_scope
        was_inside = self._heap.names.get(id(scope)) in dict(actor.local.scopes)
        if not (was_inside or scope in self._scopes()):
            raise Refused("a task is started in a nursery from outside it")
        name = self._name(task)
        own = task.parent_nursery.parent_task is actor.gate.task
        return self._local(task, name, gate, t.READY, family=name if own else family)

    def _ended(self, result: Result, actor: Actor) -> Result:
        (ending,), nursery = self._record.ending, actor.local.nursery
        if isinstance(ending, BaseException) and not is_cancellation(ending):
            if nursery is not None:
                self._record.actions.append(Action(t.FAIL, nursery, self._value("ending")))
                self._record.actions += [Action(t.BLAME, nursery)] * _breaks_streams(ending)
            return attrs.evolve(result, failed=True)
        return attrs.evolve(result, value=None if ending is None else self._value("ending"))

    def _waiting(self, result: Result, actor: Actor) -> Result:
        record, task, before = self._record, actor.gate.task, actor.local
        assert record.calls is not None
        waits, rest = self._traversals["process"].waits, dict[str, Any]()
        if actor.operation is not None:
            waits, offered = t.OFFER, actor.operation.leaves
            rest = {"guards": tuple(map(self._guard, range(len(offered)), offered))}
            rest |= {"shape": actor.operation.shape, "copies": self._traversals["process"].copies}
        elif waits == t.JOIN:
            rest["joins"] = nursery = self._name(task.child_nurseries[-1].cancel_scope)
            error = record.calls.body_error
            if error is not None and not is_cancellation(error) and nursery not in self._born:
                record.actions.append(Action(t.FAIL, nursery, _BODY_FAILED))
                record.actions += [Action(t.BLAME, nursery)] * _breaks_streams(error)
            elif _breaks_streams(error):
                result = attrs.evolve(result, sets=(*result.sets, ((t.FAILURE, nursery), True)))
        elif actor.gate not in self._run.ready:
            record.calls.ask_if_cancelled(task, self._born)
        else:
            waits = t.READY
            if self._run.pending(actor.gate)[1] is not None:  # it parked, and was cancelled at once
                record.calls.ask_if_cancelled(task, self._born)
        local = self._local(task, before.name, "process", waits, family=before.family, **rest)
        if local.nursery != before.nursery and local.nursery not in dict(before.scopes):
            raise Refused("a task is started in a nursery from outside it")
        return attrs.evolve(result, local=local)

    def _deadlines(self) -> Iterator[tuple[t.Key, float, bool]]:
        calls, main = self._record.calls, self._run.main
        if calls is None or not calls.timed:
            return
        assert main is not None
        spared = [*scopes_of(main.task, self._outside)] if self._run.subject.spares_guard else []
        for nursery in main.task.child_nurseries[:1] if spared else ():
            del spared[: spared.index(nursery.cancel_scope)]
        for scope in dict.fromkeys(calls.timed):
            if id(scope) in self._heap.names:  # or it was made and left within the step
                kind = t.LIMIT if scope in spared else t.DEADLINE
                yield (kind, self._name(scope)), *self._time(scope.deadline)

    def _time(self, time: Any) -> tuple[float, bool]:
        """Return a deadline as a number, and whether it is relative to now."""
        if is_absolute(time) or getattr(time, "base", self._run.clock.now) != self._run.clock.now:
            self.reads_clock = True
            return float(time), False
        return getattr(time, "delay", time), True

    def _guard(self, number: int, leaf: Leaf) -> GuardSpec:
        assert self._record.actor is not None
        if leaf.end is None:
            timer = leaf.place[2]
            time, relative = (timer.time, True) if timer.relative else self._time(timer.time)
            return GuardSpec(t.TIMER, time=time, relative=relative)
        origin = processor_of(self._record.actor.gate.task) if self._is_link(leaf.end) else None
        message = self._value(("offer", number), origin) if leaf.does == t.SEND else None
        guard = guard_on(self._heap, leaf.does, leaf.end, message)
        assert guard is not None
        if leaf.does in (t.CLAIM, t.SYNC) and self._run.limits.depth is not None:
            raise Refused("it has a depth, which counts barriers and claims too")
        if leaf.does == t.CLAIM and self._claims(self._record.actor.gate.task) >> guard.side & 1:
            raise Refused("a process claims an end twice")
        return guard

    def _claims(self, task: Task) -> int:
        keys, found = claims_of_task(task), 0
        for name, state in self._heap.things.items() if keys else ():
            if isinstance(state, State) and (broker := getattr(state.reading, "broker", None)):
                for writes, granted in enumerate(broker.claims.granted):
                    found |= (granted in keys) << name + writes
        return found

    def _local(self, task: Task, name: int, key: Hashable, waits: str, **rest: Any) -> Local:
        scopes = [*scopes_of(task, self._outside)]
        nursery = task.parent_nursery
        sleeps_beside_children = waits == t.ASLEEP and bool(task.child_nurseries)
        fields: dict[str, Any] = {
            "scopes": tuple((self._name(scope), scope.shield) for scope in scopes),
            "switches": sum(self._bit(scope) for scope in scopes if scope in self._heap.switches),
            "nursery": self._heap.names.get(id(nursery and nursery.cancel_scope)),
            "claims": self._claims(task),
            "place": processor_of(task),
            "watched": task.name != links.COURIER and not sleeps_beside_children,
            "blocks": len(self._run.blocks.get(task, ())),
            **rest,
        }
        found: Any = name, self._value(key), waits, *fields.items()
        return self._known.get(found) or self._known.setdefault(
            found, Local(name, found[1], waits, **fields)
        )
