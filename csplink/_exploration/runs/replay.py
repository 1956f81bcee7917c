"""From a path that the checker has found to a schedule, and to its failure under `simulate`."""

import math
import random
import types
from collections import Counter, deque
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import attrs
from trio.lowlevel import Task

from ..._core.hooks import Hooks
from ..._core.identity import is_hidden, label_of
from ..._core.marks import PACKAGE
from ..._core.text import brief
from ..._diagnosis.run import MainTask
from ..._diagnosis.snapshot import Snapshot, location, tasks_under, waiter_of
from ..._simulation.links import LANES
from ..._simulation.schedule import Schedule
from ..._simulation.scheduler import Gate, RunLimits
from ..._simulation.simulate import Simulation
from ..fingerprints import kinds
from ..fingerprints.library import Library
from ..fingerprints.parts import Global
from ..fingerprints.traversal import Held, Traversal, bits
from ..fingerprints.trust import is_own
from .steered import THE_CLOCK, Bounded, Naming, RunOver, Step, Subject, top_place

_NARRATED = 60  # of a failing run's last steps
#: Steps per process to let links settle, and to watch until. A stuck one must not move between.
_SETTLING, _WATCHED = 4, 20
_AFTER_SCRIPT = 1000  # extra steps allowed, since a script omits private steps at its end


class Script(NamedTuple):
    steps: Sequence[Step]
    #: From the tables, it has a step whenever time passes, and none for the links.
    from_tables: bool


class Follower(Naming):
    """It takes a script's steps, and after that option 0. So its choices are a schedule.

    A placed network's script from the tables is followed loosely: frames are carried as soon as
    they can be, and whatever it leaves open is drawn from the *seed*.
    """

    def __init__(self, subject: Subject, script: Script, seed: int = 0) -> None:
        super().__init__(subject)
        self.go_on_for(self.limits.max_steps, script)
        self._script, self._lists_ticks = deque(script.steps), script.from_tables
        # Main's first step is forced, so drop it and keep its choices. The script may omit it if
        # private.
        self._choices = deque(self._script.popleft().choices if self._script else ())
        self._random = random.Random(seed) if subject.placed and script.from_tables else None
        self._operations = Counter[object]()
        self._current: Gate | None = None

    def go_on_for(self, steps: float, script: Script) -> None:
        self.limits = attrs.evolve(self.limits, max_steps=len(script.steps) + steps)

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
        if (option := self._scripted(ready, timer)) is None:
            return self.choose_freely(ready, timer)
        return self._decide(len(ready) + timer, option)

    def choose_freely(self, ready: Sequence[Gate], timer: bool) -> int:
        """Choose the next task after the script has run out."""
        return super().choose_task(ready, timer)

    def idle(self, main_task: MainTask, deadline: float) -> None:
        """Time passes by itself, so the script's step for that must not fire another timer."""
        before = self.clock.now
        super().idle(main_task, deadline)
        if self._lists_ticks and self.clock.now > before:
            while self._script and self._script.popleft().name != THE_CLOCK:
                pass

    def _scripted(self, ready: Sequence[Gate], timer: bool) -> int | None:
        hidden = [at for at, gate in enumerate(ready) if is_hidden(gate.task)]
        if self._random is not None and hidden and self._script:
            return self._random.choice(hidden)
        while self._script:
            step = self._script[0]
            if step.name == THE_CLOCK and (timer or self._random is None):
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

    def choose_guard(self, count: int) -> int:
        if not (self._choices or (self._random and self._script)):
            return super().choose_guard(count)
        self.at_choice()
        offset = self._offset(count)
        wanted = self._random.randrange(count) if self._random else offset
        if self._choices and count > 1:
            wanted = self._choices.popleft()
        return (self._decide(count, (wanted - offset) % count) + offset) % count

    def follow(self) -> BaseException | None:
        """Return the run's error."""
        hooks = Hooks(observer=self, on_message=(self._count,))
        return self.simulate(Simulation(self, self.subject.links, hooks)).error

    def _count(self, _channel: object, _sender: object, receiver: object, _value: object) -> None:
        if receiver is not None and self.in_play:
            self.messages, self.quiet_steps = self.messages + 1, 0


