"""From a network to its verdict: the tables if they will do, or else the reference search."""

import math
import time
from collections.abc import Sequence
from typing import Any, NoReturn

import attrs

from .._core.hooks import Simulator
from .._diagnosis import report
from .._simulation.links import LinkModel
from .._simulation.schedule import Schedule
from .._simulation.scheduler import Livelock, Scheduler
from .._simulation.simulate import Simulation, link_model
from . import advice
from .fingerprints.reader import Library, Restart
from .fingerprints.selftest import blind_spot
from .model import tables as t
from .model.reduction import Outdated, Reduced
from .model.search import Model, Node, Search
from .model.tables import Miss, Move, Refused
from .runs import audit
from .runs.reference import Reference
from .runs.replay import Follower, Narrator
from .runs.steered import NotRepeatable, RunOver, Subject
from .tables.filling import Filler
from .tables.heap import Registry
from .tables.steps import Mismatch
from .verdict import Exploration, Incomplete

_INSTANT = link_model(0, math.inf)
_STATES_A_SCHEDULE = 25
_SHORTENING = 3000  # states, of which a run counts for 100
_GUESSES = 20  # at the order of a placed network's frames, and five times as many random runs


class _Stop(Exception):
    """The search is over. With an argument, it has given up for that reason."""


@attrs.define(eq=False)
class Checker:
    subject: Subject
    timed_links: LinkModel | None  # if the user has given any times
    endless: bool
    max_schedules: float
    deadline: float
    _early_given: bool = attrs.Factory(lambda s: s.subject.limits.early_timers, takes_self=True)
    _links: Simulator = _INSTANT
    _registry: Registry = attrs.Factory(lambda: Registry(Library()))
    _progress: advice.ProgressLine = attrs.Factory(advice.ProgressLine)
    _notes: list[str] = attrs.Factory(list)
    _schedules: int = 0
    _source: Any = None  # a `Filler` or a `Reference`
    _search: Any = None
    _failure: Sequence[Move] | None = None
    _patience: float = math.inf  # for finding a shorter one

    def run(self, reduce: bool) -> Exploration:
        try:
            return self._by_the_best_means(reduce)
        except NotRepeatable as error:
            simulation = Simulation(Scheduler(lambda *_: 0, self.subject.limits), self._links)
            simulation.run(self.subject.main, self.subject.args)
            for line in simulation.made_outside():
                error.add_note(line)
            raise
        finally:
            self._progress.clear()

    def _by_the_best_means(self, reduce: bool) -> Exploration:
        if spot := blind_spot():
            self._notes.append(advice.BLIND.format(spot))
            return self._until_settled(merges=False)
        try:
            if reduce:
                try:
                    return self._until_settled(None)
                except Refused as refusal:
                    self._notes.append(advice.REFERENCE.format(refusal))
                    if self._has_hidden_state(refusal):
                        raise NotRepeatable from refusal
            return self._until_settled(merges=True)
        except NotRepeatable:  # either the network is at fault, or two states only looked alike
            self._notes[:] = [advice.HIDDEN]
        return self._until_settled(merges=False)

    def _has_hidden_state(self, refusal: Refused) -> bool:
        """Whether equal fingerprints led to different steps, and no earlier run is to blame."""
        lasting = sum(1 << name for name in self._registry.library.things)
        return refusal.args == (advice.AUDIT,) and not self._source.written & lasting

    def _until_settled(self, merges: bool | None) -> Exploration:
        """With *merges*, it is the reference search."""
        while True:
            if self._registry.library.is_outdated:
                self._registry = Registry(Library())
            self._failure, self._patience = None, math.inf
            if merges is None:
                self._source = Filler(self.subject, self._registry, self._check_time)
            else:
                library = self._registry.library
                self._source = Reference(
                    self.subject, library, self._links, merges, self._check_time
                )
                library.begin(self.subject.main, self.subject.args)
            try:
                return self._judge(self._cover())
            except Restart:
                self._schedules += 1

    # Searching

    def _cover(self) -> str | None:
        """Return why the search gave up, if it did."""
        while True:
            source = self._source
            model: Model = source if isinstance(source, Reference) else Reduced(source.rules)
            self._search = Search(model, self._fill, self._visit, self._fail)
            try:
                self._search.run()
            except Outdated:
                continue
            except _Stop as stop:
                return stop.args[0] if stop.args else None
            return None

    def _check_time(self) -> None:
        self._progress.show(len(self._search.nodes), self._schedules)
        if time.monotonic() > self.deadline:
            raise _Stop(advice.TIME)

    def _visit(self, node: Node) -> None:
        self._patience -= 1
        self._check_time()
        if self._patience < 0:
            raise _Stop
        if node.depth > self.subject.limits.max_steps:
            raise _Stop(_TooLong(advice.STEPS.format(self.subject.limits.max_steps), node))
        if len(self._search.nodes) > _STATES_A_SCHEDULE * max(self.max_schedules, 1000):
            raise _Stop(advice.STATES)

    def _fill(self, node: Node, miss: Miss) -> None:
        source = self._source
        if self._schedules >= self.max_schedules:
            raise _Stop(advice.SCHEDULES)
        self._patience -= 100
        failure = source.fill(node.path(), miss)
        self._require_right_links()
        if failure is None:
            self._schedules += 1
        elif self._failure is None or len(failure) < len(self._failure):
            self._found(failure)

    def _fail(self, node: Node) -> None:
        if self._failure is None or len(node.path()) < len(self._failure):
            self._found(node.path())

    def _found(self, path: Sequence[Move]) -> None:
        """Look a while longer, for a failure that is nearer."""
        self._failure, self._patience = path, min(self._patience, _SHORTENING)
        self._search.horizon = sum(move[0] != t.ARRIVE for move in path)

    def _require_right_links(self) -> None:
        """The times of links matter only beside timers."""
        matter = self.subject.placed and self._source.timers_pending
        if matter and self.timed_links and self._links is _INSTANT:
            self._links = self.timed_links
            raise Refused(advice.TIMED) if isinstance(self._source, Filler) else Restart

    # Verdicts

    def _judge(self, gave_up: str | None) -> Exploration:
        self._require_right_links()
        if self._failure is not None:
            self._raise_failure(self._failure)
        if isinstance(gave_up, _TooLong) and not self.endless:
            self._raise_if_endless(gave_up.node)
        must_end = not self.endless and gave_up != advice.TIME
        if must_end and (parts := [*self._search.cycles()]):
            part = next(self._search.terminal_components(), parts[0])
            self._raise_if_endless(min(part, key=lambda node: node.depth))
            gave_up = advice.GOES_ROUND
        if gave_up is None:
            self._judge_terminal_components()
        if gave_up != advice.TIME:
            self._audit(gave_up is None)
        library = self._registry.library
        if gave_up is None:
            notes = (*self._notes, *advice.unread(library), *self._assumptions())
            return Exploration(self._schedules, True, notes, len(self._search.nodes))
        causes = advice.why_it_grows(library, self._source, self._search, self.endless)
        notes = (gave_up, *self._notes, *advice.unread(library))
        notes += () if gave_up == advice.GOES_ROUND else (*causes, advice.TRY)
        raise Incomplete(Exploration(self._schedules, False, notes, len(self._search.nodes)))

    def _audit(self, passed: bool) -> None:
        steps = audit.STEPS + audit.SHARE * len(self._search.nodes)
        for scheduler in audit.failures(self.subject, self._links, audit.RUNS, steps):
            self._raise(scheduler)
        try:
            for _ in range(audit.RUNS // 16 if passed and isinstance(self._source, Filler) else 0):
                self._source.confirm(int(steps) // 50)
        except Mismatch as error:
            raise Refused(advice.AUDIT) from error
        except _Stop:
            pass

    def _followers(self, path: Sequence[Move], watches: bool = False) -> Any:
        script = self._source.script(path)
        loose = self.subject.placed and isinstance(self._source, Filler)
        for seed in range(_GUESSES) if loose else [None]:
            follower = Follower(self.subject, script, seed, watches)
            yield follower, follower.follow(self._links).error

    def _raise_failure(self, path: Sequence[Move]) -> NoReturn:
        for follower, error in self._followers(path):
            if error is not None and not isinstance(error, Livelock):
                self._raise(follower)
        self._cannot_replay(5 * _GUESSES * self.subject.placed)

    def _cannot_replay(self, runs: int = 0) -> NoReturn:
        for scheduler in audit.failures(self.subject, self._links, runs, 1000 * runs):
            self._raise(scheduler)
        raise NotRepeatable if isinstance(self._source, Reference) else Refused(advice.NO_REPLAY)

    def _raise_if_endless(self, node: Node) -> None:
        follower, error = next(self._followers(node.path()))
        if error is not None and not (isinstance(error, Livelock) and follower.timer_hurried):
            self._raise(follower)

    def _raise(self, played: Scheduler, instead: Exception | None = None) -> None:
        """Play its choices as `simulate` would, and raise the failure with its story."""
        narrator = Narrator(played.options, played.limits, played.steps)
        if instead is not None:
            narrator.limits = attrs.evolve(played.limits, max_steps=played.steps)
        simulation = Simulation(narrator, self._links)
        narrator.note = simulation.note
        simulation.run(self.subject.main, self.subject.args)
        simulation.error = instead or simulation.error
        if simulation.error is None:
            raise NotRepeatable
        instant = narrator.placed and self._links is _INSTANT
        early = self.subject.limits.early_timers and not self._early_given
        schedule = Schedule(played.options, instant=instant, early=early)
        raise simulation.failure(f"schedule={str(schedule)!r}", schedule)

    def _judge_terminal_components(self) -> None:
        model, terminals, checked = (
            self._search.model,
            [*self._search.terminal_components()],
            set[int](),
        )
        for terminal in () if self.subject.limits.early_timers else terminals:
            if any(model.has_timer(n.state) for n in terminal) and not any(
                n.ticks for n in terminal
            ):
                self.subject.limits = attrs.evolve(self.subject.limits, early_timers=True)
                raise Restart  # or that timer would never fire
        for terminal in terminals:
            unmoved = model.waiting(terminal[0].state)
            for node in terminal:
                unmoved &= ~node.movers
            if unmoved and unmoved not in checked:
                checked.add(unmoved)
                self._raise_if_stuck(min(terminal, key=lambda node: node.depth), unmoved)

    def _raise_if_stuck(self, node: Node, unmoved: int) -> None:
        """Raise `Deadlock` if any of the *unmoved* waits for more than its own components."""
        labels = self._source.labels(node.path(), unmoved)
        for follower, error in self._followers(node.path(), watches=True):
            if isinstance(error, RunOver) and labels.isdisjoint(follower.moved):
                follower.snapshot.waiters = waiters = [
                    waiter
                    for waiter in follower.snapshot.waiters
                    if waiter.label in labels
                    and not ("sleep_forever" in waiter.doing and waiter.label in follower.parents)
                ]
                if waiters:
                    heading = "these can never move again, though others do:"
                    self._raise(follower, report.deadlock([follower.snapshot], heading))
                return
        self._cannot_replay()

    def _assumptions(self) -> list[str]:
        source, limits, found = self._source, self.subject.limits, list[str]()
        if limits.depth is not None:
            found += advice.at_depth(limits.depth, *source.cuts(self._search))
        if source.timers_pending and not limits.early_timers:
            found.append(advice.NO_EARLY_TIMERS)
        if isinstance(source, Filler):
            found += [advice.TIED] * source.setting.timers_tied
            found += [advice.LINK_CANCELLED] * source.setting.link_cancelled
        return found + [advice.EXACT_LINKS] * (self._links is not _INSTANT)


class _TooLong(str):
    node: Node

    def __new__(cls, text: str, node: Node) -> "_TooLong":
        made = super().__new__(cls, text)
        made.node = node
        return made
