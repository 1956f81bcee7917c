"""One run: along a known path, and then on through whatever is untried."""

import math
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from operator import attrgetter

from trio import lowlevel

from .._core.hooks import Hooks
from .._diagnosis.run import MainTask
from .._simulation.links import LANES
from .._simulation.scheduler import Gate, RunLimits
from .graph import Edge, Graph, Node, Way
from .lessons import TRACED, UNREDUCED
from .naming import TIMER, NotRepeatable, Step
from .process import Process
from .reader import Instant
from .reduction import Knowledge, Reducing

_SAFE = -2  # in place of a name: only safe steps
#: After so many safe steps, or so many outcomes of their choices, there is a state. So an endless
#: run of them is seen to repeat itself, and runs that differed can meet again.
_MOST_STEPS, _MOST_OUTCOMES = 10, 4
#: At such a state the other options are put off, unless they have been for so many steps.
_LONGEST_DELAY = 1000

#: Asked at each state that a walk has no plan for. None ends the walk.
Guide = Callable[["Walk"], Sequence[Way] | None]


class Done(Exception):
    """The walk has no more to do."""


class Walk(Reducing):
    def __init__(
        self,
        limits: RunLimits,
        knowledge: Knowledge,
        graph: Graph,
        plan: Sequence[Way],
        guide: Guide,
        recognises: bool,
    ) -> None:
        super().__init__(limits, knowledge)
        self._graph, self._plan, self._guide, self._recognises = (
            graph,
            deque(plan),
            guide,
            recognises,
        )
        self.node = graph.root
        self.way: list[int] = []  # so far, out of that node
        self.new_steps = 0  # since it last came to a state that was known
        self.went_round = False
        self.broken: BaseException | None = None  # raised between steps, as by a signal
        self.on_cut: Callable[[Walk], None] = lambda _: None
        self._visited: set[Node] = set()
        self._planned: Way = ()
        self._start = self._movers = self._allowance = self._in_a_row = self._branched = 0
        self._choices: list[int] = []  # of the step
        self.script = [Step(0, self._choices)]  # as `simulate` would take the steps, with no doors
        self._at_doors: dict[Process, list[int]] = {}  # the choices that each made on its way there
        self._parked = self._timed = False
        self.clock.now = Instant(0.0)
        self._begin_way()

    @property
    def depth(self) -> int:
        return self.node.depth + self.steps - self._start

    @property
    def most_varied(self) -> int:
        return max(map(len, self.knowledge.states.values()), default=0)

    def _begin_way(self) -> None:
        self._planned = self._plan.popleft()
        self.retracing = self._planned in self.node.edges
        self.way, self._start, self._movers = [self._planned[0]], self.steps, 0
        self._timed, self._outcomes = False, 1
        self._allowance = _MOST_STEPS + 2 * len(self.living)

    def choose_guard(self, count: int) -> int:
        if count < 2 or not self.in_play:
            return 0
        if len(self.way) < len(self._planned):
            option = self._planned[len(self.way)] % count
        else:
            option = 0
            self.node.untried += [(*self.way, other) for other in reversed(range(1, count))]
        self.way.append(option)
        self._outcomes *= count if self.safely else 1
        self._choices.append(option)
        return option

    def _count_step(self) -> None:
        """The search has its own limits. A poll need not move the clock: it is seen to repeat."""
        if not self.in_play:
            super()._count_step()

    def before_io_wait(self, timeout: float) -> None:
        try:
            self._between_steps(timeout)
        except BaseException as error:  # trio would log it, drop us, and leave the run to hang
            self.broken = self.broken or error
            if self.in_play:
                self.give_up(Done())

    def _between_steps(self, timeout: float) -> None:
        if (process := self.current) is not None:
            self.judge_step()
            if process.door is not None and self.in_play:
                self._at_doors[process] = self.script.pop().choices
                self.steps -= 1
            if process.door is not None:
                self._ready.append(process.gate)
        if self._woken and self.in_play:
            self._ready += sorted(self._woken, key=lambda gate: self.processes[gate.task].name)
            self._woken.clear()
        super().before_io_wait(timeout)

    def choose_task(self, ready: Sequence[Gate], timer: bool) -> int | None:
        if not self.in_play:
            self.safely = False
            return 0
        processes = self.processes
        if self._allowance > 0 and self._outcomes < _MOST_OUTCOMES:
            for at, gate in enumerate(ready):
                if (process := processes[gate.task]).door is None and self.is_safe(process):
                    return self._run(process, at, True)
        waiting = sorted([processes[gate.task] for gate in ready], key=attrgetter("name"))
        safe = [process for process in waiting if process.door is None and self.is_safe(process)]
        options = [p.name for p in waiting if p not in safe and self.can_pass_door(p)]
        options += [_SAFE] * bool(safe)
        if not options:  # before time passes, each ALT must be waiting
            return self._run(waiting[0], ready.index(waiting[0].gate), False)
        options += [TIMER] * timer
        if self._recognises or len(options) > 1 or self._allowance < -_LONGEST_DELAY:
            fresh = self._recognises and tuple(self.way) not in self.node.edges
            if fresh and not self._parked and not all(gate.asleep for gate in ready):
                self._parked = True
                return None  # so that each has been handed what it was woken with
            self._parked = False
            if not self._arrive(tuple(options)):
                return 0
            name = options[self.way[0]]
        else:
            name = options[0]
        self._ready[:] = [process.gate for process in waiting]
        if name == TIMER:
            self.script.append(Step(TIMER, []))
            self.steps += 1
            return len(ready)
        process = safe[0] if name == _SAFE else self.living[name]
        return self._run(process, waiting.index(process), name == _SAFE)

    def _run(self, process: Process, at: int, safely: bool) -> int:
        self.safely = safely
        self.steps += 1
        self._allowance -= 1
        self._movers |= 1 << process.name
        self._in_a_row = 0
        self._choices = self._at_doors.pop(process, [])
        self.script.append(Step(process.name, self._choices))
        return at

    async def _pause(self) -> None:
        """A process that could safely be the next to move just goes on: trio's loop is slow."""
        process, depth = self.current, self.limits.depth or math.inf
        room = self._allowance > 0 and self._outcomes < _MOST_OUTCOMES and self.messages < depth
        if process and room and self._in_a_row < 3 and self.in_play and self.is_safe_already():
            in_a_row = self._in_a_row + 1
            self.judge_step()
            self._run(process, 0, True)
            self.begin_step(process)
            self._in_a_row = in_a_row
        else:
            await lowlevel.cancel_shielded_checkpoint()

    def hooks(self) -> Hooks:
        return Hooks(
            pause=self._pause,
            resume=self.resume,
            on_message=(self.witness,),
            hashes=self.hashes(),
            observer=self,
        )

    def _key(self) -> Hashable:
        processes = [self.living[name] for name in sorted(self.living)]
        if LANES.get() or not self.lessons.facts.isdisjoint([TRACED, UNREDUCED]):
            self.memory.forget_all(processes)
        for process in processes:
            if process.reading is None:
                self.knowledge.states[process.name].add(self.memory.reading(process).number)
        exited = sorted(filter(self.has_exited, self.exited))
        messages = self.messages if self.limits.depth is not None else 0
        return self.memory.state(processes), messages, *exited

    def _arrive(self, options: tuple[int, ...]) -> bool:
        """Note the state that the way has led to, and set out again if there is reason to."""
        graph, way, steps = self._graph, tuple(self.way), self.steps - self._start
        if (edge := self.node.edges.get(way)) is not None:
            node = edge.target
        else:
            key = self._key() if self._recognises else len(graph.nodes)
            self.new_steps = 0 if key in graph.nodes else self.new_steps + steps
            if (node := graph.nodes.get(key)) is None:
                living = sum(1 << name for name in self.living)
                has_timer = self._has_timer()
                graph.add(key, node := Node(options, living, has_timer))
                if _SAFE in options and self.steps - self._branched < _LONGEST_DELAY:
                    node.put_off_all_but(options.index(_SAFE))
            graph.link(self.node, way, Edge(node, max(steps, 1), self._movers, self._timed))
        if node is None or node.options != options or len(way) < len(self._planned):
            self.give_up(NotRepeatable())
            return False
        if not node.put_off:
            self._branched = self.steps
        self.went_round |= node in self._visited
        self._visited.add(node)
        self.node, self.way, self._start = node, [], self.steps
        if not self._plan:
            self._plan += self._guide(self) or ()
        if not self._plan:
            self.give_up(Done())
            return False
        self._begin_way()
        return True

    def _has_timer(self) -> bool:
        found = self.next_timer() < math.inf or any(p.has_timer for p in self._at_doors)
        self.used_timers |= found
        return found

    def finish(self) -> None:
        """The run has ended by itself, or at its depth."""
        edge = self.node.edges.get(way := tuple(self.way))
        if self._plan or (edge is not None and edge.target is not None):
            raise NotRepeatable
        self._graph.link(self.node, way, Edge(None, self.steps - self._start, self._movers))

    def _time_has_passed(self) -> None:
        self.clock.now = self.knowledge.library.now = Instant(self.clock.now)
        self.used_timers, self._timed, self._allowance = True, True, 0
        self.memory.changed(blame=False)
        self.memory.forget_all(self.processes.values())
        for process in self.processes.values():
            process.changed_scopes()

    def hurry(self, deadline: float) -> None:
        super().hurry(deadline)
        self._time_has_passed()

    def idle(self, main_task: MainTask, deadline: float) -> None:
        before = self.clock.now
        super().idle(main_task, deadline)
        if self.clock.now != before and self.in_play:
            self._time_has_passed()

    def cut(self, main_task: MainTask) -> None:
        self.on_cut(self)
        super().cut(main_task)