class Watcher(Follower):
    """After its script, it sees whether the processes with these *numbers* are stuck."""

    def __init__(self, subject: Subject, script: Script, seed: int, numbers: set[int]) -> None:
        super().__init__(subject, script, seed)
        self.go_on_for(math.inf, script)
        self._numbers = numbers
        self._since = 0  # steps after the script
        #: Its waiters are those processes. None if any of them moved, or is not there.
        self.snapshot: Snapshot | None = None

    def _wanted(self, task: Task) -> set[int]:
        return self.has_number(task, self._numbers)

    def choose_freely(self, ready: Sequence[Gate], timer: bool) -> int:
        assert self.main_task is not None
        self._since += 1
        if self._since > _SETTLING * len(self.living) and self._wanted(ready[0].task):
            self.stop(RunOver())
        elif self._since > _WATCHED * len(self.living):
            stuck = list(filter(self._wanted, tasks_under(main := self.main_task.task)))
            if set().union(*map(self._wanted, stuck)) == self._numbers:
                self.snapshot = self.main_task.watchdog.snapshot(main)
                self.snapshot.waiters = list(map(waiter_of, stuck))
            self.stop(RunOver())
        return super().choose_freely(ready, timer)


class Seeker(Follower):
    """It ends at a *label*. If it *roams*, it draws its choices once its script is over."""

    def __init__(
        self, subject: Subject, script: Script, seed: int, label: Hashable, roams: bool = False
    ) -> None:
        super().__init__(subject, script, seed)
        self.go_on_for(_AFTER_SCRIPT, script)
        self._label = label
        if roams:
            self._option = Schedule(seed=seed).player()

    def before_io_wait(self, timeout: float) -> None:
        if self._label in self.labels:
            self.stop(RunOver())
        super().before_io_wait(timeout)


class Circler(Follower):
    """It notes who takes each of its script's *last* steps, and from which line."""

    def __init__(self, subject: Subject, script: Script, seed: int, last: int) -> None:
        super().__init__(subject, script, seed)
        self._last = last
        self.way_in = self.way_round = 0  # the steps that come before those, and to their end
        self.turn: list[str] = []

    def _scripted(self, ready: Sequence[Gate], timer: bool) -> int | None:
        in_turn = len(self._script) <= self._last
        if (option := super()._scripted(ready, timer)) is None:
            return None
        self.way_round = self.steps
        if not in_turn:
            self.way_in = self.steps
        elif option == len(ready):
            self.turn.append("a timer fires")
        elif not is_hidden(task := ready[option].task):
            self.turn.append(f"{label_of(task)} goes on from its wait {location(task)}")
        return option


class Narrator(Bounded):
    """It plays a schedule, and adds to its story what the last steps write to shared variables."""

    def __init__(self, subject: Subject, schedule: Schedule, limits: RunLimits, steps: int) -> None:
        super().__init__(subject, schedule.player(), limits)
        self.is_steady = schedule.loop is not None
        self._from, self._library = steps - _NARRATED, Library()
        self._held: dict[Gate, dict[int, Held]] = {}
        self.simulation = Simulation(self, subject.links)
        self.placed = False

    def guard_is_next(self) -> bool:
        """Always False, since `simulate` lets any deadline fire early."""
        return False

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
        if type(thing) in (Global, types.CellType):
            assert held.parts is not None
            self.simulation.note(
                f"{process} set {name} to {', '.join(map(brief, held.parts(thing)))}"
            )
        elif isinstance(thing, (*kinds.LOGS, dict, bytearray)):
            self.simulation.note(f"{process} changed {name}: {brief(thing)}")
        elif (attributes := getattr(thing, "__dict__", None)) or is_own(type(thing)):
            public = {k: v for k, v in (attributes or {}).items() if not k.startswith("__")}
            self.simulation.note(f"{process} changed {name}: {brief(public or thing)}")


class _UsersOwn(Traversal):
    """It does not go into csplink's objects or trio's."""

    def stand_in(self, thing: object) -> object | None:
        theirs = type(thing).__module__.partition(".")[0] in ("trio", PACKAGE)
        return type(thing) if theirs and type(thing) is not Global else super().stand_in(thing)
