"""How near Tables 1 and 2 come to the paper's, for up to 200 items."""

import math
import random
from collections.abc import Callable, Sequence

from . import paper
from .rendering import Block, Heading, Table
from .results import Results, geometric_mean, paired
from .tables import mean, speed_up

_SIZES = paper.SIZES[:5]  # at 400 the paper's tables disagree with each other
_NEAR = 1.5
_LEAST = 15  # instances, from which to draw samples of five

Pair = tuple[float, float]  # one instance's seconds, on one processor and on four


def _inside(pairs: Sequence[Pair], figure: Callable[[list[Pair]], float], printed: float) -> bool:
    """Whether *printed* is within the middle 95% of what samples of five instances give."""
    chance = random.Random(0)
    figures = sorted(figure(chance.choices(pairs, k=5)) for _ in range(2000))
    return figures[50] <= printed <= figures[-51]


def _time(sample: list[Pair]) -> float:
    return sum(one for one, _ in sample) / len(sample)


def _gain(sample: list[Pair]) -> float:
    return sum(one for one, _ in sample) / sum(four for _, four in sample)


def _share(found: Sequence[bool]) -> str:
    return f"{sum(found)} of {len(found)}" if found else "too few instances"


def _row(results: Results, label: str, rules: Sequence[str]) -> list[str]:
    times, near, times_inside, gains_inside = [], [], [], []
    for rule in rules:
        for at, n in enumerate(_SIZES):
            one, four = (results.where(rule=rule, n=n, processors=count) for count in (1, 4))
            pairs = [(a.seconds, b.seconds) for a, b in paired(one, four)]
            seconds, gain = paper.SECONDS[1][rule][at], paper.SPEED_UP[rule][at]
            if pairs:
                times.append(mean(one) / seconds)
                near.append(abs(math.log(speed_up(one, four) / gain)) <= math.log(_NEAR))
            if len(pairs) >= _LEAST:
                times_inside.append(_inside(pairs, _time, seconds))
                gains_inside.append(_inside(pairs, _gain, gain))
    return [label, f"{geometric_mean(times):.2f}", *map(_share, (near, times_inside, gains_inside))]


def compare(results: Results) -> list[Block]:
    groups = {f"rule {k}": [f"dfn{k}", f"bun{k}"] for k in "1234"}
    groups["rules 2 to 4"] = [rule for k in "234" for rule in groups[f"rule {k}"]]
    time = f"our {results.clock} / the paper's"
    headings = ["", time, "speed-ups near", "times inside", "speed-ups inside"]
    return [
        Heading("How near the paper"),
        "For n up to 200. The first figure is a geometric mean over the cells for one processor."
        f" A speed-up is near if it is within a factor of {_NEAR} of the paper's. The paper"
        " averaged five instances; its figure is inside if it is within the middle 95% of our"
        " samples of five.",
        Table(headings, [_row(results, label, rules) for label, rules in groups.items()]),
    ]
