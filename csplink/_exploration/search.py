"""The search: walks until no state is unfinished, and then the verdict."""

import math
import time
from collections.abc import Awaitable, Callable, Hashable, Sequence
from typing import Any, NoReturn

import attrs

from .._core.identity import is_hidden, label_of
from .._core.text import printable
from .._diagnosis import report
from .._simulation.links import LinkModel
from .._simulation.schedule import Schedule
from .._simulation.scheduler import Gate, Livelock, RunLimits
from .._simulation.simulate import Simulation, link_model
from .advice import Progress, why_it_grows
from .graph import Graph, Node, Way, cycles, is_trap
from .lessons import EARLY_TIMERS, TIMED_LINKS, UNREDUCED
from .naming import Follower, NotRepeatable, Step
from .reduction import Knowledge
from .selftest import blind_spot
from .verdict import Exploration, Incomplete
from .walk import Done, Guide, Walk

_AFTER_A_LESSON = 300  # steps for which a walk goes on, since it may have more to teach
_AFTER_A_CYCLE = 2000  # states, in a network that was not said to be endless
_SHORTENING = 5000  # steps, and half as many as the search took
_STATES_A_SCHEDULE = 25


class _Stuck(Follower):
    """After its script, and a while for the rest to settle, it notes who waits."""

    _left = 0

    def choose_task(self, ready: Sequence[Gate], timer: bool) -> int | None:
        if self.script:
            self._left = 2 * len(self.living) + 2
        elif self.in_play and self.main_task is not None:
            self._left -= 1
            if self._left < 0:
                self.snapshot = self.main_task.watchdog.snapshot(self.main_task.task)
                self.labels = {name: label_of(one.task) for name, one in self.living.items()}
                self.parents = {label_of(task) for task in self.processes if task.child_nurseries}
                return self.give_up(Done())
        return super().choose_task(ready, timer)


