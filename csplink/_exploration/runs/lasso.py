"""From a cycle that the checker has found to a schedule that goes round it for ever."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import attrs
from trio.lowlevel import Task

from ..._core.identity import is_hidden, label_of, name_of_task, processor_of
from ..._diagnosis.snapshot import location
from ..._simulation.schedule import Schedule
from ..._simulation.scheduler import Gate, RunLimits
from ..._tracing.events import Process
from .replay import Follower, Narrator, Script
from .steered import Entered, RunOver, Subject

TURNS = 4  # turns of the cycle to replay; the order of the ready queue may take two to settle
_CHECKED = 3  # turns of the schedule


class Lasso(NamedTuple):
    schedule: Schedule
    way_in: int  # steps
    turn: int


class Looper(Follower):
    """Replays a looping script. *left* has the steps remaining at each turn's boundary."""

    def __init__(self, subject: Subject, script: Script, seed: int, left: Sequence[int]) -> None:
        super().__init__(subject, script, seed)
        self.is_steady, self._left, self._seed = True, list(left), seed
        self._marks: list[tuple[int, int]] = []  # the choices and steps before each of those

    def choose_task(self, ready: Sequence[Gate], timer: bool) -> int:
        in_flight = self._random and self._script and any(is_hidden(one.task) for one in ready)
        if self.in_play and len(self._script) <= self._left[0] and not in_flight:
            self._marks.append((self.choices, self.steps - 1))
            del self._left[0]
            if self._random is not None:  # so that the frames of each turn go as the last's did
                self._random.seed(self._seed)
            if not self._left:
                self.stop(RunOver())
        return super().choose_task(ready, timer)

    def lassos(self) -> list[Lasso]:
        """Each stretch of whole turns, as if it repeated. The shortest and earliest come first."""
        found = []
        for at, (first, way_in) in enumerate(self._marks):
            for last, steps in self._marks[at + 1 :]:
                options = {choice: one for choice, one in self.options.items() if choice < last}
                schedule = Schedule(options, loop=(first, max(last, first + 1)))
                found.append(Lasso(schedule, way_in, steps - way_in))
        return sorted(found, key=lambda lasso: lasso.way_in + lasso.turn)


class Starved(NamedTuple):
    label: str
    process: Process
    block: Entered


class Repeater(Follower):
    """It plays a lasso as `simulate` would, to see that it goes round fairly inside a block.

    That is the block at *depth* of the process that has one of these *numbers*.
    """

    def __init__(self, subject: Subject, lasso: Lasso, numbers: set[int], depth: int) -> None:
        super().__init__(subject, Script([], from_tables=False))
        self.is_steady, self._option = True, lasso.schedule.player()
        self.limits = attrs.evolve(self.limits, max_steps=lasso.way_in + _CHECKED * lasso.turn + 1)
        self._lasso, self._numbers, self._depth = lasso, numbers, depth
        self._inside: tuple[Task, Entered] | None = None
        self._unmoved: set[Gate] = set()  # of those that were ready when the first turn began
        self._taken: list[tuple[int, str] | None] = []  # each step since: whose, and from where
        #: The options not yet taken, by step and number of options.
        self._passed_over: dict[tuple[object, int], set[int]] = {}
        self.starved: Starved | None = None

    def guard_is_next(self) -> bool:
        return False

    def choose_task(self, ready: Sequence[Gate], timer: bool) -> int:
        option, since = super().choose_task(ready, timer), self.steps - 1 - self._lasso.way_in
        if not self.in_play or since < 0:
            return option
        if since == 0:
            self._unmoved = set(ready)
            for task, blocks in self.blocks.items():
                if self.has_number(task, self._numbers) and len(blocks) > self._depth:
                    self._inside = task, blocks[self._depth]
        if since == _CHECKED * self._lasso.turn:
            self._judge()
            self.stop(RunOver())
        elif option < len(ready):
            self._unmoved.discard(ready[option])
            self._taken.append((self.names[ready[option].task], location(ready[option].task)))
        else:
            self._taken.append(None)
        return option

    def choose_guard(self, count: int) -> int:
        option = super().choose_guard(count)
        if self.in_play and self._taken:
            self._passed_over.setdefault((self._taken[-1], count), {*range(count)}).discard(option)
        return option

    def _judge(self) -> None:
        turn = self._lasso.turn
        if any(self._passed_over.values()):  # the rules let a link be late, but not hide a pick
            return
        if self._inside is None or self._unmoved or self._taken[turn:] != self._taken[:-turn]:
            return
        task, block = self._inside
        if block in self.blocks.get(task, ()):
            process = Process(processor_of(task), name_of_task(task))
            self.starved = Starved(label_of(task), process, block)


class LassoNarrator(Narrator):
    """It tells the way in, and then every step of one turn."""

    def __init__(self, subject: Subject, lasso: Lasso, limits: RunLimits) -> None:
        limits = attrs.evolve(limits, max_steps=lasso.way_in + lasso.turn)
        super().__init__(subject, lasso.schedule, limits, lasso.way_in)
        self._way_in = lasso.way_in

    def choose_task(self, ready: Sequence[Gate], timer: bool) -> int:
        if self.in_play and self.steps == self._way_in + 1:
            self.simulation.begin_loop()
        return super().choose_task(ready, timer)

    def step(self, gate: Gate, send: Callable[[Any], Any], outcome: Any) -> Any:
        if self.in_play and self.steps > self._way_in and not is_hidden(gate.task):
            self.simulation.note(
                f"{label_of(gate.task)} goes on from its wait {location(gate.task)}"
            )
        return super().step(gate, send, outcome)
