"""Seeded runs under `simulate`, which follow every pass and trust nothing that the search did."""

import random
from collections.abc import Iterator

import attrs

from ..._simulation.priorities import PriorityScheduler
from ..._simulation.schedule import Priorities, Schedule
from ..._simulation.simulate import Simulation
from .replay import Follower, Script
from .steered import Bounded, Subject

#: The most runs from the start. With none, there is no audit of any kind.
RUNS = 32
#: The runs stop early after so many steps in all, and a share of those that the search took.
STEPS, SHARE = 1500, 0.1

#: A run that has been made, and its error.
Played = tuple[Bounded, BaseException | None]


class _Starving(Bounded, PriorityScheduler):
    pass


class _Roamer(Follower):
    """After its script, it draws its choices."""

    def __init__(self, subject: Subject, script: Script, seed: int, steps: float) -> None:
        super().__init__(subject, script, seed)
        self.go_on_for(steps, script)
        self._option = Schedule(seed=seed).player()


def from_the_start(subject: Subject, seed: int, steps: float) -> Played:
    """With an odd seed, some process is starved."""
    limits, player = attrs.evolve(subject.limits, max_steps=steps), Schedule(seed=seed).player()
    scheduler = Bounded(subject, player, limits)
    if seed % 2:
        demotions = sorted(random.Random(seed).sample(range(40), seed // 2 % 3))
        plan = Priorities(seed, int(steps), tuple(demotions))
        scheduler = _Starving(subject, player, limits, plan)
    return scheduler, scheduler.simulate(Simulation(scheduler, subject.links)).error


def from_the_end_of(script: Script, subject: Subject, seed: int, steps: float) -> Played:
    roamer = _Roamer(subject, script, seed, steps)
    return roamer, roamer.follow()


def short_runs(subject: Subject, seeds: range, steps: float, longest: float) -> Iterator[Played]:
    """One for each seed, until they have taken so many *steps* in all."""
    for seed in seeds:
        if steps <= 0:
            return
        yield (played := from_the_start(subject, seed, min(subject.limits.max_steps, longest)))
        steps -= played[0].steps
