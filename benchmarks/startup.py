"""The time of a PLACED_PAR that does nothing: python startup.py

Each figure comes from a new interpreter, whose first PLACED_PAR starts the warm process.
"""

import subprocess
import sys
import time
from statistics import median

import trio

import csplink


def place(count: int) -> float:
    start = time.perf_counter()
    csplink.run(csplink.PLACED_PAR, *[csplink.PROCESSOR(trio.sleep, 0)] * count)
    return time.perf_counter() - start


def first_and_later(count: int) -> list[float]:
    output = subprocess.check_output([sys.executable, __file__, str(count)])
    return [float(word) for word in output.split()]


if __name__ == "__main__":
    if sys.argv[1:]:
        print(place(int(sys.argv[1])), place(int(sys.argv[1])))
    else:
        rounds = [first_and_later(1) + first_and_later(16) for _ in range(11)]
        for at, name in enumerate(["1, first", "1, later", "16, first", "16, later"]):
            seconds, ratio = median(r[at] for r in rounds), median(r[at] / r[0] for r in rounds)
            print(f"{name:10} {seconds * 1000:6.1f} ms  {ratio:.2f} of the first line")
