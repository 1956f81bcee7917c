"""The public instances, and solving one in a fresh process. Memory figures are for Linux."""

import csv
import json
import os
import shutil
import subprocess
import sys
from decimal import Decimal
from pathlib import Path
from typing import Any


def optima(folder: Path, subfolder: str) -> list[tuple[Path, Decimal, float | None]]:
    """Each file, its optimum, and COMBO's seconds where they are known."""
    with (folder / "optima.csv").open() as file:
        return [
            (
                folder / row["file"],
                Decimal(row["optimum"]),
                float(row["combo_seconds"] or 0) or None,
            )
            for row in csv.DictReader(file)
            if row["file"].startswith(subfolder)
        ]


def start(path: Path, *options: object, ranks: int = 0) -> subprocess.Popen[str]:
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}")
    launcher = [mpiexec or "mpiexec", "-n", str(ranks)] if ranks else []
    command = [sys.executable, "-m", "knapsack", "solve", str(path), "--json", *map(str, options)]
    return subprocess.Popen(
        launcher + command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    )


def finish(process: subprocess.Popen[str], optimum: Decimal, exact: bool = True) -> dict[str, Any]:
    """The answer, checked, with the peak memory of the largest process as "megabytes"."""
    assert process.stdout is not None
    with process.stdout:
        answer: dict[str, Any] = json.loads(process.stdout.read(), parse_float=Decimal)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if optimum > answer["bound"] or (exact and answer["value"] > optimum):
        raise SystemExit(f"wrong answer from {process.args!r}")
    return {**answer, "seconds": float(answer["seconds"]), "megabytes": usage.ru_maxrss / 1024}
