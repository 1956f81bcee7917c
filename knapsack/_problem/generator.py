"""The paper's random instances (4.1)."""

import random

import attrs

from .errors import InputError
from .numbers import MOST_ITEMS

PATTERNS = ("random", "increasing", "decreasing")


@attrs.frozen
class Recipe:
    n: int
    seed: int = 0
    wp: float = 0.6  # the capacity, as a share of the total weight
    pattern: str = "random"  # of the weights, with the unit values in falling order
    f_min: int = 10
    f_max: int = 200
    b_min: int = 10
    b_max: int = 200

    def __attrs_post_init__(self) -> None:
        if not 0 <= self.n <= MOST_ITEMS:
            raise InputError(f"the number of items must be from 0 to {MOST_ITEMS:,}, not {self.n}")
        if not 0 < self.wp < 1:
            raise InputError(f"--wp must be between 0 and 1, not {self.wp}")
        if self.pattern not in PATTERNS:
            raise InputError(f"--pattern must be one of {', '.join(PATTERNS)}: {self.pattern!r}")
        for name, low, high in (("f", self.f_min, self.f_max), ("b", self.b_min, self.b_max)):
            if not 1 <= low <= high <= 10**9:
                raise InputError(
                    f"--{name}-min and --{name}-max must be in order and from 1 to 10**9,"
                    f" not {low} and {high}"
                )

    def generate(self) -> tuple[list[int], list[int], int]:
        """Return values, weights and capacity: the same for a seed in any Python."""
        draw = random.Random(str(self.seed)).random

        def uniform(low: int, high: int) -> list[int]:
            return [low + int(draw() * (high - low + 1)) for _ in range(self.n)]

        unit_values = sorted(uniform(self.f_min, self.f_max), reverse=True)
        weights = uniform(self.b_min, self.b_max)
        if self.pattern != "random":
            weights.sort(reverse=self.pattern == "decreasing")
        share = max(self.wp - 0.05 + 0.1 * draw(), 0)
        values = [f * b for f, b in zip(unit_values, weights, strict=True)]
        return values, weights, int(share * sum(weights))
