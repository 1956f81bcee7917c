"""The whole command on a large CSV, beside a plain read with csv and Decimal: python reading.py"""

import csv
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from decimal import Decimal
from pathlib import Path
from statistics import median


def plain_read(path: str) -> None:
    start = time.perf_counter()
    with open(path, newline="") as file:
        next(rows := csv.reader(file))
        items = [(name, Decimal(value), Decimal(weight)) for name, value, weight in rows]
    print(json.dumps({"seconds": time.perf_counter() - start, "items": len(items)}))


def run(*args: object) -> tuple[float, float, str]:
    """Seconds, megabytes and output."""
    start = time.perf_counter()
    command = [sys.executable, *map(str, args)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        assert process.stdout is not None
        output = process.stdout.read(200).decode()
        while process.stdout.read(1 << 16):
            pass
        _, process.returncode, usage = os.wait4(process.pid, 0)
    return time.perf_counter() - start, usage.ru_maxrss / 1024, output


def compare(path: Path, count: int) -> None:
    draw = random.Random(count).randint
    with path.open("w") as file, (twin := path.with_suffix(".json")).open("w") as other:
        file.write("name,value,weight\n")
        for number in range(count):
            value, weight = f"{draw(1, 99999) / 100:.2f}", f"{draw(1, 99999) / 1000:.3f}"
            file.write(f"item {number},{value},{weight}\n")
            other.write("," if number else '{"items": [')
            other.write(f'{{"name": "item {number}", "value": {value}, "weight": {weight}}}\n')
        other.write("]}")
    rounds = []
    for _ in range(5):
        seconds, peak, answer = run(
            "-m", "knapsack", "solve", path, "--capacity", 25 * count, "--json"
        )
        assert '"status": "optimal"' in answer
        plain = json.loads(run(__file__, path)[2])["seconds"]
        as_json = run("-m", "knapsack", "solve", twin, "--capacity", 25 * count, "--json")
        assert as_json[2].partition('"bound"')[0] == answer.partition('"bound"')[0]
        rounds.append((seconds, seconds / plain, peak, as_json[0] / seconds, as_json[1] / peak))
    seconds, ratio, peak, slower, larger = map(median, zip(*rounds, strict=True))
    print(f"{count:9,} rows: {seconds:.2f} s, {ratio:.1f} times the plain read, {peak:.0f} MB")
    print(f"{'as JSON':>14}: {slower:.2f} times the time, and {larger:.2f} times the memory")


if __name__ == "__main__":
    if sys.argv[1:]:
        plain_read(sys.argv[1])
    else:
        with tempfile.TemporaryDirectory() as folder:
            for count in (100_000, 1_000_000):
                compare(Path(folder, "items.csv"), count)