@attrs.define(eq=False)
class Search:
    main: Callable[..., Awaitable[object]]
    args: Sequence[Any]
    limits: RunLimits
    timed_links: LinkModel | None  # if the user has given any times
    endless: bool
    reduce: bool
    max_schedules: float
    deadline: float
    schedules: int = 0
    _knowledge: Knowledge = attrs.Factory(lambda self: Knowledge(self.endless), takes_self=True)
    _graph: Graph = attrs.Factory(Graph)
    _progress: Progress = attrs.Factory(Progress)
    _steps: int = 0
    _used_timers: bool = False
    _used_links: bool = False
    _cycle: Node | None = None
    _patience: float = math.inf  # states, or steps of the walk after a lesson
    _gave_up: str | None = None
    _finished: bool = False  # whether any run has
    _waiting_at_cuts: dict[tuple[int, Hashable], str] | None = None

    def run(self) -> Exploration:
        lessons = self._knowledge.lessons
        if blind_spot():
            self.reduce, self._knowledge.library.blind = False, True
        if not self.reduce:
            lessons.facts.add(UNREDUCED)
        if self.limits.early_timers:
            lessons.facts.add(EARLY_TIMERS)
        try:
            while True:
                self._cover()
                if not lessons.outdated and self._graph.resume_ignored():
                    continue
                if not lessons.outdated:
                    self._judge_cycles()
                if not lessons.outdated:
                    return Exploration(self.schedules, True, self._assumptions(), self._states)
                lessons.apply()
                self._knowledge.users.clear()
                self._graph, self._cycle = Graph(), None
        finally:
            self._progress.clear()

    @property
    def _states(self) -> int:
        return len(self._graph.nodes) + 1

    @property
    def _facts(self) -> set[Hashable]:
        return self._knowledge.lessons.facts

    def _limits(self) -> RunLimits:
        return attrs.evolve(self.limits, early_timers=EARLY_TIMERS in self._facts)

    def _links(self) -> LinkModel:
        return self.timed_links if self.timed_links and TIMED_LINKS in self._facts else _INSTANT

    # Walking

    def _walk(self, plan: Sequence[Way], guide: Guide) -> tuple[Walk, BaseException | None]:
        knowledge, lessons = self._knowledge, self._knowledge.lessons
        walk = Walk(
            self._limits(), knowledge, self._graph, plan, guide, self.reduce or self.endless
        )
        walk.on_cut = self._note_cut
        simulation = Simulation(walk, self._links(), walk.hooks())
        simulation.run(self.main, self.args)
        if walk.broken is not None:
            raise walk.broken
        self._steps += walk.steps
        self._used_timers |= walk.used_timers
        self._used_links |= walk.used_links
        if self.timed_links and self._used_links and self._used_timers:
            lessons.learn(lessons.facts, TIMED_LINKS)
        if self._used_timers and EARLY_TIMERS in self._facts:
            lessons.learn(lessons.facts, UNREDUCED)
        if isinstance(simulation.error, NotRepeatable):
            for line in simulation.made_outside():
                simulation.error.add_note(line)
            raise simulation.error
        if simulation.error is None:
            self._finished |= not simulation.was_cut
            walk.finish()
        return walk, None if isinstance(simulation.error, Done) else simulation.error

    def _cover(self) -> None:
        lessons = self._knowledge.lessons
        while not lessons.outdated and (node := self._graph.oldest_unfinished()):
            if self.schedules >= self.max_schedules:
                self._gave_up = "It has used up max_schedules."
            if self._gave_up is not None:
                self._give_up(self._gave_up)
            self._patience = math.inf
            walk, error = self._walk([*node.path(), node.untried.pop()], self._guide)
            if error is not None and not self._may_be_too_fast():
                self._fail(walk, error)
            self.schedules += 1
            if walk.new_steps > self.limits.max_steps and not self.endless:
                self._follow(walk.script)
        if self._gave_up is not None and not lessons.outdated:
            self._give_up(self._gave_up)
        self._gave_up = None

    def _may_be_too_fast(self) -> bool:
        """Whether a failure may be owed to links that took less time than they were given."""
        timed = self.timed_links and self._used_links and self._used_timers
        return bool(timed) and TIMED_LINKS not in self._facts

    def _guide(self, walk: Walk) -> Sequence[Way] | None:
        self._progress.show(self._states, self.schedules)
        if walk.went_round and not self.endless and self._cycle is None:
            self._cycle, self._last_state = walk.node, self._states + _AFTER_A_CYCLE
        if time.monotonic() > self.deadline:
            self._gave_up = "It has used up time_limit."
        elif walk.new_steps > self.limits.max_steps:
            self._gave_up = (
                f"A run took {self.limits.max_steps:,} steps (max_steps) and met no state twice."
            )
        elif self._states > _STATES_A_SCHEDULE * max(self.max_schedules, 1000):
            self._gave_up = "It has used up max_schedules, which also limits the states."
        elif self.endless and not self._states % 64 and walk.most_varied > self.limits.max_steps:
            self._gave_up = "One process has had more than max_steps different states."
        elif self._cycle is not None and self._states > self._last_state:
            self._gave_up = _GOES_ROUND
        if self._knowledge.lessons.outdated:
            self._patience = min(self._patience, walk.steps + _AFTER_A_LESSON)
        if self._gave_up is not None or walk.steps > self._patience:
            return None
        if (ways := self._graph.nearest_unfinished(walk.node)) is None:
            return None
        node: Any = walk.node
        for way in ways:
            node = node.edges[way].target
        return [*ways, node.untried.pop()]

    _last_state: int = 0

    def _note_cut(self, walk: Walk) -> None:
        blocked = {
            (process.name, process.position()): process
            for process in walk.living.values()
            if not (process.task.child_nurseries or is_hidden(process.task))
            and (not process.is_ready or not walk.can_pass_door(process))
        }
        if self._waiting_at_cuts is None:
            self._waiting_at_cuts = {key: label_of(one.task) for key, one in blocked.items()}
        self._waiting_at_cuts = {k: v for k, v in self._waiting_at_cuts.items() if k in blocked}

    # Verdicts

    def _fail(self, walk: Walk, error: BaseException) -> NoReturn:
        """Look a while for a shorter failure, in the order of depth."""
        node, way, beyond = walk.node, tuple(walk.way), walk.depth - walk.node.depth
        budget = self._steps * 3 // 2 + _SHORTENING
        for near in self._graph.by_depth():
            while near.untried and near.depth < node.depth + beyond and self._steps < budget:
                other, failure = self._walk([*near.path(), near.untried.pop()], lambda _: None)
                if failure is not None and other.depth < node.depth + beyond:
                    node, way, beyond = near, tuple(other.way), other.depth - near.depth
        walk, _ = self._walk([*node.path(), way], lambda _: None)
        self._follow(walk.script, math.inf)
        raise NotRepeatable from error

    def _script_to(self, node: Node) -> list[Step]:
        walk, _ = self._walk(node.path(), lambda _: None)
        return walk.script

    def _simulate(self, follower: Follower) -> tuple[Simulation, str]:
        simulation = Simulation(follower, self._links())
        simulation.run(self.main, self.args)
        instant = self._used_links and TIMED_LINKS not in self._facts
        early = EARLY_TIMERS in self._facts and not self.limits.early_timers
        schedule = Schedule(follower.options, instant=instant, early=early)
        return simulation, f"schedule={str(schedule)!r}"

    def _follow(self, script: Sequence[Step], more: float = 0) -> None:
        """Play *script* as `simulate` would, and raise its failure."""
        most = self.limits.max_steps + min(more, len(script))
        follower = Follower(
            attrs.evolve(self._limits(), max_steps=most),
            self._knowledge.names,
            self.endless,
            script,
        )
        simulation, replay = self._simulate(follower)
        if isinstance(simulation.error, Livelock) and follower.timer_hurried:
            return
        if simulation.error is not None:
            raise simulation.failure(replay)

    def _give_up(self, why: str) -> NoReturn:
        if why is _GOES_ROUND and self._cycle is not None:
            self._follow(self._script_to(self._cycle))
        library = self._knowledge.library
        reads_clock = any(key[0][1] for key in self._graph.nodes if type(key) is tuple)
        advice = [] if why is _GOES_ROUND else [*why_it_grows(library, reads_clock), _ADVICE]
        notes = why, *self._unread(), *advice
        raise Incomplete(Exploration(self.schedules, False, notes, self._states))

    def _judge_cycles(self) -> None:
        lessons, checked = self._knowledge.lessons, set[int]()
        found = list(cycles(self._graph.root, set()))
        traps = list(filter(is_trap, found))
        if found and not self.endless:
            self._cycle = min((traps or found)[0], key=lambda node: node.depth)
            self._give_up(_GOES_ROUND)
        for trap in traps:
            edges = [edge for node in trap for edge in node.edges.values()]
            if any(node.has_timer for node in trap) and not any(e.takes_time for e in edges):
                lessons.learn(lessons.facts, EARLY_TIMERS)  # or that timer would never fire
        for trap in () if lessons.outdated else traps:
            unmoved = trap[0].living
            for node in trap:
                for edge in node.edges.values():
                    unmoved &= ~edge.movers
            if unmoved not in checked:
                checked.add(unmoved)
                self._report_stuck(trap, unmoved)

    def _report_stuck(self, trap: list[Node], unmoved: int) -> None:
        """Raise `Deadlock` if any of the *unmoved* waits for more than its own components."""
        inside = set(trap)
        script = self._script_to(next(node for node in self._graph.by_depth() if node in inside))
        follower = _Stuck(
            attrs.evolve(self._limits(), max_steps=math.inf),
            self._knowledge.names,
            self.endless,
            script,
        )
        simulation, replay = self._simulate(follower)
        if not isinstance(simulation.error, Done):
            raise NotRepeatable from simulation.error
        labels = {label for name, label in follower.labels.items() if unmoved >> name & 1}
        snapshot = follower.snapshot
        snapshot.waiters = [
            waiter
            for waiter in snapshot.waiters
            if waiter.label in labels
            and not ("sleep_forever" in waiter.doing and waiter.label in follower.parents)
        ]
        if snapshot.waiters:
            _, _, lines = str(report.deadlock([snapshot])).partition("\n")
            simulation.error = report.Deadlock(
                f"these can never move again, though others do:\n{lines}"
            )
            raise simulation.failure(replay)

    def _unread(self) -> list[str]:
        if spot := blind_spot():
            return [f"On this version of Python it cannot read {spot}, so it merges no states."]
        if not (names := list(self._knowledge.library.unread)):
            return []
        return [
            f"It cannot see into or control {printable(', '.join(names[:6]))}. It takes no two"
            " states that use these to be alike, and assumes that they act the same in every run"
            " and pass nothing between processes. For a random choice, use csplink.choose."
        ]

    def _assumptions(self) -> tuple[str, ...]:
        found = self._unread()
        if (waiting := self._waiting_at_cuts) is not None:
            found.append(f"Runs were ended at a depth of {self.limits.depth:,} messages.")
            if not self._finished:
                found.append("No run finished.")
            if waiting:
                names = printable(", ".join(waiting.values()))
                found.append(
                    f"Wherever a run was ended, these were waiting at the same place: {names}."
                    " endless=True tells whether they are stuck."
                )
        if self._used_timers and EARLY_TIMERS not in self._facts:
            found.append("No timer fired while a process was ready; early_timers=True allows it.")
        if TIMED_LINKS in self._facts:
            found.append(
                "Each link took exactly the time given. Without latency and bandwidth, messages"
                " on different links arrive in every order."
            )
        return tuple(found)


_INSTANT = link_model(0, math.inf)
_GOES_ROUND = (
    "The network can go round for ever, as when a process polls in a loop or a timer repeats."
    " If it is meant to, pass endless=True."
)
_ADVICE = "Try a smaller network, a depth or a higher limit. Polls and shared variables cost most."
