"""Pisinger's families with large coefficients: python families.py [SECONDS] [FAMILY...]

For each family and size, the median and the worst of nine solves on one processor, in milliseconds
of processor time: three ranges, each with capacities of 30, 50 and 70% of the total weight.
"""

import math
import random
import sys
import time
from collections.abc import Callable
from statistics import median

import knapsack

SIZES, RANGES, SHARES = (50, 1000, 10_000), (10**5, 10**6, 10**7), (0.3, 0.5, 0.7)
Draw = Callable[[int, int], int]

#: An item's value and weight, from a number up to the range, the range, and `randint`.
FAMILIES: dict[str, Callable[[int, int, Draw], tuple[int, int]]] = {
    "uncorrelated": lambda w, top, draw: (draw(1, top), w),
    "weak": lambda w, top, draw: (max(w + draw(-top // 10, top // 10), 1), w),
    "strong": lambda w, top, draw: (w + top // 10, w),
    "inverse": lambda v, top, draw: (v, v + top // 10),
    "almost": lambda w, top, draw: (w + top // 10 + draw(-top // 500, top // 500), w),
    "subset-sum": lambda w, top, draw: (w, w),
    "similar": lambda w, top, draw: (draw(1, 1000), top + draw(0, 100)),
    "multiple": lambda w, top, draw: (w + (3 if w % 6 == 0 else 2) * top // 10, w),
    "ceiling": lambda w, top, draw: (3 * -(-w // 3), w),
    "circle": lambda w, top, draw: (2 * math.isqrt(4 * top**2 - (w - 2 * top) ** 2) // 3, w),
}


def milliseconds(family: str, n: int, top: int, share: float, limit: float) -> float:
    """Infinite if it is not proved within *limit* seconds."""
    draw = random.Random(f"{n} {top} {share}").randint
    values, weights = zip(
        *(FAMILIES[family](draw(1, top), top, draw) for _ in range(n)), strict=True
    )
    capacity, began = int(share * sum(weights)), time.process_time()
    result = knapsack.solve(values, weights, capacity, processors=1, time_limit=limit)
    return 1000 * (time.process_time() - began) if result.status == "optimal" else math.inf


def main(limit: float, families: list[str]) -> None:
    for family in families:
        cells = []
        for n in SIZES:
            times = [milliseconds(family, n, r, share, limit) for r in RANGES for share in SHARES]
            unproved = f", {times.count(math.inf)} unproved" if math.inf in times else ""
            cells.append(f"{n:,}: {median(times):.1f} and {max(times):.1f}{unproved}")
        print(f"{family:14}", *(f"{cell:36}" for cell in cells), flush=True)


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 5, sys.argv[2:] or list(FAMILIES))
