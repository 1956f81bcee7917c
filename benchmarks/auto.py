"""The default rule, beside OR-Tools' branch and bound: python auto.py INSTANCES

Every value is checked against optima.csv.
"""

import random
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import trio
from instances import finish, optima, start

import knapsack

CAP = 1.0  # seconds for OR-Tools
Instance = tuple[list[int], list[int], int]


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def or_tools(values: list[int], weights: list[int], capacity: int) -> int | None:
    from ortools.algorithms.python import knapsack_solver as peer

    solver = peer.KnapsackSolver(
        peer.SolverType.KNAPSACK_MULTIDIMENSION_BRANCH_AND_BOUND_SOLVER, ""
    )
    solver.set_time_limit(CAP)
    solver.init(values, [weights], [capacity])
    value = int(solver.solve())
    return value if solver.is_solution_optimal() else None


def kplib(folder: Path) -> None:
    ours, ratios, proved = {}, [], 0
    for path, optimum, _ in optima(folder, "kplib"):
        _, capacity, *numbers = map(int, path.read_text().split())
        instance = numbers[::2], numbers[1::2], capacity
        rounds = []
        for _ in range(3):
            seconds, result = timed(partial(knapsack.solve, *instance))
            peer_seconds, peer_value = timed(partial(or_tools, *instance))
            if (result.status, result.value) != ("optimal", optimum) or peer_value not in (
                None,
                optimum,
            ):
                raise SystemExit(f"wrong answer on {path}")
            rounds.append((seconds, min(peer_seconds, CAP) / seconds))
        ours[path.name] = median(seconds for seconds, _ in rounds)
        ratios.append(median(ratio for _, ratio in rounds))
        proved += peer_value is not None
    print(
        f"kplib: {len(ours)} proved in {sum(ours.values()):.2f} s; worst {max(ours.values()):.3f} s"
    )
    print(f"  OR-Tools proves {proved}; geometric mean ratio {geometric_mean(ratios):.1f}")


def uncorrelated(n: int) -> Instance:
    chance = random.Random(n)
    values, weights = ([chance.randint(1, 10_000) for _ in range(n)] for _ in range(2))
    return values, weights, sum(weights) // 2


def solve_uncorrelated(n: int, rounds: int) -> None:
    solve = partial(knapsack.solve, *uncorrelated(n))
    runs = (timed(solve) for _ in range(rounds))
    seconds = median(seconds for seconds, result in runs if result.status == "optimal")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{n:,} uncorrelated items: {seconds * 1000:.1f} ms, {peak:.0f} MB")


def growth() -> None:
    calls = [partial(knapsack.solve, *uncorrelated(n)) for n in (100_000, 1_000_000)]
    rounds = [[timed(call)[0] for call in calls] for _ in range(11)]
    print(f"1,000,000 over 100,000: {median(big / small for small, big in rounds):.1f} times")


def easy_call() -> None:
    async def nothing() -> None:
        pass

    calls = partial(knapsack.solve, *uncorrelated(100)), partial(trio.run, nothing)
    rounds = [[timed(call)[0] for call in calls] for _ in range(1001)]
    seconds, ratio = median(r[0] for r in rounds), median(r[0] / r[1] for r in rounds)
    print(f"100 uncorrelated items: {seconds * 1000:.2f} ms, {ratio:.1f} times an empty trio.run")


def main(folder: Path) -> None:
    for n, rounds in ((100_000, 9), (1_000_000, 5)):  # each alone, for its peak memory
        subprocess.run([sys.executable, __file__, str(n), str(rounds)], check=True)
    for name in ("pisinger", "xiang", "jooken"):
        answers = [finish(start(path), optimum) for path, optimum, _ in optima(folder, name)]
        seconds = sum(answer["seconds"] for answer in answers)
        proved = sum(answer["status"] == "optimal" for answer in answers)
        print(f"{name}: {proved} of {len(answers)} proved in {seconds:.2f} s")
    easy_call()
    kplib(folder)
    growth()


if __name__ == "__main__":
    if len(sys.argv) == 3:
        solve_uncorrelated(int(sys.argv[1]), int(sys.argv[2]))
    else:
        main(Path(sys.argv[1]))
