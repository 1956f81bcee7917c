"""A scheduler that writes down what each step did, for `dependence` to judge."""

import bisect
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from types import FrameType
from typing import Any

import trio
from trio import lowlevel

from .._core.channel import SERIALS, Side
from .._diagnosis.run import MainTask
from .._placement.backends.simulated import PROCESSOR_PATH
from .dependence import TIMER, EndId, Step, TaskId
from .harmless import is_harmless, watching_calls
from .scheduler import Gate, Limits, Scheduler


class Observer(Scheduler):
    def __init__(
        self, option: Callable[[int, int], int], limits: Limits, contended: set[Hashable]
    ) -> None:
        super().__init__(option, limits)
        self.log: list[Step] = []
        self.ids: dict[Gate, TaskId] = {}
        self.shared: set[Hashable] = set()
        self.used_timers = False
        self._contended = contended
        self._step = Step(())  # the current one, or a dummy between steps
        self._bit = 0
        self._gate: Gate | None = None
        self._children: Counter[TaskId] = Counter()
        self._causes: defaultdict[Gate, int] = defaultdict(int)  # of each task's next step
        self._last: dict[Gate, int] = {}
        self._operation: dict[Gate, tuple[str, Sequence[Side]]] = {}  # that each last began
        self._closer: dict[Side, int] = {}
        self._exits: defaultdict[object, int] = defaultdict(int)  # by nursery
        self._epoch = 0  # the steps before the clock last moved
        self._serials: list[int] = []  # the channel counter, as each step began
        self._makers: list[Hashable] = []
        self._turns: Counter[TaskId] = Counter()

    def _end_id(self, end: Side) -> EndId:
        """Name a channel for the step that made it, which is the same in every run."""
        channel = end.state
        name: Hashable = channel.serial
        if position := bisect.bisect(self._serials, channel.serial):
            name = self._makers[position - 1], channel.serial - self._serials[position - 1]
        if channel.shared:
            self.shared.add(name)
        return name, end.writes

    def step(self, gate: Gate, send: Callable[[Any], Any], outcome: Any) -> Any:
        if self.main_task is not None and not self.in_play:
            return send(outcome)
        task = self.ids[gate]
        self._gate, self._bit = gate, 1 << len(self.log)
        causes = self._causes.pop(gate, 0) | self._epoch
        self._step = step = Step(task, causes)
        self._last[gate] = self._causes[gate] = self._bit
        self._operation.pop(gate, None)
        self.log.append(step)
        self._turns[task] += 1
        self._serials.append(next(SERIALS))
        self._makers.append((task, self._turns[task]))
        try:
            with watching_calls(self._on_call) as watching:
                step.everything = not watching
                return super().step(gate, send, outcome)
        except BaseException as ending:
            group = BaseExceptionGroup("", [ending])
            step.everything |= group.split((StopIteration, trio.Cancelled))[1] is not None
            self._exits[gate.task.parent_nursery] |= self._bit
            raise
        finally:
            step.processor = PROCESSOR_PATH.get()
            self.used_timers = self.used_timers or self.next_timer() < math.inf

    def _on_call(self, frame: FrameType, event: str, _arg: object) -> None:
        if event == "call" and not self._step.everything and not is_harmless(frame):
            self._step.everything = True

    def hurry(self, deadline: float) -> None:
        self._bit = 1 << len(self.log)
        self.log.append(Step(TIMER, self._epoch))
        super().hurry(deadline)

    def next_steps(self) -> list[Step]:
        """Of each task that is ready, as much as is known of its next step."""
        gates = (*self._ready, *self._woken)
        return [Step(self.ids[gate], self._causes[gate] | self._epoch) for gate in gates]

    def touch(self, kind: str, ends: Sequence[Side]) -> None:
        step, gate = self._step, self._gate
        if gate is None:
            return
        near = [self._end_id(end) for end in ends]
        far = [(channel, not writes) for channel, writes in near]
        step.changes.update(near)
        for end, (channel, writes) in zip(ends, near, strict=True):
            # An operation after a close in the same step cannot be moved on its own.
            bound = kind not in ("close", "clone") and step.closes
            if bound or end.state.capacity or channel in self._contended:
                step.changes.add((channel, not writes))
        if kind == "clone":
            return
        if kind == "close":
            step.closes.update(near)
            if not ends[0].closed:
                self._closer[ends[0]] = self._bit
            return
        if kind == "alt" and any(name in self._contended for name, _ in near):
            kind = "poll"  # the end's other user can tell whether this ALT had to wait
        step.arrives.update(near)
        self._operation[gate] = kind, ends
        if kind == "poll":
            step.polls.update(far)
        elif kind == "alt":
            step.awaits.update(far)
            if any(end.other.waiting or end.state.buffer for end in ends):
                step.settles.update(far)
        self._note_ending(gate, ends)

    def _note_ending(self, gate: Gate, ends: Sequence[Side]) -> None:
        if all(end.ended() for end in ends):
            for end in ends:
                self._causes[gate] |= self._closer.get(end.other, 0)

    def witness(self, channel: Any, sender: object, receiver: object, _value: object) -> None:
        """After a rendezvous, each party follows from the other's arrival."""
        if receiver is None:
            return
        self._step.passes = True
        gates = [self.gates.get(p) for p in (sender, receiver) if isinstance(p, lowlevel.Task)]
        if not channel.capacity and len(gates) == 2:
            for gate, other in (gates, gates[::-1]):
                if gate is not None and other is not None:
                    self._causes[gate] |= self._last.get(other, 0)

    def task_spawned(self, task: lowlevel.Task) -> None:
        super().task_spawned(task)
        parent = self._step.task
        self.ids[self.gates[task]] = (*parent, self._children[parent])
        self._children[parent] += 1

    def task_scheduled(self, task: lowlevel.Task) -> None:
        super().task_scheduled(task)
        gate, waker = self.gates.get(task), self._gate
        if gate is not None and waker is None and self.log and self.log[-1].task == TIMER:
            self._causes[gate] |= self._bit * (gate is not self.running)
        if gate is None or waker is None or gate is waker or gate is self.running:
            return
        self._causes[gate] |= self._bit
        nursery = waker.task.parent_nursery
        if nursery is not None and nursery.parent_task is task and not nursery.child_tasks:
            self._causes[gate] |= self._exits[nursery]
        if gate in self._operation:
            kind, ends = self._operation[gate]
            if kind != "plain":
                seen = self._step.polls if kind == "poll" else self._step.settles
                seen.update(self._end_id(end.other) for end in ends)
            self._note_ending(gate, ends)

    def before_io_wait(self, timeout: float) -> None:
        self._gate, self._step = None, Step(())
        super().before_io_wait(timeout)

    def idle(self, main_task: MainTask, deadline: float) -> None:
        if deadline > self.clock.now:
            self._epoch = (1 << len(self.log)) - 1
        elif self.log:  # a deadline that had passed already: it may cancel anyone
            self.log[-1].everything = True
        super().idle(main_task, deadline)
