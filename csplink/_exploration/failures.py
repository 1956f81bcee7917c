"""From what a search has found to an exception, by way of a replay under `simulate`."""

from collections.abc import Iterable, Sequence
from typing import NoReturn

import attrs

from .._core.text import printable
from .._diagnosis import report
from .._simulation.schedule import Schedule
from .._simulation.scheduler import Livelock
from .._simulation.simulate import Simulation
from .model.tables import Move
from .runs import audit
from .runs.replay import Circler, Follower, Narrator, Watcher
from .runs.steered import INSTANT, Bounded, NotRepeatable
from .strategies import Strategy

_GUESSES = 20  # at the order of a placed network's frames, and five times as many random runs
_FOR_EVER = 10_000  # steps after a cycle, at most, which a run that is still going has taken
_SHOWN = 40  # steps of a cycle


@attrs.frozen
class Failures:
    strategy: Strategy
    early_given: bool  # the user passed early_timers=True, and so will to `simulate`
    notes: Sequence[str]  # for each failure's text

    def _seeds(self, from_tables: bool) -> range:
        return range(_GUESSES if from_tables and self.strategy.subject.placed else 1)

    def raise_at(self, path: Sequence[Move]) -> NoReturn:
        """The error or deadlock at the end of *path*."""
        subject = self.strategy.subject
        subject.budget.is_replaying = True
        script = self.strategy.script(path)
        followers = (Follower(subject, script, seed) for seed in self._seeds(script.from_tables))
        self.raise_any((follower, follower.follow()) for follower in followers)
        runs = 5 * _GUESSES * subject.placed
        self.raise_any(audit.short_runs(subject, range(runs), 1000 * runs, 250 * runs))
        self._did_not_replay()

    def raise_stuck(self, path: Sequence[Move], names: int) -> NoReturn:
        """From the end of *path*, these processes never move. The replay only words the report."""
        strategy = self.strategy
        strategy.subject.budget.is_replaying = True
        script, numbers = strategy.script(path), strategy.numbers(path, names)
        for seed in self._seeds(script.from_tables):
            watcher = Watcher(strategy.subject, script, seed, numbers)
            watcher.follow()
            if watcher.snapshot is not None:
                heading = "these can never move again, though others do:"
                self._raise(watcher, instead=report.deadlock([watcher.snapshot], heading))
        self._did_not_replay()

    def raise_if_endless(self, path: Sequence[Move]) -> None:
        """`Livelock`, if a run that has come this way is still going after max_steps more."""
        follower = Follower(self.strategy.subject, self.strategy.script(path))
        self._raise_unless_hurried(follower, follower.follow())

    def show_cycle(self, path: Sequence[Move], turn: Sequence[Move]) -> str:
        """Return its description, or raise `Livelock` with that if a plain run stays in one."""
        subject, script = self.strategy.subject, self.strategy.script([*path, *turn])
        last = len(script.steps) - len(self.strategy.script(path).steps)
        circler = Circler(subject, script, 0, last)
        circler.go_on_for(min(subject.limits.max_steps, _FOR_EVER), script)
        error = circler.follow()
        lines = [f"After {circler.way_in:,} steps, these can repeat:"]
        lines += [printable(f"  {step}") for step in circler.turn[:_SHOWN]]
        lines += [f"  and {len(circler.turn) - _SHOWN:,} more"] * (len(circler.turn) > _SHOWN)
        notes = [*lines, *self.notes] if isinstance(error, Livelock) else self.notes
        attrs.evolve(self, notes=notes)._raise_unless_hurried(circler, error)
        simulation, schedule = self._narrate(circler, circler.way_round)
        replay = f"schedule={str(schedule)!r}, max_steps={circler.way_round}"
        return "\n".join([*lines, simulation.story(replay)])

    def raise_any(self, runs: Iterable[audit.Played]) -> None:
        """The first failure. A run that is merely still going has none."""
        for played, error in runs:
            if error is not None and not isinstance(error, Livelock):
                self._raise(played)

    def _raise_unless_hurried(self, played: Bounded, error: BaseException | None) -> None:
        """A run in which timers fire early may be long without being endless."""
        if error is not None and not (isinstance(error, Livelock) and played.timer_hurried):
            self._raise(played)

    def _did_not_replay(self) -> NoReturn:
        how = "a failure that its tables allow did not happen under simulate"
        raise self.strategy.contradicted(how)

    def _narrate(self, played: Bounded, steps: int | None) -> tuple[Simulation, Schedule]:
        """Play its choices as `simulate` would, for so many *steps* if that is given."""
        subject, limits = played.subject, played.limits
        if steps is not None:
            limits = attrs.evolve(limits, max_steps=steps)
        narrator = Narrator(subject, played.options, limits, steps or played.steps)
        simulation = Simulation(narrator, subject.links)
        narrator.note = simulation.note
        narrator.simulate(simulation)
        instant = narrator.placed and subject.links is INSTANT
        early = limits.early_timers and not self.early_given
        return simulation, Schedule(played.options, instant=instant, early=early)

    def _raise(self, played: Bounded, instead: Exception | None = None) -> NoReturn:
        played.subject.budget.is_replaying = True
        simulation, schedule = self._narrate(played, played.steps if instead else None)
        simulation.error = instead or simulation.error
        if simulation.error is None:
            raise NotRepeatable
        raise simulation.failure(f"schedule={str(schedule)!r}", schedule, self.notes)
