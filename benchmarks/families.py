"""Pisinger's families with large coefficients: python families.py [SECONDS] [SEEDS] [FAMILY...]

For each family and size, the median and the worst solve on one processor, in milliseconds of
processor time. Each seed gives three ranges, with capacities of 30, 50 and 70% of the total weight.
"""

import itertools
import math
import random
import sys
import time
from collections.abc import Callable
from functools import partial
from statistics import median

import knapsack

SIZES, RANGES, SHARES = (50, 200, 1000, 10_000), (10**5, 10**6, 10**7), (0.3, 0.5, 0.7)
Draw = Callable[[int, int], int]
Item = tuple[int, int]

#: An item's value and weight, from a number up to the range, the range, and `randint`.
KINDS: dict[str, Callable[[int, int, Draw], Item]] = {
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


def plain(kind: str, n: int, top: int, draw: Draw) -> list[Item]:
    return [KINDS[kind](draw(1, top), top, draw) for _ in range(n)]


def spanner(kind: str, n: int, top: int, draw: Draw) -> list[Item]:
    """Multiples, from 1 to 10, of two items that are first divided by 5."""
    pair = [(-(-value // 5), -(-weight // 5)) for value, weight in plain(kind, 2, top, draw)]
    picks = [(draw(1, 10), pair[draw(0, 1)]) for _ in range(n)]
    return [(times * value, times * weight) for times, (value, weight) in picks]


def near_equal(n: int, top: int, draw: Draw) -> list[Item]:
    """Weights within 1% of each other, and values on one to three parallel lines."""
    slope, bonuses = draw(1, 3), [draw(top // 20, top // 3) for _ in range(draw(1, 3))]
    weights = [draw(top - top // 100, top) for _ in range(n)]
    return [(slope * w + bonuses[draw(1, len(bonuses)) - 1], w) for w in weights]


def round_amounts(fee: int, n: int, top: int, draw: Draw) -> list[Item]:
    """Multiples of one unit, but for up to a dozen. A value is the weight plus *fee*."""
    unit = (5, 100, 1000)[draw(0, 2)]
    weights = [unit * draw(1, top // 100) for _ in range(n)]
    for _ in range(draw(1, 12)):
        weights[draw(0, n - 1)] += draw(1, unit - 1)
    return [(w + fee, w) for w in weights]


FAMILIES: dict[str, Callable[[int, int, Draw], list[Item]]] = {"near-equal": near_equal}
FAMILIES |= {"round": partial(round_amounts, 0), "round-fee": partial(round_amounts, 250)}
FAMILIES |= {kind: partial(plain, kind) for kind in KINDS}
FAMILIES |= {f"span-{kind}": partial(spanner, kind) for kind in ("uncorrelated", "weak", "strong")}


def instance(
    family: str, n: int, top: int, share: float, seed: int
) -> tuple[list[int], list[int], int]:
    items = FAMILIES[family](n, top, random.Random(f"{n} {top} {share} {seed}").randint)
    weights = [weight for _, weight in items]
    return [value for value, _ in items], weights, int(share * sum(weights))


def milliseconds(values: list[int], weights: list[int], capacity: int, limit: float) -> float:
    """Infinite if it is not proved within *limit* seconds."""
    began = time.process_time()
    result = knapsack.solve(values, weights, capacity, processors=1, time_limit=limit)
    return 1000 * (time.process_time() - began) if result.status == "optimal" else math.inf


def with_cp_sat(values: list[int], weights: list[int], capacity: int, limit: float) -> float:
    """The same, on one worker. Its answer must agree with ours."""
    from ortools.sat.python import cp_model

    began, model, solver = time.process_time(), cp_model.CpModel(), cp_model.CpSolver()
    taken = [model.new_bool_var("") for _ in values]
    model.add(cp_model.LinearExpr.weighted_sum(taken, weights) <= capacity)
    model.maximize(cp_model.LinearExpr.weighted_sum(taken, values))
    solver.parameters.num_workers, solver.parameters.max_time_in_seconds = 1, limit
    status = solver.solve(model)
    if status == cp_model.UNKNOWN:  # it has no solution, so its values mean nothing
        return math.inf
    proved = status == cp_model.OPTIMAL
    spent = 1000 * (time.process_time() - began)
    ours = knapsack.solve(values, weights, capacity, processors=1, time_limit=limit)
    theirs = sum(value * solver.value(one) for value, one in zip(values, taken, strict=True))
    assert theirs <= ours.bound and (not proved or ours.value <= theirs)
    return spent if proved else math.inf


def beside_cp_sat(family: str, limit: float, seeds: int) -> str:
    settings = itertools.product(RANGES, SHARES, range(seeds))
    times = [with_cp_sat(*instance(family, 1000, *setting), limit) for setting in settings]
    return f"{'  CP-SAT':18} 1,000: {median(times):.1f}, {times.count(math.inf)} unproved"


def main(limit: float, seeds: int, families: list[str]) -> None:
    knapsack.solve([1], [1], 1)  # which imports the solver
    for family in families:
        cells = []
        for n in SIZES:
            settings = itertools.product(RANGES, SHARES, range(seeds))
            times = [milliseconds(*instance(family, n, *setting), limit) for setting in settings]
            unproved = f", {times.count(math.inf)} unproved" if math.inf in times else ""
            cells.append(f"{n:,}: {median(times):.1f} and {max(times):.1f}{unproved}")
        print(f"{family:18}", *(f"{cell:30}" for cell in cells), flush=True)
        if family == "near-equal":
            print(beside_cp_sat(family, limit, seeds), flush=True)


if __name__ == "__main__":
    words = sys.argv[1:]
    main(
        float(words[0]) if words else 5, int(words[1]) if words[1:] else 3, words[2:] or [*FAMILIES]
    )
