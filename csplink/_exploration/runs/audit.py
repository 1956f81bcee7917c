"""Seeded runs under `simulate`, which follow every pass and trust nothing that the search did."""

import random
from collections.abc import Iterator

import attrs

from ..._core.hooks import Simulator
from ..._simulation.priorities import PriorityScheduler
from ..._simulation.schedule import Priorities, Schedule
from ..._simulation.scheduler import Livelock, Scheduler
from ..._simulation.simulate import Simulation
from .steered import Subject

RUNS = 32
#: The runs stop early after so many steps in all, and a share of those that the search took.
STEPS, SHARE = 1500, 0.1


def failures(subject: Subject, links: Simulator, runs: int, steps: float) -> Iterator[Scheduler]:
    """The scheduler of each run that fails. In every other run some process is starved."""
    longest = max(steps // 4, 1)
    limits = attrs.evolve(subject.limits, max_steps=min(subject.limits.max_steps, longest))
    for seed in range(runs):
        player = Schedule(seed=seed).player()
        scheduler = Scheduler(player, limits)
        if seed % 2:
            demotions = sorted(random.Random(seed).sample(range(40), seed // 2 % 3))
            plan = Priorities(seed, int(limits.max_steps), tuple(demotions))
            scheduler = PriorityScheduler(player, limits, plan)
        simulation = Simulation(scheduler, links)
        simulation.run(subject.main, subject.args)
        if simulation.error is not None and not isinstance(simulation.error, Livelock):
            yield scheduler
        if (steps := steps - scheduler.steps) <= 0:
            return
