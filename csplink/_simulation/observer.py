"""A scheduler that writes down what each step did, for `dependence` to judge."""

from __future__ import annotations

import bisect
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from types import FrameType
from typing import Any

import trio
from trio import lowlevel

from .._core.state import SERIALS, Side
from .._deadlock import module_of
from .._placement.simulated import ISLAND
from .._run import Watched
from .dependence import EndId, Step, TaskId
from .scheduler import Gate, Scheduler

_UNDERSTOOD = ("trio.", "outcome.", "csplink._")
_OPAQUE = (
    "csplink._copying",
    "csplink._links",
    "csplink._placement",
    "csplink._priority",
    "csplink._simulation.compute",
)
#: Frames in those modules that only wait, or stand round a user's process.
_PASSIVE = frozenset(
    "_Lane.carry _carry _on_island Worker.serve PLACED_PAR _run_locally"  # noqa: SIM905
    " _run_locally.<locals>.on Broker.ready Broker.entered Broker.settle Broker._move"
    " Broker._pair Broker.linger Carrier.linger Downlink.update".split()
)
#: trio calls that affect no other task.
_PRIVATE = frozenset(
    "sleep sleep_until sleep_forever checkpoint current_time current_task move_on_after"  # noqa: SIM905
    " move_on_at fail_after fail_at CancelScope.__init__ CancelScope.__enter__"
    " CancelScope.__exit__ CancelScope.__attrs_post_init__".split()
)


class Observer(Scheduler):
    def __init__(
        self, option: Callable[[int, int], int], max_steps: float, contended: set[Hashable]
    ) -> None:
        super().__init__(option, max_steps)
        self.log: list[Step] = []
        self.ids: dict[Gate, TaskId] = {}
        self.shared: set[Hashable] = set()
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
        if self.watched is not None and not self.in_play:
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
        profiler = sys.getprofile()
        sys.setprofile(self._on_call)
        try:
            return send(outcome)
        except BaseException as ending:
            group = BaseExceptionGroup("", [ending])
            step.everything |= group.split((StopIteration, trio.Cancelled))[1] is not None
            self._exits[gate.task.parent_nursery] |= self._bit
            raise
        finally:
            sys.setprofile(profiler)
            step.island = ISLAND.get()

    def _on_call(self, frame: FrameType, event: str, _arg: object) -> None:
        """See whether the process reaches others by some way that is not a channel."""
        if event != "call":
            return
        module, function = module_of(frame), frame.f_code.co_qualname
        if module.startswith("trio.") and module != "trio._abc":
            caller = frame.f_back
            while caller is not None and module_of(caller) == "contextlib":
                caller = caller.f_back
            direct = caller is None or not module_of(caller).startswith(_UNDERSTOOD)
            opaque = direct and function not in _PRIVATE
        else:
            opaque = module.startswith(_OPAQUE) and function not in _PASSIVE
        if opaque:
            self._step.everything = True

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
            kind = "poll"  # whether it had to wait shows, to the other user of its end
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

    def idle(self, watched: Watched, deadline: float) -> None:
        if deadline > self.clock.now:
            self._epoch = (1 << len(self.log)) - 1
        elif self.log:  # a deadline that had passed already: it may cancel anyone
            self.log[-1].everything = True
        super().idle(watched, deadline)
