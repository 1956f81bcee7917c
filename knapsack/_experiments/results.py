"""Looking up outcomes, and comparing them instance by instance."""

from __future__ import annotations

import math
import random
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean

import attrs

from .._problem.errors import InputError
from .._problem.generator import Recipe
from .measure import SIMULATED, Outcome, Run

ByInstance = dict[Recipe, Outcome]


@attrs.frozen
class Results:
    rows: Mapping[Run, Outcome]

    def where(self, **settings: object) -> Results:
        wanted = settings.items()
        return Results(
            {r: o for r, o in self.rows.items() if all(getattr(r, k) == v for k, v in wanted)}
        )

    def __bool__(self) -> bool:
        return bool(self.rows)

    @property
    def simulated(self) -> bool:
        return all(run.backend == SIMULATED for run in self.rows)

    @property
    def unit(self) -> str:
        return "simulated s" if self.simulated else "s"

    @property
    def clock(self) -> str:
        return "simulated time" if self.simulated else "real time"

    @property
    def cut_off(self) -> int:
        return sum(not outcome.finished for outcome in self.rows.values())

    def finished(self) -> ByInstance:
        """For settings that leave one run to an instance."""
        return {run.instance: outcome for run, outcome in self.rows.items() if outcome.finished}

    def check(self) -> None:
        """Every finished run of an instance must have found the same optimum."""
        optima: dict[Recipe, int] = {}
        for run, outcome in self.rows.items():
            if outcome.finished and optima.setdefault(run.instance, outcome.value) != outcome.value:
                raise InputError(f"the stored runs disagree on the optimum of {run.instance}")


def paired(*groups: Results) -> list[tuple[Outcome, ...]]:
    """The outcomes of each instance that finished in all the groups."""
    finished = [group.finished() for group in groups]
    return [
        tuple(group[instance] for group in finished)
        for instance in finished[0]
        if all(instance in group for group in finished)
    ]


def geometric_mean(numbers: Iterable[float]) -> float:
    logs = [math.log(number) for number in numbers]
    return math.exp(fmean(logs)) if logs else math.nan


@attrs.frozen
class Estimate:
    """A geometric mean of ratios, with its 95% bootstrap interval."""

    mean: float
    low: float
    high: float
    count: int

    @classmethod
    def of(cls, ratios: Sequence[float]) -> Estimate:
        if len(ratios) < 3:
            return cls(geometric_mean(ratios), math.nan, math.nan, len(ratios))
        logs, chance = [math.log(ratio) for ratio in ratios], random.Random(0)
        means = sorted(fmean(chance.choices(logs, k=len(logs))) for _ in range(1000))
        return cls(geometric_mean(ratios), math.exp(means[25]), math.exp(means[-26]), len(logs))

    def widened(self, factor: float) -> tuple[float, float]:
        low, high = (self.mean * (end / self.mean) ** factor for end in (self.low, self.high))
        return low, high

    def __str__(self) -> str:
        if math.isnan(self.low):
            return f"{self.mean:.2f}" if self.count else "none finished"
        return f"{self.mean:.2f} ({self.low:.2f} to {self.high:.2f})"


def ratio(above: Sequence[Results], below: Sequence[Results], field: str = "seconds") -> Estimate:
    """Each instance gives one ratio: of the geometric means of the groups on each side."""
    return Estimate.of(
        [
            geometric_mean(getattr(outcome, field) for outcome in outcomes[: len(above)])
            / geometric_mean(getattr(outcome, field) for outcome in outcomes[len(above) :])
            for outcomes in paired(*above, *below)
        ]
    )
