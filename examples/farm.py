"""A worker farm on real cores: python farm.py, or mpiexec -n 4 python farm.py mpi."""

import math
import sys
import time
from typing import Any

import csplink
from csplink import PAR, Channel
from csplink.components import collect, emit, farm


def count_primes(numbers: range) -> int:
    return sum(all(n % d for d in range(2, math.isqrt(n) + 1)) for n in numbers)


async def main(backend: Any) -> None:
    todo = [range(max(n, 2), n + 10_000) for n in range(0, 200_000, 10_000)]
    available = csplink.processor_count(backend) - (backend == "mpi")  # one rank is the farmer
    for workers in sorted({1, max(available, 1)}):
        jobs, results, start = Channel[range](), Channel[int](), time.perf_counter()
        pool = farm(count_primes, jobs.reader, results.writer, workers=workers, backend=backend)
        *_, counts = await PAR(emit(todo, jobs.writer), pool, collect(results.reader))
        print(f"{sum(counts)} primes, {workers} worker(s), {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    csplink.run(main, sys.argv[1] if len(sys.argv) > 1 else "processes")
