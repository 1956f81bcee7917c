"""From a path that the checker has found to a schedule, and to its failure under `simulate`."""

import random
import types
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import Any

import attrs

from ..._core.hooks import Hooks, Simulator
from ..._core.identity import is_hidden, label_of
from ..._core.marks import PACKAGE
from ..._core.text import brief
from ..._diagnosis.snapshot import Snapshot
from ..._simulation.links import LANES
from ..._simulation.schedule import Schedule
from ..._simulation.scheduler import Gate, RunLimits, Scheduler
from ..._simulation.simulate import Simulation
from ..fingerprints import kinds
from ..fingerprints.reader import Held, Library, Traversal, bits
from .steered import TIMER, Naming, RunOver, Step, Subject, top_place

_NARRATED = 60  # of a failing run's last steps
_WATCHED = 20  # steps for each process, in which one that is stuck must not move


class Follower(Naming):
    """It takes a script's steps, and after that option 0. So its choices are a schedule.

    A script from the tables has no steps for the links, so with a *seed* it is followed loosely:
    frames are carried as soon as they can be, and whatever it leaves open is drawn.
    """

    def __init__(
        self, subject: Subject, script: Sequence[Step], seed: int | None, watches: bool = False
    ) -> None:
        super().__init__(subject)
        self.limits = attrs.evolve(self.limits, max_steps=len(script) + self.limits.max_steps)
        self._script, self._watches = deque(script), watches
        self._choices = deque(self._script.popleft().choices)  # main's first step is no option
        self._random = None if seed is None else random.Random(seed)
        self._operations = Counter[object]()
        self._current: Gate | None = None
        self._since = 0  # steps after the script
        self.moved: set[str] = set()  # well after it
        self.snapshot = Snapshot()

    async def before_operation(self, end: Any, value: Any = None, claims: bool = False) -> Any:
        self._operations[self._current] += 1
        return value

    async def before_alt(self, guards: Sequence[Any], prioritised: bool) -> Sequence[Any]:
        self._operations[self._current] += 1
        return guards

    def step(self, gate: Gate, send: Callable[[Any], Any], outcome: Any) -> Any:
        self._current = gate
        return super().step(gate, send, outcome)

    def choose_task(self, ready: Sequence[Gate], timer: bool) -> int:
        if not self.in_play:
            return 0
        self._choices.clear()
        option = self._scripted(ready, timer)
        if option is None and self._watches:
            self._watch(ready[0])
        return self._decide(len(ready) + timer, option or 0)

    def _scripted(self, ready: Sequence[Gate], timer: bool) -> int | None:
        hidden = [at for at, gate in enumerate(ready) if is_hidden(gate.task)]
        if self._random is not None and hidden and self._script:
            return self._random.choice(hidden)
        while self._script:
            step = self._script[0]
            if step.name == TIMER and (timer or self._random is None):
                self._script.popleft()
                if timer:
                    return len(ready)
                continue
            gate = self.living.get(step.name)
            if step.place is not None and self._random is not None:
                gate = next((one for one in ready if top_place(one.task) == step.place), None)
            if gate not in ready or self._operations[gate] > step.operations:
                self._script.popleft()
                continue
            if self._random is None or self._operations[gate] + 1 >= step.operations:
                self._script.popleft()
            self._choices.extend(step.choices)
            return ready.index(gate)
        return None

    def _watch(self, gate: Gate) -> None:
        self._since += 1
        if self._since > 4 * len(self.living):
            self.moved.add(label_of(gate.task))
        if self._since > _WATCHED * len(self.living) and self.main_task is not None:
            self.snapshot = self.main_task.watchdog.snapshot(self.main_task.task)
            self.labels = {name: label_of(one.task) for name, one in self.living.items()}
            self.parents = {label_of(task) for task in self.names if task.child_nurseries}
            self.stop(RunOver())

    def choose_guard(self, count: int) -> int:
        offset = int(self._fairness() * count)  # as in `Scheduler`
        wanted = self._random.randrange(count) if self._random else offset
        if self._choices and count > 1:
            wanted = self._choices.popleft()
        return (self._decide(count, (wanted - offset) % count) + offset) % count

    def follow(self, links: Simulator) -> Simulation:
        simulation = Simulation(self, links, Hooks(observer=self, on_message=(self._count,)))
        simulation.run(self.subject.main, self.subject.args)
        return simulation

    def _count(self, _channel: object, _sender: object, receiver: object, _value: object) -> None:
        if receiver is not None and self.in_play:
            self.messages, self.quiet_steps = self.messages + 1, 0


class Narrator(Scheduler):
    """It plays a schedule, and adds to its story what the last steps write to shared variables."""

    def __init__(self, options: dict[int, int], limits: RunLimits, steps: int) -> None:
        super().__init__(Schedule(options).player(), limits)
        self._from, self._library = steps - _NARRATED, Library()
        self._held: dict[Gate, dict[int, Held]] = {}
        self.note: Callable[[str], None] = lambda _: None
        self.placed = False

    def step(self, gate: Gate, send: Callable[[Any], Any], outcome: Any) -> Any:
        self.placed |= bool(LANES.get())
        if not self.in_play or self.steps < self._from or is_hidden(gate.task):
            return super().step(gate, send, outcome)
        for other in self.gates.values():
            if other is gate or other not in self._held:
                self._held[other] = self._read(other)
        others = [held for other, held in self._held.items() if other is not gate]
        shared = [one for key, one in self._held[gate].items() if any(key in h for h in others)]
        shared = [one._replace(last=one.parts(one.thing)) for one in shared if one.parts]
        try:
            return super().step(gate, send, outcome)
        finally:
            for one in filter(Held.has_changed, shared):
                self._tell(label_of(gate.task), one)
            del self._held[gate]

    def _read(self, gate: Gate) -> dict[int, Held]:
        traversal = _UsersOwn(self._library)
        if not is_hidden(gate.task):
            traversal.finish(lambda: traversal.value(gate._coroutine))
        firsts = (self._library.first[name].held for name in bits(traversal.refs))
        held = {key: one for first in firsts for key, one in first.items()} | traversal.held
        return {key: one for key, one in held.items() if one.variable.count("'") == 2}

    def _tell(self, process: str, held: Held) -> None:
        thing, name = held.thing, held.variable.split("'")[1]
        if type(thing) in (kinds.Global, types.CellType):
            assert held.parts is not None
            self.note(f"{process} set {name} to {', '.join(map(brief, held.parts(thing)))}")
        elif isinstance(thing, (*kinds.LOGS, dict, bytearray)):
            self.note(f"{process} changed {name}: {brief(thing)}")
        elif (attributes := getattr(thing, "__dict__", None)) or kinds.is_own(type(thing)):
            public = {k: v for k, v in (attributes or {}).items() if not k.startswith("__")}
            self.note(f"{process} changed {name}: {brief(public or thing)}")


class _UsersOwn(Traversal):
    """It does not go into csplink's objects or trio's."""

    def stand_in(self, thing: object) -> object | None:
        theirs = type(thing).__module__.partition(".")[0] in ("trio", PACKAGE)
        return (
            type(thing) if theirs and type(thing) is not kinds.Global else super().stand_in(thing)
        )
