"""`farm` beside joblib and multiprocessing, on two workers: python pools.py [ROUNDS] [NAME...]

Each round times `farm` and one peer, one after the other, from the call to the last result.
joblib keeps its workers from call to call, and a first call that starts them is not timed.
`farm` and the Pool start theirs every time.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from statistics import median

import joblib
from links import FORK, compare

import csplink
from csplink import PAR, Channel
from csplink.components import collect, emit, farm

Pool = Callable[[list[int]], list[int]]
SIZES = {"10 us": (1e-5, 50_000), "130 us": (13e-5, 20_000), "1.3 ms": (13e-4, 3000)}


def spin(steps: int) -> int:
    total = 0
    for step in range(steps):
        total += step
    return total


def steps_for(seconds: float) -> int:
    def once() -> float:
        start = time.perf_counter()
        spin(5000)
        return time.perf_counter() - start

    return round(5000 * seconds / median(once() for _ in range(500)))


def our_farm(values: list[int]) -> list[int]:
    jobs, results = Channel[int](), Channel[int]()
    pool = farm(spin, jobs.reader, results.writer, workers=2)
    return list(csplink.run(PAR, emit(values, jobs.writer), pool, collect(results.reader))[2])


def parallel(values: list[int]) -> list[int]:
    return list(joblib.Parallel(2)(joblib.delayed(spin)(value) for value in values))


def pool_map(values: list[int]) -> list[int]:
    with FORK.Pool(2) as pool:
        return pool.map(spin, values)


def pool_imap(values: list[int]) -> list[int]:
    with FORK.Pool(2) as pool:
        return list(pool.imap(spin, values))


def timed(pool: Pool, steps: int, times: int) -> float:
    start = time.perf_counter()
    results = pool([steps] * times)
    seconds = time.perf_counter() - start
    assert results == [steps * (steps - 1) // 2] * times
    return seconds


def main(rounds: int, names: list[str]) -> None:
    peers = {"joblib.Parallel": parallel, "Pool.map": pool_map, "Pool.imap": pool_imap}
    for pool in our_farm, parallel:
        timed(pool, 1, 100)
    for size, (seconds, times) in SIZES.items():
        steps = steps_for(seconds)
        for peer, pool in peers.items():
            name = f"{size} jobs / {peer}"
            if not names or any(part in name for part in names):
                ours, theirs = (partial(timed, one, steps, times) for one in (our_farm, pool))
                compare(name, ours, theirs, times, rounds)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 11, sys.argv[2:])
