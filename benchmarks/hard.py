"""The default rule on hard instances: python hard.py INSTANCES [ROUNDS]

Values are checked against jooken-hard/optima.csv, and subset sums against their capacity or a
meet in the middle. Whatever takes one processor 5 s or more is timed on two, in turn with one.
"""

import csv
import random
import sys
from decimal import Decimal
from pathlib import Path
from statistics import median
from typing import Any

import numpy
from instances import finish, start

import knapsack


def jooken(folder: Path, rounds: int) -> None:
    with (folder / "optima.csv").open() as file:
        rows = list(csv.DictReader(file))
    total, gains = 0.0, []
    for row in rows:

        def solve(processors: int, row: dict[str, str] = row) -> dict[str, Any]:
            process = start(folder / row["file"], "--processors", processors, "--time-limit", 60)
            known = Decimal(row["trial_value"])  # only a lower bound, if the trial did not finish
            return finish(process, known, exact=bool(row["trial_seconds"]))

        one = solve(1)
        total += one["seconds"] * bool(row["optimum"])
        line = f"{row['file']:52} {one['status']} {one['value']}, {one['seconds']:.1f} s"
        if one["seconds"] >= 5 and one["status"] == "optimal":
            pairs = [(one, solve(2)), *((solve(1), solve(2)) for _ in range(rounds - 1))]
            if any(two["value"] != one["value"] for _, two in pairs):
                raise SystemExit(f"one and two processors disagree on {row['file']}")
            gains.append(median(a["seconds"] / b["seconds"] for a, b in pairs))
            line += f", {gains[-1]:.2f} times as fast on two"
        print(f"{line}, {one['megabytes']:.0f} MB", flush=True)
    print(f"those with a published optimum: {total:.1f} s")
    print(f"two processors: median {median(gains):.2f}, least {min(gains):.2f}")


def best_sum(amounts: list[int], capacity: int) -> int:
    halves = [numpy.zeros(1, numpy.int64)] * 2
    for at, amount in enumerate(amounts):
        halves[at % 2] = numpy.concatenate([halves[at % 2], halves[at % 2] + amount])
    left, right = numpy.sort(halves[0][halves[0] <= capacity]), numpy.sort(halves[1])
    return int((left + right[numpy.searchsorted(right, capacity - left, "right") - 1]).max())


def subset_sums(n: int) -> None:
    times = []
    for seed in range(9):
        chance = random.Random(seed)
        amounts = [chance.randrange(10**11, 10**12) for _ in range(n)]
        capacity = sum(amounts) // 2
        result = knapsack.solve(amounts, amounts, capacity, processors=1)
        found = sum(amounts[at] for at in result.selected)
        if found != capacity and (n > 46 or found != best_sum(amounts, capacity)):
            raise SystemExit(f"wrong answer for {n} amounts, seed {seed}")
        times.append(result.seconds)
    print(f"subset sums of {n}: median {median(times):.2f} s, worst {max(times):.2f} s", flush=True)


def main(folder: Path, rounds: int) -> None:
    doubling = finish(start(folder / "subset-sum-doubling.kp"), Decimal(99998532))
    print(f"subset-sum-doubling.kp: {doubling['status']}, {doubling['seconds']:.2f} s")
    jooken(folder / "jooken-hard", rounds)
    for n in (32, 44, 100, 200):  # last, since a child's peak memory starts from ours
        subset_sums(n)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 3)
