"""Which steps are safe, by the `lessons` so far; and the checks that teach more."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import trio
from trio import lowlevel

from .._core.alt import Alt, AltWait, Timer
from .._core.channel import Side, State
from .._core.ends import End, Ended, InputEnd, Offer
from .._core.guards import DISABLED, Tagged
from .._core.hooks import HOOKS
from .._core.identity import is_hidden
from .._links.broker import ChannelBroker
from .._simulation.scheduler import Gate, RunLimits
from .lessons import POLLED_LINKS, TRACED, UNREDUCED, Lessons
from .memory import Memory
from .naming import Naming
from .process import BODY, Path, Process, caller, exclusive
from .reader import Library

_PLAIN = (int, str, bytes, bool, float, type(None))
_ANY = "any"  # in place of a function: every process


class Knowledge:
    """What one search keeps from run to run."""

    def __init__(self, endless: bool) -> None:
        self.endless = endless
        self.lessons, self.library = Lessons(), Library()
        self.names: dict[Hashable, int] = {}
        self.users: dict[Hashable, set[Path]] = {}  # of each end
        self.states: defaultdict[int, set[int]] = defaultdict(set)  # of each process
        self.guarded: set[tuple[Hashable, bool]] = set()  # sides that have stood in an ALT


def _leaves(guards: Sequence[object], prioritised: bool) -> Iterator[tuple[object, bool]]:
    for guard in guards:
        guard = guard.guard if type(guard) is Tagged else guard
        if type(guard) is Alt:
            yield from _leaves(guard.guards, prioritised or guard.prioritised)
        elif guard is not DISABLED:
            yield guard, prioritised


class Reducing(Naming):
    """It is the core's `Observer`."""

    def __init__(self, limits: RunLimits, knowledge: Knowledge) -> None:
        super().__init__(limits, knowledge.names, knowledge.endless)
        self.knowledge, self.lessons = knowledge, knowledge.lessons
        self.memory = Memory(knowledge.library, self.lessons)
        knowledge.library.name_of = lambda task: (one := self.processes.get(task)) and one.name
        self.safely = False  # the step was begun as a safe one
        self.retracing = False  # an earlier run took the same steps from the same state
        self.current: Process | None = None  # whose step has yet to be judged
        self.used_links = self.used_timers = False
        self._message_hooks = len(HOOKS.get().on_message) + 1
        self._guarded: set[Side] = set()
        self._made = 0  # channels and ends, in this step
        self._position: Hashable = None
        self._had_effects = self._was_cancelled = self._had_nursery = self._woke = False
        self._closing = self._resuming = False
        self._spawned_now: list[Process] = []
        self._sent: list[tuple[Process | None, object]] = []

    def hashes(self) -> Iterator[int]:
        for number in itertools.count():
            self._made += 1
            self.memory.origins[number] = caller(), self.current and self.current.name, self._made
            yield number

    def _name(self, state: State) -> Any:
        return self.memory.origins.get(state.hash, (None,))

    # Before a step

    def is_safe(self, process: Process) -> bool:
        lessons = self.lessons
        if process.door is not None or UNREDUCED in lessons.facts:
            return False
        if lessons.cancelled and self._may_be_cancelled(process):
            return False
        if lessons.positions and process.position() in lessons.positions:
            return False
        if TRACED in lessons.facts and self.memory.reading(process).has_trace:
            return False
        return not (lessons.changing and self.memory.holds_what_changes(process))

    def _may_be_cancelled(self, process: Process) -> bool:
        cancelled = self.lessons.cancelled
        return _ANY in cancelled or any(one.function in cancelled for one in process.lineage())

    def can_pass_door(self, process: Process) -> bool:
        ended = 0
        for end in process.door or ():
            side = end._side
            if side.broker is not None and not self._is_at_home(side):
                return True
            if end._closed or side.closed:
                return True
            if side.ended():
                ended += 1
            elif side.ready():
                return True
        return ended == len(process.door or ())

    # During a step

    def step(self, gate: Gate, send: Callable[[Any], Any], outcome: Any) -> Any:
        if not self.in_play and self.main_task is not None:
            return send(outcome)
        process = self.processes[gate.task]
        self.begin_step(process)
        try:
            return super().step(gate, send, outcome)
        except BaseException as ending:
            if process.parent is not None and not isinstance(ending, StopIteration):
                process.parent.errors.append(ending)
            raise

    def begin_step(self, process: Process) -> None:
        self.current = process
        self._position = process.position() if self.safely and self.lessons.positions else None
        self._had_effects = self._woke = process.is_ready = False
        self._had_nursery = bool(process.task.child_nurseries)
        self._was_cancelled = self.used_timers and trio.current_effective_deadline() == -math.inf
        process.door, process.has_timer, process.reading, self._made = None, False, None, 0

    def is_safe_already(self) -> bool:
        """Whether the running process could take its next step at once, with nothing read."""
        lessons = self.lessons
        doubts = lessons.positions or lessons.changing or lessons.cancelled or lessons.facts
        return not (doubts or self._spawned_now or self._sent)

    def _unsafe(self) -> None:
        if self.safely:
            self.lessons.learn(self.lessons.positions, self._position)  # None has them noted

    async def _hold(self, guards: Sequence[End] = ()) -> None:
        """Make what follows a step of its own, which is sound if this one has done nothing."""
        if not (self.safely and self.in_play and self.current):
            return
        if self._had_effects:
            self._unsafe()
            return
        process = self.current

        def cancelled(_: object) -> lowlevel.Abort:
            process.door = ()
            return lowlevel.Abort.FAILED

        process.door, process.is_ready, process.gate.asleep = guards, True, True
        await lowlevel.wait_task_rescheduled(cancelled)

    def _poll(self, side: Side) -> None:
        self.lessons.learn(self.lessons.polled, self._name(side.state)[0])

    def _use(self, side: Side) -> bool:
        """Return whether the order of what happens on its channel can matter."""
        state, process, lessons = side.state, self.current, self.lessons
        if process is None or (
            side in process.plain and side.broker is None and not process.task.child_nurseries
        ):
            return False
        if not self.in_play:
            return False
        self.memory.forget_channel(state)
        name = self._name(state)
        if not state.shared:
            path = (*process.path, BODY) if process.task.child_nurseries else process.path
            users = self.knowledge.users.setdefault((name, side.writes), set())
            if path not in users:
                reused = any(one.name in lessons.reused for one in process.lineage())
                if reused or not all(exclusive(path, other) for other in users):
                    self._poll(side)
                users.add(path)
            if lessons.cancelled and self._may_be_cancelled(process):
                self._poll(side)
            if state.capacity and side.writes and side.other.closed and not self._closing:
                self._poll(side)  # had it come sooner, it would have been buffered
        matters = state.shared or name[0] in lessons.polled
        if side.broker is None:
            if not (matters or state.capacity or process.task.child_nurseries):
                process.plain.add(side)
            return matters
        broker = ChannelBroker.ensure(state)
        if not broker.links():
            return True
        if matters or broker.spread or self._counts_messages():
            lessons.learn(lessons.facts, POLLED_LINKS)
        return POLLED_LINKS in lessons.facts

    def _counts_messages(self) -> bool:
        """A depth or a trace can tell in which order any two messages passed."""
        if len(HOOKS.get().on_message) > self._message_hooks:
            self.lessons.learn(self.lessons.facts, TRACED)
            return True
        return self.limits.depth is not None

    def _is_at_home(self, side: Side) -> bool:
        broker = ChannelBroker.ensure(side.state)
        if broker.links() and (broker.up or broker.spread):
            self.lessons.learn(self.lessons.facts, POLLED_LINKS)
        return bool(broker.down) and POLLED_LINKS not in self.lessons.facts and not broker.up

    def _meets_an_alt(self, side: Side) -> bool:
        return bool(side.other.waiting) and AltWait in map(type, side.other.waiting)

    async def before_operation(self, end: End | None) -> None:
        if end is None:  # a frame is to arrive
            if POLLED_LINKS in self.lessons.facts:
                await self._hold()
            return
        side = end._side
        passes = side.other.waiting or (side.state.buffer and not side.writes)
        if self._use(side) or self._meets_an_alt(side) or (self._counts_messages() and passes):
            await self._hold()
        self.memory.forget_channel(side.state)

    async def before_alt(self, guards: Sequence[object], prioritised: bool) -> None:
        ends: list[End] = []
        polls, has_timer, waits = False, False, True
        for guard, ordered in _leaves(guards, prioritised):
            if isinstance(guard, InputEnd):
                ends.append(guard)
                polls |= ordered
            elif type(guard) is Offer:
                ends.append(guard.writer)
                polls |= ordered
                accepts = guard.writer._side.state.accepts
                waits &= accepts is None or accepts(guard.value)
            elif type(guard) is Ended:
                ends.append(guard.reader)
                polls = True
            elif type(guard) is Timer:
                due = guard.time <= (0 if guard.relative else self.clock.now)
                polls, has_timer = polls or due, has_timer or guard.time < math.inf
            else:
                waits = False  # it will be refused
        # Whoever can tell that it waits on one channel can tell that the others had nothing for it.
        polls |= any([self._use(end._side) for end in ends])  # noqa: C419 (each must be noted)
        for end in ends:
            if polls or (end._side not in self._guarded and self._faces_a_guard(end._side)):
                self._poll(end._side)
        if ends:
            if self.current is not None:
                self.current.has_timer = has_timer
            await self._hold(ends if waits and not polls else ())
        for end in ends:
            if end._side.state.capacity:
                self.memory.forget_channel(end._side.state)

    def _faces_a_guard(self, side: Side) -> bool:
        """Two ALTs at their doors could not see each other."""
        name, guarded = self._name(side.state), self.knowledge.guarded
        self._guarded.add(side)
        guarded.add((name, side.writes))
        return not side.state.capacity and (name, not side.writes) in guarded

    def before_effect(self, kind: str, side: Side | None = None) -> None:
        lessons = self.lessons
        if not self.in_play:
            return
        self._had_effects = True
        if kind == "priority":
            lessons.learn(lessons.facts, UNREDUCED)
        elif kind == "failure":  # of a processor, which cancels the others
            lessons.learn(lessons.cancelled, _ANY)
        elif kind == "link":
            self.used_links = True
            if POLLED_LINKS in lessons.facts:
                self._unsafe()
        elif side is None:
            self._unsafe()
        else:
            state = side.state
            drops = state.buffer or side.other.waiting or (side.broker and not side.other.closed)
            if kind == "poll" or (kind == "close" and state.capacity and not side.writes and drops):
                self._poll(side)
            self._closing = kind == "close"
            if self._use(side):
                self._unsafe()
            if self._closing:
                self.memory.forget_all(self.processes.values())
            self._closing = False

    def witness(self, channel: Any, sender: object, receiver: object, value: object) -> None:
        self.messages += receiver is not None and self.in_play
        if type(sender) is tuple and any(
            type(w) is AltWait and not w.broker for w in channel.reading.waiting
        ):
            self.lessons.learn(self.lessons.facts, POLLED_LINKS)  # a frame has decided an ALT
        if not _is_plain(value) and isinstance(sender, lowlevel.Task):
            self._sent.append((self.processes.get(sender), value))

    def task_spawned(self, task: lowlevel.Task) -> None:
        super().task_spawned(task)
        process, lessons = self.processes[task], self.lessons
        if self.current is not None:
            self._spawned_now.append(process)
        self._had_effects = True
        if self.has_exited(process.name):
            lessons.learn(lessons.reused, process.name)
        parent, spawner = process.parent, self.current
        if parent is not None and spawner is not None and parent is not spawner:
            inside = (one.task.parent_nursery for one in spawner.lineage())
            if task.parent_nursery not in inside:  # so the nursery could have closed first
                lessons.learn(lessons.cancelled, parent.function)
                self._unsafe()

    def resume(self, task: lowlevel.Task, outcome: Any) -> None:
        self._resuming = True
        lowlevel.reschedule(task, outcome)
        self._resuming = False

    def task_scheduled(self, task: lowlevel.Task) -> None:
        if (process := self.processes.get(task)) is not None and process.gate is not self.running:
            self._woke |= not (process.is_ready or self._resuming or process is self.current)
            process.is_ready, process.reading = True, None
        super().task_scheduled(task)

    def task_exited(self, task: lowlevel.Task) -> None:
        if (process := self.processes.get(task)) is not None:
            self.memory.with_scopes.pop(process, None)
            if process.parent is not None:
                process.parent.reading = None
        super().task_exited(task)

    # After a step

    def judge_step(self) -> None:
        process, self.current, memory = self.current, None, self.memory
        if process is None or not self.in_play:
            return
        if not process.task.child_nurseries:
            process.errors.clear()
        self._find_cancellations(process)
        unchanged = self.retracing and not (self.lessons.changing or self.lessons.outdated)
        if not unchanged and memory.changed(blame=True):
            memory.forget_all(self.processes.values())
            self._unsafe()
        ancestor = process.parent
        while ancestor is not None:
            if ancestor.lends:
                ancestor.reading = None
            ancestor = ancestor.parent
        if self._spawned_now:
            self._share_with_children(process)
        if self._sent:
            self._share_messages()
        if self._woke and self.lessons.changing and process.task in self.processes:
            memory.share_all(memory.reading(process))  # one of trio's channels may have passed any

    def _find_cancellations(self, actor: Process) -> None:
        task = actor.task
        for process in self.memory.with_scopes:
            for scope in process.changed_scopes():
                own = [n.cancel_scope for n in (*task.child_nurseries, task.parent_nursery) if n]
                self.memory.forget_all(self.processes.values())
                alone = process is actor and not (self._had_nursery or task.child_nurseries)
                passed_on = self._was_cancelled and (scope in own or process is actor)
                if not (alone or passed_on or is_hidden(process.task)):
                    self.lessons.learn(self.lessons.cancelled, process.function)
                    self._unsafe()

    def _share_with_children(self, spawner: Process) -> None:
        born, self._spawned_now, memory = self._spawned_now, [], self.memory
        holders = [memory.reading(child) for child in born if child.task in self.processes]
        older = [one for one in spawner.lineage() if one.task in self.processes]
        readings = [memory.reading(one) for one in older]
        if all(child.path[-1].par is not None for child in born):  # so the spawner only waits
            lent = {key for holder in holders for key in holder.held}
            memory.share_among(holders, readings)
            spawner.lends = not all(map(memory.is_watched, lent & readings[0].held.keys()))
            return
        for one in older:
            one.lends = True
        own = all(child.parent is spawner for child in born) and spawner in older
        memory.share_among([*holders, *readings[: 1 if own else None]], readings)

    def _share_messages(self) -> None:
        sent, self._sent, memory = self._sent, [], self.memory
        messages = [memory.message(value) for _, value in sent]
        memory.share_among(messages)
        for (sender, _), message in zip(sent, messages, strict=True):
            if not message.held:
                continue
            if sender is None or sender.task not in self.processes:
                memory.share_all(message)
                continue
            for one in sender.lineage():
                if one.task in self.processes:
                    memory.share_among([message, memory.reading(one)])


def _is_plain(value: object) -> bool:
    return type(value) in _PLAIN or (type(value) is tuple and all(map(_is_plain, value)))
