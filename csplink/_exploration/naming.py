"""A scheduler that knows its tasks by name, and one that follows a script of such names."""

import itertools
from collections import deque
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import trio
from trio import lowlevel

from .._core.identity import Component, is_hidden, short_name
from .._simulation.scheduler import Gate, RunLimits, Scheduler
from .process import Branch, Path, Process, caller

TIMER = -1  # in place of a name: time passes, though some processes are ready


class Step(NamedTuple):
    name: int
    choices: list[int]


class NotRepeatable(RuntimeError):
    def __init__(self) -> None:
        super().__init__(
            "the network behaved differently under the same schedule; explore needs main to make"
            " its own channels and state, and to use no real time, I/O or unseeded randomness"
        )


class Naming(Scheduler):
    def __init__(self, limits: RunLimits, names: dict[Hashable, int], reuses: bool) -> None:
        super().__init__(lambda _choice, _count: 0, limits)
        self.names = names
        self._reuses = reuses  # the names of tasks that have ended, so that a state can recur
        self.exited: dict[int, trio.Nursery] = {}  # the nursery that each was last in
        self.processes: dict[lowlevel.Task, Process] = {}
        self.living: dict[int, Process] = {}

    def task_spawned(self, task: lowlevel.Task) -> None:
        super().task_spawned(task)
        parent = task.parent_nursery and self.processes.get(task.parent_nursery.parent_task)
        par = caller() if type(task.name) is Component else None
        above: Path = parent.path if parent else ()
        label = short_name(task).partition(" at 0x")[0]
        for number in itertools.count():
            path = (*above, Branch(par, label, number))
            name = self.names.setdefault((parent and parent.name, path[-1]), len(self.names))
            if name not in self.living and (self._reuses or not self.has_exited(name)):
                break
        self.processes[task] = self.living[name] = Process(
            self.gates[task], parent or None, path, name
        )

    def task_exited(self, task: lowlevel.Task) -> None:
        super().task_exited(task)
        if (process := self.processes.pop(task, None)) is not None:
            del self.living[process.name]
            if process.path[-1].par is None and task.parent_nursery and not is_hidden(task):
                self.exited[process.name] = task.parent_nursery

    def has_exited(self, name: int) -> bool:
        """Whether a task of that name has ended in a nursery that is still open."""
        nursery = self.exited.get(name)
        return nursery is not None and nursery in nursery.parent_task.child_nurseries

    def give_up(self, reason: Exception) -> int:
        assert self.main_task is not None
        self.main_task.end(reason)
        return 0


class Follower(Naming):
    """It is what `simulate` would be, so its choices are a schedule. After the script, option 0."""

    def __init__(
        self, limits: RunLimits, names: dict[Hashable, int], reuses: bool, script: Sequence[Step]
    ) -> None:
        super().__init__(limits, names, reuses)
        self.script = deque(script)
        self._choices = deque(self.script.popleft().choices)  # main's first step is no option

    def choose_task(self, ready: Sequence[Gate], timer: bool) -> int | None:
        if not self.in_play:
            return 0
        if not self.script:
            self._choices.clear()
            return self._decide(len(ready) + timer, 0)
        name, choices = self.script.popleft()
        self._choices = deque(choices)
        options = [self.processes[gate.task].name for gate in ready] + [TIMER] * timer
        if name not in options:
            return self.give_up(NotRepeatable())
        return self._decide(len(options), options.index(name))

    def choose_guard(self, count: int) -> int:
        offset = int(self._fairness() * count)  # as in `Scheduler`
        wanted = self._choices.popleft() if self._choices and count > 1 else offset
        return (self._decide(count, (wanted - offset) % count) + offset) % count
