"""From what a search has found to an exception or a schedule, by a replay under `simulate`."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NoReturn

import attrs

from .._core.text import brief, printable
from .._diagnosis import report
from .._simulation.schedule import Schedule
from .._simulation.scheduler import Livelock
from .._simulation.simulate import Simulation
from .model.fairness import Block
from .model.tables import Move
from .runs import audit
from .runs.lasso import TURNS, Lasso, LassoNarrator, Looper, Repeater, Starved
from .runs.replay import Circler, Follower, Narrator, Script, Seeker, Watcher
from .runs.steered import INSTANT, Bounded, NotRepeatable
from .strategies import Strategy

_GUESSES = 20  # replays that guess the order of link frames; 5 times as many random runs follow
_FOR_EVER = 10_000  # the most steps to run after a cycle before reporting a livelock
_SHOWN = 40  # steps of a cycle


@attrs.frozen
class Failures:
    strategy: Strategy
    early_given: bool  # the user passed early_timers=True, and so will to `simulate`
    notes: Sequence[str]  # for each failure's text

    def _seeds(self, from_tables: bool) -> range:
        return range(_GUESSES if from_tables and self.strategy.subject.placed else 1)

    def raise_at(self, path: Sequence[Move]) -> NoReturn:
        """Replay *path*, and raise the error or deadlock at its end."""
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

    def raise_starved(self, path: Sequence[Move], turn: Sequence[Move], block: Block) -> NoReturn:
        """After *path*, this *turn* can repeat for ever while a process stays in the *block*."""
        strategy, subject = self.strategy, self.strategy.subject
        subject.budget.is_replaying = True
        scripts = [strategy.lasso(path, turn, turns) for turns in range(TURNS + 1)]
        script, numbers = scripts[-1], strategy.numbers(path, 1 << block.process)
        left = [len(script.steps) - len(one.steps) for one in scripts]
        for seed in self._seeds(script.from_tables):
            looper = Looper(subject, script, seed, left)
            looper.follow()
            for lasso in looper.lassos():
                repeater = Repeater(subject, lasso, numbers, block.depth)
                repeater.follow()
                if repeater.starved is not None:
                    raise self._livelock(lasso, repeater.starved)
        self._did_not_replay()

    def _livelock(self, lasso: Lasso, starved: Starved) -> BaseException:
        narrator = LassoNarrator(subject := self.strategy.subject, lasso, subject.limits)
        simulation, schedule = self._narrate(narrator, lasso.schedule)
        if not isinstance(error := simulation.error, Livelock):
            raise NotRepeatable
        error.args = (printable(f"{starved.label} can stay for ever in {starved.block}"),)
        replay = f"schedule={str(schedule)!r}, max_steps={narrator.limits.max_steps}"
        simulation.failure(replay, schedule, self.notes)
        assert error.trace is not None
        error.trace._notes = [(starved.process, f"stays in {starved.block.call}")]
        return error

    def schedules(self, known: Mapping[Hashable, str]) -> Iterator[tuple[Hashable, str]]:
        """Yield a schedule for each reached label that is not among the *known*."""
        strategy, subject = self.strategy, self.strategy.subject
        flags = Schedule(
            instant=subject.placed and subject.links is INSTANT, early=subject.limits.early_timers
        )
        for label, path in strategy.reached.items():
            if label in known:
                continue
            others = set[str]()
            for seeker in self._seekers(strategy.script(path), label):
                seeker.follow()
                if label in seeker.labels:
                    yield label, str(attrs.evolve(flags, options=seeker.options))
                    break
                others.update(map(brief, seeker.labels))
            else:
                if brief(label) in others:
                    raise TypeError(
                        f"the label {brief(label)} is not equal from one run to the next, as an"
                        " object that main makes is not; give reached a name, a number or a tuple"
                    )
                raise strategy.contradicted("a label that its tables allow was not reached")

    def _seekers(self, script: Script, label: Hashable) -> Iterator[Seeker]:
        """Runs that look for *label*. Scripts omit link frames, so some runs leave the script."""
        subject = self.strategy.subject
        for seed in (seeds := self._seeds(script.from_tables)):
            yield Seeker(subject, script, seed, label)
        for seed in range(5 * _GUESSES if len(seeds) > 1 else 0):
            start = script.steps[: seed * len(script.steps) // (5 * _GUESSES)]
            yield Seeker(subject, script._replace(steps=start), seed, label, roams=True)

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
        simulation, schedule = self._retell(circler, circler.way_round)
        replay = f"schedule={str(schedule)!r}, max_steps={circler.way_round}"
        return "\n".join([*lines, simulation.story(replay)])

    def raise_any(self, runs: Iterable[audit.Played]) -> None:
        """Raise the first failure among *runs*. Running out of steps is not a failure."""
        for played, error in runs:
            if error is not None and not isinstance(error, Livelock):
                self._raise(played)

    def _raise_unless_hurried(self, played: Bounded, error: BaseException | None) -> None:
        """Raise *error*, except a `Livelock` after an early timeout: that run may only be long."""
        if error is not None and not (isinstance(error, Livelock) and played.timer_hurried):
            self._raise(played)

    def _did_not_replay(self) -> NoReturn:
        how = "a failure that its tables allow did not happen under simulate"
        raise self.strategy.contradicted(how)

    def _retell(self, played: Bounded, steps: int | None) -> tuple[Simulation, Schedule]:
        """Play its choices as `simulate` would, for so many *steps* if that is given."""
        limits = played.limits if steps is None else attrs.evolve(played.limits, max_steps=steps)
        schedule = Schedule(played.options)
        narrator = Narrator(played.subject, schedule, limits, steps or played.steps)
        return self._narrate(narrator, schedule)

    def _narrate(self, narrator: Narrator, schedule: Schedule) -> tuple[Simulation, Schedule]:
        """Run *narrator*, and add to *schedule* the flags that `simulate` needs to replay it."""
        simulation = narrator.simulate(narrator.simulation)
        instant = narrator.placed and narrator.subject.links is INSTANT
        early = narrator.limits.early_timers and not self.early_given
        return simulation, attrs.evolve(schedule, instant=instant, early=early)

    def _raise(self, played: Bounded, instead: Exception | None = None) -> NoReturn:
        played.subject.budget.is_replaying = True
        simulation, schedule = self._retell(played, played.steps if instead else None)
        simulation.error = instead or simulation.error
        if simulation.error is None:
            raise NotRepeatable
        raise simulation.failure(f"schedule={str(schedule)!r}", schedule, self.notes)
