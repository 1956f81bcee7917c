"""From a network to its verdict.

The strategies are tried in order, until one does not give way. Each searches with idle timers
first, since those failures are the likeliest, and then with early ones if any timer was set.
Whatever has been learnt about timers and links stays in the `Subject`, for the next strategy.
"""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress

import attrs

from .._core.hooks import Simulator
from .._diagnosis.report import Deadlock
from . import advice, assumptions, judging, starvation
from .attempt import Attempt
from .failures import Failures
from .fingerprints.library import Library, Restart
from .fingerprints.selftest import blind_spot
from .model.tables import Refused
from .runs.limits import Halt, Stop
from .runs.steered import INSTANT, NotRepeatable, Subject
from .starvation import Finding
from .strategies import Strategy
from .tables.heap import Registry
from .verdict import Exploration, Incomplete

DOUBT = "it cannot vouch for every run"


@attrs.define(eq=False)
class Checker:
    subject: Subject
    timed_links: Simulator | None  # if the user has given any times
    endless: bool
    early_timers: bool | None  # as given
    _registry: Registry = attrs.Factory(lambda: Registry(Library()))
    _old_doubts: dict[str, None] = attrs.Factory(dict)  # of libraries that have been replaced
    _method: list[str] = attrs.Factory(list)  # why the first strategy would not do
    _passed_with_idle_timers: bool = False
    _stuck_with_idle_timers: Deadlock | None = None  # raised if early ones give no verdict
    _reached: dict[Hashable, str] = attrs.Factory(dict)

    def run(self, strategies: Sequence[type[Strategy]]) -> Exploration:
        may_merge = True
        if spot := blind_spot():
            may_merge, self._method = False, [assumptions.BLIND.format(spot)]
        for strategy in strategies:
            try:
                if may_merge or not strategy.merges:
                    return self._prove(strategy)
            except Incomplete:
                if self._stuck_with_idle_timers is None:
                    raise
                raise self._stuck_with_idle_timers from None
            except Halt as halt:  # before the search had begun
                raise self._incomplete([advice.STOPS[halt.reason]]) from None
            except Refused as refusal:
                self._method = [assumptions.REFERENCE.format(refusal)]
            except NotRepeatable:  # either the network is at fault, or the fingerprints
                may_merge, self._method = False, [assumptions.HIDDEN]
        self._passed_with_idle_timers = False
        raise self._incomplete([advice.UNREPEATABLE], self._left_changed(), DOUBT)

    def _prove(self, strategy: type[Strategy]) -> Exploration:
        """Search until nothing comes to light that calls for another search."""
        while True:
            self.subject.lasting.before_run(self.subject.library)  # and before a library is read
            if self._registry.library.is_outdated:
                self._old_doubts = self._doubts()
                self._registry = Registry(Library())
            self.subject.library = self._registry.library
            self.subject.budget.is_replaying = False
            try:
                chosen = strategy(self.subject, self._registry)
                attempt = Attempt(chosen, self._use_timed_links, chosen.model)
                attempt.run()
                if (verdict := self._judge(attempt)) is not None:
                    return verdict
            except Restart:
                self.subject.budget.schedules += 1

    def _use_timed_links(self, strategy: Strategy) -> None:
        """The times of links matter only to a network that can tell the time."""
        subject = self.subject
        matter = subject.placed and (strategy.has_timers or subject.reads_clock)
        if matter and self.timed_links and subject.links is INSTANT:
            subject.links = self.timed_links
            raise strategy.links_changed()

    def _judge(self, attempt: Attempt) -> Exploration | None:
        """Raise a failure or `Incomplete`, or return a pass. None asks for earlier timers."""
        failures = Failures(attempt.strategy, bool(self.early_timers), self._about_early_timers())
        try:
            if attempt.failure is not None:
                failures.raise_at(attempt.failure)
            if attempt.stop is Stop.TIME:
                raise self._unfinished(attempt, attempt.stop)
            self._reached.update(failures.schedules(self._reached))
            if self._must_let_timers_fire(attempt, failures):
                self._let_timers_fire_earlier()
                return None
            self._require_an_end(attempt, failures)
            if attempt.stop is not Stop.FINISHED:
                judging.run_audit(attempt, failures, self.endless)
                raise self._unfinished(attempt, attempt.stop)
            assumed = self._assumptions(attempt)
        except Halt as halt:
            raise self._unfinished(attempt, halt.reason) from None
        return self._confirm(attempt, failures, assumed)

    def _must_let_timers_fire(self, attempt: Attempt, failures: Failures) -> bool:
        """Whether timers must fire earlier before cycles can be judged.

        If not, raise for any process that is stuck or starved.
        """
        if self.endless and attempt.stop is Stop.FINISHED:
            held_back = attempt.strategy.has_timers and self._holds_back_timers()
            if held_back and judging.starves_a_timer(attempt.search):
                return True
            if self.subject.absolute and judging.waits_on_a_still_clock(attempt.search):
                judging.run_audit(attempt, failures, endless=True)  # a failure would say more
                raise self._incomplete([advice.STILL_CLOCK], obstacle=DOUBT)
            self._raise_if_stuck(attempt, failures)
        finding = starvation.search_for(attempt, failures, self._use_timed_links)
        if finding is Finding.CLOCK_READ:
            raise self._incomplete([advice.STILL_CLOCK], obstacle=DOUBT)
        return finding is Finding.TIMER_HELD_BACK

    def _raise_if_stuck(self, attempt: Attempt, failures: Failures) -> None:
        """Where a timer is set, one that fires early may yet let the process move."""
        search = attempt.search
        will_be_early = self._will_let_timers_fire_early(attempt)
        timed, untimed = list[Sequence[int]](), list[Sequence[int]]()
        for part in search.terminal_components():
            (timed if will_be_early and judging.has_timer(search, part) else untimed).append(part)
        judging.raise_if_stuck(untimed, search, failures)
        try:
            judging.raise_if_stuck(timed, search, attrs.evolve(failures, notes=[advice.ONLY_IDLE]))
        except Deadlock as report:
            self._stuck_with_idle_timers = report

    def _require_an_end(self, attempt: Attempt, failures: Failures) -> None:
        """Raise if some run never ends, unless the user passed endless=True."""
        if self.endless:
            return
        if attempt.stop is Stop.STEPS:
            failures.raise_if_endless(attempt.search.graph.path(attempt.latest))
        if (shown := judging.cycle(attempt.search, failures)) is not None:
            with suppress(Halt):  # a failure would say more, but the cycle is worth showing
                judging.run_audit(attempt, failures, endless=True)
            finished = attempt.stop is Stop.FINISHED
            obstacle = "that is all of them, but a run need not end" if finished else "more remain"
            raise self._incomplete([advice.GOES_ROUND, *shown], obstacle=obstacle)

    def _confirm(
        self, attempt: Attempt, failures: Failures, assumed: list[str]
    ) -> Exploration | None:
        """Audit a search that found no failure. Return a pass, or None to try early timers."""
        budget, limits = self.subject.budget, self.subject.limits
        try:
            judging.run_audit(attempt, failures, self.endless)
        except Halt as halt:
            if halt.reason is not Stop.TIME or budget.is_replaying:
                raise self._unfinished(attempt, halt.reason) from None
            assumed.append(assumptions.UNAUDITED)
        if self._will_let_timers_fire_early(attempt):
            self._passed_with_idle_timers = self._stuck_with_idle_timers is None
            self._let_timers_fire_earlier()
            return None
        blocks_cut = self.subject.has_blocks and limits.depth and self._was_cut(attempt)
        if self._doubts() or blocks_cut:
            self._passed_with_idle_timers = False
            raise self._incomplete([advice.CUT_SHORT] if blocks_cut else [], obstacle=DOUBT)
        if self.early_timers is False and limits.early_timers:
            assumed.append(advice.FORCED_EARLY)
        notes = *self._method, *assumptions.about_reading(self._registry.library), *assumed
        return Exploration(budget.schedules, True, notes, budget.states, reached=self._reached)

    def _was_cut(self, attempt: Attempt) -> bool:
        return attempt.strategy.cuts(attempt.search)[1] is not None

    # Timers

    def _will_let_timers_fire_early(self, attempt: Attempt) -> bool:
        are_idle = attempt.strategy.has_timers and not self.subject.limits.early_timers
        return are_idle and self.early_timers is None

    def _holds_back_timers(self) -> bool:
        return self.subject.spares_guard or not self.subject.limits.early_timers

    def _let_timers_fire_earlier(self) -> None:
        """Allow early timers: first all but a deadline round the whole network, then all."""
        subject = self.subject
        subject.spares_guard = not subject.limits.early_timers
        subject.limits = attrs.evolve(subject.limits, early_timers=True)

    def _about_early_timers(self) -> list[str]:
        if self.early_timers is False and self.subject.limits.early_timers:
            return [advice.FORCED_EARLY]
        return [advice.ONLY_EARLY] if self._passed_with_idle_timers else []

    # Texts

    def _assumptions(self, attempt: Attempt) -> list[str]:
        strategy, depth = attempt.strategy, self.subject.limits.depth
        found = [*assumptions.at_depth(depth, *strategy.cuts(attempt.search))] if depth else []
        found += assumptions.about_processors(self.subject)
        found += assumptions.about_time(self.subject, strategy.has_timers)
        return [*found, *strategy.assumptions(), *[assumptions.FAIR] * self.subject.has_blocks]

    def _doubts(self) -> dict[str, None]:
        return self._old_doubts | self._registry.library.doubts

    def _unfinished(self, attempt: Attempt, reason: Stop) -> Incomplete:
        why = [advice.STOPS[reason].format(self.subject.limits.max_steps)]
        why += [advice.UNREPLAYED] * self.subject.budget.is_replaying
        tips = [attempt.strategy.why_it_grows(attempt.search)]
        tips += [advice.READS_CLOCK] * (self.endless and self.subject.absolute)
        return self._incomplete(why, [*filter(None, tips), *self._left_changed(), advice.TRY])

    def _incomplete(
        self, why: Iterable[str], tips: Iterable[str] = (), obstacle: str = "more remain"
    ) -> Incomplete:
        budget, reading = self.subject.budget, assumptions.about_reading(self._registry.library)
        notes = *why, *self._doubts(), *self._about_early_timers(), *self._method, *reading, *tips
        verdict = Exploration(
            budget.schedules, False, notes, budget.states, reached=self._reached, obstacle=obstacle
        )
        return Incomplete(verdict)

    def _left_changed(self) -> list[str]:
        lasting = self.subject.lasting
        return [advice.LEFT_CHANGED.format(lasting.names())] if lasting.changed else []
